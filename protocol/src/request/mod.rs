//! Every operation and its reply, as the API hands them to a client or to the embedded node.
//!
//! These types may change freely. [`wire`](crate::wire) has their forms in each protocol version.

mod validate;

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::admin::{AdminRequest, Role};
use crate::commit::{Commit, Item, VersionedDocument, VersionedValue};
use crate::partition::PartitionId;
use crate::version::{Stamp, Version};
use crate::{
    AliasChange, CollectionInfo, Consistency, DocId, Durability, Entry, Error, Filter, Mutation,
    Order, Patch, Query, Range, RawDocument, RawHit, Schema, SchemaChange, Selector,
};

/// How long a request may take unless the caller says otherwise.
pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// The longest that any request may take.
pub const MAX_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);
/// A page of a scan ends with the entry that takes it past this many bytes.
pub const PAGE_BYTES: usize = 1 << 20;
/// The most entries or documents on one page.
pub const PAGE_ITEMS: usize = 4096;

/// The caller's choices for one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Options {
    /// `None` takes the coordinator's configured R or W.
    pub consistency: Option<Consistency>,
    pub durability: Durability,
    /// The time that is left.
    pub timeout: Duration,
    /// The version that a client gave its write, so that a retry keeps it. For a commit it is
    /// instead the id of one attempt, by which the client can ask for the outcome.
    pub stamp: Option<Stamp>,
}

impl Default for Options {
    fn default() -> Self {
        let durability = Durability::default();
        Self { consistency: None, durability, timeout: DEFAULT_TIMEOUT, stamp: None }
    }
}

/// Names a snapshot that a node holds open for one session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SnapshotId(pub u64);

