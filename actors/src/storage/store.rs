//! The handle through which the rest of the node uses the engine.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use clewdb_protocol::admin::{BackupReport, StorageStatus};
use clewdb_protocol::version::HybridTime;
use clewdb_protocol::{Durability, Error, Range, Result, blocking};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::background::BackgroundParts;
use super::backpressure::{self, Throttle};
use super::compaction::{self, Compactor, ManualCompaction};
use super::disk::{Directory, FileName};
use super::flush::FlushWorker;
use super::health::{Activity, shut_down};
use super::manifest::{Catalog, ManifestHandle};
use super::observer::Observers;
use super::recovery::{self, Recovered};
use super::retention::RetentionSlot;
use super::shared::Shared;
use super::wal::RecycledLog;
use super::writer::{self, AbandonedWrites, Batch, Committer, MemtableWriter, Request, Work};
use super::{
    Applied, Condition, Config, Damage, FileSystem, Header, Keyspace, MetaRecords, Observer,
    OnLostWrites, Record, RecordRef, Retention, ScrubPosition, ScrubStep, SeqNo, Snapshot, StoreId,
    TableId, Write, offline, scrub,
};
use crate::supervision::{CallError, Capacity, Handle, RestartPolicy, Strategy, Supervisor};

const WRITE_QUEUE: Capacity = Capacity { messages: 4096, bytes: 64 << 20 };
/// The largest buffered batch that is committed on its caller's thread.
const INLINE_BYTES: usize = 32 << 10;
/// How long such a caller waits for another one, which holds the committer for microseconds.
const INLINE_LOCK_TIMEOUT: Duration = Duration::from_micros(200);
/// How long an open waits for the recovered memtable's flush.
const OPEN_TIMEOUT: Duration = Duration::from_secs(60);
const ERASE_BYTES: usize = 256 << 10;

/// One node's store. Clones are the same store.
///
/// Dropping a future of any method leaves the store consistent: a write is then applied wholly or
/// not at all, and never after one that is begun later. After a shutdown, reads still see the last
/// state and everything else is refused.
#[derive(Clone)]
pub struct Storage(Arc<Inner>);

struct Inner {
    shared: Arc<Shared>,
    /// Weak, so that a stray handle does not keep the directory locked.
    committer: Weak<Mutex<Committer>>,
    /// Weak, like the retention, because either may hold a handle to this store.
    observers: Weak<Observers>,
    retention: Weak<RetentionSlot>,
    /// Whether the manifest on disk allows the keyspace of transactions.
    allows_transactions: AtomicBool,
    throttle: Throttle,
    abandoned: AbandonedWrites,
    writer: Handle<writer::Message>,
    compactor: Handle<compaction::Message>,
}

impl Storage {
    /// Opens or creates the store in `dir`, and starts its actors in the branch `storage`.
    ///
    /// A store on a full disk opens for reading, and takes writes once there is room.
    pub async fn open(root: &Supervisor, dir: &Path, config: Config) -> Result<Self> {
        Self::open_with(root, dir, config, |_| None).await
    }

    /// Like [`open`](Self::open), but a damaged log is no error if `on_lost_writes` agrees. The store
    /// then has the readable writes, and all of its `Meta` records.
    pub async fn open_with(
        root: &Supervisor,
        dir: &Path,
        config: Config,
        on_lost_writes: OnLostWrites,
    ) -> Result<Self> {
        config.validate()?;
        let dir = Directory::new(Arc::clone(&config.file_system), dir)?;
        let lock = dir.create_and_lock().await?;
        let recovered =
            blocking::run(move || recovery::recover(dir, lock, config, on_lost_writes)).await?;
        let branch = root.branch("storage", Strategy::RestForOne, RestartPolicy::default()).await?;
        let storage = Self::start_actors(&branch, recovered).await?;
        // A failure shows in the status, and comes back to each writer for as long as it lasts.
        _ = storage.sync(Instant::now() + OPEN_TIMEOUT).await;
        Ok(storage)
    }

