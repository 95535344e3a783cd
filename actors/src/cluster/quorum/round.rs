//! The loop that takes any request to its quorum.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::admin::Liveness;
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::{Error, Result};
use futures_util::FutureExt;
use tokio::time::{Instant, timeout_at};

use super::calls::Calls;
use super::hedging::HedgeTimer;
use super::tracker::Shares;
use super::{Call, Cost, Quorum, Reply, Tracker, Verdict, Votes};
use crate::cluster::replica::{Indexes, Route};
use crate::cluster::ring::{ClusterMap, Epoch};

/// How long to wait for the map of a replica that has called a request stale.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(2);

/// How many owners a request goes to.
#[derive(Clone, Copy)]
pub enum Spread {
    /// All of them at once, as a write does.
    Everyone,
    /// As few as make a quorum. Another is asked when one fails, and as well when one is slow.
    Fewest(Cost),
}

/// What one kind of request sends to an owner, and what it makes of the reply.
pub trait Operation: Send {
    type Reply: Reply;

    fn spread(&self) -> Spread;

    /// Among [the fewest](Spread::Fewest), owners with a higher one are asked first.
    fn preference(&self, _: NodeId) -> u64 {
        0
    }

    /// Starts asking `node`, which may be this one, about `items`.
    fn call(
        &mut self,
        round: &Round<Self::Reply>,
        node: NodeId,
        items: &[u32],
    ) -> Call<Self::Reply>;

    /// Takes in how a call ended. It must count the vote of `node` on each of `items` in the round's
    /// tracker, or call the node again. An error ends the whole request.
    fn absorb(
        &mut self,
        round: &mut Round<Self::Reply>,
        node: NodeId,
        items: Indexes,
        outcome: Result<Self::Reply>,
    ) -> Result<()>;

    /// Whether this node answers [in place](Self::answer_in_place), before any other is asked.
    fn is_local_first(&self, _: &Round<Self::Reply>) -> bool {
        false
    }

    /// This node's own answer. It may borrow from the request, so it needs no allocation. The outer
    /// error ends the whole request.
    fn answer_in_place(
        &mut self,
        round: &Round<Self::Reply>,
        node: NodeId,
        items: &[u32],
    ) -> impl Future<Output = Result<Result<Self::Reply>>> + Send {
        self.call(round, node, items).map(Ok)
    }

    /// Whether to go on waiting for the calls under way although the quorum is out of reach.
    fn waits_when_lost(&self) -> bool {
        false
    }
}

/// One attempt at a request, under one map.
pub struct Round<R> {
    pub map: Arc<ClusterMap>,
    pub deadline: Instant,
    pub tracker: Tracker,
    pub calls: Calls<R>,
}

impl<R: Reply> Round<R> {
    pub fn new(map: Arc<ClusterMap>, tracker: Tracker, deadline: Instant) -> Self {
        Self { map, deadline, tracker, calls: Calls::new() }
    }

    pub fn route(&self) -> Route {
        let is_majority = self.tracker.items().first().is_none_or(Votes::is_majority);
        Route { epoch: self.map.epoch, is_majority }
    }
}

/// How an attempt to reach a quorum ended, if it did not fail.
pub enum Attempt {
    Reached,
    /// The ring has changed, and this node now has the new map.
    Stale,
}

impl Quorum {
    /// Takes a request to its quorum. `plan` makes the operation and its items for a map, and is
    /// called again whenever the ring turns out to have changed.
    ///
    /// Returns the operation that succeeded, and its round with the calls that are still under way.
    pub async fn run<O: Operation>(
        &self,
        deadline: Instant,
        plan: impl Fn(&ClusterMap) -> (O, Tracker),
    ) -> Result<(O, Round<O::Reply>)> {
        loop {
            let map = self.0.membership.map();
            let (mut operation, tracker) = plan(&map);
            let mut round = Round::new(map, tracker, deadline);
            if let Attempt::Reached = self.attempt(&mut operation, &mut round).await? {
                return Ok((operation, round));
            }
        }
    }

