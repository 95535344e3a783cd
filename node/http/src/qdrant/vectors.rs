//! A collection's vectors in Qdrant's terms: as they are declared, changed and described.
//!
//! Qdrant has graph settings and codes for the collection, which a vector may override. Here each
//! vector has its own, so those of the collection stand for every vector that a request leaves out.

use std::collections::BTreeMap;

use clewdb_protocol::{Error, Metric, Payload, Quantization, Result, Schema, VectorSpec};
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::target::Target;
use super::wire::{Hint, Never, Shape, described, refuse_if};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "hints are only parsed")]
pub(super) struct VectorParams {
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
pub(super) struct HnswConfig {
    m: Option<usize>,
    ef_construct: Option<usize>,
}

/// `product` chooses product quantization. Any other kind gets 8-bit codes.
#[derive(Deserialize, ToSchema)]
pub(super) struct QuantizationConfig {
    product: Option<Hint>,
}

#[derive(Deserialize)]
#[serde(try_from = "Payload")]
pub(super) struct VectorsConfig(pub(super) BTreeMap<String, VectorParams>);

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
    pub(super) fn spec(
        self,
        graph: HnswConfig,
        codes: Option<&QuantizationConfig>,
    ) -> Result<VectorSpec> {
        let datatype = self.datatype.as_deref().unwrap_or("float32");
        refuse_if(datatype != "float32", &format!("the datatype {datatype:.32}"), "use float32")?;
        refuse_if(self.multivector_config.is_some(), "multivector_config", "use dense vectors")?;
        let mut spec = VectorSpec::new(self.size, self.distance.metric()?);
        graph.apply(&mut spec)?;
        self.hnsw_config.unwrap_or_default().apply(&mut spec)?;
        if self.quantization_config.as_ref().or(codes).is_some_and(|codes| codes.product.is_some())
        {
            spec.quantization = Quantization::Pq;
        }
        Ok(spec)
    }
}

impl Distance {
    fn metric(self) -> Result<Metric> {
        match self {
            Self::Cosine => Ok(Metric::Cosine),
            Self::Euclid => Ok(Metric::L2),
            Self::Dot => Ok(Metric::Dot),
            Self::Manhattan => Err(Error::unsupported(
                "the distance Manhattan is not supported; use Cosine, Euclid or Dot",
            )),
        }
    }
}

impl HnswConfig {
    pub(super) fn apply(self, spec: &mut VectorSpec) -> Result<()> {
        // An m of 0 asks for no graph until a bulk load is over. Ours is built in the background.
        if let Some(m) = self.m.filter(|&m| m > 0) {
            spec.m = m.clamp(4, 128);
        }
        if let Some(breadth) = self.ef_construct {
            if breadth < 4 {
                return Err(Error::invalid(format!("ef_construct is {breadth}; use 4 or more")));
            }
            spec.ef_construction = breadth.min(4096);
        }
        Ok(())
    }
}

/// What a `PATCH` may say of one vector.
#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "hints are only parsed")]
pub(super) struct VectorChange {
    hnsw_config: Option<HnswConfig>,
    quantization_config: Option<QuantizationChange>,
    /// Only the present one.
    size: Option<usize>,
    /// Only the present one.
    distance: Option<Distance>,
    on_disk: Option<Hint>,
    memory: Option<Hint>,
}

#[derive(Deserialize)]
#[serde(transparent)]
pub(super) struct QuantizationChange(Shape<String, Never, BTreeMap<String, Option<Hint>>>);

described!(QuantizationChange, "`Disabled`, or an object with `scalar` or `product`.");

