//! The `merkle-repairer` actor.

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::{Error, Result};
use tokio::task::AbortHandle;
use tokio::time::Instant;

use super::{Inner, Repair, purge};
use crate::cluster::merkle::{self, Forest};
use crate::cluster::ring::ClusterMap;
use crate::cluster::transfer::message::Traffic;
use crate::cluster::transfer::step_deadline;
use crate::supervision::{Context, Reply, Supervisor, Worker};

/// The pause after a build has failed, as it does on a damaged table.
const REBUILD: Duration = Duration::from_secs(60);
/// The pause before the first round, and after the floors could not be saved.
const RETRY: Duration = Duration::from_secs(1);
/// The pause after a round that read storage is at least this many times its length.
const REST: u32 = 4;

pub enum Message {
    MapChanged,
    /// A tree may be stale.
    BuildTrees,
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
    repair: Repair,
    building: bool,
    round: Option<Round>,
    /// Who waits for the next round.
    waiting: Vec<Reply<Result<Traffic>>>,
    timer: Option<AbortHandle>,
    last_repair: metrics::Gauge,
    /// Whether rounds should be finishing, which tells an alert that none is not normal.
    expected: metrics::Gauge,
}

struct Round {
    began: Instant,
    scanned_before: u64,
    waiters: Vec<Reply<Result<Traffic>>>,
}

pub async fn start(supervisor: &Supervisor, repair: &Repair) -> Result<()> {
    let shared = repair.clone();
    let recover = move |context| std::future::ready(Ok(Repairer::new(&shared, &context)));
    supervisor.add("merkle-repairer", &repair.0.repairer, recover).await
}

impl Repairer {
    fn new(repair: &Repair, context: &Context<Message>) -> Self {
        let (mut maps, mut trees) = (repair.0.membership.maps(), repair.0.trees.watch());
        repair.0.trees.forget_failure();
        let actor = context.clone();
        context.spawn(async move {
            actor.notify(Message::MapChanged);
            loop {
                tokio::select! {
                    biased;
                    Ok(()) = maps.changed() => actor.notify(Message::MapChanged),
                    Ok(()) = trees.changed() => actor.notify(Message::BuildTrees),
                    else => return,
                }
            }
        });
        let mut repairer = Self {
            repair: repair.clone(),
            building: false,
            round: None,
            waiting: Vec::new(),
            timer: None,
            last_repair: metrics::gauge!("clewdb_repair_last_success_timestamp_seconds"),
            expected: metrics::gauge!("clewdb_repair_expected"),
        };
        repairer.schedule(RETRY.min(repair.0.config.interval), context);
        repairer
    }

    /// Keeps trees for as long as this node shares the ring.
    async fn follow_map(&self) -> Result<()> {
        let Inner { membership, replica, floors, trees, .. } = &*self.repair.0;
        let map = membership.map();
        let has_peers = replica.is_in_ring(&map) && merkle::are_needed(&map);
        self.expected.set(u8::from(has_peers && self.repair.0.config.background));
        let mut guard = floors.lock().await;
        if !floors.is_solitary() {
            guard.end_solitude(step_deadline()).await?;
        }
        match has_peers {
            true => trees.keep(&floors.floors()),
            false => trees.discard(),
        }
        Ok(())
    }

    fn build_trees(&mut self, context: &Context<Message>) {
        if !self.building
            && let Some(build) = self.repair.0.trees.begin(&self.repair.0.storage)
        {
            self.building = true;
            let ended = context.ended().clone();
            context.spawn_blocking(move || Message::Built(build.run(&ended)));
        }
    }

    /// How many records this node's repairs have read so far, here and on its peers.
    fn scanned(&self) -> u64 {
        self.repair.0.puller.meters.repair.total().scanned
    }

    fn schedule(&mut self, pause: Duration, context: &Context<Message>) {
        self.timer.take().inspect(|timer| timer.abort());
        if self.repair.0.config.background {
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
            scanned_before: self.scanned(),
            waiters: std::mem::take(&mut self.waiting),
        });
        let (repair, actor) = (self.repair.clone(), context.clone());
        context.spawn(async move {
            let (map, mut maps) = (repair.0.membership.map(), repair.0.membership.maps());
            // Under another ring the round could wait for trees that are no longer kept.
            let outcome = tokio::select! {
                biased;
                outcome = run(&repair, &map, demanded) => outcome,
                _ = maps.wait_for(|now| now.ring_epoch != map.ring_epoch) => {
                    Err(Error::unavailable("the ring has changed; retry"))
                }
            };
            actor.notify(Message::Finished(outcome));
        });
    }

    fn finish_round(&mut self, outcome: &Result<Traffic>, context: &Context<Message>) {
        let Some(Round { began, scanned_before, waiters }) = self.round.take() else { return };
        context.report_trouble(outcome.as_ref().err());
        if outcome.is_ok() {
            let now = self.repair.0.membership.clock().now();
            *self.repair.0.last_success.lock() = Some(now);
            self.last_repair.set(now.0 as f64 / 1000.0);
        }
        waiters.into_iter().for_each(|waiter| waiter.send(outcome.clone()));
        let scanned = self.scanned() > scanned_before;
        let rest = if scanned { began.elapsed() * REST } else { Duration::ZERO };
        self.schedule(self.repair.0.config.interval.max(rest), context);
        if !self.waiting.is_empty() {
            self.start_round(context);
        }
    }
}

async fn run(repair: &Repair, map: &Arc<ClusterMap>, demanded: bool) -> Result<Traffic> {
    let repaired = repair.run_round(map, demanded).await;
    if demanded {
        return repaired;
    }
    let collected = purge::collect(repair, map).await;
    repaired.and_then(|traffic| collected.map(|()| traffic))
}

impl Worker for Repairer {
    type Message = Message;

    async fn handle(&mut self, message: Message, context: &Context<Message>) -> Result<()> {
        match message {
            Message::MapChanged => {
                if let Err(error) = self.follow_map().await {
                    context.report_trouble(Some(&error));
                    context.after(RETRY, Message::MapChanged);
                }
            }
            Message::BuildTrees => self.build_trees(context),
            Message::Built(built) => {
                self.repair.0.trees.finish(&built);
                self.building = false;
                if let Err(error) = &built {
                    context.report_trouble(Some(error));
                    context.after(REBUILD, Message::Rebuild);
                }
            }
            Message::Rebuild => self.repair.0.trees.forget_failure(),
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
