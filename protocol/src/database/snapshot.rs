//! Snapshots, held open on the node for as long as a handle to them lives.

use std::sync::Arc;

use bytes::Bytes;

use super::owned_keys;
use crate::request::SnapshotId;
use crate::{Collection, Database, DocId, Document, ErrorKind, Range, Result, Scan, Versioned};

/// A frozen view of keys and documents. Clones share it, and dropping the last releases it.
///
/// A remote snapshot also ends with its connection, or after going unused for the node's
/// `snapshot-idle` setting. Using it then gives `NotFound`. On a ring it gives `Unavailable` once it
/// has lost a node that it reads from. Either way, begin again with a new one.
///
/// ```no_run
/// # async fn example(db: clewdb_protocol::Database) -> clewdb_protocol::Result<()> {
/// let frozen = db.snapshot().await?;
/// let (checking, savings) = (frozen.get("checking").await?, frozen.get("savings").await?);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Snapshot(Arc<Lease>);

#[derive(Debug)]
struct Lease {
    database: Database,
    id: SnapshotId,
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.database.backend.release(self.id);
    }
}

impl Snapshot {
    pub(super) fn new(database: Database, id: SnapshotId) -> Self {
        Self(Arc::new(Lease { database, id }))
    }

    pub(super) fn id(&self) -> SnapshotId {
        self.0.id
    }

    pub(super) fn database(&self) -> &Database {
        &self.0.database
    }

    /// The value that `key` had.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.database().get_at(key.as_ref(), Some(self.id())).await
    }

    /// The values that `keys` had, in their order.
    pub async fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Bytes>>> {
        self.database().get_many_at(owned_keys(keys), Some(self.id())).await
    }

    /// The value that `key` had, with its version and its expiry.
    pub async fn get_versioned(&self, key: impl AsRef<[u8]>) -> Result<Option<Versioned<Bytes>>> {
        let found = self.database().get_versioned_at(owned_keys([key]), Some(self.id())).await;
        Ok(found?.pop().flatten())
    }

    /// The document that had this id. `collection` only gives its name.
    pub async fn get_document(
        &self,
        collection: &Collection,
        id: impl Into<DocId>,
    ) -> Result<Option<Document>> {
        let found = self.database().get_document_at(collection.name(), id.into(), Some(self.id()));
        Ok(found.await?.map(|found| found.value))
    }

    /// Streams the entries that `range` had.
    pub fn scan(&self, range: Range) -> Scan {
        Scan::new(self.database().clone(), range, Some(self.clone()), Vec::new())
    }

    /// Like [`scan`](Self::scan), for bounds such as `"a".."b"`.
    pub fn scan_range(&self, range: impl Into<Range>) -> Scan {
        self.scan(range.into())
    }

    /// Whether the node no longer holds it, or cannot say.
    pub(super) async fn is_lost(&self) -> bool {
        let probe = self.database().get_many_at(Vec::new(), Some(self.id())).await;
        probe.is_err_and(|error| error.kind() == ErrorKind::NotFound || error.is_retryable())
    }
}
