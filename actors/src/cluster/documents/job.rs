//! One request on one collection, and the reads of records that its steps share.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use clewdb_protocol::request::Options;
use clewdb_protocol::version::Version;
use clewdb_protocol::{DocId, Document, ErrorKind, Filter, Result, limits};
use tokio::time::Instant;

use super::Documents;
use crate::cluster::quorum::Level;
use crate::cluster::ring::Collection;
use crate::search::filter;
use crate::search::record::{self, DocumentRef};
use crate::storage::Keyspace;

/// How many records one read asks for, unless they turn out too large for one reply.
const READ_IDS: usize = 256;

pub(super) struct Job<'a> {
    pub(super) node: &'a Documents,
    pub(super) collection: &'a Collection,
    pub(super) deadline: Instant,
    options: Options,
    reply_bytes: AtomicUsize,
}

/// A live document, as the replicas agreed on it.
pub(super) struct Stored {
    pub(super) version: Version,
    pub(super) value: Bytes,
}

impl Stored {
    pub(super) fn document(&self) -> Result<DocumentRef<'_>> {
        DocumentRef::parse(&self.value)
    }

    pub(super) fn matches(&self, id: &DocId, filter: Option<&Filter>) -> Result<bool> {
        filter.map_or(Ok(true), |filter| filter::matches(filter, id, &self.document()?))
    }
}

impl<'a> Job<'a> {
    pub(super) fn new(
        node: &'a Documents,
        collection: &'a Collection,
        options: Options,
        deadline: Instant,
    ) -> Self {
        Self { node, collection, deadline, options, reply_bytes: AtomicUsize::new(0) }
    }

    /// The caller's options, with the time that is left.
    pub(super) fn options(&self) -> Options {
        Options { timeout: self.deadline.saturating_duration_since(Instant::now()), ..self.options }
    }

    pub(super) fn read_level(&self) -> Level {
        self.node.coordinator.quorum().read_level(&self.options)
    }

    /// How many replicas of each partition a read must hear from.
    pub(super) fn read_quorum(&self) -> usize {
        self.read_level().of(self.node.membership.map().ring().copies())
    }

    pub(super) fn key(&self, id: &DocId) -> Bytes {
        record::key(self.collection.id, id)
    }

    /// Reads the first of `ids`: at least one, and no more than fit in one reply.
    pub(super) async fn read_some<'i>(
        &self,
        ids: impl Iterator<Item = &'i DocId>,
    ) -> Result<Vec<Option<Stored>>> {
        let mut keys: Vec<_> = ids.take(READ_IDS).map(|id| self.key(id)).collect();
        let records = loop {
            let options = self.options();
            match self.node.coordinator.read(Keyspace::Documents, keys.clone(), &options).await {
                Err(error) if error.kind() == ErrorKind::Invalid && keys.len() > 1 => {
                    keys.truncate(keys.len() / 2);
                }
                outcome => break outcome?,
            }
        };
        let live = |record: Option<crate::storage::Record>| {
            record.and_then(|record| Some(Stored { version: record.version, value: record.value? }))
        };
        Ok(records.into_iter().map(live).collect())
    }

    /// Passes `visit` each of `ids` by its position, with its document if it has one.
    pub(super) async fn read_each(
        &self,
        ids: &[DocId],
        mut visit: impl FnMut(usize, Option<Stored>) -> Result<()>,
    ) -> Result<()> {
        let mut next = 0;
        while next < ids.len() {
            for stored in self.read_some(ids[next..].iter()).await? {
                visit(next, stored)?;
                next += 1;
            }
        }
        Ok(())
    }

    /// Decodes a document for the reply, which must stay within its limit.
    pub(super) fn for_reply(&self, id: DocId, stored: &Stored, vectors: bool) -> Result<Document> {
        let document = stored.document()?;
        let size = if vectors { stored.value.len() } else { document.payload_json().len() };
        let total = self.reply_bytes.fetch_add(size + id.size(), Relaxed) + size;
        limits::check_bytes("the reply", total, limits::REQUEST_BYTES)?;
        document.to_document(id, vectors)
    }
}
