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
use super::throttle::must_wait_for;
use crate::storage::Applied;
use crate::storage::engine::Engine;
use crate::storage::health::Activity;
use crate::storage::memtable::Memtable;
use crate::storage::read::Frozen;
use crate::storage::wal::{Log, LogHeader, LogNumber};

pub(in crate::storage) struct Committer {
    /// Absent at the start, after a failure and after a panic.
    log: Option<Log>,
    next_log: LogNumber,
    /// Whether a frozen memtable has no sound log.
    exposed: bool,
    group: Group,
    /// The incarnation of the writer that lets callers commit. `None` once it has closed the log.
    lender: Option<CancellationToken>,
}

impl Committer {
    pub fn new(next_log: LogNumber) -> Self {
        Self { log: None, next_log, exposed: false, group: Group::default(), lender: None }
    }

    /// Takes the committer over for a new incarnation of the writer.
    pub(super) fn lend_until(&mut self, ended: CancellationToken) {
        self.lender = Some(ended);
        self.group.truncate(0);
    }

    pub(super) fn is_closed(&self) -> bool {
        self.lender.is_none()
    }

    pub(super) fn close(&mut self) -> Result<()> {
        self.lender = None;
        self.log.take().map_or(Ok(()), Log::close)
    }

    /// Commits a buffered batch on the caller's thread, if that takes one `write` and nothing more.
    /// Otherwise it hands the batch back.
    pub fn commit_at_once(
        &mut self,
        engine: &Engine,
        batch: Batch,
    ) -> Result<Result<Applied>, Batch> {
        let used = engine.shared.published.view.load().active.bytes();
        let ready = self.log.is_some() && !self.exposed && used < engine.config().memtable_bytes();
        if !ready || self.lender.as_ref().is_none_or(CancellationToken::is_cancelled) {
            return Err(batch);
        }
        let staged = self.stage(engine, batch);
        Ok(staged.and_then(|applied| self.commit(engine, Durability::Buffered).map(|()| applied)))
    }

    /// Gets a log and a memtable ready for a group, or returns the activity to wait for. With
    /// `freeze`, the memtable will be an empty one.
    pub(super) fn make_room(&mut self, engine: &Engine, freeze: bool) -> Result<Option<Activity>> {
        let view = engine.shared.published.view.load_full();
        let full = view.active.bytes() >= engine.config().memtable_bytes();
        self.exposed &= !view.frozen.is_empty();
        if self.log.is_none() {
            self.rotate(engine, false)?;
        } else if !self.exposed && (full || (freeze && view.active.entries() > 0)) {
            match must_wait_for(&view, engine.config()) {
                None => self.rotate(engine, full)?,
                awaited => return Ok(awaited),
            }
        }
        Ok(self.exposed.then_some(Activity::Flushing))
    }

    fn rotate(&mut self, engine: &Engine, full: bool) -> Result<()> {
        let (last_seq, next_log) = (engine.shared.published.visible(), self.next_log);
        let old = self.log.take();
        let header = LogHeader::new(next_log, last_seq, old.is_some());
        let spare = if full { engine.spare_log.lock().take() } else { None };
        self.exposed = old.is_none();
        let created = old.map_or(Ok(()), Log::finish);
        let created = created.and_then(|()| Log::create(engine.dir(), header, spare));
        engine.shared.health.report(Activity::Logging, created.as_ref().err());
        let (log, fresh) = (created?, Arc::new(Memtable::new(engine.config().memtable_bytes())));
        engine.publish(|view| {
            let memtable = std::mem::replace(&mut view.active, Arc::clone(&fresh));
            view.frozen.insert(0, Frozen { memtable, last_seq, next_log, full });
        });
        (self.log, self.next_log) = (Some(log), next_log.next());
        Ok(())
    }

    pub(super) fn stage(&mut self, engine: &Engine, batch: Batch) -> Result<Applied> {
        self.group.stage(engine, batch)
    }

    /// Logs the staged group and makes it visible. There must be room for it.
    ///
    /// A group with nothing to apply is still synced: what made its writes needless may be buffered.
    pub(super) fn commit(&mut self, engine: &Engine, durability: Durability) -> Result<()> {
        // Both are out of place meanwhile, so that a panic leaves the state of a failed log.
        let (log, mut group) = (self.log.take(), std::mem::take(&mut self.group));
        let mut log = log.expect("`make_room` has opened a log");
        let outcome = record(engine, &mut log, &group, durability);
        match &outcome {
            Ok(()) => {
                group.apply(engine);
                self.log = Some(log);
            }
            Err(cause) => {
                engine.shared.health.report(Activity::Logging, Some(cause));
                engine.shared.health.signal();
            }
        }
        group.truncate(0);
        self.group = group;
        outcome
    }
}

fn record(engine: &Engine, log: &mut Log, group: &Group, durability: Durability) -> Result<()> {
    let meters = &engine.shared.tables.meters;
    if !group.changes.is_empty() {
        meters.log_bytes.add(log.append(&group.changes)?);
        meters.writes.increment(group.changes.len() as u64);
    }
    if durability != Durability::Buffered {
        let started = Instant::now();
        log.sync(engine.config().memtable_bytes() as u64 / 4).map_err(|cause| {
            Error::outcome_unknown(format!("{cause}; the write may have been applied"))
        })?;
        meters.sync_seconds.record(started.elapsed());
    }
    Ok(())
}