    /// Asks owners until every item has its quorum, one cannot get it, or the map proves stale.
    ///
    /// If the future is dropped, the calls under way stay in `round`.
    pub async fn attempt<O: Operation>(
        &self,
        operation: &mut O,
        round: &mut Round<O::Reply>,
    ) -> Result<Attempt> {
        let (id, mut unsent) = (self.0.id, Shares::default());
        let mut timer = match operation.spread() {
            Spread::Everyone => None,
            Spread::Fewest(cost) => Some(self.0.latencies.timer(cost, Instant::now())),
        };
        loop {
            match (round.tracker.verdict(), &timer) {
                (Verdict::Reached, _) => return Ok(Attempt::Reached),
                (Verdict::Lost, _) if operation.waits_when_lost() && !round.calls.is_empty() => {}
                (Verdict::Lost, _) => return Err(round.tracker.explain(&round.map)),
                (Verdict::Open, None) => round.tracker.ask_everyone(&mut unsent),
                (Verdict::Open, Some(timer)) => {
                    let rank = |node| (Reverse(operation.preference(node)), self.rank(timer, node));
                    round.tracker.ask_fewest(rank, &mut unsent);
                }
            }
            let (node, items, mut outcome) = match unsent.take(id) {
                Some(items) if operation.is_local_first(round) => {
                    let outcome = operation.answer_in_place(round, id, &items).await?;
                    (id, items, outcome)
                }
                own => {
                    // This node's call comes last, so that the others are on their way while it works.
                    unsent.0.extend(own.map(|items| (id, items)));
                    if let Some(timer) = timer.as_mut().filter(|_| !unsent.0.is_empty()) {
                        timer.sent(Instant::now());
                    }
                    for (node, items) in unsent.0.drain(..) {
                        let call = operation.call(round, node, &items);
                        round.calls.push(node, items, call);
                    }
                    let Some(ended) = self.next_or_hedge(round, &mut timer).await else { continue };
                    ended
                }
            };
            if let Some(epoch) = outcome.as_ref().ok().and_then(Reply::stale_epoch) {
                match Box::pin(self.catch_up(epoch, node, round.deadline)).await {
                    Ok(()) => return Ok(Attempt::Stale),
                    Err(error) => outcome = Err(error),
                }
            }
            operation.absorb(round, node, items, outcome)?;
        }
    }

    /// The next call to end, or `None` if the time to hedge came first.
    async fn next_or_hedge<R: Reply>(
        &self,
        round: &mut Round<R>,
        timer: &mut Option<HedgeTimer<'_>>,
    ) -> Option<(NodeId, Indexes, Result<R>)> {
        let ended = match timer.as_ref().and_then(HedgeTimer::due) {
            Some(due) => timeout_at(due, round.calls.next()).await.ok(),
            None => Some(round.calls.next().await),
        };
        let ended = ended.map(|call| call.expect("an open quorum has an owner that was asked"));
        if let Some(timer) = timer {
            let now = Instant::now();
            match &ended {
                Some((_, _, Ok(_))) => timer.answered(now),
                Some((node, _, Err(_))) => timer.avoid(*node, now),
                None => {
                    self.0.hedges.increment(1);
                    timer.expired(round.calls.nodes(), now);
                    round.tracker.hedge();
                }
            }
        }
        ended
    }

    /// Healthy nodes come first. Each node prefers itself and then those after it by id, which
    /// spreads the load.
    fn rank(&self, timer: &HedgeTimer<'_>, node: NodeId) -> (bool, u64) {
        let doubtful = node != self.0.id
            && (timer.avoids(node) || self.0.membership.liveness(node) != Liveness::Alive);
        (doubtful, node.0.wrapping_sub(self.0.id.0))
    }

    /// Learns the map by which `from` has called a request stale, so that it can be routed again.
    async fn catch_up(&self, epoch: Epoch, from: NodeId, deadline: Instant) -> Result<()> {
        self.0.reroutes.increment(1);
        let now = Instant::now();
        if now >= deadline {
            return Err(Error::unavailable("the ring kept changing until the deadline"));
        }
        let deadline = deadline.min(now + CATCH_UP_TIMEOUT);
        let caught_up = self.0.membership.catch_up(epoch, from, deadline).await;
        caught_up.map(drop).map_err(|cause| Error::unavailable(cause.message()))
    }
}
