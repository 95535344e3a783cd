//! The node's Merkle trees, kept current by the write path.
//!
//! They live outside the repairer, so that killing it loses nothing. They are not saved: a node
//! that starts, or gains its first peer, builds them in one pass over its records' versions.

use std::sync::atomic::{AtomicBool, Ordering};

use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::{Error, Range, Result};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::digest::{Place, REPLICATED};
use super::forest::Forest;
use crate::cluster::replica::Floors;
use crate::cluster::ring::ClusterMap;
use crate::storage::{Change, Keyspace, Observer, Snapshot, Storage};

/// Whether the nodes in the ring of `map` keep trees. With no peer to compare them with, they would
/// only cost each write a read.
pub fn are_needed(map: &ClusterMap) -> bool {
    !map.is_lone()
}

#[derive(Default)]
pub struct Trees {
    /// Whether there is a forest, so that writes take no lock while there is none.
    kept: AtomicBool,
    state: Mutex<State>,
    changed: watch::Sender<()>,
}

#[derive(Default)]
struct State {
    forest: Option<Forest>,
    /// Why the last build failed. No other begins while this is set.
    failure: Option<Error>,
}

/// A pass over a snapshot that completes the trees which are not ready.
pub struct Build {
    snapshot: Snapshot,
    forest: Forest,
}

impl Build {
    /// Blocks for as long as it takes to read every version.
    pub fn run(mut self, cancelled: &CancellationToken) -> Result<Forest> {
        for keyspace in REPLICATED {
            let mut cursor = self.snapshot.cursor(keyspace, &Range::all(), false);
            let mut read = 0u64;
            while let Some(entry) = cursor.next()? {
                self.forest.add_stored(Place::of(keyspace, entry.key), &entry.record.header());
                read += 1;
                if read.is_multiple_of(4096) && cancelled.is_cancelled() {
                    return Err(Error::unavailable("the build of the Merkle trees was stopped"));
                }
            }
        }
        Ok(self.forest)
    }
}

impl Trees {
    /// Starts keeping trees, if none are kept yet.
    pub fn keep(&self, floors: &Floors) {
        self.update(|state| {
            state.forest.get_or_insert_with(|| Forest::new(|p| floors.settled(p)));
        });
    }

    pub fn discard(&self) {
        self.update(|state| *state = State::default());
    }

    /// Call this before compaction learns the floors, or it could drop a record that a tree counts.
    pub fn raise(&self, floors: &Floors) {
        self.update(|state| state.forest.iter_mut().for_each(|f| f.raise(|p| floors.settled(p))));
    }

    /// Has every tree rebuilt, after records have come or gone unobserved.
    pub fn invalidate(&self) {
        self.update(|state| {
            state.forest.iter_mut().for_each(Forest::invalidate);
            state.failure = None;
        });
    }

    pub fn begin(&self, storage: &Storage) -> Option<Build> {
        let mut state = self.state.lock();
        let State { forest: Some(forest), failure: None } = &mut *state else { return None };
        if forest.is_ready(&PartitionSet::ALL) {
            return None;
        }
        // Taken under the lock, so that no change after it has been observed yet.
        let snapshot = storage.snapshot();
        Some(Build { forest: forest.begin(snapshot.seq()), snapshot })
    }

    pub fn finish(&self, built: &Result<Forest>) {
        self.update(|state| {
            state.failure = built.as_ref().err().cloned();
            if let (Some(forest), Ok(built)) = (&mut state.forest, built) {
                forest.complete(built);
            }
        });
    }

    pub fn forget_failure(&self) {
        self.update(|state| state.failure = None);
    }

    /// Changes when a tree goes stale or becomes ready.
    pub fn watch(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// Reads the trees of `partitions`, waiting while they are built.
    pub async fn read<T>(
        &self,
        partitions: &PartitionSet,
        read: impl FnOnce(&Forest) -> T,
    ) -> Result<T> {
        let mut changes = self.watch();
        loop {
            match &*self.state.lock() {
                State { forest: Some(forest), .. } if forest.is_ready(partitions) => {
                    return Ok(read(forest));
                }
                State { failure: Some(failure), .. } => return Err(failure.clone()),
                _ => {}
            }
            _ = changes.changed().await;
        }
    }

    fn update(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        self.kept.store(state.forest.is_some(), Ordering::SeqCst);
        self.changed.send_replace(());
    }
}

impl Observer for Trees {
    fn committed(&self, changes: &[Change]) {
        if self.kept.load(Ordering::SeqCst)
            && let Some(forest) = &mut self.state.lock().forest
            && changes.iter().filter(|change| forest.apply(change)).count() > 0
        {
            self.changed.send_replace(());
        }
    }

    fn needs_previous(&self, keyspace: Keyspace) -> bool {
        REPLICATED.contains(&keyspace) && self.kept.load(Ordering::SeqCst)
    }
}
