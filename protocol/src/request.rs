//! Every operation and its reply, as the API hands them to a client or to the embedded node.
//!
//! These types may change freely. [`wire`](crate::wire) has their forms in each protocol version.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::admin::{AdminRequest, Role};
use crate::commit::{Commit, DocumentWrite, Expect, Item, VersionedDocument, VersionedValue};
use crate::partition::PartitionId;
use crate::version::{Stamp, Version};
use crate::{
    AliasChange, CollectionInfo, Consistency, DocId, Durability, Entry, Error, Filter, Mutation,
    Order, Patch, Query, Range, RawDocument, RawHit, Result, Schema, SchemaChange, Selector,
    limits,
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
    /// Checks every limit that needs no schema.
    pub fn validate(&self) -> Result<()> {
        let size = match self {
            Self::Get { key, .. } => check_key(key)?,
            Self::GetMany { keys, .. } | Self::GetVersioned { keys, .. } => total(keys, check_key)?,
            Self::GetDocuments { collection, ids, .. } => {
                limits::check_name("the collection's name", collection)?;
                total(ids, check_id)?
            }
            Self::Put(mutation) => check_mutation(mutation)?,
            Self::Atomic(commit) => check_commit(commit)?,
            Self::Outcome { written, .. } => total(written, check_item)?,
            Self::Write { mutations, .. } => total(mutations, check_mutation)?,
            Self::Commit { reads, mutations, .. } => {
                total(reads, check_key)? + total(mutations, check_mutation)?
            }
            Self::Scan { range, .. } => check_range(range)?,
            Self::Collection(name, request) => {
                limits::check_name("the collection's name", name)?;
                request.validate()?
            }
            Self::ChangeAliases(changes) => total(changes, |change| match change {
                AliasChange::Set { alias, .. }
                | AliasChange::Rename { to: alias, .. }
                | AliasChange::Remove(alias) => {
                    limits::check_name("the alias", alias).map(|()| alias.len())
                }
            })?,
            Self::OpenSnapshot
            | Self::ReleaseSnapshot(_)
            | Self::ListCollections
            | Self::Admin(_) => 0,
        };
        limits::check_bytes("the request", size, limits::REQUEST_BYTES)
    }

    /// Checks the payloads that a client sent as text, and gives them the spelling that is stored.
    pub(crate) fn normalize(&mut self) -> Result<()> {
        match self {
            Self::Collection(_, CollectionRequest::Upsert(documents)) => {
                documents.iter_mut().try_for_each(normalize)
            }
            Self::Atomic(commit) => commit.documents.iter_mut().try_for_each(|write| match write {
                DocumentWrite::Upsert(_, document) => normalize(document),
                DocumentWrite::Delete(..) => Ok(()),
            }),
            Self::Collection(_, CollectionRequest::Update(_, patch)) => {
                patch.check_steps()?;
                patch.payloads().try_for_each(crate::RawPayload::normalize)
            }
            _ => Ok(()),
        }
    }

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

    fn validate(&self) -> Result<usize> {
        match self {
            Self::Create(schema) => schema.validate().map(|()| 0),
            Self::Alter(change) => change.validate().map(|()| 0),
            Self::Drop | Self::Describe { .. } | Self::Backlog => Ok(0),
            Self::Upsert(documents) => total(documents, RawDocument::validate),
            Self::Get { ids, .. } => total(ids, check_id),
            Self::Delete(selector) => check_selector(selector),
            Self::Update(selector, patch) => Ok(check_selector(selector)? + patch.validate()?),
            Self::Count(filter) => filter.iter().try_for_each(Filter::validate).map(|()| 0),
            Self::Browse { from, filter, .. } => {
                filter.iter().try_for_each(Filter::validate)?;
                from.as_ref().map_or(Ok(0), check_id)
            }
            Self::BrowseOrdered { order, after, filter, .. } => {
                filter.iter().try_for_each(Filter::validate)?;
                Ok(order.validate()? + after.as_ref().map_or(Ok(0), |after| check_id(&after.id))?)
            }
            Self::Search(queries) => {
                limits::check_count("the number of queries", queries.len(), limits::QUERIES)?;
                total(queries, Query::validate)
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

fn total<T>(items: &[T], check: impl Fn(&T) -> Result<usize>) -> Result<usize> {
    limits::check_items(items.len())?;
    items.iter().map(check).sum()
}

fn check_key(key: &Bytes) -> Result<usize> {
    limits::check_bytes("the key", key.len(), limits::KEY_BYTES).map(|()| key.len())
}

fn check_mutation(mutation: &Mutation) -> Result<usize> {
    mutation.validate().map(|()| mutation.size())
}

fn check_id(id: &DocId) -> Result<usize> {
    id.validate().map(|()| id.size())
}

fn check_range(range: &Range) -> Result<usize> {
    // A bound may be the successor of the longest key.
    let longest = range.start().len().max(range.end().map_or(0, <[u8]>::len));
    limits::check_bytes("the key", longest.saturating_sub(1), limits::KEY_BYTES).map(|()| longest)
}

fn check_item(item: &Item) -> Result<usize> {
    match item {
        Item::Key(key) => check_key(key),
        Item::Document(collection, id) => {
            limits::check_name("the collection's name", collection)?;
            check_id(id)
        }
    }
}

fn check_commit(
    Commit { snapshot, checks, ranges, mutations, documents, keep_expiry: _ }: &Commit,
) -> Result<usize> {
    let compares = !ranges.is_empty() || checks.iter().any(|it| it.expect == Expect::Unchanged);
    if compares && snapshot.is_none() {
        return Err(Error::invalid("a commit that checks for changes needs a snapshot"));
    }
    limits::check_items(mutations.len() + documents.len())?;
    limits::check_count("the number of scanned ranges", ranges.len(), limits::RANGES)?;
    let check_document = |write: &DocumentWrite| {
        let named = check_item(&write.item())?;
        if let DocumentWrite::Upsert(_, document) = write { document.validate() } else { Ok(named) }
    };
    Ok(total(checks, |check| check_item(&check.item))?
        + total(ranges, check_range)?
        + total(mutations, check_mutation)?
        + total(documents, check_document)?)
}

fn normalize(RawDocument { id, payload, .. }: &mut RawDocument) -> Result<()> {
    payload.normalize().map_err(|error| crate::model::raw::about(id, error))
}

fn check_selector(selector: &Selector) -> Result<usize> {
    match selector {
        Selector::Ids(ids) => total(ids, check_id),
        Selector::Matching(filter) => filter.validate().map(|()| 0),
    }
}
