//! Version 1's documents, updates, filters and searches.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::VERSION;
use crate::filter::{Condition, Match, Test};
use crate::wire::Wire;
use crate::wire::declare::{enums, lacking, structs};
use crate::{
    Contribution, DocId, Edit, Filter, Patch, Query, Ranking, RawDocument, RawHit, RawPayload,
    Selector, Target, codec,
};

type Vectors = BTreeMap<String, Vec<f32>>;

structs! {
    struct RawDocument { id: DocId, vectors: Vectors, payload: RawPayload }

    struct Patch { edits: Vec<Edit> }

    struct Query {
        rankings: Vec<Ranking>,
        #[serde(with = "codec::json")]
        filter: Option<Filter>,
        limit: usize,
        offset: usize,
        ef: Option<usize>,
        exact: bool,
        min_score: Option<f32>,
        with_payload: bool,
        with_vectors: bool;
        lacks
            prefetches => "a prefetch",
            fusion => "a choice of fusion",
            sort => "a query with an order",
            mmr => "maximal marginal relevance",
    }

    struct Ranking { target: Target, weight: f32 }

    struct RawHit {
        id: DocId,
        score: f32,
        payload: RawPayload,
        vectors: Vectors,
        contributions: Vec<Contribution>;
        lacks order_value => "the value that ordered a hit"
    }

    struct Contribution { ranking: usize, rank: usize, score: f32 }
}

enums! {
    enum Selector {
        Ids(ids: Vec<DocId>),
        Matching(filter: Filter),
    }

    enum Edit {
        Merge { under: Option<String>, fields: RawPayload },
        Replace(payload: RawPayload),
        Remove(path: String),
        SetVector(name: String, vector: Vec<f32>),
        RemoveVector(name: String);
        lacks SetPath => "an update that sets a path"
    }

    enum Target {
        Text { index: String, text: String },
        Vector { name: String, vector: Vec<f32> },
    }
}

/// An id travels in the byte form that also orders it on disk.
impl Wire<VERSION> for DocId {
    fn put<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let (Self::Number(_) | Self::Text(_)) = self;
        self.serialize(to)
    }

    fn take<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Self::deserialize(from)
    }
}

/// A filter travels as the JSON that it was written in. The receiver refuses a malformed one.
impl Wire<VERSION> for Filter {
    fn put<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match self.condition().ok().and_then(lacking_in) {
            Some(what) => Err(lacking(VERSION, what)),
            None => self.serialize(to),
        }
    }

    fn take<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Self::deserialize(from)
    }
}

/// The words for the first part of `condition` that this version lacks.
fn lacking_in(condition: &Condition) -> Option<&'static str> {
    match condition {
        Condition::All(inner) | Condition::AtLeast(_, inner) => inner.iter().find_map(lacking_in),
        Condition::Not(inner) | Condition::Nested(_, inner) => lacking_in(inner),
        Condition::HasId(_) | Condition::HasVector(_) => None,
        Condition::Field(_, Test::Count(_) | Test::Null | Test::Empty) => None,
        Condition::Field(_, Test::Value(test)) => match test {
            Match::OneOf(_) | Match::Except(_) | Match::Numbers(_) | Match::Dates(_) => None,
            Match::AllWords(_) | Match::AnyWord(_) | Match::Phrase(..) => None,
            Match::Prefix(_) | Match::Substring(_) => None,
        },
    }
}