    async fn start_actors(branch: &Supervisor, recovered: Recovered) -> Result<Self> {
        let Recovered { shared, jobs, first_log, next_log, durable } = recovered;
        let (observers, retention, recycled) =
            (Arc::default(), Arc::default(), RecycledLog::default());
        let catalog = Catalog::new(shared.clone(), recycled.clone(), first_log);
        let committer = Committer::new(
            shared.clone(),
            Arc::clone(&observers),
            recycled,
            jobs.clone(),
            next_log,
            durable,
        );
        let committer = Arc::new(Mutex::new(committer));
        let inner = Inner {
            shared: shared.clone(),
            committer: Arc::downgrade(&committer),
            observers: Arc::downgrade(&observers),
            retention: Arc::downgrade(&retention),
            allows_transactions: shared.wants_transactions.load(SeqCst).into(),
            throttle: Throttle::default(),
            abandoned: AbandonedWrites::default(),
            writer: Handle::new(WRITE_QUEUE),
            compactor: Handle::new(Capacity::messages(16)),
        };

        let manifest = ManifestHandle::start(branch, catalog, jobs.clone()).await?;
        let parts =
            BackgroundParts { shared: shared.clone(), retention, manifest, jobs: jobs.clone() };
        let recover = move |context| {
            MemtableWriter::recover(shared.clone(), committer.clone(), jobs.clone(), context)
        };
        branch.add("memtable-writer", &inner.writer, recover).await?;

        let for_flushes = Arc::new(parts);
        let for_compactions = Arc::clone(&for_flushes);
        let recover = move |context| FlushWorker::recover(for_flushes.clone(), context);
        branch.add("flush-worker", &Handle::new(Capacity::messages(1)), recover).await?;
        let recover = move |context| Compactor::recover(for_compactions.clone(), context);
        branch.add("compactor", &inner.compactor, recover).await?;
        Ok(Self(Arc::new(inner)))
    }

    /// Applies those of `writes` that meet `condition`, all at once and in order.
    ///
    /// After `OutcomeUnknown` or `Io` the batch may yet turn up, whole. After any other error
    /// nothing was applied.
    pub async fn write(
        &self,
        writes: Vec<Write>,
        condition: Condition,
        durability: Durability,
        deadline: Instant,
    ) -> Result<Applied> {
        let mut batch = Batch::new(writes, condition, durability)?;
        let Shared { published, tables, .. } = &*self.0.shared;
        let pressure = backpressure::pressure(&published.view.load(), &tables.config);
        if pressure > 0.0
            && let Some(turn) =
                self.0.throttle.admit(batch.weight, pressure, Instant::now(), deadline)?
        {
            sleep_until(turn).await;
        }
        if durability == Durability::Buffered && batch.weight <= INLINE_BYTES {
            // Nothing else on this path yields, and the actors may share the caller's thread.
            tokio::task::coop::consume_budget().await;
            batch = match self.commit_inline(batch) {
                Ok(outcome) => return outcome,
                Err(batch) => batch,
            };
        }
        let queued = self.0.abandoned.track();
        let answer = self.ask_writer(batch.weight, Work::Write(batch), deadline).await;
        let outcome = answer.map_err(CallError::of_write)?;
        queued.answered(outcome.is_ok());
        outcome
    }

    fn commit_inline(&self, batch: Batch) -> Result<Result<Applied>, Batch> {
        if self.0.abandoned.may_be_queued() {
            return Err(batch);
        }
        let Some(committer) = self.0.committer.upgrade() else { return Err(batch) };
        let locked = committer.try_lock().or_else(|| match self.0.writer.queued() {
            (0, _) => committer.try_lock_for(INLINE_LOCK_TIMEOUT),
            _ => None,
        });
        let Some(mut locked) = locked else { return Err(batch) };
        locked.commit_inline(batch)
    }

    async fn ask_writer(
        &self,
        bytes: usize,
        work: Work,
        deadline: Instant,
    ) -> Result<Result<Applied>, CallError> {
        let since = self.0.shared.health.failure_count();
        let request = |reply| writer::Message::Request(Request { work, since, deadline, reply });
        self.0.writer.call(bytes, deadline, request).await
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
        self.0.shared.published.get(keyspace, key, None, read)
    }

