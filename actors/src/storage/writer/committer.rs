//! The log and the active memtable, which change together.
//!
//! A log that has failed is never touched again, and nothing that it alone holds counts as durable.
//! So the next log takes no write until the memtables before it are flushed: a crash can then lose
//! only the latest buffered writes, and never one from the middle.

use std::sync::Arc;

use clewdb_protocol::{Durability, Error, Result};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::Batch;
use super::group::Group;
use crate::storage::backpressure::must_wait_for;
use crate::storage::control::Control;
use crate::storage::disk::LogNumber;
use crate::storage::health::Activity;
use crate::storage::jobs::Jobs;
use crate::storage::memtable::Memtable;
use crate::storage::observer::Observers;
use crate::storage::read::Frozen;
use crate::storage::shared::Shared;
use crate::storage::wal::{Log, LogEnd, LogHeader, RecycledLog};
use crate::storage::{Applied, MetaRecords, SeqNo};

pub(in crate::storage) struct Committer {
    /// Absent at the start, after a failure and after a panic.
    log: Option<Log>,
    next_log: LogNumber,
    /// The last write that is known to have been synced.
    durable: SeqNo,
    /// Whether this process has started a log, which is then the one before `next_log`.
    has_started_log: bool,
    /// Whether a frozen memtable has no sound log.
    has_unlogged_memtable: bool,
    group: Group,
    /// Callers may commit inline until this incarnation of the writer ends. It is `None` once the
    /// writer has closed the log.
    writer_ended: Option<CancellationToken>,
    shared: Arc<Shared>,
    observers: Arc<Observers>,
    recycled_log: RecycledLog,
    /// Keeps the directory locked while a caller commits on its own thread.
    _jobs: Arc<Jobs>,
}

impl Committer {
    pub fn new(
        shared: Arc<Shared>,
        observers: Arc<Observers>,
        recycled_log: RecycledLog,
        jobs: Arc<Jobs>,
        next_log: LogNumber,
        durable: SeqNo,
    ) -> Self {
        Self {
            log: None,
            next_log,
            durable,
            has_started_log: false,
            has_unlogged_memtable: false,
            group: Group::default(),
            writer_ended: None,
            shared,
            observers,
            recycled_log,
            _jobs: jobs,
        }
    }

    /// Takes the committer over for a new incarnation of the writer.
    pub(super) fn take_over(&mut self, ended: CancellationToken) {
        self.writer_ended = Some(ended);
        self.group.truncate(0);
    }

    pub(super) fn is_closed(&self) -> bool {
        self.writer_ended.is_none()
    }

    pub(super) fn close(&mut self) -> Result<()> {
        self.writer_ended = None;
        let closed = self.log.take().map_or(Ok(()), |log| self.end_log(log, Log::close));
        let meta = self.shared.meta.load_full();
        if self.has_started_log
            && let Err(cause) = self.write_control(self.newest_log(), self.durable, meta)
        {
            tracing::warn!(
                cause = ?cause.message(),
                "cannot record where the log ends, so a cut in it would go unnoticed"
            );
        }
        closed
    }

    fn newest_log(&self) -> LogNumber {
        LogNumber(self.next_log.0 - 1)
    }

    /// `end` syncs the log. That covers every visible write, unless some of them have no log.
    fn end_log(&mut self, log: Log, end: fn(Log) -> Result<()>) -> Result<()> {
        end(log)?;
        if !self.has_unlogged_memtable {
            self.durable = self.shared.published.visible();
        }
        Ok(())
    }

    fn write_control(&self, log: LogNumber, durable: SeqNo, meta: Arc<MetaRecords>) -> Result<()> {
        let (store_id, end) = (self.shared.store_id, LogEnd { log, durable });
        Control { store_id, end, meta }.write(self.shared.dir())
    }

    /// Commits a buffered batch on the caller's thread, if that takes one `write` and nothing more.
    /// Otherwise it hands the batch back.
    pub fn commit_inline(&mut self, batch: Batch) -> Result<Result<Applied>, Batch> {
        let used = self.shared.published.view.load().active.bytes();
        let ready = self.log.is_some()
            && !self.has_unlogged_memtable
            && used < self.shared.config().memtable_bytes();
        if !ready || self.writer_ended.as_ref().is_none_or(CancellationToken::is_cancelled) {
            return Err(batch);
        }
        let staged = self.stage(batch);
        Ok(staged.and_then(|applied| self.commit(Durability::Buffered).map(|()| applied)))
    }

