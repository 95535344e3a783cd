//! The collection that a request names, and how it reads ids and filters.
//!
//! In a collection made through this API, all spellings of a UUID are one id. Other collections may
//! hold such strings as they came, so there every id is taken literally.

use std::collections::BTreeSet;
use std::sync::Arc;

use clewdb_protocol::filter::{Condition, FieldPath, Match, Test, canonical_uuid};
use clewdb_protocol::{
    Collection, Database, DocId, Error, ErrorKind, Filter, Language, Metric, RawDocument, Result,
    Schema,
};
use serde::Deserialize;

use super::wire::{described, refuse_if};
use crate::raw;

/// Metadata keys that start so are the product's own.
pub(super) const RESERVED: &str = "clewdb.";
/// The metadata key that marks a collection whose UUIDs are kept in their canonical spelling.
pub(super) const CANONICAL_UUIDS: &str = "clewdb.canonical_uuids";

/// An id as the request spelled it. Only a [`Target`] can make use of it.
#[derive(Deserialize)]
#[serde(transparent)]
pub(super) struct PointId(DocId);

described!(PointId, "An unsigned integer, a UUID or any other string.");

/// A filter as the request spelled it. Only a [`Target`] can make use of it.
#[derive(Deserialize)]
#[serde(transparent)]
pub(super) struct PointFilter(Filter);

described!(PointFilter, "A filter: `must`, `should`, `must_not` and `min_should`.");

impl PointId {
    /// Reads an id from a path, where a number has no quotes to tell it from a string.
    pub(super) fn from_path(segment: &str) -> Self {
        let number = segment.parse().ok().filter(|number: &u64| number.to_string() == segment);
        Self(number.map_or_else(|| segment.into(), DocId::Number))
    }
}

pub(super) struct Target {
    pub(super) collection: Collection,
    pub(super) schema: Arc<Schema>,
}

impl Target {
    pub(super) async fn open(database: &Database, name: &str) -> Result<Self> {
        let collection = database.collection(name);
        let schema = collection.schema().await.map_err(|error| about_collection(error, name))?;
        Ok(Self { collection, schema: Arc::new(schema) })
    }

    pub(super) fn id(&self, PointId(id): PointId) -> DocId {
        match &id {
            DocId::Text(text) if self.schema.metadata.contains_key(CANONICAL_UUIDS) => {
                canonical_uuid(text).map_or(id, DocId::Text)
            }
            _ => id,
        }
    }

    pub(super) fn ids(&self, ids: Vec<PointId>) -> Vec<DocId> {
        ids.into_iter().map(|id| self.id(id)).collect()
    }

    pub(super) fn filter(&self, filter: Option<PointFilter>) -> Result<Option<Filter>> {
        let Some(PointFilter(filter)) = filter else { return Ok(None) };
        let stemmed = self.schema.texts.iter().filter(|(name, spec)| {
            spec.language != Language::None && self.schema.indexes.contains_key(*name)
        });
        let stemmed: BTreeSet<_> = stemmed.filter_map(|(name, _)| name.parse().ok()).collect();
        if !stemmed.is_empty() {
            check_words(filter.condition()?, None, &stemmed)?;
        }
        filter.map_ids(|id| Ok(self.id(PointId(id)))).map(Some)
    }

    /// The metric of the vector called `name`, which must be in the collection.
    pub(super) fn metric(&self, name: &str) -> Result<Metric> {
        self.schema.vectors.get(name).map(|spec| spec.metric).ok_or_else(|| {
            let known: Vec<_> = self.schema.vectors.keys().collect();
            Error::invalid(format!(
                "Not existing vector name {name:?}; the collection has {known:?}"
            ))
        })
    }

    /// The point with this id, with its vectors.
    pub(super) async fn point(&self, id: DocId) -> Result<RawDocument> {
        raw::get(&self.collection, vec![id.clone()], true)
            .await?
            .pop()
            .flatten()
            .ok_or_else(|| no_such_point(&id))
    }
}

/// Qdrant matches stems on a field whose index has a stemmer, and our filters never do.
fn check_words(
    condition: &Condition,
    within: Option<&FieldPath>,
    stemmed: &BTreeSet<FieldPath>,
) -> Result<()> {
    let whole = |path: &FieldPath| within.map_or_else(|| path.clone(), |outer| outer.join(path));
    match condition {
        Condition::All(inner) | Condition::AtLeast(_, inner) => {
            inner.iter().try_for_each(|inner| check_words(inner, within, stemmed))
        }
        Condition::Not(inner) => check_words(inner, within, stemmed),
        Condition::Nested(path, inner) => check_words(inner, Some(&whole(path)), stemmed),
        Condition::Field(
            path,
            Test::Value(Match::AllWords(_) | Match::AnyWord(_) | Match::Phrase(..)),
        ) => refuse_if(
            stemmed.contains(&whole(path)),
            "a text, text_any or phrase filter on a field whose index has a stemmer",
            "filters match whole words, so index the field without stemmer and stopwords",
        ),
        Condition::Field(..) | Condition::HasId(_) | Condition::HasVector(_) => Ok(()),
    }
}

/// Puts a missing collection in the words that frameworks look for.
pub(super) fn about_collection(error: Error, name: &str) -> Error {
    match error.kind() {
        ErrorKind::NotFound => Error::not_found(format!(
            "Collection `{name}` doesn't exist; GET /collections lists those that do"
        )),
        _ => error,
    }
}

fn no_such_point(id: &DocId) -> Error {
    Error::not_found(format!("No point with id {:.64} found", id.to_string()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_uuid_is_one_id() {
        let uuid = "936da01f-9abd-4d9d-80c7-02af85c822a8";
        let plain = uuid.replace('-', "");
        let (braced, urn) = (format!("{{{uuid}}}"), format!("urn:uuid:{uuid}"));
        for spelling in [uuid, &uuid.to_uppercase(), &plain, &braced, &urn] {
            assert_eq!(canonical_uuid(spelling).as_deref(), Some(uuid), "{spelling}");
        }
        let near = [format!("{{{plain}}}"), uuid.replace('a', "g"), uuid.replace('-', "0")];
        for other in near.into_iter().chain(["p1".into(), "é".repeat(16), String::new()]) {
            assert_eq!(canonical_uuid(&other), None, "{other}");
        }
    }

    #[test]
    fn only_a_plainly_written_number_in_a_path_is_a_number() {
        assert_eq!(PointId::from_path("9007199254740993").0, DocId::Number(9007199254740993));
        for text in ["007", "+7", "18446744073709551616"] {
            assert_eq!(PointId::from_path(text).0, text.into());
        }
    }
}
