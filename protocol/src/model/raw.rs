//! Documents and hits as they cross a node: with their payloads as JSON text.
//!
//! Only the API turns that text into a tree, in its caller's process and on its caller's account.
#![expect(missing_docs, reason = "the fields are those of the API's types")]

use std::fmt;

use bytes::Bytes;
use serde::de::Error as _;
use serde::ser::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Number, Value};

use super::document::validate_vector;
use crate::json::{self, Json};
use crate::memory::{self, ALLOCATION_OVERHEAD};
use crate::{
    Contribution, DocId, Document, Error, ErrorKind, Hit, Payload, Result, Vectors, limits,
};

/// The text of a JSON object.
#[derive(Clone, PartialEq, Eq)]
pub struct RawPayload(Bytes);

/// A [`Document`] whose payload is text.
#[derive(Clone, Debug, PartialEq)]
pub struct RawDocument {
    pub id: DocId,
    pub vectors: Vectors,
    pub payload: RawPayload,
}

/// A [`Hit`] whose payload is text.
#[derive(Clone, Debug, PartialEq)]
pub struct RawHit {
    pub id: DocId,
    pub score: f32,
    pub payload: RawPayload,
    pub vectors: Vectors,
    pub contributions: Vec<Contribution>,
    pub order_value: Option<Number>,
}

impl RawPayload {
    /// Takes text on trust: that of a stored record, or text that will be
    /// [normalized](Self::normalize).
    pub fn unchecked(text: Bytes) -> Self {
        Self(text)
    }

    pub fn json(&self) -> Json<'_> {
        Json::new(&self.0)
    }

    pub fn text(&self) -> &[u8] {
        &self.0
    }

    pub fn parse(&self) -> Result<Payload> {
        serde_json::from_slice(&self.0).map_err(Self::malformed)
    }

    /// The error for stored text that is not what it should be.
    pub fn malformed(cause: impl fmt::Display) -> Error {
        let message = format!(
            "a stored document is malformed: its payload is not a JSON object: {cause}; write it \
             again or delete it"
        );
        Error::new(ErrorKind::Corruption, message)
    }

    /// Checks text that came from a client, and gives it the spelling in which it is stored.
    pub(crate) fn normalize(&mut self) -> Result<()> {
        let normal = memory::payer().part().cover_sync(|| json::parse::<Self>(&self.0));
        let malformed = |cause| Error::invalid(format!("cannot read a payload: {cause}"));
        let normal = normal.map_err(|cause| json::refusal_or(|| malformed(cause)))?;
        if normal != *self {
            memory::charge(normal.0.len().saturating_sub(self.0.len()))?;
            *self = normal;
        }
        Ok(())
    }

    /// Checks the nesting, and returns the size.
    pub(crate) fn validate(&self) -> Result<usize> {
        match self.json().is_deeper_than(limits::NESTING) {
            true => Err(limits::too_deep()),
            false => Ok(self.0.len()),
        }
    }
}

impl Default for RawPayload {
    fn default() -> Self {
        Self(Bytes::from_static(b"{}"))
    }
}

impl From<&Payload> for RawPayload {
    fn from(payload: &Payload) -> Self {
        if payload.is_empty() {
            return Self::default();
        }
        Self(serde_json::to_vec(payload).expect("any payload is valid JSON").into())
    }
}

impl fmt::Debug for RawPayload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.0))
    }
}

/// It has the serde form of a [`Payload`] that travels as [`json`](crate::codec::json).
impl Serialize for RawPayload {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match to.is_human_readable() {
            true => self.parse().map_err(S::Error::custom)?.serialize(to),
            false => to.serialize_str(str::from_utf8(&self.0).map_err(S::Error::custom)?),
        }
    }
}

impl<'de> Deserialize<'de> for RawPayload {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        match from.is_human_readable() {
            true => json::normalize(from).map(Self),
            false => json::parse(<&str>::deserialize(from)?.as_bytes()).map_err(D::Error::custom),
        }
    }
}

impl RawDocument {
    /// A document with no vectors and no fields.
    pub fn new(id: DocId) -> Self {
        Self { id, vectors: Vectors::new(), payload: RawPayload::default() }
    }

    /// Checks every limit that needs no schema, and returns the document's size.
    pub fn validate(&self) -> Result<usize> {
        self.id.validate()?;
        let content = self.payload.validate().and_then(|size| content_size(size, &self.vectors));
        content.map(|size| size + self.id.size()).map_err(|error| about(&self.id, error))
    }

    /// The bytes of its id, vectors and payload.
    pub fn size(&self) -> usize {
        let vectors = self.vectors.iter().map(|(name, vector)| name.len() + 4 * vector.len());
        self.id.size() + vectors.sum::<usize>() + self.payload.0.len()
    }

    /// The memory that `count` vectors take beside their names and numbers.
    pub const fn vectors_overhead(count: usize) -> usize {
        json::map_size(count, size_of::<(String, Vec<f32>)>()) + 2 * count * ALLOCATION_OVERHEAD
    }
}

/// Checks the vectors of a document whose payload has `size` bytes, and returns the size of both.
pub(super) fn content_size(mut size: usize, vectors: &Vectors) -> Result<usize> {
    for (name, vector) in vectors {
        size += name.len() + validate_vector(vector)?;
    }
    limits::check_bytes("the document", size, limits::VALUE_BYTES).map(|()| size)
}

/// Names the document that an error is about.
pub(crate) fn about(id: &DocId, error: Error) -> Error {
    error.about(format_args!("document {}", Value::from(id.clone())))
}

impl TryFrom<Document> for RawDocument {
    type Error = Error;

    fn try_from(Document { id, vectors, payload }: Document) -> Result<Self> {
        // Writing a tree takes as much stack as it is deep.
        let nesting = payload.values().try_for_each(|value| limits::check_nesting(value, 1));
        nesting.map_err(|error| about(&id, error))?;
        Ok(Self { id, vectors, payload: (&payload).into() })
    }
}

impl TryFrom<RawDocument> for Document {
    type Error = Error;

    fn try_from(RawDocument { id, vectors, payload }: RawDocument) -> Result<Self> {
        Ok(Self { payload: payload.parse().map_err(|error| about(&id, error))?, id, vectors })
    }
}

impl RawHit {
    pub fn new(id: DocId, score: f32) -> Self {
        let (payload, vectors, contributions) = Default::default();
        Self { id, score, payload, vectors, contributions, order_value: None }
    }
}

impl TryFrom<RawHit> for Hit {
    type Error = Error;

    fn try_from(hit: RawHit) -> Result<Self> {
        let RawHit { id, score, payload, vectors, contributions, order_value } = hit;
        let payload = payload.parse().map_err(|error| about(&id, error))?;
        Ok(Self { id, score, payload, vectors, contributions, order_value })
    }
}
