//! Conditions on a document's id, payload and vectors.
//!
//! A [`Filter`] keeps the JSON that it was written in or built as, and that JSON is what travels.
//! One parser turns it into a condition, so built and parsed filters obey the same rules.

mod build;
#[doc(hidden)]
mod condition;
#[doc(hidden)]
mod datetime;
mod edit;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod kinds;
#[doc(hidden)]
mod number;
mod parse;
#[doc(hidden)]
mod path;
mod strict;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use self::condition::Subject;
#[doc(hidden)]
pub use self::{
    condition::{Bounds, Condition, Literals, Match, Test, words},
    datetime::Micros,
    edit::{Change, Members, rewrite},
    kinds::{Kinds, canonical_uuid},
    number::Number,
    path::{FieldPath, Step},
};
use crate::json::{self, Fields};
use crate::memory::ALLOCATION_OVERHEAD;
use crate::{DocId, Error, Payload, RawPayload, Result, limits};

/// A condition on documents. The default one matches them all.
///
/// Build one, or parse it from the JSON of Qdrant's REST API. Filters work on any field; a
/// [payload index](crate::Schema::index) only makes them faster. A filter that was built from a
/// malformed path or value is refused by the request that uses it.
///
/// ```
/// use clewdb_protocol::Filter;
///
/// let built = Filter::equals("lang", "en").and(Filter::range("year", 2020..));
/// let parsed: Filter = r#"{"must": [
///     {"key": "lang", "match": {"value": "en"}},
///     {"key": "year", "range": {"gte": 2020}}
/// ]}"#
/// .parse()?;
/// assert_eq!(built, parsed);
/// # Ok::<(), clewdb_protocol::Error>(())
/// ```
#[derive(Clone)]
pub struct Filter(Arc<Source>);

struct Source {
    json: Value,
    parsed: OnceLock<Result<Parsed>>,
}

struct Parsed {
    condition: Condition,
    fields: Vec<String>,
    /// How many of its conditions read the payload.
    paths: usize,
    conditions: usize,
    /// The ids, values and words that they name.
    operands: usize,
}

impl Filter {
    fn unchecked(json: Value) -> Self {
        Self(Arc::new(Source { json, parsed: OnceLock::new() }))
    }

    fn into_json(self) -> Value {
        Arc::try_unwrap(self.0).map_or_else(|shared| shared.json.clone(), |source| source.json)
    }

    fn parsed(&self) -> Result<&Parsed> {
        let parse = || {
            limits::check_nesting(&self.0.json, 0)?;
            let condition = parse::condition(&self.0.json)?;
            let (fields, paths) = condition.fields();
            let (conditions, operands) = condition.breadth();
            Ok(Parsed { condition, fields, paths, conditions, operands })
        };
        let parsed = self.0.parsed.get_or_init(parse);
        parsed.as_ref().map_err(|error: &Error| error.clone().about("the filter"))
    }

    #[doc(hidden)]
    pub fn validate(&self) -> Result<()> {
        self.parsed().map(drop)
    }

    #[doc(hidden)]
    pub fn condition(&self) -> Result<&Condition> {
        Ok(&self.parsed()?.condition)
    }

    /// About how many bytes it reads to judge a payload of `bytes`, at most.
    #[doc(hidden)]
    pub fn work(&self, bytes: usize) -> Result<usize> {
        let Parsed { paths, conditions, .. } = self.parsed()?;
        Ok(paths.saturating_mul(bytes).saturating_add(conditions * condition::TEST_WORK))
    }

    /// How many conditions, ids, values and words an index must look up for it.
    #[doc(hidden)]
    pub fn breadth(&self) -> Result<usize> {
        self.parsed().map(|parsed| parsed.conditions + parsed.operands)
    }

    /// About the memory that it takes once it is parsed, and that a filter made from it takes again.
    #[doc(hidden)]
    pub fn size_in_memory(&self) -> Result<usize> {
        limits::check_nesting(&self.0.json, 0)?;
        Ok(json::tree_size(&self.0.json) + parsed_size(&self.0.json))
    }

