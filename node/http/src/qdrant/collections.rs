//! Creating, describing, changing and deleting collections.

use std::collections::BTreeMap;

use clewdb_protocol::{
    Error, ErrorKind, Metric, Payload, Quantization, Result, Schema, VectorSpec,
};
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::call::{Call, completed};
use super::indexes;
use super::target::{CANONICAL_UUIDS, RESERVED, about_collection};
use super::wire::{Hint, Refused, described, refuse_if};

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
    vectors: Option<Hint>,
    params: Option<Hint>,
    hnsw_config: Option<Hint>,
    quantization_config: Option<Hint>,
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

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "hints are only parsed")]
struct VectorParams {
    size: usize,
    distance: Distance,
    hnsw_config: Option<HnswConfig>,
    quantization_config: Option<QuantizationConfig>,
    datatype: Option<String>,
    multivector_config: Option<Value>,
    on_disk: Option<Hint>,
    memory: Option<Hint>,
}

#[derive(Clone, Copy, Deserialize, ToSchema)]
enum Distance {
    Cosine,
    Euclid,
    Dot,
    Manhattan,
}

/// Its other fields are hints.
#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
struct HnswConfig {
    m: Option<usize>,
    ef_construct: Option<usize>,
}

/// `product` chooses product quantization. Any other kind gets 8-bit codes.
#[derive(Deserialize, ToSchema)]
struct QuantizationConfig {
    product: Option<Hint>,
}

/// Its other fields count only when it is enabled.
#[derive(Deserialize, ToSchema)]
struct StrictMode {
    enabled: Option<bool>,
}

#[derive(Deserialize)]
#[serde(try_from = "Payload")]
struct VectorsConfig(BTreeMap<String, VectorParams>);

described!(
    VectorsConfig,
    "`{size, distance}` for the default vector, or an object of these by name."
);

impl TryFrom<Payload> for VectorsConfig {
    type Error = serde_json::Error;

    fn try_from(fields: Payload) -> serde_json::Result<Self> {
        // Vectors may be called `size` and `distance`, but then their values are objects.
        let named = fields.values().all(Value::is_object);
        let vectors = if named { Value::Object(fields) } else { json!({ "": fields }) };
        serde_json::from_value(vectors).map(Self)
    }
}

impl VectorParams {
    fn spec(self, graph: HnswConfig, codes: Option<&QuantizationConfig>) -> Result<VectorSpec> {
        let datatype = self.datatype.as_deref().unwrap_or("float32");
        refuse_if(datatype != "float32", &format!("the datatype {datatype:.32}"), "use float32")?;
        refuse_if(self.multivector_config.is_some(), "multivector_config", "use dense vectors")?;
        let metric = match self.distance {
            Distance::Cosine => Metric::Cosine,
            Distance::Euclid => Metric::L2,
            Distance::Dot => Metric::Dot,
            Distance::Manhattan => {
                return Err(Error::unsupported(
                    "the distance Manhattan is not supported; use Cosine, Euclid or Dot",
                ));
            }
        };
        let (mut spec, own) = (VectorSpec::new(self.size, metric), self.hnsw_config);
        let own = own.unwrap_or_default();
        // An m of 0 asks for no graph until a bulk load is over. Ours is built in the background.
        if let Some(m) = own.m.or(graph.m).filter(|&m| m > 0) {
            spec.m = m.clamp(4, 128);
        }
        if let Some(breadth) = own.ef_construct.or(graph.ef_construct) {
            spec.ef_construction = breadth.clamp(4, 4096);
        }
        if self.quantization_config.as_ref().or(codes).is_some_and(|codes| codes.product.is_some())
        {
            spec.quantization = Quantization::Pq;
        }
        Ok(spec)
    }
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
    if let Some(metadata) = request.metadata {
        target.collection.set_metadata(unreserved(metadata)?).await?;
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

    let vectors = match schema.vectors.get("") {
        Some(only) if schema.vectors.len() == 1 => describe_vector(only),
        _ => schema.vectors.iter().map(|(name, spec)| (name, describe_vector(spec))).collect(),
    };
    let any = VectorSpec::new(1, Metric::default());
    let first = schema.vectors.values().next().unwrap_or(&any);
    Ok(json!({
        "status": if backlog == 0 { "green" } else { "yellow" },
        "optimizer_status": "ok",
        "points_count": points,
        "indexed_vectors_count": points.saturating_sub(backlog) * schema.vectors.len() as u64,
        "update_queue": { "length": backlog },
        "payload_schema": indexes::describe(&collection, &schema).await?,
        // Clients require the counts and settings of Qdrant's segments, which we do not have.
        "segments_count": 1,
        "config": {
            "params": { "vectors": vectors },
            "hnsw_config":
                { "m": first.m, "ef_construct": first.ef_construction, "full_scan_threshold": 0 },
            "optimizer_config": { "default_segment_number": 0, "flush_interval_sec": 0 },
            "metadata": Some(&schema.metadata).filter(|metadata| !metadata.is_empty()),
        },
    }))
}

fn describe_vector(spec: &VectorSpec) -> Value {
    let distance = match spec.metric {
        Metric::L2 => "Euclid",
        Metric::Dot => "Dot",
        _ => "Cosine",
    };
    let mut params = json!({ "size": spec.dim, "distance": distance });
    let usual = VectorSpec::new(spec.dim, spec.metric);
    if (spec.m, spec.ef_construction) != (usual.m, usual.ef_construction) {
        params["hnsw_config"] = json!({ "m": spec.m, "ef_construct": spec.ef_construction });
    }
    if spec.quantization == Quantization::Pq {
        params["quantization_config"] = json!({ "product": { "compression": "x32" } });
    }
    params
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
