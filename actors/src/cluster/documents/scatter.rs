//! Puts one question to a cover of the ring, and works around nodes that fail or lag.
//!
//! The answers returned always come from one whole cover, so sums over them count each partition
//! the same number of times. When a node fails or lags, another cover is tried beside the first,
//! and a share that both have in common is asked only once.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::admin::Liveness;
use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::peer::{Class, NodeId};
use clewdb_protocol::{Error, ErrorKind, Result, codec};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, timeout_at};

use super::cover::{Groups, Share};
use super::job::Job;
use super::shard::{Answer, Inquiry, Question};
use crate::cluster::ring::{ClusterMap, Epoch};
use crate::cluster::wire::{self, Service};

/// How often the ring may change under one question.
const RING_CHANGES: usize = 8;
/// How long to wait for a first answer before other nodes are asked as well.
const FIRST_PATIENCE: Duration = Duration::from_secs(1);
/// After a first answer, the others get this long and as much again twice over as it took.
const LEAST_PATIENCE: Duration = Duration::from_millis(20);

enum Outcome {
    Covered(Vec<(PartitionSet, Answer)>),
    /// This node's map is older than that node's.
    Behind(NodeId, Epoch),
}

/// The shares asked so far, and the covers that they can complete.
#[derive(Default)]
struct Round {
    asked: Vec<(Share, Option<Answer>)>,
    covers: Vec<Vec<usize>>,
    failed: BTreeMap<NodeId, Error>,
    lagging: BTreeSet<NodeId>,
}

impl Round {
    /// Notes another cover, and returns the positions of the shares that are new.
    fn add(&mut self, shares: Vec<Share>) -> std::ops::Range<usize> {
        let known = self.asked.len();
        let cover = shares.into_iter().map(|share| {
            self.asked.iter().position(|(asked, _)| *asked == share).unwrap_or_else(|| {
                self.asked.push((share, None));
                self.asked.len() - 1
            })
        });
        self.covers.push(cover.collect());
        known..self.asked.len()
    }

    fn take_complete(&mut self) -> Option<Vec<(PartitionSet, Answer)>> {
        let cover = self.covers.iter().find(|c| c.iter().all(|&at| self.asked[at].1.is_some()))?;
        let take = |&at: &usize| {
            let ((_, partitions), answer) = &mut self.asked[at];
            Some((partitions.clone(), answer.take()?))
        };
        let answers: Vec<_> = cover.iter().map(take).collect::<Option<_>>()?;
        Some(answers.into_iter().filter(|(partitions, _)| !partitions.is_empty()).collect())
    }

    fn mark_laggards(&mut self) {
        let waiting = self.asked.iter().filter(|(_, answer)| answer.is_none());
        self.lagging.extend(waiting.map(|((node, _), _)| node));
    }

    fn unreachable(&self, map: &ClusterMap, owners: &[NodeId], copies: usize) -> Error {
        if let [owner] = owners
            && let Some(cause) = self.failed.get(owner)
            && cause.kind() != ErrorKind::OutcomeUnknown
        {
            return cause.clone();
        }
        let fault =
            |node: &NodeId| Some(format!("{}: {}", map.name_of(*node), self.failed.get(node)?));
        let faults: Vec<_> = owners.iter().filter_map(fault).collect();
        Error::unavailable(format!(
            "part of the collection has fewer than the {copies} reachable replicas that this \
             consistency needs ({})",
            faults.join("; ")
        ))
    }
}

