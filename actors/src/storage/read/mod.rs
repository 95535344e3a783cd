//! The read side: the published view, snapshots of it, and cursors over it.

mod batch;
mod changes;
mod cursor;
mod merge;
mod snapshot;
mod view;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwap;
use clewdb_protocol::Result;
use parking_lot::Mutex;

pub use changes::Changes;
pub use cursor::Cursor;
pub(super) use merge::{Merge, Source};
pub use snapshot::Snapshot;
pub(super) use view::{Frozen, View};

use super::probe::Probe;
use super::table::OnDamage;
use super::{Keyspace, RecordRef, SeqNo};

/// What readers share with the actors. It outlives them, and holds no lock on the directory.
pub(super) struct Published {
    pub view: ArcSwap<View>,
    /// The last visible write. A memtable is frozen only when all of its writes are visible.
    visible: AtomicU64,
    /// How many snapshots are open at each position.
    snapshots: Mutex<BTreeMap<SeqNo, u64>>,
}

impl Published {
    pub fn new(view: View, visible: SeqNo) -> Arc<Self> {
        let (view, visible) = (ArcSwap::from_pointee(view), AtomicU64::new(visible.0));
        Arc::new(Self { view, visible, snapshots: Mutex::default() })
    }

    #[inline]
    pub fn visible(&self) -> SeqNo {
        SeqNo(self.visible.load(Ordering::Acquire))
    }

    pub fn reveal(&self, seq: SeqNo) {
        self.visible.store(seq.0, Ordering::Release);
    }

    /// The positions of the open snapshots, ascending. One that is taken later sees everything that
    /// is in a table or a frozen memtable now.
    pub fn open_snapshots(&self) -> Vec<SeqNo> {
        self.snapshots.lock().keys().copied().collect()
    }

    pub fn snapshot_count(&self) -> u64 {
        self.snapshots.lock().values().sum()
    }

    /// Reads a key as of an open snapshot's position, or else as of now.
    #[inline]
    pub fn get<T>(
        &self,
        keyspace: Keyspace,
        key: &[u8],
        at: Option<SeqNo>,
        read: impl FnOnce(RecordRef<'_>) -> T,
    ) -> Result<Option<T>> {
        // The view comes first: a later one might lack the versions that an earlier position needs.
        let view = self.view.load();
        let probe = Probe::new(keyspace, key, at.unwrap_or_else(|| self.visible()));
        let found = view.find(&probe, OnDamage::Fail)?;
        Ok(found.filter(|found| !found.header.is_erasure()).map(|found| read(found.record())))
    }
}
