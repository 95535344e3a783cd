//! Version 2's queries and hits.
//!
//! A query is a tree, and the decoder does not bound recursion. So a query travels as the flat list
//! of its stages, each followed by its prefetches, and a list with too many is refused unread.

use std::fmt;

use serde::de::{Error as _, SeqAccess, Visitor};
use serde::ser::SerializeSeq;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Number, Value};

use super::VERSION;
use crate::request::OrderPosition;
use crate::wire::declare::{enums, structs, unchanged};
use crate::wire::{Incoming, Outgoing, Wire};
use crate::{
    Contribution, DocId, Fusion, Mmr, Order, Prefetch, Query, Ranking, RawHit, RawPayload, Sort,
    Vectors, limits,
};

structs! {
    struct RawHit {
        id: DocId,
        score: f32,
        payload: RawPayload,
        vectors: Vectors,
        contributions: Vec<Contribution>,
        order_value: Option<Number>,
    }

    struct Mmr { diversity: f64, candidates: Option<usize> }

    struct Order { path: String, descending: bool, start: Option<Value>, once_per_value: bool }

    struct OrderPosition { value: Number, id: DocId }
}

enums! {
    enum Fusion {
        Rrf { k: u32 },
        QdrantRrf { k: u32 },
    }

    enum Sort {
        Id,
        Field(order: Order),
    }
}

unchanged!(Contribution, Ranking);

/// One stage. Its type parameters are [`Outgoing`] or [`Incoming`] forms of the parts.
#[derive(Serialize, Deserialize)]
struct Stage<Rankings, Filter, Fusion, Sort, Mmr> {
    /// Its weight as a prefetch. That of the top stage means nothing.
    weight: f64,
    prefetches: usize,
    rankings: Rankings,
    filter: Filter,
    fusion: Fusion,
    sort: Sort,
    mmr: Mmr,
    limit: usize,
    offset: usize,
    ef: Option<usize>,
    exact: bool,
    min_score: Option<f32>,
    with_payload: bool,
    with_vectors: bool,
}

impl Wire<VERSION> for Query {
    fn put<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let mut stages = to.serialize_seq(Some(count_stages(self)))?;
        put_stages(self, 0.0, &mut stages)?;
        stages.end()
    }

    fn take<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_seq(Stages)
    }
}

fn count_stages(query: &Query) -> usize {
    1 + query.prefetches.iter().map(|prefetch| count_stages(&prefetch.query)).sum::<usize>()
}

fn put_stages<S: SerializeSeq>(query: &Query, weight: f64, to: &mut S) -> Result<(), S::Error> {
    let &Query {
        ref rankings,
        ref filter,
        limit,
        offset,
        ef,
        exact,
        min_score,
        with_payload,
        with_vectors,
        ref prefetches,
        ref fusion,
        ref sort,
        ref mmr,
    } = query;
    to.serialize_element(&Stage {
        weight,
        prefetches: prefetches.len(),
        rankings: Outgoing::<_, VERSION>(rankings),
        filter: Outgoing::<_, VERSION>(filter),
        fusion: Outgoing::<_, VERSION>(fusion),
        sort: Outgoing::<_, VERSION>(sort),
        mmr: Outgoing::<_, VERSION>(mmr),
        limit,
        offset,
        ef,
        exact,
        min_score,
        with_payload,
        with_vectors,
    })?;
    prefetches.iter().try_for_each(|Prefetch { query, weight }| put_stages(query, *weight, to))
}

struct Stages;

impl<'de> Visitor<'de> for Stages {
    type Value = Query;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a query's stages")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut stages: A) -> Result<Query, A::Error> {
        let count = stages.size_hint().unwrap_or(usize::MAX);
        limits::check_count("the number of a query's stages", count, limits::STAGES)
            .map_err(A::Error::custom)?;
        crate::json::charge(count * size_of::<Prefetch>())?;
        let top = take_stages(&mut stages)?;
        match stages.size_hint() {
            Some(0) => Ok(top.query),
            _ => Err(A::Error::custom("a query has stages that are no one's prefetch")),
        }
    }
}

fn take_stages<'de, A: SeqAccess<'de>>(from: &mut A) -> Result<Prefetch, A::Error> {
    type Part<T> = Incoming<T, VERSION>;
    let stage: Stage<Part<_>, Part<_>, Part<_>, Part<_>, Part<_>> =
        from.next_element()?.ok_or_else(|| A::Error::custom("a query lacks one of its stages"))?;
    let mut prefetches = Vec::with_capacity(stage.prefetches.min(from.size_hint().unwrap_or(0)));
    for _ in 0..stage.prefetches {
        prefetches.push(take_stages(from)?);
    }
    let query = Query {
        rankings: stage.rankings.0,
        filter: stage.filter.0,
        limit: stage.limit,
        offset: stage.offset,
        ef: stage.ef,
        exact: stage.exact,
        min_score: stage.min_score,
        with_payload: stage.with_payload,
        with_vectors: stage.with_vectors,
        prefetches,
        fusion: stage.fusion.0,
        sort: stage.sort.0,
        mmr: stage.mmr.0,
    };
    Ok(Prefetch { query, weight: stage.weight })
}
