//! Puts one question to enough owners of each partition, each about all its partitions at once.
//!
//! Where one owner of each partition is enough, every partition is in exactly one of the answers, so
//! they can be summed. Otherwise it is in at least as many as the consistency needs.

use std::sync::Arc;

use clewdb_protocol::feature::Feature;
use clewdb_protocol::memory::{self, Buffer};
use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::peer::{Class, NodeId};
use clewdb_protocol::{ErrorKind, Result};
use futures_util::FutureExt;
use tokio::time::Instant;

use super::Documents;
use super::job::Job;
use super::shard::{Answer, Inquiry, Question};
use crate::cluster::quorum::{Call, Cost, Cover, Level, Operation, Reply, Round, Spread, Tracker};
use crate::cluster::replica::Indexes;
use crate::cluster::ring::Epoch;
use crate::cluster::wire::{self, Service};
use crate::search::CollectionId;

impl Reply for Answer {
    fn stale_epoch(&self) -> Option<Epoch> {
        if let Self::Stale(epoch) = self { Some(*epoch) } else { None }
    }
}

struct Scatter<'a> {
    documents: &'a Documents,
    collection: CollectionId,
    wanted: &'a PartitionSet,
    question: Arc<Question>,
    cover: Cover,
    /// How many current owners of each partition must answer.
    copies: usize,
    preferences: &'a [(NodeId, u64)],
    answers: Vec<(PartitionSet, Answer)>,
    /// Who gave each of the answers.
    nodes: Vec<NodeId>,
}

impl Scatter<'_> {
    /// The partitions that `node` answers for. A node that is only gaining a partition is not asked
    /// about it: its answer, even about nothing, shows that the ring is as this node thinks.
    fn share(&self, tracker: &Tracker, node: NodeId, items: &[u32]) -> PartitionSet {
        let served = items.iter().copied().filter(|&item| tracker.serves_reads(node, item));
        self.cover.partitions(served).intersection(self.wanted)
    }

    fn inquiry(&self, round: &Round<Answer>, node: NodeId, items: &[u32]) -> Inquiry {
        Inquiry {
            epoch: round.map.epoch,
            collection: self.collection,
            partitions: self.share(&round.tracker, node, items),
            question: Arc::clone(&self.question),
        }
    }
}

impl Operation for Scatter<'_> {
    type Reply = Answer;

    fn spread(&self) -> Spread {
        Spread::Fewest(if self.preferences.is_empty() { Cost::Search } else { Cost::ChosenSearch })
    }

    fn preference(&self, node: NodeId) -> u64 {
        self.preferences.iter().find(|it| it.0 == node).map_or(0, |it| it.1)
    }

    fn call(&mut self, round: &Round<Answer>, node: NodeId, items: &[u32]) -> Call<Answer> {
        self.documents.call(node, self.inquiry(round, node, items), round.deadline)
    }

    fn absorb(
        &mut self,
        Round { tracker, .. }: &mut Round<Answer>,
        node: NodeId,
        items: Indexes,
        outcome: Result<Answer>,
    ) -> Result<()> {
        let answer = match outcome {
            Ok(answer) => answer,
            // Every other replica would say the same.
            Err(error) if matches!(error.kind(), ErrorKind::Invalid | ErrorKind::NotFound) => {
                return Err(error);
            }
            Err(error) => {
                tracker.reject(node, &items, error);
                return Ok(());
            }
        };
        if self.copies > 1 {
            tracker.accept(node, &items);
        } else if !tracker.accept_disjoint(node, &items) {
            return Ok(());
        }
        let partitions = self.share(tracker, node, &items);
        if !partitions.is_empty() {
            self.answers.push((partitions, answer));
            self.nodes.push(node);
        }
        Ok(())
    }

    /// This node searches side by side with the others, unless there is no other to ask.
    fn is_local_first(&self, round: &Round<Answer>) -> bool {
        matches!(round.tracker.items(), [votes] if votes.nodes().count() == 1)
    }

    fn answer_in_place(
        &mut self,
        round: &Round<Answer>,
        node: NodeId,
        items: &[u32],
    ) -> impl Future<Output = Result<Result<Answer>>> + Send {
        self.documents.shard.answer(node, self.inquiry(round, node, items), round.deadline).map(Ok)
    }
}

impl Job<'_> {
    /// Asks as many owners of each of `wanted` as the request's consistency needs. Returns how many
    /// owners that is, and each answer with its partitions.
    pub(super) async fn scatter_to_quorum(
        &self,
        wanted: &PartitionSet,
        question: Question,
    ) -> Result<(usize, Vec<(PartitionSet, Answer)>)> {
        let scatter = self.scatter(wanted, self.read_level(), &[], question.into()).await?;
        Ok((scatter.copies, scatter.answers))
    }

    /// Asks one owner of each partition, for answers that are summed and cannot be compared.
    ///
    /// A quorum first says how new its writes are, and those with the newest are asked. One that has
    /// yet to apply the last acknowledged write comes after one that has.
    pub(super) async fn scatter_to_freshest(&self, question: Question) -> Result<Vec<Answer>> {
        let (all, mut latest) = (&PartitionSet::ALL, Vec::new());
        if self.read_quorum() > 1 && self.node.membership.allows(Feature::LatestWrites) {
            let asking = self.scatter(all, self.read_level(), &[], Question::LatestWrite.into());
            let Scatter { answers, nodes, .. } = Box::pin(asking).await?;
            for (node, (_, answer)) in nodes.into_iter().zip(answers) {
                latest.push((node, answer.number()?.saturating_add(1)));
            }
        }
        let scatter = self.scatter(all, Level::Count(1), &latest, question.into()).await?;
        Ok(scatter.answers.into_iter().map(|(_, answer)| answer).collect())
    }

    async fn scatter<'a>(
        &'a self,
        wanted: &'a PartitionSet,
        level: Level,
        preferences: &'a [(NodeId, u64)],
        question: Arc<Question>,
    ) -> Result<Scatter<'a>> {
        let quorum = self.node.coordinator.quorum();
        let asking = quorum.run(self.deadline, |map| {
            let (cover, tracker) = quorum.cover(map, wanted, level);
            let scatter = Scatter {
                documents: self.node,
                collection: self.collection.id,
                wanted,
                question: Arc::clone(&question),
                cover,
                copies: level.of(map.ring().copies()),
                preferences,
                answers: Vec::new(),
                nodes: Vec::new(),
            };
            (scatter, tracker)
        });
        Ok(asking.await?.0)
    }
}

impl Documents {
    /// Asks `node`, which may be this one.
    pub(super) fn call(&self, node: NodeId, inquiry: Inquiry, deadline: Instant) -> Call<Answer> {
        if node != self.membership.id() {
            let message = wire::encode(Service::Documents, &inquiry);
            // A long message has its own reservation. A query may send thousands of short ones.
            let short = message.as_ref().map_or(0, |it| it.len()).min(Buffer::FREE_BYTES);
            let message = memory::charge(short).and(message);
            return self.coordinator.quorum().send(node, Class::Search, message, deadline);
        }
        let shard = Arc::clone(&self.shard);
        Call::Local(async move { shard.answer(node, inquiry, deadline).await }.boxed())
    }
}
