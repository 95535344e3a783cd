//! What one commit checks and writes, and what a read tells of a record's version.
//!
//! Conditional writes, atomic batches and transactions are all commits. These types may change
//! freely; [`wire`](crate::wire) has their forms.

use std::fmt;

use bytes::Bytes;

use crate::partition::PartitionId;
use crate::request::SnapshotId;
use crate::version::Version;
use crate::{DocId, Mutation, Range, RawDocument};

/// A key, or a document of the collection with this name or alias.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Item {
    Key(Bytes),
    Document(String, DocId),
}

impl Item {
    pub fn partition(&self) -> PartitionId {
        match self {
            Self::Key(key) => PartitionId::of(key),
            Self::Document(_, id) => id.partition(),
        }
    }

    /// The bytes that count toward a request's limit.
    pub fn size(&self) -> usize {
        match self {
            Self::Key(key) => key.len(),
            Self::Document(collection, id) => collection.len() + id.size(),
        }
    }
}

/// As a message names it.
impl fmt::Display for Item {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Key(key) => match str::from_utf8(key) {
                Ok(text) => write!(f, "the key {text:?}"),
                Err(_) => write!(f, "the key \"{}\"", key.escape_ascii()),
            },
            Self::Document(collection, id) => {
                write!(f, "document {} of {collection:?}", serde_json::Value::from(id.clone()))
            }
        }
    }
}

/// What must be true of an item at the instant of the commit. What has expired is absent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect {
    Absent,
    Present,
    /// It is present, with this version.
    Version(Version),
    /// Nobody has written it since the commit's snapshot. Otherwise the error is `Conflict`.
    Unchanged,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Check {
    pub item: Item,
    pub expect: Expect,
}

/// A write to the collection with this name or alias.
#[derive(Clone, Debug, PartialEq)]
pub enum DocumentWrite {
    Upsert(String, RawDocument),
    Delete(String, DocId),
}

impl DocumentWrite {
    pub fn item(&self) -> Item {
        match self {
            Self::Upsert(collection, RawDocument { id, .. }) | Self::Delete(collection, id) => {
                Item::Document(collection.clone(), id.clone())
            }
        }
    }
}

/// Writes that take effect at one instant, if every check holds then. The last write of an item wins.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Commit {
    /// With a snapshot, every written item must be [`Expect::Unchanged`] too.
    pub snapshot: Option<SnapshotId>,
    /// An item may have several.
    pub checks: Vec<Check>,
    /// Ranges of keys in which nothing may have been written since the snapshot.
    pub ranges: Vec<Range>,
    pub mutations: Vec<Mutation>,
    pub documents: Vec<DocumentWrite>,
    /// Whether puts without a ttl keep the expiry of the live record that they replace.
    pub keep_expiry: bool,
}

impl Commit {
    /// The partition whose owners decide the outcome. The client and the node must choose the same.
    pub fn home(&self) -> PartitionId {
        let first = self.written().next().or_else(|| Some(self.checks.first()?.item.clone()));
        first.map_or_else(|| PartitionId::of(b""), |item| item.partition())
    }

    pub fn written(&self) -> impl Iterator<Item = Item> {
        let keys = self.mutations.iter().map(|mutation| Item::Key(mutation.key.clone()));
        keys.chain(self.documents.iter().map(DocumentWrite::item))
    }

    /// The commit of a transaction that has only keys, and checks only `reads`.
    pub fn of_keys(
        snapshot: Option<SnapshotId>,
        reads: Vec<Bytes>,
        mutations: Vec<Mutation>,
    ) -> Self {
        let unchanged = |key| Check { item: Item::Key(key), expect: Expect::Unchanged };
        let checks = reads.into_iter().map(unchanged).collect();
        Self { snapshot, checks, mutations, ..Self::default() }
    }
}

/// A key's value, as a read found it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VersionedValue {
    pub value: Bytes,
    pub version: Version,
    pub expires_at_ms: Option<u64>,
}

/// A document, as a read found it.
#[derive(Clone, Debug, PartialEq)]
pub struct VersionedDocument {
    pub document: RawDocument,
    pub version: Version,
}
