//! What a collection indexes. Schemas travel and are stored as JSON, so they can gain fields.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::document::{json_size, validate_payload};
use super::filter::FieldPath;
use super::named_variants;
use crate::{Error, Language, Payload, Result, limits};

/// How vectors are compared. A higher score is always a better one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Metric {
    /// The score is the cosine of the angle. Vectors are stored as given, and may not be all zero.
    #[default]
    Cosine,
    /// The score is the Euclidean distance, negated.
    L2,
    /// The score is the dot product.
    Dot,
}

named_variants!(Metric, "metric", { Cosine => "cosine", L2 => "l2", Dot => "dot" });

/// The codes that the graph is walked on. Returned scores are exact with each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Quantization {
    /// The floats themselves: four bytes a dimension.
    None,
    /// One byte a dimension.
    #[default]
    Sq8,
    /// Product quantization: one byte for eight dimensions.
    Pq,
}

named_variants!(Quantization, "quantization", { None => "none", Sq8 => "sq8", Pq => "pq" });

/// The type of value that a payload index is declared for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum FieldKind {
    /// Strings, matched whole.
    Keyword,
    /// Whole numbers.
    Integer,
    /// Any numbers.
    Float,
    /// `true` and `false`.
    Bool,
    /// RFC 3339 dates and times.
    Datetime,
    /// UUIDs.
    Uuid,
    /// Strings, matched by their words.
    Text,
}

named_variants!(FieldKind, "field kind", {
    Keyword => "keyword", Integer => "integer", Float => "float", Bool => "bool",
    Datetime => "datetime", Uuid => "uuid", Text => "text",
});

/// One of a collection's vectors.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct VectorSpec {
    /// How many numbers each vector has.
    pub dim: usize,
    /// How vectors are compared.
    pub metric: Metric,
    /// The codes that the graph is walked on.
    pub quantization: Quantization,
    /// Links per node on the graph's upper layers. The base layer has twice as many.
    pub m: usize,
    /// The breadth of the search that links a new node. It widens beside a clump of near twins.
    pub ef_construction: usize,
}

impl VectorSpec {
    /// Vectors of `dim` numbers, with 8-bit codes, M 16 and efConstruction 200.
    pub fn new(dim: usize, metric: Metric) -> Self {
        Self { dim, metric, quantization: Quantization::default(), m: 16, ef_construction: 200 }
    }

    /// Chooses the codes.
    #[must_use]
    pub fn quantization(self, quantization: Quantization) -> Self {
        Self { quantization, ..self }
    }

    /// Sets the graph's M (4 to 128) and efConstruction (4 to 4,096).
    #[must_use]
    pub fn graph(self, m: usize, ef_construction: usize) -> Self {
        Self { m, ef_construction, ..self }
    }

    fn validate(&self) -> Result<()> {
        let settings = [
            ("the dimension", self.dim, 1..=limits::DIMENSIONS),
            ("m", self.m, 4..=128),
            ("ef_construction", self.ef_construction, 4..=4096),
        ];
        match settings.into_iter().find(|(_, value, allowed)| !allowed.contains(value)) {
            None => Ok(()),
            Some((what, value, allowed)) => Err(Error::invalid(format!(
                "{what} is {value}, outside the limit of {} to {}",
                allowed.start(),
                allowed.end()
            ))),
        }
    }
}

/// One of a collection's BM25 indexes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct TextSpec {
    /// The paths of the payload fields that are searched together as one text.
    pub fields: Vec<String>,
    /// The stemmer and the stop words.
    pub language: Language,
}

impl TextSpec {
    /// An English index over `fields`.
    pub fn new(fields: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { fields: fields.into_iter().map(Into::into).collect(), language: Language::English }
    }

    /// Chooses the language.
    #[must_use]
    pub fn language(self, language: Language) -> Self {
        Self { language, ..self }
    }
}

/// What a collection indexes. The default vector and the default text index have empty names.
///
/// ```
/// use clewdb_protocol::{FieldKind, Metric, Schema};
///
/// let schema = Schema::new()
///     .vector(384, Metric::Cosine)
///     .text("title")
///     .text("abstract")
///     .index("year", FieldKind::Integer);
/// assert_eq!(schema.texts[""].fields, ["title", "abstract"]);
/// ```
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Schema {
    /// The vectors, by name.
    pub vectors: BTreeMap<String, VectorSpec>,
    /// The BM25 indexes, by name.
    pub texts: BTreeMap<String, TextSpec>,
    /// The payload indexes, by field path. They make filters fast and never change an answer.
    pub indexes: BTreeMap<String, FieldKind>,
    /// The application's own notes on the collection.
    pub metadata: Payload,
}

impl Schema {
    /// A schema that indexes nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Declares the default vector.
    #[must_use]
    pub fn vector(self, dim: usize, metric: Metric) -> Self {
        self.named_vector("", VectorSpec::new(dim, metric))
    }

    /// Declares the vector called `name`.
    #[must_use]
    pub fn named_vector(mut self, name: impl Into<String>, spec: VectorSpec) -> Self {
        self.vectors.insert(name.into(), spec);
        self
    }

