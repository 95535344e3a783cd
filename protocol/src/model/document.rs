//! Documents: an id, any number of named vectors and a JSON payload.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::raw::{about, content_size};
use crate::{DocId, Error, Result, codec, limits};

/// A document's JSON fields.
pub type Payload = serde_json::Map<String, Value>;

/// A document's vectors by name. The default vector's name is empty.
pub type Vectors = BTreeMap<String, Vec<f32>>;

/// What can be given as a vector: `&Vec<f32>`, and all that converts into a `Vec<f32>`, such as an
/// array or a slice. `Form` only keeps those two apart, and is inferred.
///
/// ```
/// let embedding = vec![0.1, 0.9];
/// let query = clewdb_protocol::Query::new().vector(&embedding);
/// let document = clewdb_protocol::Document::new(1).vector(embedding);
/// ```
pub trait IntoVector<Form> {
    /// The numbers.
    fn into_vector(self) -> Vec<f32>;
}

impl<T: Into<Vec<f32>>> IntoVector<Vec<f32>> for T {
    fn into_vector(self) -> Vec<f32> {
        self.into()
    }
}

impl IntoVector<&[f32]> for &Vec<f32> {
    fn into_vector(self) -> Vec<f32> {
        self.clone()
    }
}

/// A searchable record.
///
/// ```
/// use clewdb_protocol::Document;
///
/// let paper = Document::new("p1").vector([0.1, 0.9]).field("title", "LSM trees");
/// assert_eq!(paper.payload["title"], "LSM trees");
/// ```
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Document {
    /// Unique within the collection.
    pub id: DocId,
    /// Each of the schema's vectors is optional.
    pub vectors: Vectors,
    /// Any JSON fields.
    #[serde(with = "codec::json")]
    pub payload: Payload,
}

impl Document {
    /// A document with no vectors and no fields.
    pub fn new(id: impl Into<DocId>) -> Self {
        Self { id: id.into(), vectors: Vectors::new(), payload: Payload::new() }
    }

    /// Sets the default vector.
    #[must_use]
    pub fn vector<Form>(self, vector: impl IntoVector<Form>) -> Self {
        self.named_vector("", vector)
    }

    /// Sets the vector called `name`.
    #[must_use]
    pub fn named_vector<Form>(
        mut self,
        name: impl Into<String>,
        vector: impl IntoVector<Form>,
    ) -> Self {
        self.vectors.insert(name.into(), vector.into_vector());
        self
    }

    /// Sets one field of the payload.
    #[must_use]
    pub fn field(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.payload.insert(name.into(), value.into());
        self
    }

    /// Replaces the payload.
    #[must_use]
    pub fn payload(mut self, payload: Payload) -> Self {
        self.payload = payload;
        self
    }

    /// Checks every limit that needs no schema, and returns the document's size.
    #[doc(hidden)]
    pub fn validate(&self) -> Result<usize> {
        self.id.validate()?;
        let content =
            validate_payload(&self.payload).and_then(|it| content_size(it, &self.vectors));
        content.map(|size| size + self.id.size()).map_err(|error| about(&self.id, error))
    }
}

/// Checks a vector's length and numbers, and returns its size.
pub(crate) fn validate_vector(vector: &[f32]) -> Result<usize> {
    limits::check_count("the vector's length", vector.len(), limits::DIMENSIONS)?;
    if vector.is_empty() {
        return Err(Error::invalid("a vector needs at least one number"));
    }
    match limits::first_not_finite(vector) {
        Some((at, number)) => Err(Error::invalid(format!(
            "number {at} of the vector is {number}; every number must be finite"
        ))),
        None => Ok(size_of_val(vector)),
    }
}

/// Checks a payload's nesting, and returns its size as JSON.
pub(crate) fn validate_payload(payload: &Payload) -> Result<usize> {
    payload.values().try_for_each(|value| limits::check_nesting(value, 1))?;
    Ok(json_size(payload))
}

pub(crate) fn json_size(value: &impl Serialize) -> usize {
    struct ByteCounter(usize);

    impl std::io::Write for ByteCounter {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            self.0 += bytes.len();
            Ok(bytes.len())
        }

        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }

    let mut counter = ByteCounter(0);
    serde_json::to_writer(&mut counter, value).map_or(usize::MAX / 2, |()| counter.0)
}
