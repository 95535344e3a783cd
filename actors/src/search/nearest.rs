//! Nearest-neighbour search: the planner, and exact re-ranking.
//!
//! Each plan yields nodes in the order of their estimated distances. Their records are then read,
//! filtered and scored until the [`Margin`] rules the rest out. A plan that does not get that far
//! gives way to a wider one, and the last reads every match, so `k` matches give `k` hits.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use clewdb_protocol::{Metric, Result, memory};
use smallvec::SmallVec;

use super::hnsw::{Near, Node, Scratch, Walk};
use super::index::{DocNumber, VectorView};
use super::quantization::{Encoding, Margin, Probe};
use super::scope::Scope;
use super::score::{Best, Candidate, VectorScorer};
use super::stored::Found;

/// So few matches are simply read.
const HANDFUL: u64 = 64;
/// A walk whose farthest find is not this much farther than its `k`th has seen too little: in
/// data with that many near ties, the nearest are easily passed by. That is with 16 links a node;
/// a graph with fewer passes them by more easily, and needs more in proportion.
const CONTRAST: f32 = 0.15;
/// The breadth past which a lack of contrast widens a walk no further.
const WIDEST_FOR_CONTRAST: usize = 2048;
/// How many records are read in step.
const READ_TOGETHER: usize = 16;

type Group<T> = SmallVec<[T; READ_TOGETHER]>;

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
        Self {
            search,
            vector,
            best,
            margin,
            examined: Vec::with_capacity(READ_TOGETHER),
            accepted: 0,
            rejected: 0,
        }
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
                None => settled && self.has_contrast(&walk),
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

    fn has_contrast(&self, walk: &Walk) -> bool {
        let (spec, found) = (&self.vector.spec, &walk.scratch.found);
        let (kth, last) = (found[self.search.k - 1], found[found.len() - 1]);
        let contrast = CONTRAST * (16.0 / spec.m as f32).max(1.0);
        spec.metric == Metric::Dot
            || found.len() >= WIDEST_FOR_CONTRAST
            || last.distance() >= (1.0 + contrast) * kth.distance() && !walk.is_clogged()
    }

    /// Measures every match's code. Gives up, returning false, if so few records turn out to match
    /// that reading them all in order would cost less.
    fn scan(&mut self, probe: &Probe) -> Result<bool> {
        let (scope, vector) = (self.search.scope, self.vector);
        let _lists =
            memory::reserve(scope.estimate() * (2 * size_of::<Node>() + size_of::<Near>()))?;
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
    fn examine_all(&mut self, mut candidates: impl Iterator<Item = Near>) -> Result<Option<usize>> {
        let space = self.vector.codes.codec.space;
        self.examined.sort_unstable();
        let (earlier, mut place) = (self.examined.len(), 0);
        loop {
            // Nothing is ruled out before the ranking is full, so that many are read together.
            let due = self.best.vacancies().clamp(1, READ_TOGETHER);
            let mut group: Group<_> = candidates.by_ref().take(due).collect();
            let Some(first) = group.first() else { return Ok(None) };
            let threshold = self.best.threshold().map(|score| space.distance_of(score));
            if threshold.is_some_and(|threshold| self.margin.rules_out(first.distance(), threshold))
            {
                return Ok(Some(place));
            }
            place += group.len();
            group.retain(|near| self.examined[..earlier].binary_search(&near.node()).is_err());
            self.examined.extend(group.iter().map(|near| near.node()));
            self.examine(&group)?;
        }
    }

    /// Offers the documents of some nodes to the ranking.
    fn examine(&mut self, group: &[Near]) -> Result<()> {
        let (scope, vector) = (self.search.scope, self.vector);
        group.iter().for_each(|near| scope.view.prefetch(vector.prefetch_documents(near.node())));
        let (mut single, mut ids) = (Group::new(), Group::new());
        for &near in group {
            let mut admitted = vector.documents(near.node()).filter(|&number| scope.admits(number));
            match (admitted.next(), admitted.next()) {
                (Some(number), None) => {
                    single.push(near);
                    ids.push(scope.view.id(number));
                }
                (first, second) => {
                    self.examine_twins(near, first.into_iter().chain(second).chain(admitted))?
                }
            }
        }
        scope.stored.get_each(&ids, |at, found| {
            let score = self.judge(found)?;
            self.learn(single[at], score);
            Ok(())
        })
    }

    /// The documents of one node tie, so only the first `k` by id can be hits.
    fn examine_twins(&mut self, near: Near, twins: impl Iterator<Item = DocNumber>) -> Result<()> {
        let Nearest { scope, k, .. } = *self.search;
        let mut ids: Vec<_> = twins.map(|number| scope.view.id(number)).collect();
        ids.sort_unstable();
        let (goal, mut score) = (self.accepted + k, None);
        for id in &ids {
            match scope.stored.get(id, |found| self.judge(Some(found)))? {
                Some(judged) => score = judged,
                None => self.rejected += 1,
            }
            if self.accepted == goal {
                break;
            }
        }
        self.learn(near, score);
        Ok(())
    }

    /// Offers a record to the ranking if it matches, and gives its score either way.
    fn judge(&mut self, found: Option<Found>) -> Result<Option<f32>> {
        let Nearest { scope, scorer, .. } = *self.search;
        let score = found.and_then(|found| scorer.score(&found.document));
        match found.zip(score) {
            // The record may be newer than the view, so the filter is asked even if it is indexed.
            Some((found, score)) if scope.wants(&found)? => {
                self.accepted += 1;
                self.best.offer(found.id, found.version, score)?;
            }
            _ => self.rejected += 1,
        }
        Ok(score)
    }

    fn learn(&mut self, near: Near, score: Option<f32>) {
        if let Some(score) = score {
            self.margin.observe(near.distance(), self.vector.codes.codec.space.distance_of(score));
        }
    }
}
