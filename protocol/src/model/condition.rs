//! The versions of records as programs see them, and the conditions that writes put on them.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::commit::Expect;
use crate::version::{HybridTime, Stamp, Version, WriterId};
use crate::{Error, Result};

const STAMP_BYTES: usize = 16;

/// Names one state of a key or a document. Every write gives the record a new one.
///
/// It is opaque, and has no order. Its text is safe in a URL, and is the record's `ETag` over HTTP.
///
/// ```no_run
/// # async fn example(db: clewdb_protocol::Database) -> clewdb_protocol::Result<()> {
/// use clewdb_protocol::{Condition, RecordVersion};
///
/// let in_a_form = db.put_if("page", "draft", Condition::Absent).await?.to_string();
/// db.put_if("page", "final", in_a_form.parse::<RecordVersion>()?).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct RecordVersion(Version);

impl RecordVersion {
    #[doc(hidden)]
    pub fn new(version: Version) -> Self {
        Self(version)
    }
}

impl fmt::Display for RecordVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Version { base, patch } = self.0;
        let words =
            [base.time.0, base.writer.0, patch.time.0, patch.writer.0].map(u64::to_be_bytes);
        let length = if patch == Stamp::ZERO { STAMP_BYTES } else { 2 * STAMP_BYTES };
        f.pad(&URL_SAFE_NO_PAD.encode(&words.as_flattened()[..length]))
    }
}

impl fmt::Debug for RecordVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "RecordVersion({self})")
    }
}

/// Takes only what `Display` prints, so that equal versions and equal texts are the same thing.
impl FromStr for RecordVersion {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut words = [[0; 8]; 4];
        let decoded = URL_SAFE_NO_PAD.decode_slice(text, words.as_flattened_mut());
        let [base, patch] = [0, 2].map(|at| Stamp {
            time: HybridTime(u64::from_be_bytes(words[at])),
            writer: WriterId(u64::from_be_bytes(words[at + 1])),
        });
        let version = Self(Version { base, patch });
        if decoded.is_ok() && version.to_string() == text {
            return Ok(version);
        }
        let shown = &text[..text.floor_char_boundary(64)];
        Err(Error::invalid(format!("{shown:?} is not a version; give one as a read returned it")))
    }
}

impl Serialize for RecordVersion {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for RecordVersion {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
    }
}

/// A value or a document, with the version and the expiry that it had when it was read.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Versioned<T> {
    /// The value or the document.
    pub value: T,
    /// What a [`Condition`] names to require that the record is still this one.
    pub version: RecordVersion,
    /// When it expires, in milliseconds since 1970. A document never does.
    pub expires_at_ms: Option<u64>,
}

/// What must be true of a key or a document for a write to apply. What has expired is absent.
///
/// A version converts into one, and so does an optional version, where `None` is `Absent`.
///
/// ```no_run
/// # async fn example(db: clewdb_protocol::Database) -> clewdb_protocol::Result<()> {
/// let seen = db.get_versioned("owner").await?;
/// db.put_if("owner", "Ada", seen.map(|seen| seen.version)).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Condition {
    /// There is no such record.
    Absent,
    /// There is one, of any version.
    Present,
    /// There is one, of this version.
    Version(RecordVersion),
}

impl From<RecordVersion> for Condition {
    fn from(version: RecordVersion) -> Self {
        Self::Version(version)
    }
}

impl From<Option<RecordVersion>> for Condition {
    fn from(version: Option<RecordVersion>) -> Self {
        version.map_or(Self::Absent, Self::Version)
    }
}

impl From<Condition> for Expect {
    fn from(condition: Condition) -> Self {
        match condition {
            Condition::Absent => Self::Absent,
            Condition::Present => Self::Present,
            Condition::Version(RecordVersion(version)) => Self::Version(version),
        }
    }
}

/// Which condition refused a write, as [`Error::failed_condition`] gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FailedCondition {
    /// Its place among a [`Batch`](crate::Batch)'s checks, from 0. For a single write it is 0.
    pub check: usize,
    /// The version that the record had, or `None` if it was absent.
    pub current: Option<RecordVersion>,
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn stamp() -> impl Strategy<Value = Stamp> {
        let of = |(time, writer)| Stamp { time: HybridTime(time), writer: WriterId(writer) };
        prop_oneof![Just(Stamp::ZERO), any::<(u64, u64)>().prop_map(of)]
    }

    proptest! {
        #[test]
        fn a_version_survives_as_text_and_as_json(base in stamp(), patch in stamp()) {
            let version = RecordVersion(Version { base, patch });
            let text = version.to_string();
            prop_assert!(text.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it)));
            prop_assert_eq!(text.parse(), Ok(version));
            let json = serde_json::to_value(version).unwrap();
            prop_assert_eq!(&json, &text);
            prop_assert_eq!(serde_json::from_value::<RecordVersion>(json).unwrap(), version);
        }
    }

    #[test]
    fn other_text_is_refused() {
        for text in ["", "7", "é", &"A".repeat(21), &"A".repeat(43), &"A".repeat(4000)] {
            let error = text.parse::<RecordVersion>().unwrap_err();
            assert!(error.message().contains("is not a version"), "{error}");
        }
    }
}
