//! The state that outlives any one incarnation of the actors, and its recovery from the disk.

use std::sync::Arc;

use clewdb_protocol::{Error, ErrorKind, Result, blocking};
use parking_lot::Mutex;
use tokio_util::task::TaskTracker;

use super::compaction::TableMaker;
use super::disk::{Directory, FileName, Lock, SyncPoint};
use super::health::Health;
use super::manifest::{Catalog, Manifest, Purpose};
use super::memtable::Memtable;
use super::read::{Published, View};
use super::wal::{self, LogNumber};
use super::writer::Committer;
use super::{Config, Observer, Retention, StoreId};

/// What a [`Storage`](super::Storage) keeps alive.
pub(super) struct Shared {
    pub store_id: StoreId,
    pub published: Arc<Published>,
    pub tables: Arc<TableMaker>,
    pub health: Health,
}

/// What only the actors and their jobs keep alive: all that can change the directory, and its lock.
pub(super) struct Engine {
    pub shared: Arc<Shared>,
    pub committer: Mutex<Committer>,
    pub catalog: Mutex<Catalog>,
    /// An obsolete log, kept for its space.
    pub spare_log: Mutex<Option<LogNumber>>,
    /// Locked from a group's insertion until every observer has heard of it.
    pub observers: Mutex<Vec<Arc<dyn Observer>>>,
    pub retention: Mutex<Option<Arc<dyn Retention>>>,
    /// Everything that may still touch the directory. Killing an actor does not stop its job.
    pub jobs: TaskTracker,
    lock: Mutex<Option<Lock>>,
}

impl Engine {
    /// Reads the store in a locked directory, or creates one.
    ///
    /// What the logs hold becomes the active memtable, with no log of its own. The writer then does
    /// as after a failed log: it starts a new one, and takes writes once that memtable is flushed.
    pub fn recover(dir: Directory, lock: Lock, config: Config) -> Result<Self> {
        let files = dir.list()?;
        if files.is_empty() {
            dir.sync_path()?;
            Manifest::empty().write(&dir)?;
        } else {
            dir.sync(SyncPoint::Recovery)?;
        }
        let manifest = Manifest::read(&dir).map_err(with_remedy)?;
        if manifest.purpose == Purpose::Backup {
            return Err(Error::invalid(format!(
                "{} is a backup; restore it into a data directory, and open that",
                dir.path().display()
            )));
        }

        let active = Memtable::new(config.memtable_bytes());
        let mut last_seq = manifest.flushed.seq;
        if let Some(first) = manifest.first_log {
            let replayed = wal::replay(&dir, first, last_seq, &active)?;
            if let Some((_, damage)) = replayed.damage.into_iter().next() {
                return Err(with_remedy(damage));
            }
            last_seq = replayed.last_seq;
        }
        let tables = TableMaker::new(dir, config, manifest.next_table, &files);
        let trees = manifest.open_tables(&tables)?;
        for damage in trees.tables().filter_map(|(_, table)| table.damage()) {
            tracing::error!(cause = ?damage.message(), "a table is damaged");
        }
        manifest.discard_obsolete(&tables.dir)?;

        let last_log = files.iter().fold(LogNumber(0), |last, name| match name {
            FileName::Log(number) => last.max(*number),
            _ => last,
        });
        let view =
            View { active: Arc::new(active), frozen: Vec::new(), trees, flushed: manifest.flushed };
        let (store_id, published) = (manifest.store_id, Published::new(view, last_seq));
        let jobs = TaskTracker::new();
        jobs.close();
        Ok(Self {
            shared: Arc::new(Shared { store_id, published, tables, health: Health::default() }),
            committer: Mutex::new(Committer::new(last_log.next())),
            catalog: Mutex::new(Catalog::new(manifest.first_log)),
            spare_log: Mutex::new(None),
            observers: Mutex::default(),
            retention: Mutex::default(),
            jobs,
            lock: Mutex::new(Some(lock)),
        })
    }

    pub fn dir(&self) -> &Directory {
        &self.shared.tables.dir
    }

    pub fn config(&self) -> &Config {
        &self.shared.tables.config
    }

    /// Publishes a changed view. `change` runs again if another change came between.
    pub fn publish(&self, change: impl Fn(&mut View)) {
        self.shared.published.view.rcu(|view| {
            let mut view = View::clone(view);
            change(&mut view);
            view
        });
        self.shared.health.signal();
    }

    /// Runs `job` off the tokio workers. It runs to its end even if the caller does not wait.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&Arc<Self>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (engine, running) = (Arc::clone(self), self.jobs.token());
        blocking::run(move || {
            let _running = running;
            job(&engine)
        })
        .await
    }

    /// Waits for every job, and unlocks the directory.
    pub async fn close(&self) {
        self.jobs.wait().await;
        self.lock.lock().take();
        self.shared.health.close();
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.shared.health.close();
    }
}

pub(super) fn shut_down() -> Error {
    Error::unavailable("the storage engine has shut down")
}

fn with_remedy(error: Error) -> Error {
    if error.kind() != ErrorKind::Corruption {
        return error;
    }
    let remedy = "restore a backup, or keep what is readable with `clewdb salvage`";
    Error::new(error.kind(), format!("{error}; {remedy}"))
}