    /// Whether a document matches, given the text of its payload.
    #[doc(hidden)]
    pub fn matches_text(
        &self,
        id: &DocId,
        payload: &[u8],
        has_vector: &dyn Fn(&str) -> bool,
        kinds: &Kinds,
    ) -> Result<bool> {
        let Parsed { condition, fields, .. } = self.parsed()?;
        let payload = &Fields::of(payload, fields).map_err(RawPayload::malformed)?;
        condition.holds(&Subject { id: Some(id), payload, has_vector, kinds, within: None })
    }

    /// Whether a document matches, in a collection with no payload indexes.
    #[doc(hidden)]
    pub fn matches(
        &self,
        id: &DocId,
        payload: &Payload,
        has_vector: &dyn Fn(&str) -> bool,
    ) -> Result<bool> {
        self.matches_text(id, RawPayload::from(payload).text(), has_vector, &Kinds::default())
    }

    /// The same filter, with every id that it names passed through `respell`.
    #[doc(hidden)]
    pub fn map_ids(self, mut respell: impl FnMut(DocId) -> Result<DocId>) -> Result<Self> {
        fn walk(json: &mut Value, respell: &mut dyn FnMut(DocId) -> Result<DocId>) -> Result<()> {
            match json {
                Value::Array(items) => items.iter_mut().try_for_each(|item| walk(item, respell)),
                Value::Object(map) => map.iter_mut().try_for_each(|(name, value)| match value {
                    Value::Array(ids) if name == "has_id" => ids.iter_mut().try_for_each(|id| {
                        *id = respell(DocId::try_from(&*id)?)?.into();
                        Ok(())
                    }),
                    _ => walk(value, respell),
                }),
                _ => Ok(()),
            }
        }

        self.validate()?;
        let mut json = self.into_json();
        walk(&mut json, &mut respell)?;
        Ok(Self::unchecked(json))
    }
}

/// About the memory of the [`Condition`] that a filter's JSON becomes.
fn parsed_size(json: &Value) -> usize {
    /// An id or a value in a set, or a word or a step of a path.
    const ITEM_BYTES: usize = 2 * size_of::<String>() + ALLOCATION_OVERHEAD;
    let operand = |value: &Value| match value {
        Value::String(text) => {
            let breaks = text.chars().filter(|c| !c.is_alphanumeric()).count();
            3 * text.len() + (1 + breaks) * ITEM_BYTES
        }
        other => parsed_size(other),
    };
    match json {
        Value::Object(map) => size_of::<Condition>() + map.values().map(operand).sum::<usize>(),
        Value::Array(items) => items.iter().map(parsed_size).sum(),
        Value::String(text) => text.len() + ITEM_BYTES,
        _ => 2 * size_of::<DocId>(),
    }
}

impl Default for Filter {
    fn default() -> Self {
        Self::unchecked(Payload::new().into())
    }
}

/// Filters are equal when their JSON is.
impl PartialEq for Filter {
    fn eq(&self, other: &Self) -> bool {
        self.0.json == other.0.json
    }
}

/// Writes the JSON form.
impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.json.fmt(f)
    }
}

impl fmt::Debug for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Filter({self})")
    }
}

impl TryFrom<Value> for Filter {
    type Error = Error;

    fn try_from(json: Value) -> Result<Self> {
        let filter = Self::unchecked(json);
        filter.validate().map(|()| filter)
    }
}

impl std::str::FromStr for Filter {
    type Err = Error;

    fn from_str(json: &str) -> Result<Self> {
        let strict::Json(json) = json::parse(json.as_bytes()).map_err(|cause| {
            json::refusal_or(|| Error::invalid(format!("cannot read the filter as JSON: {cause}")))
        })?;
        crate::memory::charge(parsed_size(&json))?;
        json.try_into()
    }
}

impl Serialize for Filter {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        crate::codec::json::serialize(&self.0.json, to)
    }
}

impl<'de> Deserialize<'de> for Filter {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let strict::Json(json) = crate::codec::json::deserialize(from)?;
        json::charge(parsed_size(&json))?;
        json.try_into().map_err(serde::de::Error::custom)
    }
}
