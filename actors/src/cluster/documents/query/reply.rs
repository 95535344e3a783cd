//! Puts documents into hits, and keeps the reply to a request within its limit.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use clewdb_protocol::{DocId, Hit, Query, Result, limits};

use crate::cluster::documents::job::Stored;

/// One attempt's part of the reply.
pub(super) struct Reply<'a> {
    /// The bytes of all the request's queries.
    total: &'a AtomicUsize,
    own: AtomicUsize,
}

impl<'a> Reply<'a> {
    pub(super) fn new(total: &'a AtomicUsize) -> Self {
        Self { total, own: AtomicUsize::new(0) }
    }

    /// Gives `hit` the parts of its document that `query` asks for.
    pub(super) fn fill(&self, hit: &mut Hit, stored: &Stored, query: &Query) -> Result<()> {
        let (document, vectors) = (stored.document()?, query.with_vectors);
        let content = if vectors { stored.value.len() } else { document.payload_json().len() };
        let size = content + hit.id.size();
        self.own.fetch_add(size, Relaxed);
        let total = self.total.fetch_add(size, Relaxed) + size;
        limits::check_bytes("the reply", total, limits::REQUEST_BYTES)?;

        let id = std::mem::replace(&mut hit.id, DocId::Number(0));
        let document = document.to_document(id, vectors)?;
        (hit.id, hit.vectors) = (document.id, document.vectors);
        if query.with_payload {
            hit.payload = document.payload;
        }
        Ok(())
    }

    /// Gives back the room of an attempt whose hits were thrown away.
    pub(super) fn discard(&self) {
        self.total.fetch_sub(self.own.swap(0, Relaxed), Relaxed);
    }
}
