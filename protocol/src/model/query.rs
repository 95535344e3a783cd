//! Searches and their hits.

use serde::{Deserialize, Serialize};

use super::document::{json_size, validate_vector};
use crate::{DocId, Error, Filter, Payload, Result, Vectors, codec, limits};

/// In a fused search, a hit earns `weight / (FUSION_CONSTANT + rank)` from each ranking.
pub const FUSION_CONSTANT: f64 = 60.0;

/// What one ranking orders documents by.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Target {
    /// BM25.
    Text {
        /// The text index's name.
        index: String,
        /// The words to look for.
        text: String,
    },
    /// Nearness.
    Vector {
        /// The vector's name.
        name: String,
        /// The point to be near.
        vector: Vec<f32>,
    },
}

/// One of the rankings that a query fuses.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ranking {
    /// What it orders by.
    pub target: Target,
    /// Its share in the fusion.
    pub weight: f32,
}

/// A search. Text alone is BM25, a vector alone is nearest neighbours, and more than one ranking is
/// fused by reciprocal rank.
///
/// ```
/// use clewdb_protocol::Query;
///
/// let hybrid = Query::new().text("storage").weight(2.0).vector([0.1, 0.9]).limit(5);
/// ```
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Query {
    #[doc(hidden)]
    #[serde(deserialize_with = "codec::items")]
    pub rankings: Vec<Ranking>,
    #[doc(hidden)]
    #[serde(with = "codec::json")]
    pub filter: Option<Filter>,
    #[doc(hidden)]
    pub limit: usize,
    #[doc(hidden)]
    pub offset: usize,
    #[doc(hidden)]
    pub ef: Option<usize>,
    #[doc(hidden)]
    pub exact: bool,
    #[doc(hidden)]
    pub min_score: Option<f32>,
    #[doc(hidden)]
    pub with_payload: bool,
    #[doc(hidden)]
    pub with_vectors: bool,
}

impl Default for Query {
    fn default() -> Self {
        Self {
            rankings: Vec::new(),
            filter: None,
            limit: 10,
            offset: 0,
            ef: None,
            exact: false,
            min_score: None,
            with_payload: true,
            with_vectors: false,
        }
    }
}

impl Query {
    /// A query for ten hits with their payloads. It needs a text or a vector.
    pub fn new() -> Self {
        Self::default()
    }

    /// Ranks by BM25 on the default text index.
    #[must_use]
    pub fn text(self, text: impl Into<String>) -> Self {
        self.named_text("", text)
    }

    /// Ranks by BM25 on the text index called `index`.
    #[must_use]
    pub fn named_text(self, index: impl Into<String>, text: impl Into<String>) -> Self {
        self.rank_by(Target::Text { index: index.into(), text: text.into() })
    }

    /// Ranks by nearness of the default vector.
    #[must_use]
    pub fn vector(self, vector: impl Into<Vec<f32>>) -> Self {
        self.named_vector("", vector)
    }

    /// Ranks by nearness of the vector called `name`.
    #[must_use]
    pub fn named_vector(self, name: impl Into<String>, vector: impl Into<Vec<f32>>) -> Self {
        self.rank_by(Target::Vector { name: name.into(), vector: vector.into() })
    }

    /// Weighs the ranking added last. In a fusion a hit earns `weight / (60 + rank)` from each.
    #[must_use]
    pub fn weight(mut self, weight: f32) -> Self {
        if let Some(ranking) = self.rankings.last_mut() {
            ranking.weight = weight;
        }
        self
    }

    /// Searches only the documents that match.
    #[must_use]
    pub fn filter(self, filter: Filter) -> Self {
        Self { filter: Some(filter), ..self }
    }

    /// Returns up to `limit` hits.
    #[must_use]
    pub fn limit(self, limit: usize) -> Self {
        Self { limit, ..self }
    }

    /// Skips the best `offset` hits.
    #[must_use]
    pub fn offset(self, offset: usize) -> Self {
        Self { offset, ..self }
    }

    /// Sets the breadth of the graph search: higher is slower and finds more.
    #[must_use]
    pub fn ef(self, ef: usize) -> Self {
        Self { ef: Some(ef), ..self }
    }

    /// Compares the query with every vector instead of walking the graph.
    #[must_use]
    pub fn exact(self, exact: bool) -> Self {
        Self { exact, ..self }
    }

    /// Drops the hits that score below `score`.
    #[must_use]
    pub fn min_score(self, score: f32) -> Self {
        Self { min_score: Some(score), ..self }
    }

    /// Whether hits carry their payloads, as they do by default.
    #[must_use]
    pub fn with_payload(self, with_payload: bool) -> Self {
        Self { with_payload, ..self }
    }

    /// Whether hits carry their vectors.
    #[must_use]
    pub fn with_vectors(self, with_vectors: bool) -> Self {
        Self { with_vectors, ..self }
    }

    fn rank_by(mut self, target: Target) -> Self {
        self.rankings.push(Ranking { target, weight: 1.0 });
        self
    }

    pub(crate) fn validate(&self) -> Result<usize> {
        if self.rankings.is_empty() {
            return Err(Error::invalid("a search needs a text, a vector or both"));
        }
        limits::check_count("the number of rankings", self.rankings.len(), limits::RANKINGS)?;
        let depth = self.offset.saturating_add(self.limit);
        limits::check_count("k (the offset plus the limit)", depth, limits::HITS)?;
        limits::check_count("ef", self.ef.unwrap_or(0), limits::EF)?;
        if self.min_score.is_some_and(f32::is_nan) {
            return Err(Error::invalid("the minimum score must be a number"));
        }
        self.filter.iter().try_for_each(Filter::validate)?;
        let mut size = self.filter.as_ref().map_or(0, json_size);
        for Ranking { target, weight } in &self.rankings {
            if !(weight.is_finite() && *weight >= 0.0) {
                return Err(Error::invalid(format!("a weight is {weight}; use zero or more")));
            }
            size += match target {
                Target::Vector { vector, .. } => {
                    validate_vector(vector).map_err(|error| error.about("the query"))?
                }
                Target::Text { text, .. } => {
                    limits::check_bytes("the query's text", text.len(), limits::QUERY_TEXT_BYTES)?;
                    text.len()
                }
            };
        }
        Ok(size)
    }
}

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
}

impl Hit {
    #[doc(hidden)]
    pub fn new(id: DocId, score: f32) -> Self {
        let (payload, vectors) = (Payload::new(), Vectors::new());
        Self { id, score, payload, vectors, contributions: Vec::new() }
    }
}

/// A hit's place in one of the rankings that were fused.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Contribution {
    /// Which ranking, counted from 0 in the order in which the query added them.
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