    /// The `Meta` keyspace as it is now. Reading this copy never fails.
    pub fn meta(&self) -> Arc<MetaRecords> {
        self.0.shared.meta.load_full()
    }

    /// The position of the last visible write.
    pub fn seq(&self) -> SeqNo {
        self.0.shared.published.visible()
    }

    /// The latest time in the version of any write that the store has ever kept.
    pub fn latest_time(&self) -> HybridTime {
        let view = self.0.shared.published.view.load();
        view.memtables().fold(view.flushed.time, |time, memtable| time.max(memtable.latest_time()))
    }

    pub fn snapshot(&self) -> Snapshot {
        Snapshot::take(&self.0.shared.published)
    }

    /// Adds an observer until shutdown. It hears of exactly the writes that the returned snapshot
    /// does not see.
    pub fn observe(&self, observer: Arc<dyn Observer>) -> Snapshot {
        let Some(observers) = self.0.observers.upgrade() else { return self.snapshot() };
        let mut observers = observers.lock();
        observers.push(observer);
        self.snapshot()
    }

    /// Until this is called, nothing expires and no versioned tombstone is dropped.
    pub fn set_retention(&self, retention: Arc<dyn Retention>) {
        if let Some(slot) = self.0.retention.upgrade() {
            *slot.lock() = Some(retention);
        }
    }

    /// Erases the records that are in `range` now, in many batches, and syncs. Observers hear of
    /// each. After an error, calling it again erases the rest.
    pub async fn erase_range(
        &self,
        keyspace: Keyspace,
        mut range: Range,
        deadline: Instant,
    ) -> Result<()> {
        let snapshot = self.snapshot();
        let limit = ERASE_BYTES.min(self.0.shared.tables.config.memtable_bytes() / 8);
        loop {
            let mut cursor = snapshot.readable_cursor(keyspace, &range);
            let collect = move || {
                let (mut writes, mut bytes) = (Vec::new(), 0);
                while bytes < limit
                    && let Some(entry) = cursor.next()?
                {
                    bytes += entry.key.len() + size_of::<Write>();
                    writes.push(Write::erase(keyspace, entry.key.to_vec()));
                }
                Ok(writes)
            };
            let writes = blocking::run(collect).await?;
            let Some(last) = writes.last() else { return self.sync(deadline).await };
            if Instant::now() >= deadline {
                return Err(Error::outcome_unknown(
                    "the deadline passed partway through an erasure",
                ));
            }
            range = range.after(&last.key);
            self.write(writes, Condition::Always, Durability::Buffered, deadline).await?;
        }
    }

    /// The file system that the store is on, where the node keeps its other files too.
    pub fn file_system(&self) -> &Arc<dyn FileSystem> {
        &self.0.shared.tables.config.file_system
    }

    pub fn store_id(&self) -> StoreId {
        self.0.shared.store_id
    }

    /// Makes every write that is visible now survive a power cut.
    pub async fn sync(&self, deadline: Instant) -> Result<()> {
        let nothing = Batch::new(Vec::new(), Condition::Always, Durability::Synced)?;
        let synced = self.ask_writer(0, Work::Write(nothing), deadline).await;
        synced.map_err(CallError::of_read)?.map(drop)
    }

    /// Moves every write that is visible now into tables.
    pub async fn flush(&self, deadline: Instant) -> Result<()> {
        let Shared { published, health, .. } = &*self.0.shared;
        let (since, mut changed) = (health.failure_count(), health.changed.subscribe());
        let frozen =
            self.ask_writer(0, Work::Freeze, deadline).await.map_err(CallError::of_read)??;
        while published.view.load().flushed.seq < frozen.seq {
            if let Some(failure) = health.failure(Activity::Flushing, Some(since)) {
                return Err(failure);
            }
            if health.is_closed() {
                return Err(shut_down());
            }
            if timeout_at(deadline, changed.changed()).await.is_err() {
                return Err(Error::unavailable("the flush did not end before the deadline"));
            }
        }
        Ok(())
    }