impl QuantizationChange {
    fn codes(&self) -> Result<Quantization> {
        let kinds: Vec<_> = match &self.0 {
            Shape::Scalar(word) => vec![word.as_str()],
            Shape::Object(kinds) => {
                kinds.iter().filter(|(_, given)| given.is_some()).map(|(kind, _)| &**kind).collect()
            }
            Shape::List(never) => match *never {},
        };
        match kinds[..] {
            ["Disabled"] => Ok(Quantization::None),
            ["scalar"] => Ok(Quantization::Sq8),
            ["product"] => Ok(Quantization::Pq),
            _ => Err(Error::unsupported(format!(
                "the quantization_config \"{:.32}\" is not supported; use scalar, product or Disabled",
                kinds.join(", ")
            ))),
        }
    }
}

impl VectorChange {
    /// The change that a `PATCH` asks of every vector.
    pub(super) fn of_all(graph: Option<HnswConfig>, codes: Option<QuantizationChange>) -> Self {
        Self { hnsw_config: graph, quantization_config: codes, ..Self::default() }
    }

    fn apply(&self, spec: &mut VectorSpec) -> Result<()> {
        self.hnsw_config.unwrap_or_default().apply(spec)?;
        if let Some(change) = &self.quantization_config {
            spec.quantization = change.codes()?;
        }
        let metric = self.distance.map_or(Ok(spec.metric), Distance::metric)?;
        let differs = (self.size.unwrap_or(spec.dim), metric) != (spec.dim, spec.metric);
        refuse_if(differs, "changing a vector's size or distance", "add one with another name")
    }
}

/// The vectors that a `PATCH` changes, with their new settings.
pub(super) fn changed(
    target: &Target,
    all: &VectorChange,
    each: &BTreeMap<String, VectorChange>,
) -> Result<BTreeMap<String, VectorSpec>> {
    each.keys().try_for_each(|name| target.metric(name).map(drop))?;
    if target.schema.vectors.is_empty() {
        let mut spec = usual();
        all.apply(&mut spec)?;
        let feature = "hnsw_config or quantization_config on a collection with no vector";
        refuse_if(spec != usual(), feature, "add the vector first")?;
    }
    let mut changed = BTreeMap::new();
    for (name, present) in &target.schema.vectors {
        let mut spec = present.clone();
        [all].into_iter().chain(each.get(name)).try_for_each(|change| change.apply(&mut spec))?;
        if spec != *present {
            changed.insert(name.clone(), spec);
        }
    }
    Ok(changed)
}

/// A vector with the default graph settings and codes.
pub(super) fn usual() -> VectorSpec {
    VectorSpec::new(1, Metric::default())
}

/// The vector whose graph settings are shown as the collection's.
pub(super) fn first(schema: &Schema) -> VectorSpec {
    schema.vectors.values().next().cloned().unwrap_or_else(usual)
}

pub(super) fn describe(schema: &Schema) -> Value {
    let first = first(schema);
    match schema.vectors.get("") {
        Some(only) if schema.vectors.len() == 1 => describe_one(only, &first),
        _ => schema.vectors.iter().map(|(name, spec)| (name, describe_one(spec, &first))).collect(),
    }
}

fn describe_one(spec: &VectorSpec, first: &VectorSpec) -> Value {
    let distance = match spec.metric {
        Metric::L2 => "Euclid",
        Metric::Dot => "Dot",
        _ => "Cosine",
    };
    let mut params = json!({ "size": spec.dim, "distance": distance });
    let graph = |spec: &VectorSpec| (spec.m, spec.ef_construction);
    if graph(spec) != graph(&usual()) || graph(spec) != graph(first) {
        params["hnsw_config"] = json!({ "m": spec.m, "ef_construct": spec.ef_construction });
    }
    if spec.quantization == Quantization::Pq {
        params["quantization_config"] = product_quantization();
    }
    params
}

/// The collection's `quantization_config`, which is shown only if it holds for every vector.
pub(super) fn describe_codes(schema: &Schema) -> Option<Value> {
    let is_product = |spec: &VectorSpec| spec.quantization == Quantization::Pq;
    (is_product(&first(schema)) && schema.vectors.values().all(is_product))
        .then(product_quantization)
}

fn product_quantization() -> Value {
    json!({ "product": { "compression": "x32" } })
}
