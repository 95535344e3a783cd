//! Reading points by id, in pages, and by the count.

use std::collections::BTreeSet;

use clewdb_protocol::request::{CollectionRequest, PAGE_ITEMS, Response};
use clewdb_protocol::{DocId, Error, Query, Result, limits, memory};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::call::Call;
use super::ordering::OrderBy;
use super::projection::{Found, Projection, Rendered, ReplySize, WithPayload, WithVector};
use super::target::{PointFilter, PointId};
use super::wire::{Hint, Refused, limit_or_default};
use crate::raw;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "refused features are only parsed")]
pub(super) struct Retrieve {
    ids: Vec<PointId>,
    with_payload: Option<WithPayload>,
    #[serde(alias = "with_vectors")]
    with_vector: Option<WithVector>,
    shard_key: Option<Refused>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "refused features are only parsed")]
pub(super) struct Scroll {
    offset: Option<PointId>,
    limit: Option<usize>,
    filter: Option<PointFilter>,
    order_by: Option<OrderBy>,
    with_payload: Option<WithPayload>,
    #[serde(alias = "with_vectors")]
    with_vector: Option<WithVector>,
    shard_key: Option<Refused>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "hints and refused features are only parsed")]
pub(super) struct Count {
    filter: Option<PointFilter>,
    exact: Option<Hint>,
    shard_key: Option<Refused>,
}

#[derive(Serialize)]
pub(super) struct Page {
    points: Vec<Rendered>,
    next_page_offset: Option<DocId>,
}

pub(super) async fn point(call: Call) -> Result<Option<Rendered>> {
    let target = call.open().await?;
    let (payload, vectors) = (Some(WithPayload::ALL), Some(WithVector::ALL));
    let projection = Projection::new(&target, payload, vectors, ReplySize::new())?;
    let document = target.point(target.id(PointId::from_path(&call.item))).await?;
    Ok(projection.render(vec![document.into()]).await?.pop())
}

pub(super) async fn retrieve(call: Call, request: Retrieve) -> Result<Vec<Rendered>> {
    let target = call.open().await?;
    let payload = request.with_payload.or(Some(WithPayload::ALL));
    let projection = Projection::new(&target, payload, request.with_vector, ReplySize::new())?;
    let ids = distinct(target.ids(request.ids))?;
    memory::scoped(async {
        let documents = raw::get(&target.collection, ids, projection.needs().vectors).await?;
        projection.render(documents.into_iter().flatten().map(Found::from).collect()).await
    })
    .await
}

/// Each id once, where it first appears.
fn distinct(mut ids: Vec<DocId>) -> Result<Vec<DocId>> {
    limits::check_items(ids.len())?;
    let _seen = memory::reserve(ids.len() * size_of::<DocId>())?;
    let mut seen = BTreeSet::new();
    let mut is_first = Vec::from_iter(ids.iter().map(|id| seen.insert(id))).into_iter();
    drop(seen);
    ids.retain(|_| is_first.next() == Some(true));
    Ok(ids)
}

pub(super) async fn count(call: Call, request: Count) -> Result<Value> {
    let target = call.open().await?;
    let count = match target.filter(request.filter)? {
        Some(filter) => target.collection.count_where(filter).await?,
        None => target.collection.count().await?,
    };
    Ok(json!({ "count": count }))
}

pub(super) async fn scroll(call: Call, request: Scroll) -> Result<Page> {
    let target = call.open().await?;
    let (limit, filter) = (limit_or_default(request.limit)?, target.filter(request.filter)?);
    let payload = request.with_payload.or(Some(WithPayload::ALL));
    let projection = Projection::new(&target, payload, request.with_vector, ReplySize::new())?;
    if let Some(order) = request.order_by {
        if request.offset.is_some() {
            return Err(Error::invalid("offset does not go with order_by; use its start_from"));
        }
        let query = Query::new().order_by(order.translate()?).limit(limit);
        let query = projection.needs().of(filter.into_iter().fold(query, Query::filter));
        let points = memory::scoped(async {
            let hits = raw::search(&target.collection, query).await?;
            projection.render(hits.into_iter().map(Found::from).collect()).await
        });
        return Ok(Page { points: points.await?, next_page_offset: None });
    }

    let (mut points, mut from) = (Vec::new(), request.offset.map(|offset| target.id(offset)));
    loop {
        // One more than is wanted gives the next page's offset.
        let (wanted, with_vectors) = (limit - points.len(), projection.needs().vectors);
        let (limit, filter) = (wanted.saturating_add(1).min(PAGE_ITEMS), filter.clone());
        let browse = CollectionRequest::Browse { from, filter, limit, with_vectors };
        let page = memory::scoped(async {
            let (mut documents, next) = match target.collection.call(browse).await? {
                Response::DocumentPage(documents, next) => (documents, next),
                other => return Err(other.unexpected()),
            };
            let extra = documents.drain(wanted.min(documents.len())..).next().map(|it| it.id);
            points
                .extend(projection.render(documents.into_iter().map(Found::from).collect()).await?);
            Ok((extra, next))
        });
        match page.await? {
            (None, next @ Some(_)) => from = next,
            (next_page_offset, _) => return Ok(Page { points, next_page_offset }),
        }
    }
}
