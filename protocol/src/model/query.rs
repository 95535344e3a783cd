//! A search, and the builders for one stage of it. Those that join stages are in `plan`.

use serde::{Deserialize, Serialize};

use super::plan::added;
use crate::{Filter, Fusion, IntoVector, Mmr, Prefetch, Sort, codec};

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
/// fused by reciprocal rank. A query can also [rank what others found](Self::prefetch),
/// [vary its hits](Self::mmr) or [order by a field](Self::order_by).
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
    #[doc(hidden)]
    #[serde(default, skip_serializing_if = "added::is_default", with = "added")]
    pub prefetches: Vec<Prefetch>,
    #[doc(hidden)]
    #[serde(default, skip_serializing_if = "added::is_default", with = "added")]
    pub fusion: Fusion,
    #[doc(hidden)]
    #[serde(default, skip_serializing_if = "added::is_default", with = "added")]
    pub sort: Option<Sort>,
    #[doc(hidden)]
    #[serde(default, skip_serializing_if = "added::is_default", with = "added")]
    pub mmr: Option<Mmr>,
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
            prefetches: Vec::new(),
            fusion: Fusion::default(),
            sort: None,
            mmr: None,
        }
    }
}

impl Query {
    /// A query for ten hits with their payloads. It needs a text, a vector, an order or a prefetch.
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
    pub fn vector<Form>(self, vector: impl IntoVector<Form>) -> Self {
        self.named_vector("", vector)
    }

    /// Ranks by nearness of the vector called `name`.
    #[must_use]
    pub fn named_vector<Form>(
        self,
        name: impl Into<String>,
        vector: impl IntoVector<Form>,
    ) -> Self {
        self.rank_by(Target::Vector { name: name.into(), vector: vector.into_vector() })
    }

    /// Weighs the ranking added last, or if there is none the prefetch added last. In the default
    /// [fusion](Self::fusion) a hit earns `weight / (60 + rank)` from each.
    #[must_use]
    pub fn weight(mut self, weight: f32) -> Self {
        if let Some(ranking) = self.rankings.last_mut() {
            ranking.weight = weight;
        } else if let Some(prefetch) = self.prefetches.last_mut() {
            prefetch.weight = weight.into();
        }
        self
    }

    /// Searches only the documents that match. An earlier filter still holds.
    #[must_use]
    pub fn filter(self, filter: Filter) -> Self {
        Self { filter: self.filter.into_iter().chain([filter]).reduce(Filter::and), ..self }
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

    /// Drops the hits that score below `score`. An earlier, higher minimum still holds.
    #[must_use]
    pub fn min_score(self, score: f32) -> Self {
        // A NaN is kept whenever it was given, so that the search refuses it.
        let stricter = self.min_score.filter(|&earlier| earlier > score || earlier.is_nan());
        Self { min_score: stricter.or(Some(score)), ..self }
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
}
