//! Reading points by id, in pages, and by the count.

use clewdb_protocol::{DocId, Documents, Error, Query, Result};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::call::Call;
use super::ordering::OrderBy;
use super::projection::{Found, Projection, Rendered, ReplySize, WithPayload, WithVector};
use super::target::{PointFilter, PointId};
use super::wire::{Hint, Refused, limit_or_default};

/// How many points of a scroll are held as documents, before they become JSON.
const RENDERED_TOGETHER: usize = 256;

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
    let projection = Projection::new(&target, payload, vectors, ReplySize::default())?;
    let document = target.point(target.id(PointId::from_path(&call.item))).await?;
    Ok(projection.render(vec![document.into()]).await?.pop())
}

pub(super) async fn retrieve(call: Call, request: Retrieve) -> Result<Vec<Rendered>> {
    let target = call.open().await?;
    let payload = request.with_payload.or(Some(WithPayload::ALL));
    let projection = Projection::new(&target, payload, request.with_vector, ReplySize::default())?;
    let documents = target.get(target.ids(request.ids), projection.needs().vectors).await?;
    projection.render(documents.into_iter().flatten().map(Found::from).collect()).await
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
    let projection = Projection::new(&target, payload, request.with_vector, ReplySize::default())?;
    if let Some(order) = request.order_by {
        if request.offset.is_some() {
            return Err(Error::invalid("offset does not go with order_by; use its start_from"));
        }
        let query = Query::new().order_by(order.translate()?).limit(limit);
        let query = projection.needs().of(filter.into_iter().fold(query, Query::filter));
        let found = target.collection.search(query).await?.into_iter().map(Found::from).collect();
        return Ok(Page { points: projection.render(found).await?, next_page_offset: None });
    }

    let documents = target.collection.documents().with_vectors(projection.needs().vectors);
    let mut documents = filter.into_iter().fold(documents, Documents::matching);
    if let Some(offset) = request.offset {
        documents = documents.starting_at(target.id(offset));
    }
    let mut documents = documents.limit(limit.saturating_add(1));
    let (mut points, mut pending, mut next_page_offset) = (Vec::new(), Vec::new(), None);
    while let Some(document) = documents.next().await.transpose()? {
        if points.len() + pending.len() == limit {
            next_page_offset = Some(document.id);
            break;
        }
        pending.push(document.into());
        if pending.len() == RENDERED_TOGETHER {
            points.extend(projection.render(std::mem::take(&mut pending)).await?);
        }
    }
    points.extend(projection.render(pending).await?);
    Ok(Page { points, next_page_offset })
}
