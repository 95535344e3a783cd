//! What compaction asks before it lets a record go.

use std::sync::Arc;

use clewdb_protocol::version::UnixMillis;
use parking_lot::Mutex;

use super::{Header, Keyspace};

/// Decides when records expire and when versioned tombstones may be dropped.
///
/// Both questions come from background threads and must be quick. An idle engine keeps asking about
/// a sample of each table's tombstones, so a changed answer needs no announcement.
pub trait Retention: Send + Sync + 'static {
    /// Records that expire at or before this time become tombstones. `None` expires nothing.
    fn expiry_time(&self) -> Option<UnixMillis>;

    /// Whether this tombstone may go. One that was an expired record has `expires_at` set.
    fn may_purge(&self, keyspace: Keyspace, key: &[u8], tombstone: &Header) -> bool;
}

/// Where the flush worker and the compactor find the [`Retention`], once there is one.
pub(super) type RetentionSlot = Mutex<Option<Arc<dyn Retention>>>;
