//! The `streamer` actor.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use clewdb_protocol::backoff::Backoff;
use clewdb_protocol::{Range, Result};
use tokio_util::sync::CancellationToken;

use super::{Parts, cleanup, inbound, rebuild};
use crate::cluster::merkle::digest::REPLICATED;
use crate::cluster::ring::{ClusterMap, Epoch};
use crate::storage::{Damage, TableId};
use crate::supervision::{Capacity, Context, Handle, Supervisor, Worker};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(5);

enum Message {
    /// The map or the list of damaged tables may have changed.
    Review,
    /// The job has ended. It has no outcome if it was cancelled.
    Ended(Option<Result<()>>),
    Retry,
}

/// What a job was started for. When that changes, the job starts over.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Situation {
    ring_epoch: Epoch,
    /// Each table with its number of damaged blocks.
    damaged: Vec<(TableId, usize)>,
}

impl Situation {
    /// A table that has been replaced since does not call for a new job.
    fn differs_from(&self, earlier: &Self) -> bool {
        self.ring_epoch != earlier.ring_epoch
            || self.damaged.iter().any(|table| !earlier.damaged.contains(table))
    }
}

/// Runs one job at a time, which replaces damaged data, then streams in, then cleans up.
///
/// A crash loses the page in flight. The next incarnation works out what is left from the map, the
/// damage and the trees.
struct Streamer {
    parts: Arc<Parts>,
    /// What the latest job was started for. `None` calls for another.
    situation: Option<Situation>,
    job: Option<CancellationToken>,
    backoff: Backoff,
    damaged_partitions: metrics::Gauge,
}

pub(super) async fn start(supervisor: &Supervisor, parts: Arc<Parts>) -> Result<()> {
    let recover = move |context| std::future::ready(Ok(Streamer::new(&parts, &context)));
    supervisor.add("streamer", &Handle::new(Capacity::messages(1)), recover).await
}

impl Streamer {
    fn new(parts: &Arc<Parts>, context: &Context<Message>) -> Self {
        let (mut maps, mut damage) = (parts.membership.maps(), parts.storage.watch_damage());
        let actor = context.clone();
        context.spawn(async move {
            loop {
                tokio::select! {
                    biased;
                    Ok(()) = maps.changed() => actor.notify(Message::Review),
                    Ok(()) = damage.changed() => actor.notify(Message::Review),
                    else => return,
                }
            }
        });
        let mut streamer = Self {
            parts: Arc::clone(parts),
            situation: None,
            job: None,
            backoff: Backoff::new(FIRST_RETRY, LONGEST_RETRY),
            damaged_partitions: metrics::gauge!("clewdb_repair_damaged_partitions"),
        };
        streamer.review(context);
        streamer
    }

    fn review(&mut self, context: &Context<Message>) {
        let (map, damage) = (self.parts.membership.map(), rebuild::damage(&self.parts));
        let damaged = damage.iter().map(|damage| (damage.table, damage.blocks)).collect();
        let now = Situation { ring_epoch: map.ring_epoch, damaged };
        if self.situation.as_ref().is_some_and(|earlier| !now.differs_from(earlier)) {
            return;
        }
        if let Some(job) = &self.job {
            return job.cancel();
        }
        let rebuilding = rebuild::abstain_if_needed(&self.parts, &map, &damage);
        let abstaining =
            if rebuilding { map.partitions_of(self.parts.membership.id()).len() } else { 0 };
        self.damaged_partitions.set(abstaining as f64);

        self.parts.is_working.store(true, Relaxed);
        let job = CancellationToken::new();
        (self.situation, self.job) = (Some(now), Some(job.clone()));
        let (parts, actor) = (Arc::clone(&self.parts), context.clone());
        context.spawn(async move {
            let outcome = job.run_until_cancelled(run(&parts, &map, &damage, rebuilding)).await;
            actor.notify(Message::Ended(outcome));
        });
    }
}

async fn run(
    parts: &Parts,
    map: &Arc<ClusterMap>,
    damage: &[Damage],
    is_rebuilding: bool,
) -> Result<()> {
    let me = parts.membership.id();
    if is_rebuilding {
        return rebuild::run(parts, map, damage).await;
    }
    rebuild::drop_irreplaceable(parts, damage).await?;
    // A node outside the ring keeps its data: after a forced removal it may be the only copy.
    if !parts.replica.is_in_ring(map) {
        return Ok(());
    }
    if map.receivers().contains(&me) {
        inbound::stream_in(parts, map).await?;
    }
    if cleanup::is_needed(parts, map).await? {
        cleanup::run(parts, REPLICATED.map(|keyspace| (keyspace, Range::all())).into()).await?;
    }
    Ok(())
}

impl Worker for Streamer {
    type Message = Message;

    async fn handle(&mut self, message: Message, context: &Context<Message>) -> Result<()> {
        match message {
            Message::Review => {}
            Message::Retry if self.job.is_some() => {}
            Message::Retry => self.situation = None,
            Message::Ended(outcome) => {
                self.job = None;
                context.report_trouble(outcome.as_ref().and_then(|ended| ended.as_ref().err()));
                outcome.iter().for_each(|it| self.parts.is_failing.store(it.is_err(), Relaxed));
                self.parts.is_working.store(false, Relaxed);
                match outcome {
                    Some(Err(error)) => {
                        tracing::debug!(%error, "streaming will be tried again");
                        context.after(self.backoff.pause(), Message::Retry);
                    }
                    // After a rebuild, voting resumes and the rest of the work follows.
                    Some(Ok(())) if !self.parts.replica.is_intact() => self.situation = None,
                    Some(Ok(())) => self.backoff.reset(),
                    None => self.situation = None,
                }
            }
        }
        self.review(context);
        Ok(())
    }
}
