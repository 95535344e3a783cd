//! `points/query` and its batch: each request becomes one `Query`, and its hits become points.

mod request;
mod translate;

use clewdb_protocol::{Hit, Result, limits};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

pub(super) use self::request::{QueryBatch, QueryRequest};
use self::translate::Translator;
use super::call::Call;
use super::projection::{Found, Projection, Rendered, ReplySize};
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
    let (query, scale) = Translator::new(&call.database, target).query(request).await?;
    let hits = target.collection.search(projection.needs().of(query.offset(offset))).await?;
    let found = |hit: Hit| Found { score: Some(scale.shown(hit.score)), ..Found::from(hit) };
    Ok(Answer { points: projection.render(hits.into_iter().map(found).collect()).await? })
}
