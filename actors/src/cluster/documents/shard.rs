//! This node's answers about its own partitions, from its own indexes.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use clewdb_protocol::partition::{PartitionId, PartitionSet};
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::turns::Turns;
use clewdb_protocol::version::Version;
use clewdb_protocol::wire::{decode_any_size, v1};
use clewdb_protocol::{DocId, Error, Filter, Result, Target, codec, memory};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::follower::Indexed;
use crate::cluster::Cluster;
use crate::cluster::replica::{Refusal, Replica};
use crate::cluster::ring::Epoch;
use crate::search::{Candidate, CollectionId, LocalCollection, RankRequest, Search, TextStats};

/// A graph walk no broader than this takes less time than handing it to another thread and back
/// would be worth, if there is no more backlog than this to scan beside it.
const LIGHT_WORK: usize = 256;
/// The same for the documents of a text index times the bytes of a query, which bounds the postings
/// that it reads.
const LIGHT_TEXT_WORK: u64 = 1 << 25;
/// The same for the largest record that a walk may have to read.
const LIGHT_RECORD_BYTES: usize = 256 << 10;
/// A deeper ranking, or a broader filter, is long work from its start.
const SHORT_DEPTH: usize = 1024;
const SHORT_BREADTH: usize = 256;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Inquiry {
    pub(super) epoch: Epoch,
    pub(super) collection: CollectionId,
    pub(super) partitions: PartitionSet,
    pub(super) question: Arc<Question>,
}

/// Part of the wire format: append only.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Question {
    TextStats {
        index: String,
        text: String,
    },
    Rank {
        #[serde(with = "v1")]
        target: Target,
        #[serde(with = "v1::json")]
        filter: Option<Filter>,
        k: usize,
        ef: Option<usize>,
        exact: bool,
        stats: Option<TextStats>,
        /// It is one of a batch, which should spread over the cores.
        batched: bool,
    },
    Count(#[serde(with = "v1::json")] Option<Filter>),
    CountByPartition(#[serde(with = "v1::json")] Option<Filter>),
    Matching {
        #[serde(with = "v1::json")]
        filter: Option<Filter>,
        #[serde(with = "v1")]
        from: Option<DocId>,
        limit: usize,
    },
    Backlog,
    /// The time of the newest version that the node has stored since it started.
    LatestWrite,
}

/// Part of the wire format: append only.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Answer {
    /// The ring has changed, at this epoch or before.
    Stale(Epoch),
    /// The node was asked about no partitions, and knows of no newer ring.
    Witnessed,
    TextStats(TextStats),
    Ranked(Vec<Candidate>),
    Number(u64),
    /// Partitions with no match are left out.
    PartitionCounts(BTreeMap<PartitionId, PartitionCount>),
    Matching(Vec<(DocId, Version)>),
}

impl Answer {
    /// About the memory that it holds.
    fn bytes(&self) -> usize {
        match self {
            Self::Ranked(list) => list.iter().map(|it| size_of_val(it) + it.id.size()).sum(),
            Self::Matching(list) => list.iter().map(|it| size_of_val(it) + it.0.size()).sum(),
            Self::PartitionCounts(counts) => counts.len() * 2 * size_of::<PartitionCount>(),
            Self::Stale(_) | Self::Witnessed | Self::TextStats(_) | Self::Number(_) => 0,
        }
    }

    pub(super) fn number(&self) -> Result<u64> {
        if let Self::Number(number) = self { Ok(*number) } else { Err(self.unexpected()) }
    }

    pub(super) fn unexpected(&self) -> Error {
        Error::unavailable("a node's answer does not fit the question")
    }
}

/// The matches in one partition. Replicas that report the same hold the same versions of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct PartitionCount {
    pub(super) count: u64,
    digest: u64,
}

pub(super) struct Shard {
    replica: Replica,
    search: Search,
    indexed: watch::Receiver<Indexed>,
    /// For the heavy parts of all this node's searches.
    pub(super) turns: Turns,
}

