//! The `merkle-repairer` actor.

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::{Error, Result};
use tokio::task::AbortHandle;
use tokio::time::Instant;

use super::forest::Forest;
use super::message::Traffic;
use super::site::{Site, either, is_solitary, soon};
use super::{purge, round};
use crate::cluster::ring::ClusterMap;
use crate::supervision::{Context, Reply, Supervisor, Worker};

/// The pause after a build has failed, as it does on a damaged table.
const REBUILD: Duration = Duration::from_secs(60);
/// The pause before the first round, and after the floors could not be saved.
const RETRY: Duration = Duration::from_secs(1);
/// The pause after a round that read storage is at least this many times its length.
const REST: u32 = 4;

pub enum Message {
    /// The map has changed.
    Replan,
    /// A tree may be stale.
    Tend,
    Built(Result<Forest>),
    /// The pause after a failed build is over.
    Rebuild,
    /// A background round is due.
    Tick,
    /// Run a round that starts after now.
    Demand(Reply<Result<Traffic>>),
    Finished(Result<Traffic>),
}

/// Builds the trees, and runs rounds of repair and tombstone collection, one at a time.
///
/// A crash loses the build and the round under way. Both start over, and a round fetches nothing
/// twice. Finished trees and the floors are kept outside the actor.
struct Repairer {
    site: Arc<Site>,
    building: bool,
    round: Option<Round>,
    /// Who waits for the next round.
    waiting: Vec<Reply<Result<Traffic>>>,
    timer: Option<AbortHandle>,
    last_repair: metrics::Gauge,
}

struct Round {
    began: Instant,
    scanned_before: u64,
    waiters: Vec<Reply<Result<Traffic>>>,
}

pub async fn start(supervisor: &Supervisor, site: &Arc<Site>) -> Result<()> {
    let shared = Arc::clone(site);
    let recover = move |context| std::future::ready(Ok(Repairer::new(&shared, &context)));
    supervisor.add("merkle-repairer", &site.repairer, recover).await
}

impl Repairer {
    fn new(site: &Arc<Site>, context: &Context<Message>) -> Self {
        let (mut maps, mut trees) = (site.membership.maps(), site.trees.watch());
        site.trees.forget_failure();
        let actor = context.clone();
        context.spawn(async move {
            actor.notify(Message::Replan);
            loop {
                tokio::select! {
                    biased;
                    Ok(()) = maps.changed() => actor.notify(Message::Replan),
                    Ok(()) = trees.changed() => actor.notify(Message::Tend),
                    else => return,
                }
            }
        });
        let mut repairer = Self {
            site: Arc::clone(site),
            building: false,
            round: None,
            waiting: Vec::new(),
            timer: None,
            last_repair: metrics::gauge!("clewdb_repair_last_success_timestamp_seconds"),
        };
        repairer.schedule(RETRY.min(site.config.interval), context);
        repairer
    }

    /// Keeps trees for as long as this node shares the ring.
    async fn replan(&self) -> Result<()> {
        let Site { membership, ledger, trees, .. } = &*self.site;
        let (map, me) = (membership.map(), self.site.id());
        let mut entry = ledger.lock().await;
        if !is_solitary(&map, me) {
            entry.end_solitude(soon()).await?;
        }
        match self.site.is_in_ring(&map) && !map.is_lone() {
            true => trees.keep(&ledger.floors()),
            false => trees.discard(),
        }
        Ok(())
    }

    fn tend(&mut self, context: &Context<Message>) {
        if !self.building
            && let Some(build) = self.site.trees.begin(&self.site.storage)
        {
            self.building = true;
            let ended = context.ended().clone();
            context.spawn_blocking(move || Message::Built(build.run(&ended)));
        }
    }

    fn schedule(&mut self, pause: Duration, context: &Context<Message>) {
        self.timer.take().inspect(|timer| timer.abort());
        if self.site.config.background {
            self.timer = Some(context.after(pause, Message::Tick));
        }
    }

    fn start_round(&mut self, context: &Context<Message>) {
        if self.round.is_some() {
            return;
        }
        let demanded = !self.waiting.is_empty();
        self.round = Some(Round {
            began: Instant::now(),
            scanned_before: self.site.scanned(),
            waiters: std::mem::take(&mut self.waiting),
        });
        let (site, actor) = (Arc::clone(&self.site), context.clone());
        context.spawn(async move {
            let (map, mut maps) = (site.membership.map(), site.membership.maps());
            // Under another ring the round could wait for trees that are no longer kept.
            let overtaken = async {
                _ = maps.wait_for(|now| now.ring_epoch != map.ring_epoch).await;
                Err(Error::unavailable("the ring has changed; retry"))
            };
            actor.notify(Message::Finished(either(run(&site, &map, demanded), overtaken).await));
        });
    }

    fn finish_round(&mut self, outcome: &Result<Traffic>, context: &Context<Message>) {
        let Some(Round { began, scanned_before, waiters }) = self.round.take() else { return };
        context.report_trouble(outcome.as_ref().err());
        if outcome.is_ok() {
            let now = self.site.clock.now();
            *self.site.last_repair.lock() = Some(now);
            self.last_repair.set(now.0 as f64 / 1000.0);
        }
        waiters.into_iter().for_each(|waiter| waiter.send(outcome.clone()));
        let scanned = self.site.scanned() > scanned_before;
        let rest = if scanned { began.elapsed() * REST } else { Duration::ZERO };
        self.schedule(self.site.config.interval.max(rest), context);
        if !self.waiting.is_empty() {
            self.start_round(context);
        }
    }
}

async fn run(site: &Arc<Site>, map: &Arc<ClusterMap>, demanded: bool) -> Result<Traffic> {
    let repaired = round::here(site, map, demanded).await;
    if demanded {
        return repaired;
    }
    let collected = purge::collect(site, map).await;
    repaired.and_then(|traffic| collected.map(|()| traffic))
}

impl Worker for Repairer {
    type Message = Message;

    async fn handle(&mut self, message: Message, context: &Context<Message>) -> Result<()> {
        match message {
            Message::Replan => {
                if let Err(error) = self.replan().await {
                    context.report_trouble(Some(&error));
                    context.after(RETRY, Message::Replan);
                }
            }
            Message::Tend => self.tend(context),
            Message::Built(grown) => {
                self.site.trees.finish(&grown);
                self.building = false;
                if let Err(error) = &grown {
                    context.report_trouble(Some(error));
                    context.after(REBUILD, Message::Rebuild);
                }
            }
            Message::Rebuild => self.site.trees.forget_failure(),
            Message::Tick => self.start_round(context),
            Message::Demand(reply) => {
                self.waiting.push(reply);
                self.start_round(context);
            }
            Message::Finished(outcome) => self.finish_round(&outcome, context),
        }
        Ok(())
    }
}
