//! One run of a query, which takes each stage through its steps.

use clewdb_protocol::{Error, Query, RawHit, Result, limits, memory};
use futures_util::future::try_join_all;

use super::fusion::{fuse, keep_places};
use super::prefetch::Prefetched;
use super::reply::Reply;
use super::stage::{Stage, narrowed};
use super::{Executor, Found, cost};
use crate::cluster::documents::job::Stored;
use crate::cluster::documents::ranking::Measure;
use crate::cluster::documents::records::Records;

/// A stage with several rankings places its first hits by looking this far down each, and each later
/// stretch of them by looking this many times further.
const FUSION_DEPTH: usize = 100;
const DEEPENING: usize = 4;

/// Why an attempt ended without an answer.
pub(super) enum Halt {
    /// Documents changed between two steps, and a stage would have come out short.
    Outdated,
    Failed(Error),
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

pub(super) struct Attempt<'a> {
    pub(super) executor: &'a Executor<'a>,
    pub(super) reply: Reply<'a>,
    spare: usize,
}

impl<'a> Attempt<'a> {
    pub(super) fn new(executor: &'a Executor<'a>, spare: usize) -> Self {
        Self { executor, reply: Reply::new(executor), spare }
    }

    /// The hits of the top stage, with what the query asks for of their documents.
    pub(super) async fn answer(&self, stage: &Stage<'_>) -> Result<Vec<RawHit>, Halt> {
        // What a plain search does not need is boxed, which keeps its future small.
        let prefetched = match stage.prefetches.is_empty() {
            true => Vec::new(),
            false => Box::pin(self.prefetch(stage)).await?,
        };
        let (query, found) = (stage.query, self.run(stage, prefetched).await?);
        // A sort has read the documents already.
        if !stage.shows_documents || query.sort.is_some() {
            return Ok(found.into_iter().take(query.limit).map(|found| found.hit).collect());
        }
        let mut hits = Vec::with_capacity(found.len().min(query.limit));
        self.read_current(stage, found, query.limit, |Found { mut hit, .. }, stored| {
            self.reply.fill(&mut hit, stored, query)?;
            hits.push(hit);
            Ok(())
        })
        .await?;
        if stage.measures.len() == 1 && query.mmr.is_none() {
            // A hit that was scored again may have moved.
            hits.sort_by(|a, b| b.score.total_cmp(&a.score).then_with(|| a.id.cmp(&b.id)));
        }
        Ok(hits)
    }

    /// A stage's page of hits, followed by the spare ones if its documents are going to be read.
    /// `prefetched` has the hits of each of its prefetches.
    pub(super) async fn run(
        &self,
        stage: &Stage<'_>,
        prefetched: Vec<Vec<Found>>,
    ) -> Result<Vec<Found>, Halt> {
        let query = stage.query;
        if query.limit == 0 || query.depth() == 0 {
            return Ok(Vec::new());
        }
        let mut found = match prefetched.is_empty() {
            true => self.order(stage, None).await?,
            false => Box::pin(self.order_prefetched(stage, prefetched)).await?,
        };
        if let Some(least) = query.min_score {
            found.retain(|found| found.hit.score >= least);
        }
        if let Some(mmr) = query.mmr {
            found = Box::pin(self.diversify(stage, mmr, found)).await?;
        }
        found.drain(..query.offset.min(found.len()));
        found.truncate(query.limit + self.spare_for(stage));
        Ok(found)
    }

    /// The best of the collection, or of `among`, by the stage's own sort or rankings.
    pub(super) async fn order(
        &self,
        stage: &Stage<'_>,
        among: Option<&Prefetched>,
    ) -> Result<Vec<Found>, Halt> {
        let query = stage.query;
        if let Some(sorter) = &stage.sorter {
            return Box::pin(self.sort(stage, sorter, among)).await;
        }
        let mut scope = Query::new();
        (scope.filter, scope.ef, scope.exact) = (stage.filter.clone(), query.ef, query.exact);
        if let Some(among) = among {
            // The few documents that prefetches find are all compared.
            scope.exact = true;
            scope.filter = Some(narrowed(scope.filter.as_ref(), among.filter()?)?);
        }
        if let [measure] = &stage.measures[..] {
            return Ok(self.rank(measure, &scope, query.depth() + self.spare_for(stage)).await?);
        }
        Ok(Box::pin(self.rank_and_fuse(stage, &scope)).await?)
    }

    /// The depth decides the fused scores. So that every page is cut from one and the same order, the
    /// depth at which a hit is placed depends on its place alone, and not on the offset or the limit.
    /// The spare hits come from the tail of the last fusion.
    async fn rank_and_fuse(&self, stage: &Stage<'_>, scope: &Query) -> Result<Vec<Found>> {
        let (query, mut placed, mut depth) = (stage.query, Vec::new(), FUSION_DEPTH);
        loop {
            let lists = stage.measures.iter().map(|measure| self.rank(measure, scope, depth));
            let lists = try_join_all(lists).await?;
            let is_last = depth >= query.depth() || lists.iter().all(|list| list.len() < depth);
            let weights = query.rankings.iter().map(|ranking| f64::from(ranking.weight));
            placed = keep_places(placed, fuse(query.fusion, weights.zip(lists)));
            if is_last {
                return Ok(placed);
            }
            placed.truncate(depth);
            depth = (depth * DEEPENING).min(limits::HITS);
        }
    }

    async fn rank(&self, measure: &Measure<'_>, scope: &Query, depth: usize) -> Result<Vec<Found>> {
        let ranking = self.executor.job.rank(measure, scope, depth, self.executor.batched);
        let ranked = memory::scoped(ranking).await?.into_iter();
        let found: Vec<_> =
            ranked.map(|c| Found { hit: RawHit::new(c.id, c.score), version: c.version }).collect();
        cost::charge(&found).map(|()| found)
    }

    fn spare_for(&self, stage: &Stage<'_>) -> usize {
        if stage.shows_documents || stage.query.mmr.is_some() { self.spare } else { 0 }
    }

    /// Reads the documents of the first `count` hits, and passes each pair to `keep`.
    ///
    /// A document that has changed is judged and scored again, so that a hit never disagrees with
    /// the document shown for it. If it no longer belongs, a later hit has to take its place, unless
    /// the whole collection had fewer than `count` to offer.
    pub(super) async fn read_current(
        &self,
        stage: &Stage<'_>,
        found: Vec<Found>,
        count: usize,
        mut keep: impl FnMut(Found, &Stored) -> Result<()>,
    ) -> Result<(), Halt> {
        let (job, mut missing) = (self.executor.job, count.min(found.len()));
        let is_exhaustive = found.len() < count && stage.prefetches.is_empty();
        let mut records = Records::new(found, Found::id);
        while missing > 0 {
            let Some((mut found, stored)) = records.next(job).await? else {
                return if is_exhaustive { Ok(()) } else { Err(Halt::Outdated) };
            };
            let Some(stored) = stored else { continue };
            if stored.version == found.version
                || Box::pin(stage.rescore(job, &mut found.hit, &stored)).await?
            {
                keep(found, &stored)?;
                missing -= 1;
            }
        }
        Ok(())
    }
}
