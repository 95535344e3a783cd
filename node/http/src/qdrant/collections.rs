//! Creating, describing, changing and deleting collections.

use std::collections::BTreeMap;

use clewdb_protocol::request::CollectionRequest;
use clewdb_protocol::{Error, ErrorKind, Payload, Result, Schema, SchemaChange};
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::call::{Call, completed};
use super::indexes;
use super::target::{CANONICAL_UUIDS, RESERVED, about_collection};
use super::vectors::{
    self, HnswConfig, QuantizationChange, QuantizationConfig, VectorChange, VectorParams,
    VectorsConfig,
};
use super::wire::{Hint, Refused, refuse_if};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "hints and refused features are only parsed")]
pub(super) struct CreateCollection {
    vectors: Option<VectorsConfig>,
    hnsw_config: Option<HnswConfig>,
    quantization_config: Option<QuantizationConfig>,
    #[schema(value_type = Option<Object>)]
    metadata: Option<Payload>,
    sharding_method: Option<String>,
    strict_mode_config: Option<StrictMode>,
    sparse_vectors: Option<Refused>,
    shard_number: Option<Hint>,
    replication_factor: Option<Hint>,
    write_consistency_factor: Option<Hint>,
    on_disk_payload: Option<Hint>,
    payload: Option<Hint>,
    id_tracker: Option<Hint>,
    wal_config: Option<Hint>,
    #[serde(alias = "optimizer_config")]
    optimizers_config: Option<Hint>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "hints and refused features are only parsed")]
pub(super) struct UpdateCollection {
    #[schema(value_type = Option<Object>)]
    metadata: Option<Payload>,
    strict_mode_config: Option<StrictMode>,
    sparse_vectors: Option<Refused>,
    /// By name. That of the default vector is empty.
    vectors: Option<BTreeMap<String, VectorChange>>,
    hnsw_config: Option<HnswConfig>,
    quantization_config: Option<QuantizationChange>,
    params: Option<Hint>,
    #[serde(alias = "optimizer_config")]
    optimizers_config: Option<Hint>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct CreateVector {
    dense: Option<VectorParams>,
    /// Not supported.
    sparse: Option<Value>,
}

/// Its other fields count only when it is enabled.
#[derive(Deserialize, ToSchema)]
struct StrictMode {
    enabled: Option<bool>,
}

pub(super) async fn list(call: Call) -> Result<Value> {
    let collections = call.database.collections().await?;
    let names: Vec<_> = collections.iter().map(|info| json!({ "name": info.name })).collect();
    Ok(json!({ "collections": names }))
}

pub(super) async fn exists(call: Call) -> Result<Value> {
    Ok(json!({ "exists": found(call.open().await)? }))
}

pub(super) async fn create(call: Call, request: CreateCollection) -> Result<bool> {
    let sharding = request.sharding_method.is_some_and(|method| method != "auto");
    refuse_if(sharding, "a custom sharding_method", "filter on a payload field instead")?;
    check_strict_mode(request.strict_mode_config)?;
    let mut schema = Schema::new();
    let (graph, codes) = (request.hnsw_config.unwrap_or_default(), request.quantization_config);
    // An impossible setting is refused also where there is no vector for it to apply to.
    graph.apply(&mut vectors::usual())?;
    for (name, params) in request.vectors.into_iter().flat_map(|vectors| vectors.0) {
        schema.vectors.insert(name, params.spec(graph, codes.as_ref())?);
    }
    schema.metadata = unreserved(request.metadata.unwrap_or_default())?;
    schema.metadata.insert(CANONICAL_UUIDS.into(), true.into());
    call.database.create_collection(&call.collection, schema).await.map(|_| true)
}

pub(super) async fn update(call: Call, request: UpdateCollection) -> Result<bool> {
    check_strict_mode(request.strict_mode_config)?;
    let target = call.open().await?;
    let metadata = request.metadata.map(unreserved).transpose()?;
    let all = VectorChange::of_all(request.hnsw_config, request.quantization_config);
    let changed = vectors::changed(&target, &all, &request.vectors.unwrap_or_default())?;
    if !changed.is_empty() {
        let change = SchemaChange::ReindexVectors(changed);
        target.collection.call(CollectionRequest::Alter(change)).await?;
    }
    if let Some(metadata) = metadata {
        target.collection.set_metadata(metadata).await?;
    }
    Ok(true)
}

pub(super) async fn delete(call: Call) -> Result<bool> {
    found(call.database.drop_collection(&call.collection).await)
}

pub(super) async fn add_vector(call: Call, request: CreateVector) -> Result<Value> {
    refuse_if(request.sparse.is_some(), "a sparse vector", "use a text index with scoring")?;
    let dense = request.dense.ok_or_else(|| Error::invalid("a new vector needs `dense`"))?;
    let spec = dense.spec(HnswConfig::default(), None)?;
    call.open().await?.collection.add_vector(&call.item, spec).await.map(completed)
}

pub(super) async fn describe(call: Call) -> Result<Value> {
    let collection = call.database.collection(&call.collection);
    let info =
        collection.info().await.map_err(|error| about_collection(error, &call.collection))?;
    let (mut schema, points) = (info.schema, info.documents.unwrap_or(0));
    let backlog = info.backlog.unwrap_or(0);
    schema.metadata.retain(|key, _| !key.starts_with(RESERVED));

    let first = vectors::first(&schema);
    Ok(json!({
        "status": if backlog == 0 { "green" } else { "yellow" },
        "optimizer_status": "ok",
        "points_count": points,
        "indexed_vectors_count": points.saturating_sub(backlog) * schema.vectors.len() as u64,
        "update_queue": { "length": backlog },
        "payload_schema": indexes::describe(&collection, &schema).await?,
        // Clients require the counts and settings of Qdrant's segments and log, which we do not have.
        // `migrate` copies the settings to its destination, so they are Qdrant's own defaults.
        "segments_count": 1,
        "config": {
            "params": { "vectors": vectors::describe(&schema) },
            "hnsw_config":
                { "m": first.m, "ef_construct": first.ef_construction, "full_scan_threshold": 10_000 },
            "quantization_config": vectors::describe_codes(&schema),
            "optimizer_config": {
                "deleted_threshold": 0.2,
                "vacuum_min_vector_number": 1_000,
                "default_segment_number": 0,
                "flush_interval_sec": 5,
            },
            "wal_config": { "wal_capacity_mb": 32, "wal_segments_ahead": 0 },
            "metadata": Some(&schema.metadata).filter(|metadata| !metadata.is_empty()),
        },
    }))
}

fn found<T>(outcome: Result<T>) -> Result<bool> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        outcome => outcome.map(|_| true),
    }
}

fn check_strict_mode(config: Option<StrictMode>) -> Result<()> {
    let enabled = config.is_some_and(|config| config.enabled == Some(true));
    refuse_if(enabled, "strict_mode_config", "leave it disabled")
}

fn unreserved(metadata: Payload) -> Result<Payload> {
    if metadata.keys().any(|key| key.starts_with(RESERVED)) {
        return Err(Error::invalid(format!(
            "metadata keys that start with {RESERVED:?} are reserved; choose another key"
        )));
    }
    Ok(metadata)
}