    /// Gets a log and a memtable ready for a group, or returns the activity to wait for. With
    /// `freeze`, the memtable will be an empty one.
    pub(super) fn make_room(&mut self, freeze: bool) -> Result<Option<Activity>> {
        let view = self.shared.published.view.load_full();
        let full = view.active.bytes() >= self.shared.config().memtable_bytes();
        self.has_unlogged_memtable &= !view.frozen.is_empty();
        if self.log.is_none() {
            self.rotate(false)?;
        } else if !self.has_unlogged_memtable && (full || (freeze && view.active.entries() > 0)) {
            match must_wait_for(&view, self.shared.config()) {
                None => self.rotate(full)?,
                awaited => return Ok(awaited),
            }
        }
        Ok(self.has_unlogged_memtable.then_some(Activity::Flushing))
    }

    fn rotate(&mut self, full: bool) -> Result<()> {
        let (last_seq, next_log) = (self.shared.published.visible(), self.next_log);
        let old = self.log.take();
        let header = LogHeader::new(next_log, last_seq, old.is_some());
        let recycled_log = if full { self.recycled_log.lock().take() } else { None };
        self.has_unlogged_memtable = old.is_none();
        let created = old.map_or(Ok(()), |log| self.end_log(log, Log::finish));
        let created = created.and_then(|()| Log::create(self.shared.dir(), header, recycled_log));
        let created = created.and_then(|log| {
            self.write_control(next_log, self.durable, self.shared.meta.load_full()).map(|()| log)
        });
        self.shared.health.report(Activity::Logging, created.as_ref().err());
        let (log, fresh) =
            (created?, Arc::new(Memtable::new(self.shared.config().memtable_bytes())));
        self.shared.publish(|view| {
            let memtable = std::mem::replace(&mut view.active, Arc::clone(&fresh));
            view.frozen.insert(0, Frozen { memtable, last_seq, next_log, full });
        });
        (self.log, self.next_log) = (Some(log), next_log.next());
        self.has_started_log = true;
        Ok(())
    }

    pub(super) fn stage(&mut self, batch: Batch) -> Result<Applied> {
        self.group.stage(&self.shared.published, batch)
    }

    /// Logs the staged group and makes it visible. There must be room for it.
    ///
    /// A group with nothing to apply is still synced: what made its writes needless may be buffered.
    pub(super) fn commit(&mut self, durability: Durability) -> Result<()> {
        // Both are out of place meanwhile, so that a panic leaves the state of a failed log.
        let (log, mut group) = (self.log.take(), std::mem::take(&mut self.group));
        let mut log = log.expect("`make_room` has opened a log");
        let meta = self.shared.meta.load().after(&group.changes).map(Arc::new);
        let last = group.changes.last().map_or(self.shared.published.visible(), |last| last.seq);
        let is_synced = durability != Durability::Buffered;
        let outcome = record(&self.shared, &mut log, &group, durability).and_then(|()| {
            let Some(meta) = meta.clone().filter(|_| is_synced) else { return Ok(()) };
            self.write_control(self.newest_log(), last, meta).map_err(uncertain)
        });
        match &outcome {
            Ok(()) => {
                if is_synced {
                    self.durable = last;
                }
                if let Some(meta) = meta {
                    self.shared.meta.store(meta);
                }
                group.apply(&self.shared.published, &self.observers);
                self.log = Some(log);
            }
            Err(cause) => {
                self.shared.health.report(Activity::Logging, Some(cause));
                self.shared.health.signal();
            }
        }
        group.truncate(0);
        self.group = group;
        outcome
    }
}

fn record(shared: &Shared, log: &mut Log, group: &Group, durability: Durability) -> Result<()> {
    let meters = &shared.tables.meters;
    if !group.changes.is_empty() {
        meters.log_bytes.add(log.append(&group.changes)?);
        meters.writes.increment(group.changes.len() as u64);
    }
    if durability != Durability::Buffered {
        let started = Instant::now();
        log.sync(shared.config().memtable_bytes() as u64 / 4).map_err(uncertain)?;
        meters.sync_seconds.record(started.elapsed());
    }
    Ok(())
}

fn uncertain(cause: Error) -> Error {
    Error::outcome_unknown(format!("{cause}; the write may have been applied"))
}
