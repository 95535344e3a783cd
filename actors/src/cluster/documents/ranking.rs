//! One ranking over the whole ring.
//!
//! A replica that holds a delete or a newer version says nothing of the old one, so a candidate
//! counts as current only if a quorum of its replicas reports that version. The others are read at
//! the request's consistency, then filtered and scored again. If that leaves too few that outrank
//! all that the replicas have not shown, the replicas are asked for more.

use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::{DocId, Error, Query, Result, Target, limits, memory};

use super::job::{Job, Stored};
use super::shard::{Answer, Question};
use crate::search::{Candidate, TextStats};

/// How often the replicas are asked, each time for [`WIDENING`] times as many.
const ROUNDS: usize = 10;
const WIDENING: usize = 4;
const WIDEST: usize = 4 * limits::HITS;
/// The memory that the statistics of a text may take for each of its bytes.
const STATS_BYTES: usize = 64;

/// What a ranking orders by. A text ranking needs the whole collection's statistics. They are left
/// out on a lone node, whose own statistics are the collection's.
pub(super) struct Measure<'a> {
    target: &'a Target,
    stats: Option<TextStats>,
}

struct Merged {
    candidate: Candidate,
    /// Whether a quorum is known to hold this version.
    current: bool,
}

impl Job<'_> {
    pub(super) async fn measure<'a>(&self, target: &'a Target) -> Result<Measure<'a>> {
        if self.node.coordinator.is_lone() {
            return Ok(Measure { target, stats: None });
        }
        self.measure_across_ring(target).await
    }

    async fn measure_across_ring<'a>(&self, target: &'a Target) -> Result<Measure<'a>> {
        let Target::Text { index, text } = target else {
            return Ok(Measure { target, stats: None });
        };
        memory::charge(text.len() * STATS_BYTES)?;
        let question = Question::TextStats { index: index.clone(), text: text.clone() };
        let mut stats = TextStats::default();
        for answer in Box::pin(self.scatter_to_freshest(question)).await? {
            let Answer::TextStats(part) = answer else { return Err(answer.unexpected()) };
            stats.merge(&part);
        }
        Ok(Measure { target, stats: Some(stats) })
    }

    /// The score of a document by `measure`, or `None` if it has no place in that ranking.
    pub(super) async fn score(
        &self,
        measure: &Measure<'_>,
        stored: &Stored,
    ) -> Result<Option<f32>> {
        let shard = &self.node.shard;
        shard.wait_for_indexes(self.node.membership.map().epoch, self.deadline).await?;
        let local = shard.collection(self.collection.id)?;
        self.pace(stored.value.len() * 16).await;
        local.scorer(measure.target, measure.stats.as_ref())?.score(&stored.document()?)
    }

    /// The best `depth` documents, which is at least one.
    pub(super) async fn rank(
        &self,
        measure: &Measure<'_>,
        query: &Query,
        depth: usize,
        batched: bool,
    ) -> Result<Vec<Candidate>> {
        let (mut k, mut remeasured) = (depth, None);
        for round in 0..ROUNDS {
            if round > 0 {
                self.node.search_retries.increment(1);
            }
            let measure = remeasured.as_ref().unwrap_or(measure);
            let (target, stats) = (measure.target.clone(), measure.stats.clone());
            let (filter, ef, exact) = (query.filter.clone(), query.ef, query.exact);
            let question = Question::Rank { target, filter, k, ef, exact, stats, batched };
            let mut lists = Vec::new();
            let (copies, answers) = self.scatter_to_quorum(&PartitionSet::ALL, question).await?;
            for (_, answer) in answers {
                let Answer::Ranked(list) = answer else { return Err(answer.unexpected()) };
                lists.push(list);
            }
            if lists.len() == 1 && copies == 1 {
                return Ok(lists.swap_remove(0));
            }
            if matches!(measure, Measure { target: Target::Text { .. }, stats: None }) {
                // The ring has grown since the search began, and each node used its own statistics.
                remeasured = Some(Box::pin(self.measure_across_ring(measure.target)).await?);
                continue;
            }

            // Whatever the replicas have not shown ranks after this.
            let horizon =
                lists.iter().filter_map(|list| list.get(k - 1)).min_by(|a, b| a.order(b)).cloned();
            memory::charge(lists.iter().map(|list| 2 * size_of_val(&list[..])).sum())?;
            let mut ranked = merge(lists, copies);
            Box::pin(self.settle(&mut ranked, measure, query, depth)).await?;
            let last = ranked.get(depth - 1).map(|merged| &merged.candidate);
            if horizon.is_none_or(|horizon| last.is_some_and(|last| last.order(&horizon).is_le())) {
                return Ok(ranked.into_iter().take(depth).map(|merged| merged.candidate).collect());
            }
            k = (k * WIDENING).min(WIDEST);
        }
        Err(Error::unavailable(
            "the replicas differ in too many documents to agree on a ranking; retry, or run \
             `cluster repair`",
        ))
    }

    /// Sorts the candidates, reading and rescoring until the first `depth` are all current.
    async fn settle(
        &self,
        ranked: &mut Vec<Merged>,
        measure: &Measure<'_>,
        query: &Query,
        depth: usize,
    ) -> Result<()> {
        let mut window = depth;
        loop {
            ranked.sort_by(|a, b| a.candidate.order(&b.candidate));
            if ranked.iter().take(depth).all(|merged| merged.current) {
                return Ok(());
            }
            let in_window = ..window.min(ranked.len());
            let doubted: Vec<_> = ranked.extract_if(in_window, |merged| !merged.current).collect();
            let mut doubted =
                doubted.into_iter().map(|merged| merged.candidate).collect::<Vec<_>>();
            while !doubted.is_empty() {
                let read = self.read_some(doubted.iter().map(id_of)).await?;
                for (mut candidate, stored) in doubted.drain(..read.len()).zip(read) {
                    let Some(stored) = stored else { continue };
                    if stored.version != candidate.version {
                        let matches =
                            self.matches(&candidate.id, &stored, query.filter.as_ref()).await?;
                        let score = self.score(measure, &stored).await?.filter(|_| matches);
                        let Some(score) = score else { continue };
                        (candidate.version, candidate.score) = (stored.version, score);
                    }
                    ranked.push(Merged { candidate, current: true });
                }
            }
            window = window.saturating_mul(2);
        }
    }
}

fn id_of(candidate: &Candidate) -> &DocId {
    &candidate.id
}

/// Each document once, at the highest version that any replica reported.
fn merge(lists: Vec<Vec<Candidate>>, copies: usize) -> Vec<Merged> {
    let mut all: Vec<_> = lists.into_iter().flatten().collect();
    all.sort_by(|a, b| a.id.cmp(&b.id).then(b.version.cmp(&a.version)));
    let merged = |reports: &[Candidate]| Merged {
        current: reports.get(copies - 1).is_some_and(|last| last.version == reports[0].version),
        candidate: reports[0].clone(),
    };
    all.chunk_by(|a, b| a.id == b.id).map(merged).collect()
}
