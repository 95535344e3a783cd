//! A query's stages made ready to run, and the test of whether a document belongs in one.

use clewdb_protocol::validation::check_vector;
use clewdb_protocol::{DocId, Filter, Query, RawHit, Result, Schema, Target, memory};
use futures_util::future::{BoxFuture, try_join_all};

use super::sort::Sorter;
use crate::cluster::documents::job::{Job, Stored};
use crate::cluster::documents::ranking::Measure;

/// One stage of a query, with what stays the same over all attempts.
pub(super) struct Stage<'q> {
    pub(super) query: &'q Query,
    /// The stage's own filter and those of all the stages above it.
    pub(super) filter: Option<Filter>,
    /// One for each of the query's rankings.
    pub(super) measures: Vec<Measure<'q>>,
    pub(super) sorter: Option<Sorter>,
    pub(super) prefetches: Vec<Stage<'q>>,
    /// It is the top stage, and its hits carry payloads or vectors.
    pub(super) shows_documents: bool,
}

/// Refuses a query in which the vector of any stage does not fit the schema.
pub(super) fn check_vectors(schema: &Schema, query: &Query) -> Result<()> {
    for ranking in &query.rankings {
        if let Target::Vector { name, vector } = &ranking.target {
            check_vector(schema, name, vector).map_err(|error| error.about("the query"))?;
        }
    }
    query.prefetches.iter().try_for_each(|prefetch| check_vectors(schema, &prefetch.query))
}

/// The filter that holds where both do, on the request's account.
pub(super) fn narrowed(outer: Option<&Filter>, inner: Filter) -> Result<Filter> {
    memory::charge(outer.map_or(Ok(0), Filter::size_in_memory)? + inner.size_in_memory()?)?;
    let both = outer.cloned().into_iter().fold(inner, |inner, outer| outer.and(inner));
    // Filters that are each within the limit of nesting can pass it together.
    both.validate().map(|()| both)
}

impl<'q> Stage<'q> {
    /// `above` is the stage that this one is a prefetch of.
    pub(super) async fn prepare(
        job: &Job<'_>,
        query: &'q Query,
        above: Option<&Self>,
    ) -> Result<Self> {
        let filter = match (above.and_then(|above| above.filter.as_ref()), &query.filter) {
            (Some(inherited), Some(own)) => Some(narrowed(Some(inherited), own.clone())?),
            (inherited, own) => inherited.or(own.as_ref()).cloned(),
        };
        let mut stage = Self {
            query,
            filter,
            measures: Vec::with_capacity(query.rankings.len()),
            sorter: query.sort.as_ref().map(Sorter::new).transpose()?,
            prefetches: Vec::new(),
            shows_documents: above.is_none() && (query.with_payload || query.with_vectors),
        };
        for ranking in &query.rankings {
            stage.measures.push(job.measure(&ranking.target).await?);
        }
        if !query.prefetches.is_empty() {
            stage.prefetches = stage.prepare_prefetches(job).await?;
        }
        Ok(stage)
    }

    fn prepare_prefetches<'a>(&'a self, job: &'a Job<'a>) -> BoxFuture<'a, Result<Vec<Self>>> {
        let query: &'q Query = self.query;
        let below =
            query.prefetches.iter().map(|below| Self::prepare(job, &below.query, Some(self)));
        Box::pin(try_join_all(below))
    }

    /// Whether the document has a place in this stage's order, however far down.
    pub(super) fn admits<'a>(
        &'a self,
        job: &'a Job<'a>,
        id: &'a DocId,
        stored: &'a Stored,
    ) -> BoxFuture<'a, Result<bool>> {
        Box::pin(async move {
            Ok(job.matches(id, stored, self.filter.as_ref()).await?
                && self.sorter.as_ref().map_or(Ok(true), |sorter| sorter.places(stored))?
                && self.scores(job, stored).await?
                && self.prefetch_admits(job, id, stored).await?)
        })
    }

    /// Whether one of the prefetches admits the document, or there are none.
    pub(super) async fn prefetch_admits(
        &self,
        job: &Job<'_>,
        id: &DocId,
        stored: &Stored,
    ) -> Result<bool> {
        for prefetch in &self.prefetches {
            if prefetch.admits(job, id, stored).await? {
                return Ok(true);
            }
        }
        Ok(self.prefetches.is_empty())
    }

    /// Whether one of the rankings scores the document well enough, or there are none.
    async fn scores(&self, job: &Job<'_>, stored: &Stored) -> Result<bool> {
        // With several rankings, the minimum applies to the fused score.
        let least = self.query.min_score.filter(|_| self.measures.len() == 1);
        for measure in &self.measures {
            let score = job.score(measure, stored).await?;
            if score.is_some_and(|score| least.is_none_or(|least| score >= least)) {
                return Ok(true);
            }
        }
        Ok(self.measures.is_empty())
    }

    /// Brings a hit in line with a newer version of its document, and says whether it still
    /// belongs. A fused score rests on the other documents too, so it stays.
    pub(super) async fn rescore(
        &self,
        job: &Job<'_>,
        hit: &mut RawHit,
        stored: &Stored,
    ) -> Result<bool> {
        if let [measure] = &self.measures[..]
            && let Some(score) = job.score(measure, stored).await?
        {
            hit.score = score;
        }
        self.admits(job, &hit.id, stored).await
    }
}
