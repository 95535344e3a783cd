//! Puts documents into hits, and keeps the reply to a request within its limit.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use clewdb_protocol::{DocId, Query, RawHit, Result, limits};

use super::Executor;
use crate::cluster::documents::job::Stored;

/// One attempt's part of the reply.
pub(super) struct Reply<'a> {
    /// It has the bytes and the memory of all the request's queries.
    executor: &'a Executor<'a>,
    own: AtomicUsize,
}

impl<'a> Reply<'a> {
    pub(super) fn new(executor: &'a Executor<'a>) -> Self {
        Self { executor, own: AtomicUsize::new(0) }
    }

    /// Gives `hit` the parts of its document that `query` asks for.
    pub(super) fn fill(&self, hit: &mut RawHit, stored: &Stored, query: &Query) -> Result<()> {
        let (Executor { job, reply_bytes, .. }, vectors) = (self.executor, query.with_vectors);
        let size = stored.size(vectors)? + hit.id.size();
        self.own.fetch_add(size, Relaxed);
        let total = reply_bytes.fetch_add(size, Relaxed) + size;
        limits::check_bytes("the reply", total, limits::REQUEST_BYTES)?;
        job.reply.grow(stored.size_decoded(vectors)?)?;

        let document = stored.to_raw(DocId::Number(0), vectors)?;
        hit.vectors = document.vectors;
        if query.with_payload {
            hit.payload = document.payload;
        }
        Ok(())
    }

    /// Gives back the room of an attempt whose hits were thrown away.
    pub(super) fn discard(&self) {
        self.executor.reply_bytes.fetch_sub(self.own.swap(0, Relaxed), Relaxed);
    }
}
