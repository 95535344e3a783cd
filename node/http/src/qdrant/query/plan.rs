//! Checks a query's tree, and looks up the vectors of the points that it names.

use clewdb_protocol::{Database, Error, Filter, Metric, Query, Result, limits};
use futures_util::future::BoxFuture;

use super::request::{LookupFrom, Mmr, Near, Prefetch, QueryInput, QueryRequest, Rrf};
use super::rerank::Diversifier;
use crate::qdrant::indexes::text_index;
use crate::qdrant::ordering::OrderBy;
use crate::qdrant::projection::as_qdrant_stores;
use crate::qdrant::target::Target;
use crate::qdrant::wire::{Dense, Shape, limit_or_default};

/// Stages in one query, itself included.
const STAGES: usize = 64;
/// Qdrant's constant for reciprocal rank fusion.
const DEFAULT_K: f64 = 2.0;
/// Multiplications that maximal marginal relevance may take: about a second's worth.
const MMR_WORK: usize = 1 << 30;

pub(super) struct Stage {
    pub(super) prefetches: Vec<Stage>,
    pub(super) rank: Rank,
    pub(super) filter: Option<Filter>,
    pub(super) threshold: Option<f32>,
    pub(super) offset: usize,
    pub(super) limit: usize,
}

pub(super) enum Rank {
    Id,
    Field(OrderBy),
    /// By a vector, or with no metric by a text.
    Search {
        query: Query,
        metric: Option<Metric>,
    },
    Diverse {
        query: Query,
        diversifier: Diversifier,
    },
    Rrf {
        weights: Vec<f64>,
        k: f64,
    },
}

pub(super) struct Planner<'a> {
    database: &'a Database,
    target: &'a Target,
    stages: usize,
    /// The size of the copies of filters that prefetches have inherited.
    inherited_bytes: usize,
}

impl<'a> Planner<'a> {
    pub(super) fn new(database: &'a Database, target: &'a Target) -> Self {
        Self { database, target, stages: 0, inherited_bytes: 0 }
    }

