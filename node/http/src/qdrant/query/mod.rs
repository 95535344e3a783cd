//! `points/query`: a tree of stages, each of which ranks the collection or what its prefetches found.
//!
//! The whole tree is checked before any of it runs. A stage's filter also binds all stages below it.

mod plan;
mod request;
mod rerank;

use clewdb_protocol::{Document, Filter, Hit, Metric, Query, Result, limits};
use futures_util::future::{BoxFuture, try_join_all};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

use self::plan::{Planner, Rank, Stage};
pub(super) use self::request::{QueryBatch, QueryRequest};
use super::call::{Call, compute};
use super::projection::{Found, Needs, Projection, Rendered, ReplySize};
use super::reads::{fill, in_id_order};
use super::target::Target;

const QUERIES_AT_ONCE: usize = 8;

#[derive(Serialize)]
pub(super) struct Answer {
    points: Vec<Rendered>,
}

pub(super) async fn single(call: Call, request: QueryRequest) -> Result<Answer> {
    answer(&call, &call.open().await?, request, ReplySize::default()).await
}

pub(super) async fn batch(call: Call, request: QueryBatch) -> Result<Vec<Answer>> {
    limits::check_count("the number of queries", request.searches.len(), limits::QUERIES)?;
    let (target, size) = (call.open().await?, ReplySize::default());
    let answers =
        stream::iter(request.searches).map(|one| answer(&call, &target, one, size.clone()));
    answers.buffered(QUERIES_AT_ONCE).try_collect().await
}

async fn answer(
    call: &Call,
    target: &Target,
    mut request: QueryRequest,
    size: ReplySize,
) -> Result<Answer> {
    let (payload, vectors) = (request.with_payload.take(), request.with_vector.take());
    let projection = Projection::new(target, payload, vectors, size)?;
    let offset = request.offset.take().unwrap_or(0);
    let stage = Planner::new(&call.database, target).stage(request, None, offset).await?;
    let found = stage.run(target, projection.needs()).await?;
    Ok(Answer { points: projection.render(found).await? })
}

impl Stage {
    fn run(mut self, target: &Target, needs: Needs) -> BoxFuture<'_, Result<Vec<Found>>> {
        Box::pin(async move {
            let below = self.prefetches.drain(..).map(|stage| stage.run(target, Needs::default()));
            let sources = try_join_all(below).await?;
            self.rank(target, sources, needs).await
        })
    }

    async fn rank(
        self,
        target: &Target,
        sources: Vec<Vec<Found>>,
        needs: Needs,
    ) -> Result<Vec<Found>> {
        let Self { rank, filter, threshold, offset, limit, .. } = self;
        let among_sources = || {
            let ids = sources.iter().flatten().map(|point| &point.document.id);
            let fetched = (!sources.is_empty()).then(|| Filter::has_id(ids));
            filter.iter().cloned().chain(fetched).reduce(Filter::and)
        };
        let depth = offset + limit;
        let chosen = match rank {
            Rank::Search { query, metric } => {
                let query = query.offset(offset).limit(limit);
                return search(target, query, among_sources(), metric, threshold, needs).await;
            }
            Rank::Diverse { query, diversifier } => {
                let (metric, needs) = (Some(diversifier.metric), Needs { vectors: true, ..needs });
                let near = search(target, query, among_sources(), metric, threshold, needs).await?;
                let picked = compute(true, move || Ok(diversifier.pick(near, depth))).await?;
                return Ok(picked.into_iter().skip(offset).collect());
            }
            Rank::Rrf { weights, k } => {
                let mut fused = rerank::fuse(sources, &weights, k);
                fused.retain(|point| point.score >= threshold);
                fused
            }
            Rank::Field(order) => order.first(target, among_sources(), depth).await?,
            Rank::Id => {
                let documents = in_id_order(target, among_sources(), Needs::default());
                let bare = |document: Document| Found::from(Document::new(document.id));
                documents.limit(depth).map_ok(bare).try_collect().await?
            }
        };
        let scored = |point: Found| Found { score: point.score.or(Some(1.0)), ..point };
        let page = chosen.into_iter().skip(offset).take(limit).map(scored).collect();
        fill(target, page, filter.as_ref(), needs).await
    }
}

/// Runs a search, and keeps the hits that are strictly better than `threshold`.
async fn search(
    target: &Target,
    query: Query,
    filter: Option<Filter>,
    metric: Option<Metric>,
    threshold: Option<f32>,
    needs: Needs,
) -> Result<Vec<Found>> {
    let query = query.with_payload(needs.payload).with_vectors(needs.vectors);
    let hits = target.collection.search(filter.into_iter().fold(query, Query::filter)).await?;
    // Qdrant gives a Euclidean distance as it is, and we negate it. Subtracting avoids -0.
    let convert = |score: f32| if metric == Some(Metric::L2) { 0.0 - score } else { score };
    let least = threshold.map(convert);
    let passing = hits.into_iter().filter(|hit| least.is_none_or(|least| hit.score > least));
    let found = |mut hit: Hit| {
        // JSON has no infinity, which a dot product of huge numbers can reach.
        hit.score = convert(hit.score).clamp(f32::MIN, f32::MAX);
        Found::from(hit)
    };
    Ok(passing.map(found).collect())
}
