//! What a search returns.

use serde::{Deserialize, Serialize};
use serde_json::Number;

use super::plan::added;
use crate::{DocId, Payload, Vectors, codec};

/// A document that a search found.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Hit {
    /// The document's id.
    pub id: DocId,
    /// Higher is better: BM25, the [metric's](crate::Metric) exact score, or the fused score.
    pub score: f32,
    /// The payload, unless the query declined it.
    #[serde(with = "codec::json")]
    pub payload: Payload,
    /// The vectors, if the query asked for them.
    pub vectors: Vectors,
    /// In a fused search, the hit's place in each ranking that found it.
    pub contributions: Vec<Contribution>,
    /// In an [order by a field](crate::Query::order_by), the value that placed the hit. A date is
    /// given in microseconds since 1970.
    #[serde(default, skip_serializing_if = "added::is_default", with = "added")]
    pub order_value: Option<Number>,
}

impl Hit {
    #[doc(hidden)]
    pub fn new(id: DocId, score: f32) -> Self {
        let (payload, vectors) = (Payload::new(), Vectors::new());
        Self { id, score, payload, vectors, contributions: Vec::new(), order_value: None }
    }
}

/// A hit's place in one of the rankings that were fused.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Contribution {
    /// Which ranking or prefetch, counted from 0 in the order in which the query added them.
    pub ranking: usize,
    /// The hit's rank there, from 1.
    pub rank: usize,
    /// The hit's score there.
    pub score: f32,
}

impl Contribution {
    #[doc(hidden)]
    pub fn new(ranking: usize, rank: usize, score: f32) -> Self {
        Self { ranking, rank, score }
    }
}