    pub(super) fn stage(
        &mut self,
        request: QueryRequest,
        inherited: Option<Filter>,
        offset: usize,
    ) -> BoxFuture<'_, Result<Stage>> {
        Box::pin(async move {
            self.stages += 1;
            limits::check_count("the number of a query's stages", self.stages, STAGES)?;
            self.inherited_bytes += inherited.as_ref().map_or(0, |filter| filter.to_string().len());
            let what = "the filter, counted once for each prefetch below it,";
            limits::check_bytes(what, self.inherited_bytes, limits::VALUE_BYTES)?;
            let (limit, threshold) = (limit_or_default(request.limit)?, request.score_threshold);
            let depth = offset.saturating_add(limit);
            limits::check_count("k (the offset plus the limit)", depth, limits::HITS)?;
            let below = request.prefetch.map(Prefetch::into_vec).unwrap_or_default();
            let mut filters: Vec<_> =
                inherited.into_iter().chain(self.target.filter(request.filter)?).collect();

            let (using, params) =
                (request.using.unwrap_or_default(), request.params.unwrap_or_default());
            params.check()?;
            // The few points that prefetches find are all compared.
            let search = Query::new().exact(params.exact == Some(true) || !below.is_empty());
            let search = params.hnsw_ef.into_iter().fold(search, Query::ef);
            let rank = match request.query {
                None if !below.is_empty() => {
                    return Err(Error::invalid("prefetch needs a query to rank what it finds"));
                }
                None | Some(QueryInput::OrderBy(_)) if threshold.is_some() => {
                    return Err(Error::invalid("score_threshold needs a query that scores"));
                }
                None => Rank::Id,
                Some(QueryInput::OrderBy(order)) => Rank::Field(order),
                Some(QueryInput::Rrf(rrf)) => fusion(rrf, below.len(), &using)?,
                Some(QueryInput::Text(text)) => {
                    let (index, _) = text_index(&self.target.schema, &using)?;
                    Rank::Search { query: search.named_text(index, text), metric: None }
                }
                Some(QueryInput::Nearest(near, mmr)) => {
                    let metric = self.target.metric(&using)?;
                    let vector =
                        self.vector(near, &using, request.lookup_from, &mut filters).await?;
                    match mmr {
                        Some(mmr) => diverse(mmr, search, (using, metric), vector, (limit, depth))?,
                        None => {
                            let query = search.named_vector(using, vector);
                            Rank::Search { query, metric: Some(metric) }
                        }
                    }
                }
            };

            let (filter, mut prefetches) = (filters.into_iter().reduce(Filter::and), Vec::new());
            for inner in below {
                if inner.offset.is_some()
                    || inner.with_payload.is_some()
                    || inner.with_vector.is_some()
                {
                    return Err(Error::invalid(
                        "a prefetch takes no offset, with_payload or with_vector; set them on the query",
                    ));
                }
                prefetches.push(self.stage(inner, filter.clone(), 0).await?);
            }
            Ok(Stage { prefetches, rank, filter, threshold, offset, limit })
        })
    }

    /// The vector to be near. A point of this collection that lends it is kept out of the answer.
    async fn vector(
        &self,
        near: Near,
        using: &str,
        lookup: Option<LookupFrom>,
        filters: &mut Vec<Filter>,
    ) -> Result<Vec<f32>> {
        let id = match near {
            Shape::List(Dense(vector)) => return Ok(vector),
            Shape::Scalar(id) => id,
        };
        let other = match &lookup {
            Some(lookup) if lookup.collection != self.target.collection.name() => {
                Some(Target::open(self.database, &lookup.collection).await?)
            }
            _ => None,
        };
        let source = other.as_ref().unwrap_or(self.target);
        let name = lookup.as_ref().and_then(|lookup| lookup.vector.as_deref()).unwrap_or(using);
        let (metric, mut point) = (source.metric(name)?, source.point(source.id(id)).await?);
        let mut vector = point.vectors.remove(name).ok_or_else(|| {
            Error::invalid(format!("the point {} has no vector {name:?} to search by", point.id))
        })?;
        as_qdrant_stores(&mut vector, metric);
        if other.is_none() {
            filters.push(!Filter::has_id([point.id]));
        }
        Ok(vector)
    }
}

fn fusion(Rrf { k, weights }: Rrf, prefetches: usize, using: &str) -> Result<Rank> {
    if prefetches == 0 || !using.is_empty() {
        return Err(Error::invalid("a fusion needs a prefetch, and takes no `using`"));
    }
    let weights = weights.unwrap_or_else(|| vec![1.0; prefetches]);
    if weights.len() != prefetches {
        let given = weights.len();
        return Err(Error::invalid(format!("rrf has {given} weights for {prefetches} prefetches")));
    }
    Ok(Rank::Rrf { weights, k: k.map_or(DEFAULT_K, |k| k.get().into()) })
}

fn diverse(
    mmr: Mmr,
    search: Query,
    (using, metric): (String, Metric),
    vector: Vec<f32>,
    (limit, depth): (usize, usize),
) -> Result<Rank> {
    let (diversity, candidates) =
        (mmr.diversity.unwrap_or(0.5), mmr.candidates_limit.unwrap_or(limit));
    if !(0.0..=1.0).contains(&diversity) {
        return Err(Error::invalid(format!("mmr's diversity is {diversity}; use 0 to 1")));
    }
    let work = candidates.saturating_mul(depth.min(candidates)).saturating_mul(vector.len());
    limits::check_count("mmr's candidates × limit × dimensions", work, MMR_WORK)?;
    let query = search.named_vector(&using, vector.clone()).limit(candidates);
    Ok(Rank::Diverse {
        query,
        diversifier: Diversifier { using, metric, query: vector, diversity },
    })
}
