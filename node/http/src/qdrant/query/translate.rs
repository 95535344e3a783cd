//! Turns a request into a [`Query`], and looks up the vectors of the points that it names.

use clewdb_protocol::{
    Database, DocId, Error, Filter, Fusion, Metric, Mmr, Query, Result, limits, memory,
};
use futures_util::future::BoxFuture;

use super::request::{LookupFrom, Near, Prefetch, QueryInput, QueryRequest, Rrf};
use crate::qdrant::indexes::text_index;
use crate::qdrant::target::Target;
use crate::qdrant::wire::{Dense, Shape, limit_or_default};

/// Qdrant's constant for reciprocal rank fusion.
const DEFAULT_K: u32 = 2;
const DEFAULT_DIVERSITY: f64 = 0.5;

/// How Qdrant's scores for a stage relate to ours.
#[derive(Clone, Copy)]
pub(super) enum Scale {
    /// An order gives every point the score 1.
    Unscored,
    /// The scores are ours, and one that equals the threshold passes.
    Fused,
    /// The scores are ours, and only one above the threshold passes.
    Similarity,
    /// Qdrant gives a Euclidean distance as it is, and we negate it. Only one below the threshold
    /// passes.
    Distance,
}

impl Scale {
    pub(super) fn shown(self, score: f32) -> f32 {
        let score = match self {
            Self::Unscored => 1.0,
            Self::Fused | Self::Similarity => score,
            // Subtracting avoids -0.
            Self::Distance => 0.0 - score,
        };
        // JSON has no infinity, which a dot product of huge numbers can reach.
        score.clamp(f32::MIN, f32::MAX)
    }

    fn min_score(self, threshold: f32) -> Result<f32> {
        match self {
            Self::Unscored => Err(Error::invalid("score_threshold needs a query that scores")),
            Self::Fused => Ok(threshold),
            Self::Similarity => Ok(threshold.next_up()),
            Self::Distance => Ok((-threshold).next_up()),
        }
    }
}

pub(super) struct Translator<'a> {
    database: &'a Database,
    target: &'a Target,
    stages: usize,
    /// The points of this collection that lend their vectors to a stage.
    lenders: Vec<DocId>,
}

impl<'a> Translator<'a> {
    pub(super) fn new(database: &'a Database, target: &'a Target) -> Self {
        Self { database, target, stages: 0, lenders: Vec::new() }
    }

    /// As in Qdrant, a point that lends its vector to any stage is kept out of all of them.
    pub(super) async fn query(mut self, request: QueryRequest) -> Result<(Query, Scale)> {
        let (query, scale) = self.stage(request).await?;
        let others = (!self.lenders.is_empty()).then(|| !Filter::has_id(self.lenders));
        Ok((others.into_iter().fold(query, Query::filter), scale))
    }

