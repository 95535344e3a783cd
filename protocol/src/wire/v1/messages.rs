//! Version 1's requests, replies and errors, and the parts of those on keys.

use std::path::PathBuf;
use std::time::Duration;

use super::VERSION;
use crate::admin::{AdminRequest, Role};
use crate::request::{CollectionRequest, Page, Request, Response, SnapshotId};
use crate::version::{HybridTime, Stamp};
use crate::wire::declare::{enums, names, structs};
use crate::wire::{Header, NodeMessage, Topology};
use crate::{
    AliasChange, Bytes, CollectionInfo, Consistency, DocId, Durability, Entry, Error, ErrorKind,
    Filter, Mutation, Patch, Query, Range, RawDocument, RawHit, Schema, SchemaChange, Selector,
    codec,
};

enums! {
    enum Request {
        Get { key: Bytes, snapshot: Option<SnapshotId> },
        GetMany { keys: Vec<Bytes>, snapshot: Option<SnapshotId> },
        Write { mutations: Vec<Mutation>, atomic: bool },
        Scan { range: Range, reverse: bool, limit: usize, snapshot: Option<SnapshotId>, pin: bool },
        OpenSnapshot,
        ReleaseSnapshot(id: SnapshotId),
        Commit { snapshot: SnapshotId, reads: Vec<Bytes>, mutations: Vec<Mutation> },
        ListCollections,
        ChangeAliases(changes: Vec<AliasChange>),
        Collection(name: String, request: CollectionRequest),
        Admin(#[serde(with = "codec::json")] request: AdminRequest);
        lacks
            GetVersioned => "a read of a key's version",
            GetDocuments => "a read of a document's version, or of a snapshot's documents",
            Put => "a put that answers with its version",
            Atomic => "a conditional write, or a transaction that is serializable or has documents",
            Outcome => "a question for the outcome of a commit"
    }

    enum CollectionRequest {
        Create(#[serde(with = "codec::json")] schema: Schema),
        Drop,
        Alter(#[serde(with = "codec::json")] change: SchemaChange),
        Describe { counts: bool },
        Upsert(documents: Vec<RawDocument>),
        Get { ids: Vec<DocId>, with_vectors: bool },
        Delete(selector: Selector),
        Update(selector: Selector, patch: Patch),
        Count(#[serde(with = "codec::json")] filter: Option<Filter>),
        Browse {
            from: Option<DocId>,
            #[serde(with = "codec::json")]
            filter: Option<Filter>,
            limit: usize,
            with_vectors: bool,
        },
        Search(queries: Vec<Query>),
        Backlog;
        lacks BrowseOrdered => "a listing ordered by a field"
    }

    enum Response {
        Done,
        Value(value: Option<Bytes>),
        Values(values: Vec<Option<Bytes>>),
        Page(page: Page),
        Snapshot(id: SnapshotId),
        Collections(#[serde(with = "codec::json")] collections: Vec<CollectionInfo>),
        Documents(documents: Vec<Option<RawDocument>>),
        DocumentPage(documents: Vec<RawDocument>, next: Option<DocId>),
        Count(count: u64),
        Hits(hits: Vec<Vec<RawHit>>),
        Json(report: serde_json::Value);
        lacks
            OrderedPage => "a listing ordered by a field",
            VersionedValues => "versions",
            VersionedDocuments => "versions",
            Committed => "versions",
            Refused => "a failed condition",
            Aborted => "the outcome of a commit"
    }

    enum NodeMessage {
        Topology(topology: Topology),
        Read { response: Response; lacks time => "the time of a read" },
        Written(response: Response, time: Option<HybridTime>);
        lacks TooFarAhead => "a correction of the client's time"
    }

    #[serde(rename_all = "snake_case")]
    enum AdminRequest {
        ClusterStatus,
        Join(node: String),
        Activate(node: String),
        Remove(node: String),
        ForceRemove(node: String),
        Repair,
        RotateKey,
        RetireKeys,
        Actors,
        KillActor(path: String),
        PanicActor(path: String),
        CreateToken { role: Role, expires_in_ms: Option<u64> },
        RevokeToken(id: String),
        StorageStatus,
        Compact,
        Backup(directory: PathBuf);
        lacks Scrub => "a scrub"
    }
}

structs! {
    struct Header {
        consistency: Option<Consistency>,
        durability: Durability,
        stamp: Option<Stamp>,
        after: HybridTime,
    }

    struct Mutation { key: Bytes, value: Option<Bytes>, ttl: Option<Duration> }

    struct Range { start: Bytes, end: Option<Bytes> }

    struct Page { entries: Vec<Entry>, resume: Option<Bytes>, pinned: Option<SnapshotId> }

    struct Entry { key: Bytes, value: Bytes, expires_at_ms: Option<u64> }

    // A failed condition travels as `Response::Refused`, and becomes an error at the caller's end.
    struct Error { kind: ErrorKind, message: Box<str>; omits failed_condition }
}

names! {
    enum Consistency { One, Quorum, All }

    enum Durability { Synced, Buffered }

    enum Role { Read, Write, Admin }

    // A newer kind is sent as the one here that says the same about whether anything was applied.
    enum ErrorKind {
        Invalid, NotFound, Unauthorized, Unsupported, Conflict, Overloaded, Unavailable,
        OutcomeUnknown, Corruption, Io,
    }
}