#[derive(Clone, Debug, PartialEq)]
pub enum Request {
    /// Answered by [`Response::Value`].
    Get {
        key: Bytes,
        snapshot: Option<SnapshotId>,
    },
    /// Answered by [`Response::Values`].
    GetMany {
        keys: Vec<Bytes>,
        snapshot: Option<SnapshotId>,
    },
    /// Atomic per key, or as a whole if `atomic`.
    Write {
        mutations: Vec<Mutation>,
        atomic: bool,
    },
    /// Answered by [`Response::Page`]. With `pin`, a lone node opens a snapshot for later pages.
    Scan {
        range: Range,
        reverse: bool,
        limit: usize,
        snapshot: Option<SnapshotId>,
        pin: bool,
    },
    /// Answered by [`Response::Snapshot`].
    OpenSnapshot,
    ReleaseSnapshot(SnapshotId),
    /// Applies `mutations` unless one of their keys, or of `reads`, changed after `snapshot`.
    Commit {
        snapshot: SnapshotId,
        reads: Vec<Bytes>,
        mutations: Vec<Mutation>,
    },
    /// Answered by [`Response::Collections`], without counts.
    ListCollections,
    ChangeAliases(Vec<AliasChange>),
    /// An operation on the collection that has this name or alias.
    Collection(String, CollectionRequest),
    /// Answered by [`Response::Json`].
    Admin(AdminRequest),
    /// Answered by [`Response::VersionedValues`].
    GetVersioned {
        keys: Vec<Bytes>,
        snapshot: Option<SnapshotId>,
    },
    /// Answered by [`Response::VersionedDocuments`].
    GetDocuments {
        collection: String,
        ids: Vec<DocId>,
        snapshot: Option<SnapshotId>,
    },
    /// A plain write of one key. Answered by [`Response::Committed`], with its version.
    Put(Mutation),
    /// Answered by [`Response::Committed`] or [`Response::Refused`].
    Atomic(Box<Commit>),
    /// Settles the commit that was sent under the stamp `id`. Answered by [`Response::Committed`],
    /// or by [`Response::Aborted`].
    Outcome {
        id: Stamp,
        home: PartitionId,
        written: Vec<Item>,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub enum CollectionRequest {
    Create(Schema),
    Drop,
    Alter(SchemaChange),
    /// Answered by [`Response::Collections`], with the counts if asked.
    Describe {
        counts: bool,
    },
    Upsert(Vec<RawDocument>),
    /// Answered by [`Response::Documents`].
    Get {
        ids: Vec<DocId>,
        with_vectors: bool,
    },
    Delete(Selector),
    Update(Selector, Patch),
    /// Answered by [`Response::Count`].
    Count(Option<Filter>),
    /// Documents in id order, starting at `from`. Answered by [`Response::DocumentPage`].
    Browse {
        from: Option<DocId>,
        filter: Option<Filter>,
        limit: usize,
        with_vectors: bool,
    },
    /// Answered by [`Response::Hits`].
    Search(Vec<Query>),
    /// The changes that the indexes have yet to absorb. Answered by [`Response::Count`].
    Backlog,
    /// Documents in the order of a field. Answered by [`Response::OrderedPage`].
    BrowseOrdered {
        order: Order,
        after: Option<OrderPosition>,
        filter: Option<Filter>,
        limit: usize,
        with_vectors: bool,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub enum Response {
    Done,
    Value(Option<Bytes>),
    Values(Vec<Option<Bytes>>),
    Page(Page),
    Snapshot(SnapshotId),
    Collections(Vec<CollectionInfo>),
    Documents(Vec<Option<RawDocument>>),
    /// A page, which may be short or empty, and the id at which the next one starts.
    DocumentPage(Vec<RawDocument>, Option<DocId>),
    Count(u64),
    Hits(Vec<Vec<RawHit>>),
    Json(serde_json::Value),
    /// A page, and the position of its last document if there is another page.
    OrderedPage(Vec<RawDocument>, Option<OrderPosition>),
    VersionedValues(Vec<Option<VersionedValue>>),
    VersionedDocuments(Vec<Option<VersionedDocument>>),
    /// With the new version, if exactly one item was written.
    Committed(Option<Version>),
    /// Nothing was applied, because the check at this position failed. Its item has the version
    /// `current`, or is absent.
    Refused {
        check: usize,
        current: Option<Version>,
    },
    /// The commit was not applied, and never will be.
    Aborted,
}

/// Where a document stands in an [`Order`].
#[derive(Clone, Debug, PartialEq)]
pub struct OrderPosition {
    pub value: serde_json::Number,
    pub id: DocId,
}

/// Part of a scan. It may be short or empty and still not be the last.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Page {
    pub entries: Vec<Entry>,
    /// The last key examined, unless the scan is complete.
    pub resume: Option<Bytes>,
    /// The snapshot that was opened for the later pages.
    pub pinned: Option<SnapshotId>,
}

impl Request {
    /// The least role that may ask for this.
    pub fn role(&self) -> Role {
        match self {
            Self::Admin(request) => request.role(),
            _ if self.is_read() => Role::Read,
            _ => Role::Write,
        }
    }

    /// Whether it changes nothing that is stored, and so is always safe to repeat.
    pub fn is_read(&self) -> bool {
        match self {
            Self::Get { .. }
            | Self::GetMany { .. }
            | Self::Scan { .. }
            | Self::OpenSnapshot
            | Self::ReleaseSnapshot(_)
            | Self::ListCollections
            | Self::GetVersioned { .. }
            | Self::GetDocuments { .. } => true,
            Self::Write { .. }
            | Self::Commit { .. }
            | Self::ChangeAliases(_)
            | Self::Put(_)
            | Self::Atomic(_)
            | Self::Outcome { .. } => false,
            Self::Collection(_, request) => request.is_read(),
            Self::Admin(request) => request.is_read(),
        }
    }

    /// Whether it is a write that is safe to repeat under the same [`Options::stamp`].
    pub fn takes_stamp(&self) -> bool {
        use CollectionRequest as C;
        matches!(
            self,
            Self::Write { atomic: false, .. }
                | Self::Put(_)
                | Self::Collection(_, C::Upsert(_) | C::Delete(Selector::Ids(_)))
        )
    }

    /// Whether all of it takes effect at one instant. Its [`Options::stamp`] is then its id.
    pub fn is_commit(&self) -> bool {
        matches!(self, Self::Write { atomic: true, .. } | Self::Commit { .. } | Self::Atomic(_))
    }

    /// The same request as a commit of the most general form, if it [is one](Self::is_commit).
    pub fn into_commit(self) -> Option<Commit> {
        match self {
            Self::Write { mutations, atomic: true } => {
                Some(Commit { mutations, ..Commit::default() })
            }
            Self::Commit { snapshot, reads, mutations } => {
                Some(Commit::of_keys(Some(snapshot), reads, mutations))
            }
            Self::Atomic(commit) => Some(*commit),
            _ => None,
        }
    }
}

impl CollectionRequest {
    /// Whether it changes nothing that is stored.
    pub fn is_read(&self) -> bool {
        use CollectionRequest as C;
        match self {
            C::Describe { .. }
            | C::Get { .. }
            | C::Count(_)
            | C::Browse { .. }
            | C::BrowseOrdered { .. }
            | C::Search(_)
            | C::Backlog => true,
            C::Create(_) | C::Drop | C::Alter(_) | C::Upsert(_) | C::Delete(_) | C::Update(..) => {
                false
            }
        }
    }
}

impl Response {
    /// The error for a reply of the wrong kind, which only a faulty node sends.
    pub fn unexpected(&self) -> Error {
        Error::outcome_unknown("the node sent a reply that does not fit the request")
    }
}
