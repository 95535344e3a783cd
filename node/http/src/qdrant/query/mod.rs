//! `points/query` and its batch: each request becomes one `Query`, and its hits become points.

mod request;
mod translate;

use std::sync::Arc;

use clewdb_protocol::{Filter, Query, Ranking, RawHit, Result, limits, memory};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

pub(super) use self::request::{QueryBatch, QueryRequest};
use self::translate::{Scale, Translator};
use super::call::Call;
use super::projection::{Found, Projection, Rendered, ReplySize};
use super::target::Target;
use crate::raw;

const QUERIES_AT_ONCE: usize = 8;
/// The text of the shortest hit: `{"id":0,"version":0,"score":0.0}`.
const LEAST_HIT_BYTES: usize = 32;
/// How many counts are spent on finding out whether a batch's reply is sure to be too long.
const MOST_COUNTS: usize = 4;

#[derive(Serialize)]
pub(super) struct Answer {
    points: Vec<Rendered>,
}

/// A request that is ready to run.
struct Search {
    query: Query,
    scale: Scale,
    projection: Arc<Projection>,
}

pub(super) async fn single(call: Call, request: QueryRequest) -> Result<Answer> {
    let target = call.open().await?;
    Search::new(&call, &target, request, ReplySize::new()).await?.run(&target).await
}

pub(super) async fn batch(call: Call, request: QueryBatch) -> Result<Vec<Answer>> {
    limits::check_count("the number of queries", request.searches.len(), limits::QUERIES)?;
    let (target, size) = (call.open().await?, ReplySize::new());
    let searches =
        stream::iter(request.searches).map(|one| Search::new(&call, &target, one, size.clone()));
    let searches: Vec<_> = searches.buffered(QUERIES_AT_ONCE).try_collect().await?;
    size.expect(sure_hits(&target, &searches).await? * LEAST_HIT_BYTES)?;
    let answers = stream::iter(searches).map(|search| search.run(&target));
    answers.buffered(QUERIES_AT_ONCE).try_collect().await
}

impl Search {
    async fn new(
        call: &Call,
        target: &Target,
        mut request: QueryRequest,
        size: ReplySize,
    ) -> Result<Self> {
        let (payload, vectors) = (request.with_payload.take(), request.with_vector.take());
        let projection = Projection::new(target, payload, vectors, size)?;
        let offset = request.offset.take().unwrap_or(0);
        let (query, scale) = Translator::new(&call.database, target).query(request).await?;
        Ok(Self { query: projection.needs().of(query.offset(offset)), scale, projection })
    }

    async fn run(self, target: &Target) -> Result<Answer> {
        let Self { query, scale, projection } = self;
        memory::scoped(async {
            let found = |hit: RawHit| Found { score: Some(scale.shown(hit.score)), ..hit.into() };
            let hits =
                raw::search(&target.collection, query).await?.into_iter().map(found).collect();
            Ok(Answer { points: projection.render(hits).await? })
        })
        .await
    }
}

/// How many hits a batch has at the least, if it asks for a great many. Finding out by running it
/// would take seconds.
async fn sure_hits(target: &Target, searches: &[Search]) -> Result<usize> {
    let queries = || searches.iter().map(|search| &search.query);
    let asked = queries().fold(0, |all: usize, query| all.saturating_add(query.limit));
    if asked <= limits::REQUEST_BYTES / LEAST_HIT_BYTES / 16 {
        return Ok(0);
    }
    let (mut counts, mut hits) = (Vec::new(), 0);
    for query in queries().filter(|query| query.keeps_all_matches()) {
        let vector = match &query.rankings[..] {
            [Ranking { target: clewdb_protocol::Target::Vector { name, .. }, .. }] => Some(name),
            [] if query.sort == Some(clewdb_protocol::Sort::Id) => None,
            _ => continue,
        };
        let scope = (vector, &query.filter);
        if counts.len() < MOST_COUNTS && counts.iter().all(|(other, _)| *other != scope) {
            let _copy =
                memory::reserve(query.filter.as_ref().map_or(Ok(0), Filter::size_in_memory)?)?;
            let filter =
                Filter::all(vector.map(Filter::has_vector).into_iter().chain(query.filter.clone()));
            // The query itself will say what is wrong with it, if anything is.
            let count = memory::scoped(target.collection.count_where(filter)).await.unwrap_or(0);
            counts.push((scope, count as usize));
        }
        let count = counts.iter().find(|(other, _)| *other == scope).map_or(0, |(_, count)| *count);
        hits += count.saturating_sub(query.offset).min(query.limit);
    }
    Ok(hits)
}
