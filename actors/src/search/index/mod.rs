//! One collection's document table, graphs and payload indexes, and the actor that keeps them.
//!
//! The records are the truth. One [`Indexer`](indexer::Indexer) follows them in steps and publishes
//! an immutable [`View`] after each; searches read a view, and the records for whatever the view
//! does not cover.

mod actor;
mod consolidation;
mod directory;
mod indexer;
mod paged;
mod requantization;
mod saved;
mod vectors;
mod view;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use arc_swap::ArcSwap;
use clewdb_protocol::Schema;
use parking_lot::{Mutex, RwLock};
use tokio_util::task::TaskTracker;

pub(super) use self::actor::IndexActor;
pub(super) use self::directory::Directory;
pub(super) use self::saved::SavedFiles;
#[cfg(any(test, fuzzing))]
pub use self::saved::fuzz;
pub(super) use self::view::{DocNumber, VectorView, View};
use super::containment::Containment;
use super::hnsw::Scratch;
use super::kernels::Kernels;
use super::meters::PlanCounters;
use super::parallel::Pool;
use super::quantization::Probe;
use super::{Backlog, CollectionId, Config, IndexMemory, SetAside};
use crate::storage::Storage;

/// What all of a node's indexes share.
pub(super) struct Resources {
    pub(super) storage: Storage,
    pub(super) config: Config,
    pub(super) files: SavedFiles,
    pub(super) kernels: Kernels,
    pub(super) pool: Pool,
    pub(super) buffers: Buffers,
    pub(super) plans: PlanCounters,
    pub(super) memory: Arc<IndexMemory>,
}

/// The state that searches and every incarnation of the actor share.
pub(super) struct Index {
    pub(super) collection: CollectionId,
    pub(super) resources: Arc<Resources>,
    /// What is to be indexed. The view may lag behind it.
    pub(super) schema: ArcSwap<Schema>,
    pub(super) backlog: Arc<Backlog>,
    /// Replaced only under the directory's write lock, so the two agree under its read lock.
    pub(super) view: ArcSwap<View>,
    pub(super) directory: RwLock<Directory>,
    /// Absent before the first step and after a step that broke off, and then loaded afresh.
    indexer: Mutex<Option<indexer::Indexer>>,
    containment: Containment,
    /// Whether the graphs differ from the saved file.
    unsaved: AtomicBool,
    /// Held while the file is written.
    saving: Mutex<()>,
    dropped: AtomicBool,
    /// The steps and saves under way, also those of actors that were killed.
    jobs: TaskTracker,
}

impl Index {
    /// An index that covers nothing yet, so that searches read the records.
    pub(super) fn new(
        collection: CollectionId,
        schema: Arc<Schema>,
        resources: Arc<Resources>,
    ) -> Self {
        let jobs = TaskTracker::new();
        jobs.close();
        Self {
            collection,
            schema: ArcSwap::new(schema),
            backlog: Arc::new(Backlog::new(resources.config.backlog_limit)),
            resources,
            view: ArcSwap::from_pointee(View::unswept()),
            directory: RwLock::new(Directory::new()),
            indexer: Mutex::new(None),
            containment: Containment::new(),
            unsaved: AtomicBool::new(false),
            saving: Mutex::new(()),
            dropped: AtomicBool::new(false),
            jobs,
        }
    }

    pub(super) fn aside(&self) -> SetAside {
        let documents = self.view.load().aside;
        SetAside { documents, indexes: self.backlog.is_suspended().into() }
    }
}

#[cfg(test)]
impl Index {
    /// Keeps the indexer from taking a step until the result is dropped.
    pub(super) fn pause(self: &Arc<Self>) -> std::sync::mpsc::SyncSender<()> {
        let (index, (hold, held)) = (Arc::clone(self), std::sync::mpsc::sync_channel(0));
        std::thread::spawn(move || {
            let _indexer = index.indexer.lock();
            held.iter().count()
        });
        hold.send(()).unwrap();
        hold
    }

    /// Has each step that would apply a document with this field panic.
    pub(super) const POISON: &[u8] = b"\"crash the indexer\"";

    /// Does what a panic in a step does.
    pub(super) fn lose_indexer(&self) {
        *self.indexer.lock() = None;
    }
}

/// Warm buffers for walks: as many sets as there have been walks at once.
#[derive(Default)]
pub(super) struct Buffers(Mutex<Vec<(Probe, Scratch)>>);

impl Buffers {
    pub(super) fn lend<T>(&self, work: impl FnOnce(&mut Probe, &mut Scratch) -> T) -> T {
        let (mut probe, mut scratch) = self.0.lock().pop().unwrap_or_default();
        let outcome = work(&mut probe, &mut scratch);
        self.0.lock().push((probe, scratch));
        outcome
    }
}
