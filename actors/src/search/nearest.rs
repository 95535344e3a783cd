//! Nearest-neighbour search: the planner, and exact re-ranking.
//!
//! Each plan yields nodes in the order of their estimated distances. Their records are then read,
//! filtered and scored until the [`Margin`] rules the rest out. A plan that does not get that far
//! gives way to a wider one, and the last reads every match, so `k` matches give `k` hits.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use clewdb_protocol::{Metric, Result};
use metrics::{Counter, counter};
use smallvec::SmallVec;

use super::hnsw::{Near, Node, Scratch, Walk};
use super::index::VectorView;
use super::quantization::{Encoding, Margin, Probe};
use super::scope::Scope;
use super::score::{Best, Candidate, VectorScorer};
use super::stored::Found;

/// So few matches are simply read.
const HANDFUL: u64 = 64;
/// A walk whose farthest find is not this much farther than its `k`th has seen too little: in
/// data with that many near ties, the nearest are easily passed by.
const CONTRAST: f32 = 1.15;
/// The breadth past which a lack of contrast widens a walk no further.
const WIDEST_FOR_CONTRAST: usize = 2048;

/// Counts searches by the plan that answered them.
pub(super) struct Plans {
    walk: Counter,
    codes: Counter,
    records: Counter,
}

impl Plans {
    pub(super) fn new() -> Self {
        let plan = |plan| counter!("clewdb_vector_searches_total", "plan" => plan);
        Self { walk: plan("walk"), codes: plan("codes"), records: plan("records") }
    }
}

/// One search by vector.
#[derive(Clone, Copy)]
pub(super) struct Nearest<'a> {
    pub(super) scope: &'a Scope<'a>,
    pub(super) scorer: &'a VectorScorer,
    pub(super) k: usize,
    pub(super) ef: Option<usize>,
}

impl Nearest<'_> {
    /// Scores every match from its record.
    pub(super) fn exactly(&self) -> Result<Vec<Candidate>> {
        self.scope.index.resources.plans.records.increment(1);
        let mut best = Best::new(self.k);
        self.scope.each_record(|found| self.offer(&mut best, found))?;
        Ok(best.into_ranking())
    }

    pub(super) fn through(&self, vector: &VectorView, point: &[f32]) -> Result<Vec<Candidate>> {
        if self.scope.possible() <= HANDFUL {
            return self.exactly();
        }
        let resources = &self.scope.index.resources;
        let mut ranking = Reranking::new(self, vector);
        self.scope.each_uncovered(|found| self.offer(&mut ranking.best, found))?;
        let plan = resources.buffers.lend(|probe, scratch| -> Result<_> {
            vector.codes.codec.aim(point, probe);
            Ok(if ranking.walk(probe, scratch)? {
                Some(&resources.plans.walk)
            } else {
                ranking.scan(probe)?.then_some(&resources.plans.codes)
            })
        })?;
        let Some(plan) = plan else { return self.exactly() };
        plan.increment(1);
        Ok(ranking.best.into_ranking())
    }

    /// Scoring costs less than filtering, so it comes first.
    fn offer(&self, best: &mut Best, found: Found) -> Result<()> {
        match self.scorer.score(&found.document) {
            Some(score) if best.wants(score) && self.scope.wants(&found)? => {
                best.offer(found.id, found.version, score)
            }
            _ => Ok(()),
        }
    }
}

struct Reranking<'a> {
    search: &'a Nearest<'a>,
    vector: &'a VectorView,
    best: Best,
    margin: Margin,
    /// The nodes whose records have been read, by this plan or an earlier one.
    examined: Vec<Node>,
    /// The records that were read and matched, and those that did not.
    accepted: usize,
    rejected: usize,
}

impl<'a> Reranking<'a> {
    fn new(search: &'a Nearest, vector: &'a VectorView) -> Self {
        let (best, margin) = (Best::new(search.k), Margin::new(&vector.codes.codec));
        Self { search, vector, best, margin, examined: Vec::new(), accepted: 0, rejected: 0 }
    }