impl Job<'_> {
    /// Asks as many owners of each of `wanted` as the consistency needs, and says how many that is.
    pub(super) async fn scatter_to_quorum(
        &self,
        wanted: &PartitionSet,
        question: Question,
    ) -> Result<(usize, Vec<(PartitionSet, Answer)>)> {
        let question = Arc::new(question);
        // The asking may show that the ring, and with it the quorum, has grown. N bounds that.
        loop {
            let copies = self.read_quorum();
            let answers = self.scatter(wanted, copies, Arc::clone(&question)).await?;
            if self.read_quorum() <= copies {
                return Ok((copies, answers));
            }
        }
    }

    /// Asks `copies` owners of each of `wanted`, and returns each answer with its partitions.
    pub(super) async fn scatter(
        &self,
        wanted: &PartitionSet,
        copies: usize,
        question: Arc<Question>,
    ) -> Result<Vec<(PartitionSet, Answer)>> {
        for _ in 0..RING_CHANGES {
            let map = self.node.membership.map();
            match self.gather(&map, wanted, copies, &question).await? {
                Outcome::Covered(answers) => return Ok(answers),
                Outcome::Behind(node, epoch) => {
                    Box::pin(self.node.membership.catch_up(epoch, node, self.deadline)).await?;
                }
            }
        }
        Err(Error::unavailable("the ring keeps changing; retry later"))
    }

    async fn gather(
        &self,
        map: &ClusterMap,
        wanted: &PartitionSet,
        copies: usize,
        question: &Arc<Question>,
    ) -> Result<Outcome> {
        let own = self.node.membership.id();
        if map.lone_owner() == Some(own) && copies == 1 && !wanted.is_empty() {
            return Ok(match self.ask(map, own, wanted.clone(), Arc::clone(question)).await? {
                Answer::Stale(epoch) => Outcome::Behind(own, epoch),
                answer => Outcome::Covered(vec![(wanted.clone(), answer)]),
            });
        }
        Box::pin(self.gather_from_ring(map, wanted, copies, question)).await
    }

    async fn gather_from_ring(
        &self,
        map: &ClusterMap,
        wanted: &PartitionSet,
        copies: usize,
        question: &Arc<Question>,
    ) -> Result<Outcome> {
        let (groups, began) = (self.groups(map), Instant::now());
        let (mut round, mut pending) = (Round::default(), FuturesUnordered::new());
        let lost = map.members.iter().filter(|(_, member)| member.lost);
        round
            .failed
            .extend(lost.map(|(&node, _)| (node, Error::unavailable("it is being removed"))));
        let (mut replan, mut hedge_at) = (true, began + FIRST_PATIENCE);
        loop {
            if std::mem::take(&mut replan) {
                let shares = groups.cover(wanted, copies, |node| self.cost(&round, node));
                let shares = shares.map_err(|owners| round.unreachable(map, owners, copies))?;
                for at in round.add(shares) {
                    let (node, partitions) = round.asked[at].0.clone();
                    let answer = self.ask(map, node, partitions, Arc::clone(question));
                    pending.push(async move { (at, node, answer.await) });
                }
            }
            if let Some(answers) = round.take_complete() {
                return Ok(Outcome::Covered(answers));
            }
            match timeout_at(hedge_at, pending.next()).await {
                Ok(Some((_, node, Ok(Answer::Stale(epoch))))) => {
                    return Ok(Outcome::Behind(node, epoch));
                }
                Ok(Some((at, _, Ok(answer)))) => {
                    round.asked[at].1 = Some(answer);
                    if round.lagging.is_empty() {
                        hedge_at = hedge_at.min(began + 3 * began.elapsed() + LEAST_PATIENCE);
                    }
                }
                Ok(Some((_, _, Err(error)))) if is_final(&error) => return Err(error),
                Ok(Some((_, node, Err(error)))) => {
                    round.failed.insert(node, error);
                    replan = true;
                }
                Ok(None) => return Err(Error::unavailable("no replica is left to ask")),
                Err(_) => {
                    round.mark_laggards();
                    (replan, hedge_at) = (true, Instant::now() + began.elapsed());
                }
            }
        }
    }

    fn groups(&self, map: &ClusterMap) -> Arc<Groups> {
        let cached =
            self.node.groups.load_full().filter(|groups| groups.ring_epoch == map.ring_epoch);
        cached.unwrap_or_else(|| {
            let groups = Arc::new(Groups::of(map));
            self.node.groups.store(Some(Arc::clone(&groups)));
            groups
        })
    }

    /// Healthy nodes come first, and among them this one. Each node has its own order of the
    /// others, which spreads the load.
    fn cost(&self, round: &Round, node: NodeId) -> Option<(bool, bool, u64)> {
        let membership = &self.node.membership;
        let doubtful = node != membership.id() && membership.liveness(node) != Liveness::Alive;
        let cost =
            (doubtful, round.lagging.contains(&node), node.0.wrapping_sub(membership.id().0));
        (!round.failed.contains_key(&node)).then_some(cost)
    }

    pub(super) async fn ask(
        &self,
        map: &ClusterMap,
        node: NodeId,
        partitions: PartitionSet,
        question: Arc<Question>,
    ) -> Result<Answer> {
        let inquiry =
            Inquiry { epoch: map.epoch, collection: self.collection.id, partitions, question };
        if node == self.node.membership.id() {
            return self.node.shard.answer(node, inquiry, self.deadline).await;
        }
        let peer =
            self.node.membership.peer(node).ok_or_else(|| Error::unavailable("it has left"))?;
        let message = wire::encode(Service::Documents, &inquiry)?;
        codec::decode(&self.node.network.call(&peer, Class::Search, message, self.deadline).await?)
    }
}

/// Whether every other replica would say the same.
fn is_final(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Invalid | ErrorKind::NotFound)
}
