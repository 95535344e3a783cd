//! What the engine stores: records, the keyspaces that keep them apart, and their order in time.

use std::fmt;
use std::ops::{Index, IndexMut};

use bytes::Bytes;
use clewdb_protocol::version::{HybridTime, UnixMillis, Version};
use serde::{Deserialize, Serialize};

/// An ordered set of keys with an LSM tree of its own. All keyspaces share one log, so a batch may
/// span them.
// The discriminants are written to disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Keyspace {
    Keys = 0,
    Documents = 1,
    Postings = 2,
    Hints = 3,
    /// Small node-local state, under keys prefixed by their owner. All of it is also kept in
    /// memory, and each synced write to it rewrites the control file.
    Meta = 4,
    /// Intents and votes. It takes writes only after
    /// [`allow_transactions`](super::Storage::allow_transactions).
    Transactions = 5,
}

impl Keyspace {
    pub const ALL: [Self; 6] =
        [Self::Keys, Self::Documents, Self::Postings, Self::Hints, Self::Meta, Self::Transactions];

    /// Whether the other nodes of a ring hold its records too.
    pub const fn is_replicated(self) -> bool {
        matches!(self, Self::Keys | Self::Documents)
    }

    /// Whether what damage takes from it must come from other nodes. The engine mends the rest.
    pub const fn is_mended_by_peers(self) -> bool {
        self.is_replicated() || matches!(self, Self::Transactions)
    }

    pub const fn name(self) -> &'static str {
        match self {
            Self::Keys => "keys",
            Self::Documents => "documents",
            Self::Postings => "postings",
            Self::Hints => "hints",
            Self::Meta => "meta",
            Self::Transactions => "transactions",
        }
    }
}

/// One `T` for each keyspace.
#[derive(Clone, Debug, Default)]
pub(super) struct PerKeyspace<T>([T; Keyspace::ALL.len()]);

impl<T> PerKeyspace<T> {
    pub(super) fn from_fn(make: impl FnMut(Keyspace) -> T) -> Self {
        Self(Keyspace::ALL.map(make))
    }
}

impl<T> Index<Keyspace> for PerKeyspace<T> {
    type Output = T;

    #[inline]
    fn index(&self, keyspace: Keyspace) -> &T {
        &self.0[keyspace as usize]
    }
}

impl<T> IndexMut<Keyspace> for PerKeyspace<T> {
    fn index_mut(&mut self, keyspace: Keyspace) -> &mut T {
        &mut self.0[keyspace as usize]
    }
}

/// The position of a write among all writes to one store, from 1.
///
/// A power cut frees the positions of buffered writes for reuse, so call
/// [`Storage::sync`](super::Storage::sync) before saving one elsewhere.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct SeqNo(pub u64);

impl SeqNo {
    /// Sees every write, published or not.
    pub(super) const LATEST: Self = Self(u64::MAX);
}

/// The highest position and the latest version time among some writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct HighWaterMark {
    pub seq: SeqNo,
    pub time: HybridTime,
}

impl HighWaterMark {
    #[inline]
    pub(super) fn joined(self, other: Self) -> Self {
        Self { seq: self.seq.max(other.seq), time: self.time.max(other.time) }
    }
}

/// Tells a store from its restored or salvaged copies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct StoreId(pub u128);

impl fmt::Display for StoreId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

/// A value or a tombstone, with its version.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub version: Version,
    /// Stays set when compaction turns the expired record into a tombstone.
    pub expires_at: Option<UnixMillis>,
    /// `None` is a tombstone. An empty value is a value.
    pub value: Option<Bytes>,
}

impl Record {
    /// The tombstone that reads as no record at all, and that compaction drops without asking.
    pub const ERASED: Self = Self::tombstone(Version::ZERO);

    pub fn new(version: Version, value: impl Into<Bytes>) -> Self {
        Self { version, expires_at: None, value: Some(value.into()) }
    }

    pub const fn tombstone(version: Version) -> Self {
        Self { version, expires_at: None, value: None }
    }

    pub fn header(&self) -> Header {
        self.borrowed().header()
    }

    pub fn borrowed(&self) -> RecordRef<'_> {
        let Self { version, expires_at, .. } = *self;
        RecordRef { version, expires_at, value: self.value.as_deref() }
    }
}

/// A [`Record`] whose value is borrowed from the engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RecordRef<'a> {
    pub version: Version,
    pub expires_at: Option<UnixMillis>,
    pub value: Option<&'a [u8]>,
}

impl RecordRef<'_> {
    #[inline]
    pub fn header(&self) -> Header {
        let Self { version, expires_at, value } = *self;
        Header { version, expires_at, tombstone: value.is_none() }
    }

    pub fn to_record(self) -> Record {
        let Self { version, expires_at, value } = self;
        Record { version, expires_at, value: value.map(Bytes::copy_from_slice) }
    }
}

/// A key with its record, lent by a [`Cursor`](super::Cursor).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    pub key: &'a [u8],
    pub seq: SeqNo,
    pub record: RecordRef<'a>,
}

/// A [`Record`] without its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub version: Version,
    pub expires_at: Option<UnixMillis>,
    pub tombstone: bool,
}

impl Header {
    /// The record that has this header and, unless it is a tombstone, `value`.
    #[inline]
    pub(super) fn with(self, value: &[u8]) -> RecordRef<'_> {
        let Self { version, expires_at, tombstone } = self;
        RecordRef { version, expires_at, value: (!tombstone).then_some(value) }
    }

    /// Whether it is a tombstone or will become one.
    pub(super) fn is_reclaimable(&self) -> bool {
        self.tombstone || self.expires_at.is_some()
    }

    /// Whether this is [`Record::ERASED`].
    #[inline]
    pub fn is_erasure(&self) -> bool {
        self.tombstone && self.version == Version::ZERO
    }

    /// Whether it has a value that has not expired by `now`. With no time, nothing has expired.
    #[inline]
    pub fn is_live(&self, now: Option<UnixMillis>) -> bool {
        !self.tombstone && self.expires_at.zip(now).is_none_or(|(expiry, now)| now < expiry)
    }
}

/// A record and where it goes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Write {
    pub keyspace: Keyspace,
    pub key: Bytes,
    pub record: Record,
}

impl Write {
    /// Stores a node-local value, which has no version.
    pub fn local(keyspace: Keyspace, key: impl Into<Bytes>, value: impl Into<Bytes>) -> Self {
        Self { keyspace, key: key.into(), record: Record::new(Version::ZERO, value) }
    }

    /// Removes a key from this node, leaving no versioned tombstone.
    pub fn erase(keyspace: Keyspace, key: impl Into<Bytes>) -> Self {
        Self { keyspace, key: key.into(), record: Record::ERASED }
    }

    /// The bytes of its key and value.
    pub fn size(&self) -> usize {
        self.key.len() + self.record.value.as_ref().map_or(0, Bytes::len)
    }
}