    /// Walks the graph ever more widely. Gives up, returning false, when a scan would cost less.
    fn walk(&mut self, probe: &Probe, scratch: &mut Scratch) -> Result<bool> {
        let (Nearest { scope, k, ef: asked, .. }, vector) = (*self.search, self.vector);
        let matches = scope.estimate().min(vector.live_nodes);
        let mut ef = asked.map_or_else(|| self.first_ef(), |ef| ef.max(k));
        let mut walk = Walk { graph: &vector.graph, codes: &vector.codes, probe, scratch };
        // A walk measures about M nodes for each that it keeps, and keeps only matches.
        while (ef * vector.spec.m) as f64 * (vector.live_nodes as f64) < (matches as f64).powi(2) {
            let finished = if scope.is_whole {
                walk.search(ef, matches, |node| vector.is_live(node))
            } else {
                walk.search(ef, matches, |node| vector.documents(node).any(|n| scope.admits(n)))
            };
            let found = &walk.scratch.found;
            if !finished || found.len() < ef {
                break;
            }
            let ruled_out = self.examine_all(found.iter().copied())?;
            // A walk is only sure of the front of its list.
            let settled = ruled_out.is_some_and(|place| place <= ef / 2);
            let enough = match asked {
                Some(_) => settled || self.rejected == 0 && self.best.threshold().is_some(),
                None => settled && self.has_contrast(found),
            };
            if enough {
                return Ok(true);
            }
            let reads_per_match = (self.accepted + self.rejected) / self.accepted.max(1);
            ef = (3 * ef).max(3 * k * reads_per_match);
        }
        Ok(false)
    }

    fn first_ef(&self) -> usize {
        let (vector, k) = (self.vector, self.search.k);
        let by_size = 16 * (vector.live_nodes.max(1).ilog2() as usize).saturating_sub(12).max(4);
        let is_coarse = matches!(vector.codes.codec.encoding, Encoding::Product(_));
        // Dot products have no origin to judge contrast by, so their walks start wide.
        let factor = if is_coarse || vector.spec.metric == Metric::Dot { 3 } else { 1 };
        (factor * by_size).max((factor + 4) * k / 2)
    }

    fn has_contrast(&self, found: &[Near]) -> bool {
        let (kth, last) = (found[self.search.k - 1], found[found.len() - 1]);
        self.vector.spec.metric == Metric::Dot
            || found.len() >= WIDEST_FOR_CONTRAST
            || last.distance() >= CONTRAST * kth.distance()
    }

    /// Measures every match's code. Gives up, returning false, if so few records turn out to match
    /// that reading them all in order would cost less.
    fn scan(&mut self, probe: &Probe) -> Result<bool> {
        let (scope, vector) = (self.search.scope, self.vector);
        let mut nodes: Vec<_> = scope.admitted().filter_map(|number| vector.node(number)).collect();
        nodes.sort_unstable();
        nodes.dedup();
        let mut measured = Vec::with_capacity(nodes.len());
        let keep = |node, distance| measured.push(Reverse(Near::new(node, distance)));
        vector.codes.measure(probe, &nodes, keep);

        let mut nearest_first = BinaryHeap::from(measured);
        let patience = if scope.is_few(scope.possible()) {
            nodes.len()
        } else {
            nodes.len() / 8 + 32 * self.search.k
        };
        let in_order = std::iter::from_fn(|| nearest_first.pop()).map(|Reverse(near)| near);
        Ok(self.examine_all(in_order.take(patience))?.is_some() || patience >= nodes.len())
    }

    /// Gives the place of the first candidate that could be ruled out.
    fn examine_all(&mut self, candidates: impl Iterator<Item = Near>) -> Result<Option<usize>> {
        let space = self.vector.codes.codec.space;
        self.examined.sort_unstable();
        let earlier = self.examined.len();
        for (place, near) in candidates.enumerate() {
            let threshold = self.best.threshold().map(|score| space.distance_of(score));
            if threshold.is_some_and(|threshold| self.margin.rules_out(near.distance(), threshold))
            {
                return Ok(Some(place));
            }
            if self.examined[..earlier].binary_search(&near.node()).is_err() {
                self.examined.push(near.node());
                if let Some(score) = self.examine(near.node())? {
                    self.margin.observe(near.distance(), space.distance_of(score));
                }
            }
        }
        Ok(None)
    }

    /// Offers a node's documents to the ranking, and gives their score.
    fn examine(&mut self, node: Node) -> Result<Option<f32>> {
        let Nearest { scope, scorer, k, .. } = *self.search;
        let admitted = self.vector.documents(node).filter(|&number| scope.admits(number));
        let mut ids: SmallVec<[_; 1]> = admitted.map(|number| scope.view.id(number)).collect();
        // They tie, so only the first `k` by id can be hits.
        ids.sort_unstable();
        let (goal, mut last_score) = (self.accepted + k, None);
        for id in &ids {
            // The record may be newer than the view, so the filter is asked even if it is indexed.
            let read = |found: Found| {
                last_score = scorer.score(&found.document);
                match last_score {
                    Some(score) if scope.wants(&found)? => {
                        self.best.offer(id, found.version, score).map(|()| true)
                    }
                    _ => Ok(false),
                }
            };
            let matched = scope.stored.get(id, read)? == Some(true);
            *if matched { &mut self.accepted } else { &mut self.rejected } += 1;
            if self.accepted == goal {
                break;
            }
        }
        Ok(last_score)
    }
}