impl Shard {
    pub(super) fn new(
        cluster: &Cluster,
        search: Search,
        indexed: watch::Receiver<Indexed>,
    ) -> Self {
        let turns = Turns::new(search.config().heavy_searches);
        Self { replica: cluster.replica().clone(), search, indexed, turns }
    }

    pub(super) async fn wait_for_indexes(&self, epoch: Epoch, deadline: Instant) -> Result<()> {
        if self.indexed.borrow().epoch >= epoch {
            return Ok(());
        }
        let mut indexed = self.indexed.clone();
        match timeout_at(deadline, indexed.wait_for(|indexed| indexed.epoch >= epoch)).await {
            Ok(Ok(_)) => Ok(()),
            _ => Err(Error::unavailable("the indexes are still being opened; retry later")),
        }
    }

    pub(super) fn collection(&self, id: CollectionId) -> Result<Arc<LocalCollection>> {
        if let Some((failed, cause)) = &self.indexed.borrow().failed
            && failed.contains(&id)
        {
            return Err(Error::unavailable(format!("its indexes cannot be opened: {cause}")));
        }
        self.search
            .collection(id)
            .ok_or_else(|| Error::not_found("the collection has been dropped"))
    }

    /// Answers another node.
    pub(super) async fn serve(
        self: Arc<Self>,
        from: NodeId,
        message: Bytes,
        deadline: Instant,
    ) -> Result<Bytes> {
        memory::charge(message.len())?;
        let inquiry = decode_any_size(message, codec::decode).await?;
        codec::encode(&self.answer(from, inquiry, deadline).await?)
    }

    pub(super) async fn answer(
        &self,
        from: NodeId,
        inquiry: Inquiry,
        deadline: Instant,
    ) -> Result<Answer> {
        match self.answer_fenced(from, inquiry, deadline).await {
            Ok(answer) => Ok(answer),
            Err(Refusal::Stale(epoch)) => Ok(Answer::Stale(epoch)),
            Err(refusal) => Err(refusal.into()),
        }
    }

    async fn answer_fenced(
        &self,
        from: NodeId,
        Inquiry { epoch, collection, partitions, question }: Inquiry,
        deadline: Instant,
    ) -> Result<Answer, Refusal> {
        self.replica.check_read(epoch, collection, &partitions, from, deadline).await?;
        if partitions.is_empty() && !matches!(*question, Question::Backlog) {
            return Ok(Answer::Witnessed);
        }
        self.wait_for_indexes(epoch, deadline).await?;
        let local = self.collection(collection)?;
        let answer = if question.is_light(&local) {
            tokio::task::coop::consume_budget().await;
            question.evaluate(&local, &partitions)?
        } else {
            let (is_long, partitions) = (question.is_long(), partitions.clone());
            let evaluate = move || {
                memory::payer().part().cover_sync(|| question.evaluate(&local, &partitions))
            };
            Box::pin(self.turns.run(collection.0, is_long, deadline, evaluate)).await?
        };
        memory::charge(answer.bytes())?;
        // Had the ring changed meanwhile, part of the data might have been erased under the search.
        self.replica.check_read(epoch, collection, &partitions, from, deadline).await?;
        Ok(answer)
    }
}

impl Question {
    fn is_long(&self) -> bool {
        let (filter, is_deep) = match self {
            Self::Rank { filter, k, ef, batched, .. } => {
                (filter, *batched || ef.unwrap_or(0).max(*k) > SHORT_DEPTH)
            }
            Self::Count(filter) | Self::CountByPartition(filter) => (filter, false),
            Self::Matching { filter, .. } => (filter, false),
            Self::TextStats { text, .. } => (&None, text.len() > 8 * SHORT_BREADTH),
            Self::Backlog | Self::LatestWrite => return false,
        };
        is_deep || filter.iter().any(|it| it.breadth().is_ok_and(|breadth| breadth > SHORT_BREADTH))
    }