    /// Gives the manifest the format that allows [`Keyspace::Transactions`], unless it has it.
    pub async fn allow_transactions(&self, deadline: Instant) -> Result<()> {
        if self.0.allows_transactions.load(SeqCst) {
            return Ok(());
        }
        self.0.shared.wants_transactions.store(true, SeqCst);
        // Only a flush that has something to write replaces the manifest.
        let nothing = vec![Write::erase(Keyspace::Meta, "")];
        Box::pin(self.write(nothing, Condition::Always, Durability::Buffered, deadline)).await?;
        Box::pin(self.flush(deadline)).await?;
        self.0.allows_transactions.store(true, SeqCst);
        Ok(())
    }

    /// Flushes, and merges all tables of each keyspace into the last level. Meanwhile it needs free
    /// space for a copy of the largest keyspace.
    pub async fn compact(&self, deadline: Instant) -> Result<()> {
        self.flush(deadline).await?;
        for keyspace in Keyspace::ALL {
            self.compact_manually(ManualCompaction::CompactAll(keyspace), deadline).await?;
        }
        Ok(())
    }

    async fn compact_manually(&self, manual: ManualCompaction, deadline: Instant) -> Result<()> {
        let message = |reply| compaction::Message::Manual(manual, reply);
        self.0.compactor.call_retrying(0, deadline, message).await.map_err(CallError::of_read)?
    }

    /// Writes a backup into the empty or missing directory `to`. It holds every write acknowledged
    /// before the call, and no part of a batch. The deadline covers the flush, but not the copying.
    ///
    /// What it wrote is read back. Damage fails it, and shows in [`damage`](Self::damage) if it is
    /// this store's.
    pub async fn backup(&self, to: &Path, deadline: Instant) -> Result<BackupReport> {
        let shared = Arc::clone(&self.0.shared);
        let target = shared.tables.dir.at(to)?;
        self.flush(deadline).await?;
        blocking::run(move || offline::back_up(&shared, &target)).await
    }

    pub fn status(&self) -> StorageStatus {
        super::status::status(&self.0.shared)
    }

    /// The tables in which damage has been met.
    pub fn damage(&self) -> Vec<Damage> {
        let view = self.0.shared.published.view.load();
        view.trees.tables().filter_map(|(_, table)| Damage::of(table)).collect()
    }

    /// Changes whenever more damage is found in the tables. Damage that the open found is in
    /// [`damage`](Self::damage) already.
    pub fn watch_damage(&self) -> watch::Receiver<()> {
        self.0.shared.tables.cache.damage_found.subscribe()
    }

    /// Drops the unreadable blocks of a table, and keeps the rest. Older records that those blocks
    /// hid become visible, and observers hear nothing of it. A table that is gone is no error, and
    /// one that turns out to have more than `damage` is left as it is, with `Unavailable`.
    ///
    /// The engine sees to the keyspaces that need no peers by itself.
    pub async fn drop_damaged(&self, damage: &Damage, deadline: Instant) -> Result<()> {
        // The replacement must not be less durable than the loss.
        self.sync(deadline).await?;
        let manual = ManualCompaction::DropDamaged(damage.table, damage.blocks);
        self.compact_manually(manual, deadline).await
    }

    /// Removes the damaged logs that [`open_with`](Self::open_with) has kept.
    pub async fn discard_damaged_logs(&self) -> Result<()> {
        let dir = self.0.shared.dir().clone();
        blocking::run(move || {
            let kept = dir.list()?.into_iter().filter(|it| matches!(it, FileName::DamagedLog(_)));
            kept.for_each(|name| dir.discard(name));
            Ok(())
        })
        .await
    }

    /// The start of a pass over the tables that there are now.
    pub fn scrub_start(&self) -> ScrubPosition {
        ScrubPosition { table: TableId(0), block: 0, end: self.0.shared.tables.next_id() }
    }

    /// Reads about `bytes` of tables back from their files, or returns `None` if the pass is over.
    pub async fn scrub(&self, at: ScrubPosition, bytes: usize) -> Result<Option<ScrubStep>> {
        let shared = Arc::clone(&self.0.shared);
        blocking::run(move || scrub::step(&shared, at, bytes)).await
    }
}