    fn stage(&mut self, request: QueryRequest) -> BoxFuture<'_, Result<(Query, Scale)>> {
        Box::pin(async move {
            // The database counts the stages too, but only after each has had its lookup here.
            self.stages += 1;
            limits::check_count("the number of a query's stages", self.stages, limits::STAGES)?;
            let limit = limit_or_default(request.limit)?;
            let below = request.prefetch.map(Prefetch::into_vec).unwrap_or_default();
            let filter = self.target.filter(request.filter)?;
            let other = self.other_collection(request.lookup_from.as_ref()).await?;

            let (using, params) =
                (request.using.unwrap_or_default(), request.params.unwrap_or_default());
            params.check()?;
            let search = Query::new().exact(params.exact == Some(true));
            let search = params.hnsw_ef.into_iter().fold(search, Query::ef);
            let mut weights = vec![1.0; below.len()];
            let (mut query, scale) = match request.query {
                None if !below.is_empty() => {
                    return Err(Error::invalid("prefetch needs a query to rank what it finds"));
                }
                None => (Query::new().order_by_id(), Scale::Unscored),
                Some(QueryInput::OrderBy(order)) => {
                    (Query::new().order_by(order.translate()?), Scale::Unscored)
                }
                Some(QueryInput::Rrf(rrf)) => {
                    (Query::new().fusion(fusion(rrf, &using, &mut weights)?), Scale::Fused)
                }
                Some(QueryInput::Text(text)) => {
                    let (index, _) = text_index(&self.target.schema, &using)?;
                    (search.named_text(index, text), Scale::Similarity)
                }
                Some(QueryInput::Nearest(near, mmr)) => {
                    let scale = match self.target.metric(&using)? {
                        Metric::L2 => Scale::Distance,
                        _ => Scale::Similarity,
                    };
                    let name = request.lookup_from.and_then(|lookup| lookup.vector);
                    let vector = self.vector(near, name.as_ref().unwrap_or(&using), other).await?;
                    let mmr = mmr.map(|mmr| {
                        Mmr::new(mmr.diversity.unwrap_or(DEFAULT_DIVERSITY))
                            .candidates(mmr.candidates_limit.unwrap_or(limit))
                    });
                    (mmr.into_iter().fold(search.named_vector(using, vector), Query::mmr), scale)
                }
            };
            if let Some(threshold) = request.score_threshold {
                query = query.min_score(scale.min_score(threshold)?);
            }

            for (inner, weight) in below.into_iter().zip(weights) {
                if inner.offset.is_some()
                    || inner.with_payload.is_some()
                    || inner.with_vector.is_some()
                {
                    return Err(Error::invalid(
                        "a prefetch takes no offset, with_payload or with_vector; set them on the query",
                    ));
                }
                // `Query::weight` would round the weight to an `f32`.
                let (inner, _) = self.stage(inner).await?;
                query.prefetches.push(clewdb_protocol::Prefetch { query: inner, weight });
            }
            Ok((filter.into_iter().fold(query.limit(limit), Query::filter), scale))
        })
    }

    /// Checks that what `lookup` names exists, also if no id will be looked up there, and gives its
    /// collection unless that is the one being searched.
    async fn other_collection(&self, lookup: Option<&LookupFrom>) -> Result<Option<Target>> {
        let Some(lookup) = lookup else { return Ok(None) };
        let other = match lookup.collection == self.target.collection.name() {
            true => None,
            false => Some(Target::open(self.database, &lookup.collection).await?),
        };
        if let Some(name) = &lookup.vector {
            let source = other.as_ref().unwrap_or(self.target);
            source.metric(name).map_err(|error| error.about("lookup_from"))?;
        }
        Ok(other)
    }

    /// The vector to be near: the one given, or that called `name` of a point.
    async fn vector(&mut self, near: Near, name: &str, other: Option<Target>) -> Result<Vec<f32>> {
        let id = match near {
            Shape::List(Dense(vector)) => return Ok(vector),
            Shape::Scalar(id) => id,
        };
        let source = other.as_ref().unwrap_or(self.target);
        let (metric, mut point) =
            (source.metric(name)?, memory::scoped(source.point(source.id(id))).await?);
        let mut vector = point.vectors.remove(name).ok_or_else(|| {
            Error::invalid(format!("the point {} has no vector {name:?} to search by", point.id))
        })?;
        memory::charge(size_of_val(&vector[..]))?;
        metric.normalize(&mut vector);
        if other.is_none() {
            self.lenders.push(point.id);
        }
        Ok(vector)
    }
}

/// Also sets `weights`, which has one for each prefetch.
fn fusion(rrf: Rrf, using: &str, weights: &mut Vec<f64>) -> Result<Fusion> {
    let prefetches = weights.len();
    if prefetches == 0 || !using.is_empty() {
        return Err(Error::invalid("a fusion needs a prefetch, and takes no `using`"));
    }
    if let Some(given) = rrf.weights {
        // In Qdrant a negative weight earns nothing, like one of zero.
        *weights = given.into_iter().map(|weight| weight.max(0.0)).collect();
    }
    if weights.len() != prefetches {
        let given = weights.len();
        return Err(Error::invalid(format!("rrf has {given} weights for {prefetches} prefetches")));
    }
    Ok(Fusion::QdrantRrf { k: rrf.k.map_or(DEFAULT_K, std::num::NonZeroU32::get) })
}
