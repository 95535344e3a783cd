//! Document ids, and the byte form that orders and partitions them.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use crate::partition::PartitionId;
use crate::{Error, Result, limits};

const NUMBER_TAG: u8 = 0;
const TEXT_TAG: u8 = 1;

/// A document's id. The number `7` and the text `"7"` are different ids, and numbers sort first.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum DocId {
    /// An unsigned integer.
    Number(u64),
    /// Any text of up to 1 KiB.
    Text(String),
}

impl DocId {
    /// The byte form, which sorts as the ids do: a tag, then a big-endian number or UTF-8.
    #[doc(hidden)]
    pub fn to_bytes(&self) -> Vec<u8> {
        match self {
            Self::Number(number) => [&[NUMBER_TAG][..], &number.to_be_bytes()].concat(),
            Self::Text(text) => [&[TEXT_TAG], text.as_bytes()].concat(),
        }
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote.
    #[doc(hidden)]
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        match bytes.split_first()? {
            (&NUMBER_TAG, number) => Some(u64::from_be_bytes(number.try_into().ok()?).into()),
            (&TEXT_TAG, text) => str::from_utf8(text).ok().map(Self::from),
            _ => None,
        }
    }

    #[doc(hidden)]
    pub fn partition(&self) -> PartitionId {
        PartitionId::of(&self.to_bytes())
    }

    /// The bytes that count toward a request's limit.
    #[doc(hidden)]
    pub fn size(&self) -> usize {
        match self {
            Self::Number(_) => size_of::<u64>(),
            Self::Text(text) => text.len(),
        }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        limits::check_bytes("the document id", self.size(), limits::ID_BYTES)
    }
}

impl fmt::Display for DocId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Text(text) => text.fmt(f),
        }
    }
}

impl From<u64> for DocId {
    fn from(number: u64) -> Self {
        Self::Number(number)
    }
}

impl From<String> for DocId {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl From<&str> for DocId {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl From<&u64> for DocId {
    fn from(number: &u64) -> Self {
        Self::Number(*number)
    }
}

impl From<&String> for DocId {
    fn from(text: &String) -> Self {
        Self::Text(text.clone())
    }
}

impl From<&DocId> for DocId {
    fn from(id: &DocId) -> Self {
        id.clone()
    }
}

impl From<DocId> for Value {
    fn from(id: DocId) -> Self {
        match id {
            DocId::Number(number) => number.into(),
            DocId::Text(text) => text.into(),
        }
    }
}

impl TryFrom<&Value> for DocId {
    type Error = Error;

    fn try_from(value: &Value) -> Result<Self> {
        let id = value.as_u64().map(Self::from).or_else(|| value.as_str().map(Self::from));
        id.ok_or_else(|| {
            let shown = value.to_string();
            Error::invalid(format!("an id is an unsigned integer or a string, not {shown:.64}"))
        })
    }
}

impl Serialize for DocId {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match self {
            _ if !to.is_human_readable() => to.serialize_bytes(&self.to_bytes()),
            Self::Number(number) => to.serialize_u64(*number),
            Self::Text(text) => to.serialize_str(text),
        }
    }
}

impl<'de> Deserialize<'de> for DocId {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        use serde::de::Error as _;
        if from.is_human_readable() {
            return Self::try_from(&Value::deserialize(from)?).map_err(D::Error::custom);
        }
        Self::from_bytes(<&[u8]>::deserialize(from)?)
            .ok_or_else(|| D::Error::custom("malformed document id"))
    }
}
