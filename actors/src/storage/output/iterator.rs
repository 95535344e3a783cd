//! The compaction iterator, which merges sorted sources and leaves out the garbage.
//!
//! Of each key it keeps the newest entry, and the newest one that each open snapshot sees. It drops
//! a tombstone only if no deeper level can hold an older entry of the key, and if no open snapshot
//! is older than the tombstone, because a transaction on that snapshot must still find the
//! conflict.

use std::sync::Arc;

use clewdb_protocol::Result;
use clewdb_protocol::version::UnixMillis;
use tokio_util::sync::CancellationToken;

use crate::storage::health::shut_down;
use crate::storage::levels::{LEVELS, Levels};
use crate::storage::read::{Merge, Published, Source};
use crate::storage::retention::RetentionSlot;
use crate::storage::{Entry, Header, Keyspace, Retention, SeqNo};

/// How many bytes of entries are merged between two looks at whether the job is still wanted.
const BYTES_PER_CHECK: usize = 256 << 10;

/// What counts as garbage at one moment. By default that is every entry but a key's newest.
#[derive(Clone, Default)]
pub(in crate::storage) struct GcPolicy {
    /// The positions of the open snapshots, ascending.
    pub snapshots: Vec<SeqNo>,
    pub expiry_time: Option<UnixMillis>,
    retention: Option<Arc<dyn Retention>>,
}

impl GcPolicy {
    /// Must be called after the inputs were chosen, so that it knows each snapshot that needs them.
    pub fn now(published: &Published, retention: &RetentionSlot) -> Self {
        let retention = retention.lock().clone();
        let expiry_time = retention.as_ref().and_then(|retention| retention.expiry_time());
        Self { snapshots: published.open_snapshots(), expiry_time, retention }
    }

    pub fn may_purge(&self, keyspace: Keyspace, key: &[u8], tombstone: &Header) -> bool {
        tombstone.is_erasure()
            || self.retention.as_ref().is_some_and(|r| r.may_purge(keyspace, key, tombstone))
    }
}

pub(in crate::storage) struct CompactionIterator<'a> {
    pub(super) keyspace: Keyspace,
    merge: Merge,
    policy: &'a GcPolicy,
    /// The tree and the level that the output goes to. Without them every tombstone is kept.
    destination: Option<(&'a Levels, usize)>,
}

impl<'a> CompactionIterator<'a> {
    pub fn new(keyspace: Keyspace, sources: Vec<Source>, policy: &'a GcPolicy) -> Self {
        Self { keyspace, merge: Merge::new(sources, false), policy, destination: None }
    }

    /// Also drops the tombstones that hide nothing in the levels of `tree` deeper than `level`.
    pub fn purging_at(self, tree: &'a Levels, level: usize) -> Self {
        Self { destination: Some((tree, level)), ..self }
    }

    /// Lends `visit` each entry to keep, in order, and says whether it is the first of its key. It
    /// gives up once `ended` is cancelled.
    #[inline]
    pub(super) fn try_for_each(
        mut self,
        ended: &CancellationToken,
        mut visit: impl FnMut(Entry<'_>, bool) -> Result<()>,
    ) -> Result<()> {
        let (mut last_key, mut last_stripe, mut unchecked) = (Vec::new(), None, 0);
        self.merge.seek(None)?;
        while let (Some((key, seq)), Some(record)) = (self.merge.position(), self.merge.record()?) {
            unchecked += 16 + key.len() + record.value.map_or(0, <[u8]>::len);
            if unchecked >= BYTES_PER_CHECK {
                unchecked = 0;
                if ended.is_cancelled() {
                    return Err(shut_down());
                }
            }
            // The snapshots cut a key's history into stripes, numbered from the oldest. No reader
            // can see any but the newest entry of a stripe.
            let stripe = self.policy.snapshots.partition_point(|snapshot| *snapshot < seq);
            let newer_stripe = last_stripe.replace(stripe).filter(|_| *last_key == *key);
            if newer_stripe.is_none() {
                key.clone_into(&mut last_key);
            }
            if newer_stripe != Some(stripe)
                && let Some(entry) = self.unless_purged(Entry { key, seq, record }, stripe)
            {
                visit(entry, newer_stripe.is_none())?;
            }
            self.merge.step()?;
        }
        Ok(())
    }

    /// Turns an expired record into a tombstone, and drops a tombstone that nobody needs.
    #[inline]
    fn unless_purged<'e>(&self, mut entry: Entry<'e>, stripe: usize) -> Option<Entry<'e>> {
        if entry.record.header().is_live(self.policy.expiry_time) {
            return Some(entry);
        }
        entry.record.value = None;
        let is_purged = stripe == 0
            && self.is_bottommost(entry.key)
            && self.policy.may_purge(self.keyspace, entry.key, &entry.record.header());
        (!is_purged).then_some(entry)
    }

    fn is_bottommost(&self, key: &[u8]) -> bool {
        self.destination.is_some_and(|(tree, level)| {
            (level + 1..LEVELS).all(|deeper| tree.overlapping(deeper, key, key).is_empty())
        })
    }
}
