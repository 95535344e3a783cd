//! A position that reads can keep returning to.

use std::collections::btree_map::Entry;
use std::fmt;
use std::sync::Arc;

use clewdb_protocol::{Range, Result};

use super::{Changes, Cursor, Published};
use crate::storage::probe::Probe;
use crate::storage::table::OnDamage;
use crate::storage::{Header, Keyspace, Record, RecordRef, SeqNo};

/// The store as it was at one moment. Until its last clone is dropped, compaction keeps the
/// versions that it sees. It holds no memtable and no file.
#[derive(Clone)]
pub struct Snapshot(Arc<Registration>);

struct Registration {
    published: Arc<Published>,
    seq: SeqNo,
}

impl Drop for Registration {
    fn drop(&mut self) {
        if let Entry::Occupied(mut open) = self.published.snapshots.lock().entry(self.seq) {
            *open.get_mut() -= 1;
            if *open.get() == 0 {
                open.remove();
            }
        }
    }
}

impl Snapshot {
    pub(in crate::storage) fn take(published: &Arc<Published>) -> Self {
        // The position is read under the lock, or a compaction could begin between the two steps.
        let mut open = published.snapshots.lock();
        let seq = published.visible();
        *open.entry(seq).or_default() += 1;
        drop(open);
        Self(Arc::new(Registration { published: Arc::clone(published), seq }))
    }

    /// The last write that it sees.
    pub fn seq(&self) -> SeqNo {
        self.0.seq
    }

    /// The key's record, which may be a tombstone or have expired.
    pub fn get(&self, keyspace: Keyspace, key: &[u8]) -> Result<Option<Record>> {
        self.get_with(keyspace, key, |record| record.to_record())
    }

    /// Like [`get`](Self::get), without copying the value.
    pub fn header(&self, keyspace: Keyspace, key: &[u8]) -> Result<Option<Header>> {
        self.get_with(keyspace, key, |record| record.header())
    }

    /// Like [`get`](Self::get), but lends the record to `read`.
    pub fn get_with<T>(
        &self,
        keyspace: Keyspace,
        key: &[u8],
        read: impl FnOnce(RecordRef<'_>) -> T,
    ) -> Result<Option<T>> {
        self.0.published.get(keyspace, key, Some(self.seq()), read)
    }

    /// Lends `read` the record of each key in turn, with the key's position. It takes about half as
    /// long as getting them one by one.
    pub fn get_each<'k>(
        &self,
        keyspace: Keyspace,
        keys: impl Iterator<Item = &'k [u8]>,
        read: impl FnMut(usize, Option<RecordRef<'_>>) -> Result<()>,
    ) -> Result<()> {
        let probes = keys.map(|key| Probe::new(keyspace, key, self.seq()));
        self.0.published.view.load().find_each(probes, read)
    }

    /// Visits the records in `range`, tombstones and expired ones included.
    pub fn cursor(&self, keyspace: Keyspace, range: &Range, reverse: bool) -> Cursor {
        let view = self.0.published.view.load();
        Cursor::new(&view, self.seq(), keyspace, range, reverse, OnDamage::Fail)
    }

    /// Visits the records in `range` that `earlier` does not see.
    pub fn changes_since(&self, earlier: &Self, keyspace: Keyspace, range: &Range) -> Changes {
        Changes::new(&self.0.published.view.load(), (earlier.seq(), self.seq()), keyspace, range)
    }

    /// A forward [`cursor`](Self::cursor) that reads as if damaged blocks were already dropped.
    pub fn readable_cursor(&self, keyspace: Keyspace, range: &Range) -> Cursor {
        let view = self.0.published.view.load();
        Cursor::new(&view, self.seq(), keyspace, range, false, OnDamage::Skip)
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Snapshot").field(&self.seq().0).finish()
    }
}
