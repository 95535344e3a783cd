//! The write path, and the `memtable-writer` actor that runs it.
//!
//! The actor owns the log, the active memtable and the queue of waiting writes, which a job off the
//! tokio workers commits in groups. A crash loses the queue, whose callers hear that their outcome
//! is unknown. A group that has begun is always finished, so recovery only waits for it: the
//! memtable and the log never disagree, and observers hear of each write once.
//!
//! Waking another thread costs ten times as much as a buffered put. So while the actor is up, the
//! caller of a small buffered write may borrow the committer and run it on its own thread.

mod abandoned;
mod committer;
mod group;
mod queue;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use clewdb_protocol::Result;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

pub(super) use abandoned::AbandonedWrites;
pub(super) use committer::Committer;
pub(super) use group::Batch;
pub(super) use queue::{Request, Work};

use self::queue::Queue;
use super::Keyspace;
use super::compaction::worth_compacting;
use super::health::{Activity, shut_down};
use super::jobs::Jobs;
use super::record::PerKeyspace;
use super::shared::Shared;
use super::status::status;
use super::table::EntryTotals;
use crate::supervision::{Context, Worker};

/// How often stalled writes are checked against their deadlines.
const STALL_CHECK: Duration = Duration::from_millis(10);

pub(super) enum Message {
    Request(Request),
    /// The job has ended. It names the activity that the remaining requests wait for.
    Drained(Option<Activity>),
    Review,
    StallCheck,
    Tick,
}

pub(super) struct MemtableWriter {
    shared: Arc<Shared>,
    /// Outlives the incarnation, as the log and the memtable do.
    committer: Arc<Mutex<Committer>>,
    jobs: Arc<Jobs>,
    queue: Arc<Queue>,
    ended: CancellationToken,
    draining: bool,
    /// Whether the job must run again even if no request waits.
    due: bool,
    stall_check_due: bool,
    /// How many entries the active memtable had at the last tick.
    entries: PerKeyspace<u64>,
}

impl MemtableWriter {
    pub async fn recover(
        shared: Arc<Shared>,
        committer: Arc<Mutex<Committer>>,
        jobs: Arc<Jobs>,
        context: Context<Message>,
    ) -> Result<Self> {
        let ended = context.ended().clone();
        let (taken, incarnation) = (Arc::clone(&committer), ended.clone());
        let take_over = move || {
            taken.lock().take_over(incarnation);
            Ok(())
        };
        jobs.run(take_over).await?;
        shared.health.forward_changes(&context, || Message::Review);
        context.every(shared.config().cleanup_interval, || Message::Tick);
        let (queue, entries) = (Arc::default(), PerKeyspace::default());
        Ok(Self {
            shared,
            committer,
            jobs,
            queue,
            ended,
            draining: false,
            due: false,
            stall_check_due: false,
            entries,
        })
    }

    /// The job that commits what is queued. It returns the activity that the rest must wait for.
    fn drain_job(&self) -> impl FnOnce() -> Option<Activity> + Send + use<> {
        let (queue, committer) = (Arc::clone(&self.queue), Arc::clone(&self.committer));
        let (shared, ended) = (Arc::clone(&self.shared), self.ended.clone());
        move || queue.drain(&committer, &shared, &ended)
    }

    /// Whether a keyspace has had no write since the last tick, and is dense with tombstones or
    /// expiring records. The compactor sees those only once the memtable is flushed.
    fn needs_tombstone_flush(&mut self) -> bool {
        let view = self.shared.published.view.load();
        let mut is_dense = false;
        for keyspace in Keyspace::ALL {
            let counts = &view.active.counts[keyspace];
            let (entries, reclaimable) =
                (counts.entries.load(Relaxed), counts.reclaimable.load(Relaxed));
            let all = EntryTotals { entries, bytes: view.active.bytes() as u64 };
            let below = view.trees[keyspace].tables().map(|(_, table)| table);
            let quiet = std::mem::replace(&mut self.entries[keyspace], entries) == entries;
            is_dense |= quiet
                && worth_compacting(EntryTotals { entries: reclaimable, bytes: 0 }, all, below);
        }
        is_dense
    }
}

impl Worker for MemtableWriter {
    type Message = Message;

    async fn handle(&mut self, message: Message, context: &Context<Message>) -> Result<()> {
        match message {
            Message::Request(request) => self.queue.push(request),
            Message::Drained(awaited) => {
                self.draining = false;
                let health = &self.shared.health;
                context.report_trouble(health.failure(Activity::Logging, None).as_ref());
                if let Some(activity) = awaited.filter(|_| !self.due) {
                    self.queue.give_up_on(activity, health, 3 * STALL_CHECK);
                    if !self.queue.is_empty() && !std::mem::replace(&mut self.stall_check_due, true)
                    {
                        context.after(STALL_CHECK, Message::StallCheck);
                    }
                    return Ok(());
                }
            }
            Message::Review => self.due = true,
            Message::StallCheck => self.stall_check_due = false,
            Message::Tick => {
                let is_dense = self.needs_tombstone_flush();
                if is_dense {
                    self.queue.ask_for_freeze();
                }
                let status = status(&self.shared);
                self.due |= is_dense || !status.failures.is_empty();
                self.shared.tables.meters.show(&status);
            }
        }
        if !self.draining && (std::mem::take(&mut self.due) || !self.queue.is_empty()) {
            self.draining = true;
            let (drain, guard) = (self.drain_job(), self.jobs.guard());
            context.spawn_blocking(move || {
                let _guard = guard;
                Message::Drained(drain())
            });
        }
        Ok(())
    }

    async fn stop(&mut self) {
        let (drain, queue) = (self.drain_job(), Arc::clone(&self.queue));
        let committer = Arc::clone(&self.committer);
        let close = move || {
            drain();
            let closed = committer.lock().close();
            queue.refuse_all(&shut_down());
            closed
        };
        if let Err(cause) = self.jobs.run(close).await {
            tracing::error!(cause = ?cause.message(), "buffered writes may not be on disk");
        }
    }
}