    /// Chooses the codes of every vector declared so far.
    #[must_use]
    pub fn quantization(mut self, quantization: Quantization) -> Self {
        self.vectors.values_mut().for_each(|spec| spec.quantization = quantization);
        self
    }

    /// Adds a field to the default text index.
    #[must_use]
    pub fn text(mut self, field: impl Into<String>) -> Self {
        let empty = || TextSpec::new(Vec::<String>::new());
        self.texts.entry(String::new()).or_insert_with(empty).fields.push(field.into());
        self
    }

    /// Declares the text index called `name`.
    #[must_use]
    pub fn named_text(mut self, name: impl Into<String>, spec: TextSpec) -> Self {
        self.texts.insert(name.into(), spec);
        self
    }

    /// Chooses the language of every text index declared so far.
    #[must_use]
    pub fn language(mut self, language: Language) -> Self {
        self.texts.values_mut().for_each(|spec| spec.language = language);
        self
    }

    /// Declares a payload index.
    #[must_use]
    pub fn index(mut self, path: impl Into<String>, kind: FieldKind) -> Self {
        self.indexes.insert(path.into(), kind);
        self
    }

    #[doc(hidden)]
    pub fn validate(&self) -> Result<()> {
        validate_payload(&self.metadata)?;
        limits::check_bytes("the schema", json_size(self), limits::SCHEMA_BYTES)?;
        for name in self.vectors.keys().chain(self.texts.keys()) {
            limits::check_bytes("a vector's or index's name", name.len(), limits::NAME_BYTES)?;
        }
        self.vectors.values().try_for_each(VectorSpec::validate)?;
        for path in self.texts.values().flat_map(|spec| &spec.fields).chain(self.indexes.keys()) {
            path.parse::<FieldPath>()?;
        }
        if let Some((name, _)) = self.texts.iter().find(|(_, spec)| spec.fields.is_empty()) {
            return Err(Error::invalid(format!("the text index {name:?} needs a field")));
        }
        Ok(())
    }

    /// The schema after `change`. Repeating a change is harmless.
    #[doc(hidden)]
    pub fn changed(mut self, change: SchemaChange) -> Result<Self> {
        match change {
            SchemaChange::AddVector(name, spec) => {
                if self.vectors.get(&name).is_some_and(|existing| *existing != spec) {
                    return Err(Error::invalid(format!(
                        "the vector {name:?} exists with other settings; choose another name"
                    )));
                }
                self.vectors.insert(name, spec);
            }
            SchemaChange::ReindexVectors(specs) => {
                for (name, spec) in specs {
                    let present = self.vectors.get_mut(&name).ok_or_else(|| {
                        Error::invalid(format!("the collection has no vector {name:?} to reindex"))
                    })?;
                    if (present.dim, present.metric) != (spec.dim, spec.metric) {
                        return Err(Error::invalid(format!(
                            "the vector {name:?} has {} dimensions and the metric {}, which cannot \
                             change; add a vector with another name",
                            present.dim, present.metric
                        )));
                    }
                    *present = spec;
                }
            }
            SchemaChange::SetText(name, spec) => _ = self.texts.insert(name, spec),
            SchemaChange::DropText(name) => _ = self.texts.remove(&name),
            SchemaChange::SetIndex(path, kind) => _ = self.indexes.insert(path, kind),
            SchemaChange::DropIndex(path) => _ = self.indexes.remove(&path),
            SchemaChange::MergeMetadata(fields) => {
                self.metadata.extend(fields);
                self.metadata.retain(|_, value| !value.is_null());
            }
        }
        self.validate().map(|()| self)
    }
}

/// A change to the schema of a collection that may have data.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SchemaChange {
    /// Declares another vector.
    AddVector(String, VectorSpec),
    /// Adds or replaces a text index.
    SetText(String, TextSpec),
    /// Drops a text index.
    DropText(String),
    /// Adds or replaces a payload index.
    SetIndex(String, FieldKind),
    /// Drops a payload index.
    DropIndex(String),
    /// Sets metadata fields. A null removes one.
    MergeMetadata(Payload),
    /// Gives vectors that exist other graph settings or codes.
    ReindexVectors(BTreeMap<String, VectorSpec>),
}

impl SchemaChange {
    /// Checks all that does not depend on the collection.
    pub(crate) fn validate(&self) -> Result<()> {
        match self {
            Self::ReindexVectors(specs) => {
                Schema { vectors: specs.clone(), ..Schema::new() }.validate()
            }
            change => Schema::new().changed(change.clone()).map(drop),
        }
    }
}

/// A change to the second names by which collections can be reached.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum AliasChange {
    /// Points `alias` at `collection`.
    Set {
        /// The second name.
        alias: String,
        /// The collection's own name.
        collection: String,
    },
    /// Removes an alias.
    Remove(String),
    /// Renames an alias.
    Rename {
        /// Its present name.
        from: String,
        /// Its new name.
        to: String,
    },
}

/// A collection, as the cluster knows it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct CollectionInfo {
    /// Its name.
    pub name: String,
    /// Its other names.
    pub aliases: Vec<String>,
    /// How many documents it holds. Listings leave this out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub documents: Option<u64>,
    /// Changes that the reachable nodes' indexes have yet to absorb. Listings leave this out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backlog: Option<u64>,
    /// What it indexes.
    pub schema: Schema,
}
