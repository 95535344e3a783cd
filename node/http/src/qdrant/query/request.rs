//! The JSON of `points/query`.

use clewdb_protocol::{Error, Result};
use serde::{Deserialize, Deserializer};
use utoipa::ToSchema;

use crate::qdrant::ordering::OrderBy;
use crate::qdrant::projection::{WithPayload, WithVector};
use crate::qdrant::target::{PointFilter, PointId};
use crate::qdrant::wire::{Dense, Hint, Never, NotDense, Refused, Shape, described, refuse_if};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(in crate::qdrant) struct QueryBatch {
    pub(super) searches: Vec<QueryRequest>,
}

/// A query, or one of its prefetches. Those take no `offset`, `with_payload` or `with_vector`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "refused features are only parsed")]
pub(in crate::qdrant) struct QueryRequest {
    pub(super) prefetch: Option<Prefetch>,
    pub(super) query: Option<QueryInput>,
    /// The vector's name, or the field of a `text` query.
    pub(super) using: Option<String>,
    pub(super) filter: Option<PointFilter>,
    pub(super) params: Option<SearchParams>,
    pub(super) score_threshold: Option<f32>,
    pub(super) limit: Option<usize>,
    pub(super) offset: Option<usize>,
    pub(super) with_payload: Option<WithPayload>,
    #[serde(alias = "with_vectors")]
    pub(super) with_vector: Option<WithVector>,
    pub(super) lookup_from: Option<LookupFrom>,
    shard_key: Option<Refused>,
}

#[derive(Deserialize)]
#[serde(transparent)]
pub(super) struct Prefetch(Shape<Never, Vec<QueryRequest>, Box<QueryRequest>>);

described!(Prefetch, "A query, or a list of them, whose results this one ranks.");

impl Prefetch {
    pub(super) fn into_vec(self) -> Vec<QueryRequest> {
        match self.0 {
            Shape::List(requests) => requests,
            Shape::Object(request) => vec![*request],
        }
    }
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "hints are only parsed")]
pub(super) struct SearchParams {
    pub(super) hnsw_ef: Option<usize>,
    pub(super) exact: Option<bool>,
    /// Only `global`.
    #[schema(value_type = Option<String>)]
    idf: Option<Shape<IdfScope, Never, IdfCorpus>>,
    quantization: Option<Hint>,
    indexed_only: Option<Hint>,
    acorn: Option<Hint>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum IdfScope {
    Global,
}

#[derive(Deserialize)]
struct IdfCorpus {}

impl SearchParams {
    pub(super) fn check(&self) -> Result<()> {
        refuse_if(matches!(self.idf, Some(Shape::Object(_))), "an idf corpus", "use global")
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "refused features are only parsed")]
pub(super) struct LookupFrom {
    pub(super) collection: String,
    pub(super) vector: Option<String>,
    shard_key: Option<Refused>,
}

/// A point's id, or a vector.
pub(super) type Near = Shape<PointId, Dense, NotDense>;

/// What a query ranks by.
pub(super) enum QueryInput {
    Nearest(Near, Option<Mmr>),
    Text(String),
    Rrf(Rrf),
    OrderBy(OrderBy),
}

described!(
    QueryInput,
    "A vector, a point's id, or an object with `nearest`, `text`, `fusion`, `rrf` or `order_by`."
);

#[derive(Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Mmr {
    pub(super) diversity: Option<f64>,
    pub(super) candidates_limit: Option<usize>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Rrf {
    pub(super) k: Option<std::num::NonZeroU32>,
    pub(super) weights: Option<Vec<f64>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Kinds {
    nearest: Option<Near>,
    mmr: Option<Mmr>,
    text: Option<Shape<String, Never, TextInput>>,
    fusion: Option<String>,
    rrf: Option<Rrf>,
    order_by: Option<OrderBy>,
    recommend: Option<Hint>,
    discover: Option<Hint>,
    context: Option<Hint>,
    formula: Option<Hint>,
    defaults: Option<Hint>,
    sample: Option<Hint>,
    relevance_feedback: Option<Hint>,
    indices: Option<Hint>,
    values: Option<Hint>,
    model: Option<Hint>,
    options: Option<Hint>,
    image: Option<Hint>,
    object: Option<Hint>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TextInput {
    query: String,
    scoring: Option<TextScoring>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase", deny_unknown_fields)]
enum TextScoring {
    Bm25 { k: Option<f32>, b: Option<f32> },
}

impl<'de> Deserialize<'de> for QueryInput {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        match Shape::<PointId, Dense, Kinds>::deserialize(from)? {
            Shape::Scalar(id) => Ok(Self::Nearest(Shape::Scalar(id), None)),
            Shape::List(vector) => Ok(Self::Nearest(Shape::List(vector), None)),
            Shape::Object(kinds) => kinds.only().map_err(serde::de::Error::custom),
        }
    }
}

impl Kinds {
    fn only(self) -> Result<QueryInput> {
        const KINDS: &str = "use one of nearest, text, fusion, rrf and order_by";
        let lacking = [
            ("recommend", self.recommend),
            ("discover", self.discover),
            ("context", self.context),
            ("formula", self.formula.or(self.defaults)),
            ("sample", self.sample),
            ("relevance_feedback", self.relevance_feedback),
            ("a sparse vector", self.indices.or(self.values)),
            ("inference", self.model.or(self.options).or(self.image).or(self.object)),
        ];
        lacking.iter().try_for_each(|(name, asked)| refuse_if(asked.is_some(), name, KINDS))?;
        match (self.nearest, self.mmr, self.text, self.fusion, self.rrf, self.order_by) {
            (Some(near), mmr, None, None, None, None) => Ok(QueryInput::Nearest(near, mmr)),
            (None, None, Some(Shape::Scalar(text)), None, None, None) => Ok(QueryInput::Text(text)),
            (None, None, Some(Shape::Object(text)), None, None, None) => {
                let tuned = text.scoring.is_some_and(|TextScoring::Bm25 { k, b }| {
                    k.is_some_and(|k| k != 1.2) || b.is_some_and(|b| b != 0.75)
                });
                refuse_if(tuned, "another k or b for bm25", "they are 1.2 and 0.75")?;
                Ok(QueryInput::Text(text.query))
            }
            (None, None, None, Some(fusion), None, None) => {
                refuse_if(fusion != "rrf", &format!("the fusion {fusion:.32}"), "use rrf")?;
                Ok(QueryInput::Rrf(Rrf::default()))
            }
            (None, None, None, None, Some(rrf), None) => Ok(QueryInput::Rrf(rrf)),
            (None, None, None, None, None, Some(order)) => Ok(QueryInput::OrderBy(order)),
            _ => Err(Error::invalid(KINDS)),
        }
    }
}