    fn is_light(&self, local: &LocalCollection) -> bool {
        let is_light_text = |index: &str, text: &str| {
            let documents = local.indexed_texts(index);
            documents.is_some_and(|documents| documents * text.len() as u64 <= LIGHT_TEXT_WORK)
        };
        match self {
            Self::Backlog | Self::LatestWrite => true,
            Self::TextStats { index, text } => is_light_text(index, text),
            Self::Rank {
                target: Target::Text { index, text },
                filter: None,
                batched: false,
                k,
                ..
            } => *k <= LIGHT_WORK && is_light_text(index, text),
            Self::Rank {
                target: Target::Vector { name, .. },
                filter: None,
                exact: false,
                batched: false,
                k,
                ef,
                ..
            } => {
                local.indexed_vectors(name).is_some()
                    && local.sizes().largest <= LIGHT_RECORD_BYTES
                    && ef.unwrap_or(0).max(*k) <= LIGHT_WORK
                    && local.backlog() <= LIGHT_WORK as u64
            }
            _ => false,
        }
    }

    fn evaluate(&self, local: &LocalCollection, partitions: &PartitionSet) -> Result<Answer> {
        Ok(match self {
            Self::TextStats { index, text } => {
                Answer::TextStats(local.text_stats(index, text, partitions)?)
            }
            &Self::Rank { ref target, ref filter, k, ef, exact, ref stats, .. } => {
                let (filter, stats) = (filter.as_ref(), stats.as_ref());
                Answer::Ranked(local.rank(&RankRequest {
                    target,
                    filter,
                    k,
                    ef,
                    exact,
                    partitions,
                    stats,
                })?)
            }
            Self::Count(filter) => Answer::Number(local.count(filter.as_ref(), partitions)?),
            Self::CountByPartition(filter) => {
                Answer::PartitionCounts(count_by_partition(local, filter.as_ref(), partitions)?)
            }
            Self::Matching { filter, from, limit } => Answer::Matching(local.matching(
                filter.as_ref(),
                partitions,
                from.as_ref(),
                *limit,
            )?),
            Self::Backlog => Answer::Number(local.backlog()),
            Self::LatestWrite => Answer::Number(local.latest_write().0),
        })
    }
}

fn count_by_partition(
    local: &LocalCollection,
    filter: Option<&Filter>,
    partitions: &PartitionSet,
) -> Result<BTreeMap<PartitionId, PartitionCount>> {
    let (mut counts, mut bytes) = (BTreeMap::<_, PartitionCount>::new(), Vec::new());
    local.each_match(filter, partitions, |id, Version { base, patch }| {
        let matches = counts.entry(PartitionId::of(id)).or_default();
        let version = [base.time.0, base.writer.0, patch.time.0, patch.writer.0];
        id.clone_into(&mut bytes);
        bytes.extend(version.into_iter().flat_map(u64::to_le_bytes));
        matches.count += 1;
        matches.digest ^= xxhash_rust::xxh3::xxh3_64(&bytes);
    })?;
    Ok(counts)
}

#[test]
fn questions_keep_the_bytes_of_the_first_release() {
    let filter = || Some(Filter::equals("a", 1));
    let json = r#"{"must":[{"key":"a","match":{"value":1}}]}"#;
    let target = Target::Vector { name: "v".into(), vector: vec![0.5] };
    let (k, ef, exact, stats, batched) = (3, Some(4), true, None, false);
    let rank = Question::Rank { target, filter: filter(), k, ef, exact, stats, batched };
    let released = (1u32, (1u32, "v", vec![0.5f32]), json, k, ef, exact, None::<()>, batched);
    assert_eq!(codec::encode(&rank), codec::encode(&released));

    assert_eq!(codec::encode(&Question::Count(None)), codec::encode(&(2u32, "null")));
    let matching = Question::Matching { filter: filter(), from: Some(7.into()), limit: 9 };
    let released = codec::encode(&(4u32, json, Some(DocId::from(7)), 9usize)).unwrap();
    assert_eq!(codec::encode(&matching).unwrap(), released);
    let decoded = codec::decode::<Question>(&released).unwrap();
    assert_eq!(format!("{decoded:?}"), format!("{matching:?}"));
}
