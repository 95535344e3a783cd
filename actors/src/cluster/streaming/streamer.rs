//! The `streamer` actor.

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::Result;
use tokio_util::sync::CancellationToken;

use super::{intake, mend, sweep};
use crate::cluster::repair::site::Site;
use crate::cluster::ring::{ClusterMap, Epoch};
use crate::storage::TableId;
use crate::supervision::{Capacity, Context, Handle, Supervisor, Worker};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_secs(5);

enum Message {
    /// The map or the list of damaged tables may have changed.
    Review,
    /// The job has ended. It has no outcome if it was cancelled.
    Ended(Option<Result<()>>),
    Retry,
}

/// What a job answers to. When it changes, the job starts over.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Situation {
    ring_epoch: Epoch,
    damaged: Vec<TableId>,
}

impl Situation {
    /// Tables that have been replaced are no news.
    fn is_news_after(&self, earlier: &Self) -> bool {
        self.ring_epoch != earlier.ring_epoch
            || self.damaged.iter().any(|table| !earlier.damaged.contains(table))
    }
}

/// Runs one job at a time, which replaces damaged tables, then streams in, then sweeps.
///
/// A crash loses the page in flight. The next incarnation works out what is left from the map and
/// the trees.
struct Streamer {
    site: Arc<Site>,
    /// What the latest job was started for. `None` calls for another.
    situation: Option<Situation>,
    job: Option<CancellationToken>,
    backoff: Duration,
    damaged_partitions: metrics::Gauge,
}

pub async fn start(supervisor: &Supervisor, site: &Arc<Site>) -> Result<()> {
    let site = Arc::clone(site);
    let recover = move |context| std::future::ready(Streamer::new(&site, &context));
    supervisor.add("streamer", &Handle::new(Capacity::messages(1)), recover).await
}

impl Streamer {
    fn new(site: &Arc<Site>, context: &Context<Message>) -> Result<Self> {
        let (mut maps, mut damage) = (site.membership.maps(), site.storage.watch_damage());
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
            site: Arc::clone(site),
            situation: None,
            job: None,
            backoff: FIRST_RETRY,
            damaged_partitions: metrics::gauge!("clewdb_repair_damaged_partitions"),
        };
        streamer.review(context)?;
        Ok(streamer)
    }

    fn review(&mut self, context: &Context<Message>) -> Result<()> {
        let map = self.site.membership.map();
        let damaged = mend::damage(&self.site).iter().map(|damage| damage.table).collect();
        let now = Situation { ring_epoch: map.ring_epoch, damaged };
        if self.situation.as_ref().is_some_and(|earlier| !now.is_news_after(earlier)) {
            return Ok(());
        }
        if let Some(job) = &self.job {
            job.cancel();
            return Ok(());
        }
        let mending = mend::abstain_if_needed(&self.site, &map)?;
        let abstaining = if mending { map.partitions_of(self.site.id()).len() } else { 0 };
        self.damaged_partitions.set(abstaining as f64);

        let job = CancellationToken::new();
        (self.situation, self.job) = (Some(now), Some(job.clone()));
        let (site, actor) = (Arc::clone(&self.site), context.clone());
        context.spawn(async move {
            let outcome = job.run_until_cancelled(run(&site, &map, mending)).await;
            actor.notify(Message::Ended(outcome));
        });
        Ok(())
    }
}

async fn run(site: &Arc<Site>, map: &Arc<ClusterMap>, mending: bool) -> Result<()> {
    let me = site.id();
    if mending {
        return mend::mend(site, map).await;
    }
    // A node outside the ring keeps its data: after a forced removal it may be the only copy.
    if !site.is_in_ring(map) {
        return Ok(());
    }
    if map.receivers().contains(&me) {
        intake::stream_in(site, map).await?;
    }
    if sweep::has_strays(site, map).await? {
        sweep::sweep(site).await?;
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
                match outcome {
                    Some(Err(error)) => {
                        tracing::debug!(%error, "streaming will be tried again");
                        context.after(self.backoff, Message::Retry);
                        self.backoff = LAST_RETRY.min(self.backoff * 2);
                    }
                    // After mending, voting resumes and the rest of the work follows.
                    Some(Ok(())) if !self.site.is_intact() => self.situation = None,
                    Some(Ok(())) => self.backoff = FIRST_RETRY,
                    None => self.situation = None,
                }
            }
        }
        self.review(context)
    }
}
