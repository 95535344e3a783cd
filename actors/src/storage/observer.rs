//! How the layers above follow every write.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::{Header, Keyspace, Record, SeqNo};

/// Hears of each write once and in order, after it is visible and before it is acknowledged.
///
/// It is called on the write path, on any thread. It may read and take snapshots, but must not
/// block, wait for a write or add an observer. Compaction's expiring and purging are not writes.
pub trait Observer: Send + Sync + 'static {
    /// `changes` holds whole batches, of every keyspace.
    fn committed(&self, changes: &[Change]);

    /// Whether [`Change::previous`] is wanted for unconditional writes too, at a read for each.
    fn needs_previous(&self, _keyspace: Keyspace) -> bool {
        false
    }
}

/// A store's observers. The writer holds this lock from a group's insertion until all have heard of
/// it.
pub(super) type Observers = Mutex<Vec<Arc<dyn Observer>>>;

/// A write that has been applied. An erasure is a change to [`Record::ERASED`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub seq: SeqNo,
    pub keyspace: Keyspace,
    pub key: Bytes,
    pub record: Record,
    pub previous: Previous,
}

/// The record that a write replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Previous {
    /// Nobody asked for it, or it is in a damaged block.
    Unknown,
    Absent,
    Was(Header),
}
