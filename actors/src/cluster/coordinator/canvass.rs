//! Asks as few replicas as a read needs: this node first, another at once when one fails, and
//! another as well when one is slow.

use clewdb_protocol::admin::Liveness;
use clewdb_protocol::peer::{Class, NodeId};
use clewdb_protocol::{Error, Result};
use tokio::time::{Instant, timeout_at};

use super::calls::{Calls, Shares};
use super::pace::Weight;
use super::{Coordinator, Failures, Tally, Verdict};
use crate::cluster::replica::{Request, Response};
use crate::cluster::ring::ClusterMap;

/// What a read asks about its items, each of which has a tally.
pub(super) trait Question {
    fn weight(&self) -> Weight;

    fn request(&mut self, node: NodeId, items: &[u32], tallies: &[Tally]) -> Request;

    /// Takes in a response, and returns the items on which `node` did not vote. An error is a vote
    /// on none.
    fn absorb(
        &mut self,
        node: NodeId,
        items: &[u32],
        response: Response,
        tallies: &[Tally],
    ) -> Result<Vec<(u32, Error)>>;
}

impl Coordinator {
    /// Asks until every tally is reached, and returns the calls that are still under way. `None`
    /// means that the ring has changed, and that this node now has the new map.
    pub(super) async fn canvass(
        &self,
        map: &ClusterMap,
        question: &mut impl Question,
        tallies: &mut [Tally],
        deadline: Instant,
    ) -> Result<Option<Calls>> {
        let (mut calls, mut failures) = (Calls::default(), Failures::default());
        let (weight, mut asked_at, mut hedge_at) = (question.weight(), Instant::now(), None);
        let (mut unsent, mut room) = (Shares::default(), None);
        loop {
            match verdict(tallies) {
                Ok(true) => return Ok(Some(calls)),
                Ok(false) => self.choose(tallies, asked_at, &mut unsent),
                Err(lost) => return Err(failures.explain(map, lost)),
            }
            // This node answers first, so that the others need only send what is newer.
            let (node, items, outcome) = if let Some(items) = unsent.take(self.0.id) {
                let request = question.request(self.0.id, &items, tallies);
                (self.0.id, items, self.ask_self(map.epoch, request, deadline, &mut room).await?)
            } else {
                if !unsent.0.is_empty() {
                    asked_at = Instant::now();
                    hedge_at = Some(asked_at + self.0.pace.patience(weight));
                }
                for (node, items) in unsent.0.drain(..) {
                    let request = question.request(node, &items, tallies);
                    let response = self.call(node, Class::Quorum, map.epoch, request, deadline);
                    calls.push(node, items, response);
                }
                let answered = match hedge_at {
                    Some(hedge_at) => timeout_at(hedge_at, calls.next()).await,
                    None => Ok(calls.next().await),
                };
                let Ok(answered) = answered else {
                    self.0.hedges.increment(1);
                    calls.iter().for_each(|call| self.0.pace.pass_over(call.node));
                    tallies.iter_mut().for_each(Tally::hedge);
                    hedge_at = None;
                    continue;
                };
                let answered = answered.expect("an open tally has an owner that was asked");
                match answered.2 {
                    Ok(_) => self.0.pace.answered(weight, asked_at.elapsed()),
                    Err(_) => self.0.pace.pass_over(answered.0),
                }
                answered
            };

            let absorbed = match outcome {
                Ok(Response::Stale(epoch)) => match self.catch_up(epoch, node, deadline).await {
                    Ok(()) => return Ok(None),
                    Err(error) => Err(error),
                },
                Ok(response) => question.absorb(node, &items, response, tallies),
                Err(error) => Err(error),
            };
            let voted = absorbed.is_ok();
            match absorbed {
                Ok(abstentions) => {
                    for (item, error) in abstentions {
                        tallies[item as usize].record(node, false);
                        failures.note(node, error);
                    }
                }
                Err(error) => failures.note(node, error),
            }
            items.iter().for_each(|&item| tallies[item as usize].record(node, voted));
        }
    }

    fn choose(&self, tallies: &mut [Tally], now: Instant, shares: &mut Shares) {
        let rank = |node: NodeId| {
            let doubtful = node != self.0.id
                && (self.0.pace.is_passed_over(node, now)
                    || self.0.membership.liveness(node) != Liveness::Alive);
            // Each node prefers itself and then those after it, which spreads the load.
            (doubtful, node.0.wrapping_sub(self.0.id.0))
        };
        for (item, tally) in (0..).zip(tallies) {
            while let Some(node) = tally.ask(rank) {
                shares.add(node, item);
            }
        }
    }
}

/// Whether all of `tallies` are reached, or else one that is lost.
pub(super) fn verdict(tallies: &[Tally]) -> Result<bool, &Tally> {
    tallies.iter().try_fold(true, |reached, tally| match tally.verdict() {
        Verdict::Reached => Ok(reached),
        Verdict::Open => Ok(false),
        Verdict::Lost => Err(tally),
    })
}
