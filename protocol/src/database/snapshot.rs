//! Snapshots, held open on the node for as long as a handle to them lives.

use std::sync::Arc;

use bytes::Bytes;

use super::owned_keys;
use crate::request::SnapshotId;
use crate::{Database, Range, Result, Scan};

/// A frozen view of a lone node's keys. Clones share it, and dropping the last releases it.
///
/// A remote snapshot also ends with its connection, or after going unused for the node's
/// `snapshot-idle` setting. Using it then gives `NotFound`.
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

    /// Streams the entries that `range` had.
    pub fn scan(&self, range: Range) -> Scan {
        Scan::new(self.database().clone(), range, Some(self.clone()), Vec::new())
    }
}
