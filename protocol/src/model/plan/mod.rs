//! The parts of a [`Query`] that make it a plan of several stages.
//!
//! Every front end builds a `Query`, and one executor runs it. A query is a tree of stages, and each
//! stage takes the same steps in this order:
//!
//! 1. Its candidates are the documents that match its filter and those of the stages above it. If
//!    it has prefetches, only what they found is a candidate.
//! 2. It orders them by its [`Sort`], or else by its rankings, or else by fusing its prefetches.
//! 3. It drops those below its minimum score.
//! 4. It picks among the rest by its [`Mmr`].
//! 5. It cuts out the page that its offset and limit describe.
//!
//! A new kind of search extends one step: a [`Target`](crate::Target) scores in a new way, a
//! [`Fusion`] merges in a new way, and a [`Sort`] orders without an index.

pub(super) mod added;
mod fusion;
mod mmr;
mod order;
#[cfg(test)]
mod tests;
mod validate;

use serde::{Deserialize, Serialize};

pub use self::fusion::{FUSION_CONSTANT, Fusion};
pub use self::mmr::Mmr;
pub use self::order::{Order, Sort};
use crate::Query;

/// A stage whose hits are candidates of the stage above it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Prefetch {
    /// What finds the candidates.
    pub query: Query,
    /// Its share, if the stage above fuses its prefetches.
    pub weight: f64,
}

impl Query {
    /// Adds a stage that runs first. This query then considers only what its prefetches found: it
    /// ranks those documents exactly by its own text, vector or order, and with none of these it
    /// [fuses](Self::fusion) the prefetches' rankings.
    ///
    /// This query's filter binds its prefetches too. A prefetch may have prefetches, up to
    /// [`limits::STAGES`](crate::limits::STAGES) stages in all, and passes on ids and scores only.
    ///
    /// ```
    /// use clewdb_protocol::Query;
    ///
    /// // The 200 best by BM25, ranked again by nearness.
    /// let rescored = Query::new().prefetch(Query::new().text("storage").limit(200)).vector([0.1, 0.9]);
    ///
    /// // Near documents and new documents, fused.
    /// let near = Query::new().vector([0.1, 0.9]).limit(50);
    /// let new = Query::new().order_by_descending("opened").limit(50);
    /// let fused = Query::new().prefetch(near).weight(2.0).prefetch(new);
    /// ```
    #[must_use]
    pub fn prefetch(mut self, query: Self) -> Self {
        self.prefetches.push(Prefetch { query, weight: 1.0 });
        self
    }

    /// Chooses how several rankings, or the prefetches of a query with no ranking, become one.
    ///
    /// ```
    /// use clewdb_protocol::{Fusion, Query};
    ///
    /// let top_heavy = Query::new().text("storage").vector([0.1, 0.9]).fusion(Fusion::Rrf { k: 10 });
    /// ```
    #[must_use]
    pub fn fusion(self, fusion: Fusion) -> Self {
        Self { fusion, ..self }
    }

    /// Picks hits that are near the query's one vector and unlike each other. They come in the
    /// order in which they were picked, and keep their scores.
    ///
    /// ```
    /// use clewdb_protocol::{Mmr, Query};
    ///
    /// let varied = Query::new().vector([0.1, 0.9]).mmr(Mmr::new(0.5).candidates(50)).limit(5);
    /// ```
    #[must_use]
    pub fn mmr(self, mmr: Mmr) -> Self {
        Self { mmr: Some(mmr), ..self }
    }

    /// Orders by a payload field instead of ranking by a text or a vector. A path alone gives the
    /// least value first. Each hit has its [`order_value`](crate::Hit::order_value) and a score of 0.
    ///
    /// ```
    /// use clewdb_protocol::Query;
    ///
    /// // The five cheapest of the 100 nearest.
    /// let near = Query::new().vector([0.1, 0.9]).limit(100);
    /// let cheapest = Query::new().prefetch(near).order_by("price").limit(5);
    /// ```
    #[must_use]
    pub fn order_by(self, order: impl Into<Order>) -> Self {
        Self { sort: Some(Sort::Field(order.into())), ..self }
    }

    /// Orders by the payload field at `path`, greatest value first.
    #[must_use]
    pub fn order_by_descending(self, path: impl Into<String>) -> Self {
        self.order_by(Order::descending(path))
    }

    /// Orders by id instead of ranking by a text or a vector. Each hit has a score of 0.
    #[must_use]
    pub fn order_by_id(self) -> Self {
        Self { sort: Some(Sort::Id), ..self }
    }

    /// Whether it ranks every document that its filter matches, and keeps its hits whatever their
    /// scores.
    #[doc(hidden)]
    pub fn keeps_all_matches(&self) -> bool {
        self.prefetches.is_empty() && self.min_score.is_none() && self.mmr.is_none()
    }

    /// How many documents this stage has to put in order before it can pick its hits.
    #[doc(hidden)]
    pub fn depth(&self) -> usize {
        let hits = self.offset.saturating_add(self.limit);
        self.mmr.map_or(hits, |mmr| mmr.candidates_for(hits))
    }
}
