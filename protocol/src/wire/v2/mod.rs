//! Protocol version 2, which release 0.2.0 adds. It may change until that release is out.
//!
//! To add a request, append its variant here, declare the forms of the types that are new with it,
//! and name the variant after `; lacks` in version 1. To let this version carry an addition to an
//! `unchanged` type, declare that type here instead, and likewise each type that contains it.

mod commit;
mod query;
mod schema;

use std::path::PathBuf;

use super::declare::{enums, structs, unchanged};
use super::{Header, NodeMessage, Topology};
use crate::admin::{AdminRequest, Role};
use crate::commit::{Commit, Item, VersionedDocument, VersionedValue};
use crate::partition::PartitionId;
use crate::request::{CollectionRequest, OrderPosition, Page, Request, Response, SnapshotId};
use crate::version::{HybridTime, Stamp, Version};
use crate::{
    AliasChange, Bytes, CollectionInfo, DocId, Edit, Error, Filter, Mutation, Order, Patch, Query,
    Range, RawDocument, RawHit, RawPayload, Schema, SchemaChange, Selector, codec,
};

const VERSION: u16 = 2;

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
        Admin(#[serde(with = "codec::json")] request: AdminRequest),
        GetVersioned { keys: Vec<Bytes>, snapshot: Option<SnapshotId> },
        GetDocuments { collection: String, ids: Vec<DocId>, snapshot: Option<SnapshotId> },
        Put(mutation: Mutation),
        Atomic(commit: Box<Commit>),
        Outcome { id: Stamp, home: PartitionId, written: Vec<Item> },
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
        Backlog,
        BrowseOrdered {
            order: Order,
            after: Option<OrderPosition>,
            filter: Option<Filter>,
            limit: usize,
            with_vectors: bool,
        },
    }

    enum Edit {
        Merge { under: Option<String>, fields: RawPayload },
        Replace(payload: RawPayload),
        Remove(path: String),
        SetVector(name: String, vector: Vec<f32>),
        RemoveVector(name: String),
        SetPath(path: String, value: RawPayload),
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
        Json(report: serde_json::Value),
        OrderedPage(documents: Vec<RawDocument>, last: Option<OrderPosition>),
        VersionedValues(values: Vec<Option<VersionedValue>>),
        VersionedDocuments(documents: Vec<Option<VersionedDocument>>),
        Committed(version: Option<Version>),
        Refused { check: usize, current: Option<Version> },
        Aborted,
    }

    enum NodeMessage {
        Topology(topology: Topology),
        Read { response: Response, time: Option<HybridTime> },
        Written(response: Response, time: Option<HybridTime>),
        TooFarAhead(topology: Topology, refusal: Error),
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
        Backup(directory: PathBuf),
        Scrub,
    }
}

structs! {
    struct Patch { edits: Vec<Edit> }
}

unchanged! {
    AliasChange, CollectionInfo, DocId, Error, Filter, Header, Mutation, Page, Range,
    RawDocument, Role, Schema, Selector,
}
