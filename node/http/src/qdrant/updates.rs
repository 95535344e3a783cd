//! Requests that change points. Ids, vectors, paths and filters are checked, for a whole batch,
//! before anything is applied.

use std::collections::BTreeMap;

use clewdb_protocol::filter::FieldPath;
use clewdb_protocol::{
    DocId, Edit, Error, Patch, RawDocument, RawPayload, Result, Selector, Vectors, limits, memory,
    validation,
};
use futures_util::future::BoxFuture;
use serde::Deserialize;
use serde_json::Value;
use utoipa::ToSchema;

use super::call::{Call, completed};
use super::change::{Applier, Change, partly};
use super::target::{PointFilter, PointId, Target};
use super::wire::{ByVector, Dense, PointVectors, Refused, refuse_if};

/// The memory of one of a request's many small writes, as a change and as its result.
const STEP_BYTES: usize = 1 << 10;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct UpdateBatch {
    operations: Vec<Operation>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum Operation {
    Upsert(Upsert),
    Delete(Points),
    SetPayload(SetPayload),
    OverwritePayload(SetPayload),
    DeletePayload(DeletePayload),
    ClearPayload(Points),
    UpdateVectors(UpdateVectors),
    DeleteVectors(DeleteVectors),
}

/// Either `points` or `batch`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "refused features are only parsed")]
pub(super) struct Upsert {
    points: Option<Vec<Point>>,
    batch: Option<Columns>,
    update_mode: Option<String>,
    update_filter: Option<Conditional>,
    shard_key: Option<Refused>,
}

/// Not supported: a cluster has no compare-and-set.
#[derive(Deserialize, ToSchema)]
struct Conditional {}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Point {
    id: PointId,
    #[serde(alias = "vectors")]
    vector: PointVectors,
    #[schema(value_type = Option<Object>)]
    payload: Option<RawPayload>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Columns {
    ids: Vec<PointId>,
    /// A list of vectors, or an object of such lists by vector name.
    #[schema(value_type = Value)]
    vectors: ByVector<Vec<Dense>>,
    #[schema(value_type = Option<Vec<Option<Object>>>)]
    payloads: Option<Vec<Option<RawPayload>>>,
}

/// Either `points`, or the points that match `filter`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "refused features are only parsed")]
pub(super) struct Points {
    points: Option<Vec<PointId>>,
    filter: Option<PointFilter>,
    shard_key: Option<Refused>,
}

/// Fields for the chosen points, at the top or under the path `key`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "refused features are only parsed")]
pub(super) struct SetPayload {
    #[schema(value_type = Object)]
    payload: RawPayload,
    key: Option<String>,
    points: Option<Vec<PointId>>,
    filter: Option<PointFilter>,
    shard_key: Option<Refused>,
}

/// Paths to remove from the chosen points.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "refused features are only parsed")]
pub(super) struct DeletePayload {
    keys: Vec<String>,
    points: Option<Vec<PointId>>,
    filter: Option<PointFilter>,
    shard_key: Option<Refused>,
}

/// Names of vectors to remove from the chosen points.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "refused features are only parsed")]
pub(super) struct DeleteVectors {
    #[serde(alias = "vectors")]
    vector: Vec<String>,
    points: Option<Vec<PointId>>,
    filter: Option<PointFilter>,
    shard_key: Option<Refused>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "refused features are only parsed")]
pub(super) struct UpdateVectors {
    points: Vec<NewVectors>,
    update_filter: Option<Conditional>,
    shard_key: Option<Refused>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewVectors {
    id: PointId,
    #[serde(alias = "vectors")]
    vector: PointVectors,
}

/// The handler of a route that takes one kind of operation.
pub(super) fn single<R>(
    kind: fn(R) -> Operation,
) -> impl FnOnce(Call, R) -> BoxFuture<'static, Result<Value>> {
    move |call, request| {
        let operation = kind(request);
        Box::pin(async move {
            let target = call.open().await?;
            let change = operation.check(&target)?;
            Applier::new(&call, std::slice::from_ref(&change)).apply(change).await.map(completed)
        })
    }
}

pub(super) async fn batch(call: Call, request: UpdateBatch) -> Result<Vec<Value>> {
    let target = call.open().await?;
    memory::charge(request.operations.len() * STEP_BYTES)?;
    let mut changes = Vec::with_capacity(request.operations.len());
    for (number, operation) in request.operations.into_iter().enumerate() {
        let change = operation.check(&target);
        changes.push(change.map_err(|error| error.about(format_args!("operation {number}")))?);
    }
    let (mut results, applier) = (Vec::with_capacity(changes.len()), Applier::new(&call, &changes));
    for (number, change) in changes.into_iter().enumerate() {
        let applied = applier.apply(change).await.map_err(|error| match number {
            0 => error,
            _ => partly(error).about(format_args!("operation {number}, after those before it")),
        });
        results.push(completed(applied?));
    }
    Ok(results)
}

impl Operation {
    fn check(self, target: &Target) -> Result<Change> {
        let (points, filter, patch) = match self {
            Self::Upsert(upsert) => return upsert.documents(target).map(Change::Upsert),
            Self::UpdateVectors(update) => return update.patches(target).map(Change::Update),
            Self::Delete(Points { points, filter, .. }) => {
                return selector(target, points, filter).map(Change::Delete);
            }
            Self::SetPayload(SetPayload { points, filter, payload, key, .. }) => {
                let under = key.map(path).transpose()?;
                (points, filter, Patch { edits: vec![Edit::Merge { under, fields: payload }] })
            }
            Self::OverwritePayload(SetPayload { points, filter, payload, key, .. }) => {
                refuse_if(key.is_some(), "overwriting under a key", "set the payload instead")?;
                (points, filter, Patch { edits: vec![Edit::Replace(payload)] })
            }
            Self::ClearPayload(Points { points, filter, .. }) => {
                (points, filter, Patch { edits: vec![Edit::Replace(RawPayload::default())] })
            }
            Self::DeletePayload(DeletePayload { points, filter, keys, .. }) => {
                limits::check_count("the number of keys", keys.len(), limits::PATCH_STEPS)?;
                memory::charge(2 * keys.len() * size_of::<Edit>())?;
                let remove = |patch: Patch, key| path(key).map(|key| patch.remove(key));
                (points, filter, keys.into_iter().try_fold(Patch::new(), remove)?)
            }
            Self::DeleteVectors(DeleteVectors { points, filter, vector, .. }) => {
                limits::check_count("the number of vectors", vector.len(), limits::PATCH_STEPS)?;
                memory::charge(2 * vector.len() * size_of::<Edit>())?;
                vector.iter().try_for_each(|name| target.metric(name).map(drop))?;
                (points, filter, some(vector)?.into_iter().fold(Patch::new(), Patch::remove_vector))
            }
        };
        Ok(Change::Update(vec![(selector(target, points, filter)?, patch)]))
    }
}

impl Upsert {
    fn documents(self, target: &Target) -> Result<Vec<RawDocument>> {
        unconditional(self.update_filter)?;
        let mode = self.update_mode.as_deref().unwrap_or("upsert");
        refuse_if(mode != "upsert", &format!("the update_mode {mode:.32}"), "leave it out")?;
        let document = |Point { id, vector, payload }| RawDocument {
            id: target.id(id),
            vectors: vector.0,
            payload: payload.unwrap_or_default(),
        };
        let documents = match (self.points, self.batch) {
            (Some(points), None) => points.into_iter().map(document).collect(),
            (None, Some(columns)) => columns.documents(target)?,
            _ => return Err(Error::invalid("an upsert needs either `points` or `batch`")),
        };
        documents.iter().try_for_each(|document| validation::check(&target.schema, document))?;
        some(documents)
    }
}

impl Columns {
    fn documents(self, target: &Target) -> Result<Vec<RawDocument>> {
        let vectors = self.vectors.named();
        let each = size_of::<RawDocument>() + RawDocument::vectors_overhead(vectors.len());
        memory::charge(self.ids.len() * (each + vectors.keys().map(String::len).sum::<usize>()))?;
        let mut documents: Vec<_> =
            target.ids(self.ids).into_iter().map(RawDocument::new).collect();
        let ids = documents.len();
        let check = |what: &str, length: usize| match length == ids {
            true => Ok(()),
            false => Err(Error::invalid(format!("the batch has {ids} ids and {length} {what}"))),
        };
        for (name, vectors) in vectors {
            check("vectors", vectors.len())?;
            target.metric(&name)?;
            for (document, Dense(vector)) in documents.iter_mut().zip(vectors) {
                document.vectors.insert(name.clone(), vector);
            }
        }
        if let Some(payloads) = self.payloads {
            check("payloads", payloads.len())?;
            for (document, payload) in documents.iter_mut().zip(payloads) {
                document.payload = payload.unwrap_or_default();
            }
        }
        Ok(documents)
    }
}

impl UpdateVectors {
    /// One patch for each point, so that they can be applied in any order.
    fn patches(self, target: &Target) -> Result<Vec<(Selector, Patch)>> {
        unconditional(self.update_filter)?;
        memory::charge(self.points.len() * STEP_BYTES)?;
        let mut merged = BTreeMap::<DocId, Vectors>::new();
        for NewVectors { id, vector } in some(self.points)? {
            let document = RawDocument { vectors: vector.0, ..RawDocument::new(target.id(id)) };
            validation::check(&target.schema, &document)?;
            merged.entry(document.id).or_default().extend(document.vectors);
        }
        let set =
            |patch: Patch, (name, vector): (String, Vec<f32>)| patch.named_vector(name, vector);
        let patch = |(id, vectors): (DocId, Vectors)| {
            (Selector::Ids(vec![id]), vectors.into_iter().fold(Patch::new(), set))
        };
        Ok(merged.into_iter().map(patch).collect())
    }
}

fn selector(
    target: &Target,
    points: Option<Vec<PointId>>,
    filter: Option<PointFilter>,
) -> Result<Selector> {
    match (points, target.filter(filter)?) {
        (Some(points), None) => Ok(Selector::Ids(target.ids(some(points)?))),
        (None, Some(filter)) => Ok(Selector::Matching(filter)),
        _ => Err(Error::invalid("choose the points with either `points` or `filter`")),
    }
}

fn unconditional(update_filter: Option<Conditional>) -> Result<()> {
    refuse_if(update_filter.is_some(), "update_filter", "leave it out")
}

fn path(key: String) -> Result<String> {
    key.parse::<FieldPath>().map(|_| key)
}

fn some<T>(items: Vec<T>) -> Result<Vec<T>> {
    match items.is_empty() {
        true => Err(Error::invalid("Empty update request; name at least one point or vector")),
        false => Ok(items),
    }
}
