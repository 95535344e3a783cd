//! Partial updates, and the choice of documents that they and deletes act on.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::document::validate_vector;
use crate::{DocId, Filter, IntoVector, Payload, RawPayload, Result, codec, limits};

/// The documents that an update or a delete acts on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Selector {
    /// The documents with these ids.
    Ids(#[serde(deserialize_with = "codec::items")] Vec<DocId>),
    /// The documents that match.
    Matching(#[serde(with = "codec::json")] Filter),
}

/// One step of a [`Patch`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Edit {
    /// Merges `fields` into the object at the path `under`, or into the payload itself.
    Merge {
        /// A field path, as in filters.
        under: Option<String>,
        /// The fields to set.
        fields: RawPayload,
    },
    /// Replaces the whole payload.
    Replace(RawPayload),
    /// Removes the field at a path.
    Remove(String),
    /// Sets a named vector.
    SetVector(String, Vec<f32>),
    /// Removes a named vector.
    RemoveVector(String),
    /// Sets what a path leads to, to the value of the one field of this object.
    SetPath(String, RawPayload),
}

/// Changes to part of a document, applied in order.
///
/// ```
/// let patch = clewdb_protocol::Patch::new().set("year", 1996).remove("draft");
/// ```
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Patch {
    #[doc(hidden)]
    #[serde(deserialize_with = "codec::items")]
    pub edits: Vec<Edit>,
}

impl Patch {
    /// A patch that changes nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the top-level field that has exactly this name, dots and all. For a path, use
    /// [`set_path`](Self::set_path). Here and in the merges, a null removes the field.
    #[must_use]
    pub fn set(self, field: impl Into<String>, value: impl Into<Value>) -> Self {
        self.merge(Payload::from_iter([(field.into(), value.into())]))
    }

    /// Sets what `path` leads to, as a [`Filter`] or [`remove`](Self::remove) reads it:
    /// `author.name`, `tags[0]` or `items[].done`. Objects on the way are created, and arrays never grow.
    #[must_use]
    pub fn set_path(self, path: impl Into<String>, value: impl Into<Value>) -> Self {
        match value.into() {
            Value::Null => self.remove(path),
            value => {
                let field = Payload::from_iter([(String::new(), value)]);
                self.with(Edit::SetPath(path.into(), (&field).into()))
            }
        }
    }

    /// Sets several top-level fields.
    #[must_use]
    pub fn merge(self, fields: Payload) -> Self {
        self.with(Edit::Merge { under: None, fields: (&fields).into() })
    }

    /// Sets fields of the object at `path`, such as `author.address`, creating it if needed.
    #[must_use]
    pub fn merge_under(self, path: impl Into<String>, fields: Payload) -> Self {
        self.with(Edit::Merge { under: Some(path.into()), fields: (&fields).into() })
    }

    /// Replaces the whole payload, and keeps the vectors.
    #[must_use]
    pub fn replace_payload(self, payload: Payload) -> Self {
        self.with(Edit::Replace((&payload).into()))
    }

    /// Removes the field at `path`.
    #[must_use]
    pub fn remove(self, path: impl Into<String>) -> Self {
        self.with(Edit::Remove(path.into()))
    }

    /// Sets the default vector.
    #[must_use]
    pub fn vector<Form>(self, vector: impl IntoVector<Form>) -> Self {
        self.named_vector("", vector)
    }

    /// Sets the vector called `name`.
    #[must_use]
    pub fn named_vector<Form>(
        self,
        name: impl Into<String>,
        vector: impl IntoVector<Form>,
    ) -> Self {
        self.with(Edit::SetVector(name.into(), vector.into_vector()))
    }

    /// Removes the vector called `name`. The default vector's name is empty.
    #[must_use]
    pub fn remove_vector(self, name: impl Into<String>) -> Self {
        self.with(Edit::RemoveVector(name.into()))
    }

    fn with(mut self, edit: Edit) -> Self {
        self.edits.push(edit);
        self
    }

    /// Its payloads, to be [normalized](RawPayload::normalize).
    pub(crate) fn payloads(&mut self) -> impl Iterator<Item = &mut RawPayload> {
        self.edits.iter_mut().filter_map(|edit| match edit {
            Edit::Merge { fields, .. } | Edit::Replace(fields) | Edit::SetPath(_, fields) => {
                Some(fields)
            }
            Edit::Remove(_) | Edit::SetVector(..) | Edit::RemoveVector(_) => None,
        })
    }

    pub(crate) fn check_steps(&self) -> Result<()> {
        let steps = self.edits.len();
        limits::check_count("the number of steps in the update", steps, limits::PATCH_STEPS)
    }

    pub(crate) fn validate(&self) -> Result<usize> {
        self.check_steps()?;
        let mut size = 0;
        for edit in &self.edits {
            size += match edit {
                Edit::Merge { under, fields } => {
                    under.as_ref().map_or(0, String::len) + fields.validate()?
                }
                Edit::Replace(fields) => fields.validate()?,
                Edit::SetPath(path, value) => path.len() + value.validate()?,
                Edit::SetVector(name, vector) => name.len() + validate_vector(vector)?,
                Edit::Remove(name) | Edit::RemoveVector(name) => name.len(),
            };
        }
        limits::check_bytes("the update", size, limits::VALUE_BYTES)?;
        Ok(size)
    }
}
