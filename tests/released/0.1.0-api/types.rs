//! Every type's path, traits, fields and variants, and the limits.
#![expect(dead_code, reason = "compiling these functions is the test")]

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::net::SocketAddr;
use std::ops::{Deref, Not};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::str::FromStr;

use clewdb::admin::{
    ActorState, ActorStatus, Admin, BackupReport, ClusterStatus, DamagedFile, IssuedToken,
    LevelStatus, Liveness, NodeStatus, RepairReport, ReplicaStatus, RingChange, RingState, Role,
    SalvageReport, StorageStatus, VerifyReport,
};
use clewdb::{
    AliasChange, Batch, Bytes, Client, Collection, CollectionInfo, Config, Consistency,
    Contribution, Database, DocId, Document, Documents, Durability, Entry, Error, ErrorKind,
    FieldKind, Filter, Hit, Language, Metric, Node, Patch, Payload, Quantization, Query, Range,
    Result, Scan, Schema, Selector, Snapshot, TextSpec, ToAddrs, Transaction, VectorSpec, Vectors,
    limits,
};
use futures_util::Stream;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

/// Compiles only if each type meets the bounds.
macro_rules! implement {
    ($([$($bounds:tt)+] $($type:ty),+;)+) => {$(
        const _: () = {
            const fn check<T: ?Sized + $($bounds)+>() {}
            $(check::<$type>();)+
        };
    )+};
}

/// Compiles only if each field is public and has this type.
macro_rules! fields {
    ($($type:ty { $($field:ident: $field_type:ty),+ })+) => {$(
        const _: fn(&mut $type) = |it| { $(let _: &mut $field_type = &mut it.$field;)+ };
    )+};
}

/// Compiles only if both crates export the same type under each name.
macro_rules! in_both_crates {
    ($($($name:ident)::+),+) => {
        $(const _: fn(clewdb::$($name)::+) -> clewdb_protocol::$($name)::+ = |it| it;)+
    };
}

/// What all plain data can do.
trait Plain: Clone + Debug + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + 'static {}
impl<T: Clone + Debug + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + 'static> Plain for T {}

implement! {
    [Debug + Send + Unpin + 'static] Scan, Documents;
    [Debug + Send + Sync + Unpin + 'static] Node, Transaction;
    [Clone + Debug + Send + Sync + Unpin + 'static]
        Config, Client, Database, Collection, Snapshot, Admin;
    [Deref<Target = Database>] Node, Client;
    [Stream<Item = Result<Entry>>] Scan;
    [Stream<Item = Result<Document>>] Documents;

    [Plain] Batch;
    [Plain + PartialEq + Serialize + DeserializeOwned]
        Entry, Document, DocId, Language, Consistency, Durability, Selector, Patch, Query, Hit,
        Contribution, Range, Metric, Quantization, FieldKind, VectorSpec, TextSpec, Schema,
        AliasChange, CollectionInfo, Filter, Error, ErrorKind, ActorState, ActorStatus, Liveness,
        RingState, ClusterStatus, RingChange, NodeStatus, ReplicaStatus, RepairReport, Role,
        IssuedToken, StorageStatus, LevelStatus, BackupReport, DamagedFile, VerifyReport,
        SalvageReport;
    [Eq]
        Entry, Range, VectorSpec, TextSpec, AliasChange, Error, ActorStatus, RepairReport,
        IssuedToken, LevelStatus, BackupReport, DamagedFile, VerifyReport, SalvageReport;
    [Default]
        Batch, Durability, Patch, Query, Range, Metric, Quantization, Schema, CollectionInfo, Filter,
        ActorState, ActorStatus, Liveness, RingState, ClusterStatus, RingChange, NodeStatus,
        ReplicaStatus, RepairReport, IssuedToken, StorageStatus, LevelStatus, BackupReport,
        DamagedFile, VerifyReport, SalvageReport;
    [Copy] Contribution, ErrorKind;
    [Copy + Eq + Display + FromStr<Err = Error>]
        Language, Consistency, Durability, Metric, Quantization, FieldKind, ActorState, Liveness,
        RingState, Role;
    [Eq + Hash]
        DocId, Language, Consistency, Durability, Metric, Quantization, FieldKind, ErrorKind, Role;
    [Ord] DocId, Role;
    [Display + From<u64> + From<String> + for<'a> From<&'a str> + for<'a> From<&'a DocId>] DocId;
    [for<'a> TryFrom<&'a Value, Error = Error> + Into<Value>] DocId;
    [Display + FromStr<Err = Error> + TryFrom<Value, Error = Error> + Not<Output = Filter>] Filter;
    [std::error::Error] Error;
    [ToAddrs + clewdb_protocol::ToAddrs]
        str, &str, String, &String, SocketAddr, [&str; 2], [String], &[SocketAddr], Vec<String>;
}

fields! {
    Entry { key: Bytes, value: Bytes, expires_at_ms: Option<u64> }
    Document { id: DocId, vectors: Vectors, payload: Payload }
    Hit {
        id: DocId, score: f32, payload: Payload, vectors: Vectors, contributions: Vec<Contribution>
    }
    Contribution { ranking: usize, rank: usize, score: f32 }
    VectorSpec {
        dim: usize, metric: Metric, quantization: Quantization, m: usize, ef_construction: usize
    }
    TextSpec { fields: Vec<String>, language: Language }
    Schema {
        vectors: BTreeMap<String, VectorSpec>, texts: BTreeMap<String, TextSpec>,
        indexes: BTreeMap<String, FieldKind>, metadata: Payload
    }
    CollectionInfo {
        name: String, aliases: Vec<String>, documents: Option<u64>, backlog: Option<u64>,
        schema: Schema
    }
    ActorStatus {
        path: String, state: ActorState, supervisor: bool, restarts: u64, crashes: u64, queued: u64,
        queued_bytes: u64, last_failure: Option<String>, trouble: Option<String>
    }
    ClusterStatus {
        cluster: String, epoch: u64, replicas: usize, reported_by: String,
        change: Option<RingChange>, nodes: Vec<NodeStatus>
    }
    RingChange { node: String, progress: f64, ready: bool }
    NodeStatus {
        name: String, id: String, addr: String, liveness: Liveness, ring: RingState, share: f64,
        replica: ReplicaStatus
    }
    ReplicaStatus {
        pending_hints: u64, hint_bytes: u64, last_repair_ms: Option<u64>, records_repaired: u64,
        repair_bytes: u64, records_streamed: u64, streamed_bytes: u64, damaged_partitions: u64
    }
    RepairReport { records_repaired: u64, bytes_transferred: u64, records_scanned: u64, nodes: u64 }
    IssuedToken { id: String, token: String, expires_at_ms: Option<u64> }
    StorageStatus {
        sequence: u64, memtable_bytes: u64, frozen_memtables: u64, cache_bytes: u64,
        memory_budget_bytes: u64, table_bytes: u64, levels: Vec<LevelStatus>, snapshots: u64,
        backpressure: f64, flushes: u64, compactions: u64, bytes_written: u64,
        failures: Vec<String>, damage: Vec<DamagedFile>
    }
    LevelStatus {
        keyspace: String, level: u8, tables: u64, bytes: u64, records: u64, tombstones: u64
    }
    BackupReport { files: u64, bytes: u64, linked: u64 }
    DamagedFile {
        file: String, problem: String, keyspace: Option<String>, first_key: Option<String>,
        last_key: Option<String>
    }
    VerifyReport { files: u64, bytes: u64, records: u64, damage: Vec<DamagedFile> }
    SalvageReport { records: u64, lost: Vec<DamagedFile>, originals: Option<String> }
}

in_both_crates! {
    AliasChange, Batch, Bytes, Client, Collection, CollectionInfo, Consistency, Contribution,
    Database, DocId, Document, Documents, Durability, Entry, Error, ErrorKind, FieldKind, Filter,
    Hit, Language, Metric, Patch, Payload, Quantization, Query, Range, Scan, Schema, Selector,
    Snapshot, TextSpec, Transaction, VectorSpec, Vectors, admin::ActorState, admin::ActorStatus,
    admin::Admin, admin::BackupReport, admin::ClusterStatus, admin::DamagedFile, admin::IssuedToken,
    admin::LevelStatus, admin::Liveness, admin::NodeStatus, admin::RepairReport,
    admin::ReplicaStatus, admin::RingChange, admin::RingState, admin::Role, admin::SalvageReport,
    admin::StorageStatus, admin::VerifyReport
}

const _: fn(Bytes) -> bytes::Bytes = |it| it;
const _: fn(Payload) -> serde_json::Map<String, Value> = |it| it;
const _: fn(Vectors) -> BTreeMap<String, Vec<f32>> = |it| it;
const _: fn(Result<u8>) -> std::result::Result<u8, Error> = |it| it;
const _: fn(Result<u8, ()>) -> clewdb_protocol::Result<u8, ()> = |it| it;
const _: fn(Result<u8>) -> clewdb_protocol::Result<u8> = |it| it;

/// `DocId` is the one enum that can be matched with no wildcard.
fn id_parts(id: DocId) -> Result<u64, String> {
    match id {
        DocId::Number(number) => Ok(number),
        DocId::Text(text) => Err(text),
    }
}

/// The variants of the other enums can be taken apart with no `..`.
fn alias_parts(change: AliasChange) -> Vec<String> {
    match change {
        AliasChange::Set { alias, collection } => vec![alias, collection],
        AliasChange::Remove(alias) => vec![alias],
        AliasChange::Rename { from, to } => vec![from, to],
        _ => Vec::new(),
    }
}

const _: fn(Vec<DocId>) -> Selector = Selector::Ids;
const _: fn(Filter) -> Selector = Selector::Matching;

/// A limit may rise, but what 0.1.0 took must still be taken.
const _: () = {
    const LIMITS: [(usize, usize); 15] = [
        (limits::KEY_BYTES, 16 << 10),
        (limits::ID_BYTES, 1 << 10),
        (limits::VALUE_BYTES, 16 << 20),
        (limits::REQUEST_BYTES, 64 << 20),
        (limits::REQUEST_ITEMS, 1 << 20),
        (limits::DIMENSIONS, 16_384),
        (limits::NESTING, 64),
        (limits::HITS, 10_000),
        (limits::EF, 100_000),
        (limits::QUERIES, 1_024),
        (limits::RANKINGS, 16),
        (limits::PATCH_STEPS, 4_096),
        (limits::QUERY_TEXT_BYTES, 64 << 10),
        (limits::NAME_BYTES, 255),
        (clewdb_protocol::limits::SCHEMA_BYTES, 64 << 10),
    ];
    let mut at = 0;
    while at < LIMITS.len() {
        assert!(LIMITS[at].0 >= LIMITS[at].1, "a limit has been lowered");
        at += 1;
    }
};

#[test]
fn defaults_and_orders_are_as_they_were() {
    assert_eq!(Durability::default(), Durability::Synced);
    assert_eq!((Metric::default(), Quantization::default()), (Metric::Cosine, Quantization::Sq8));
    assert_eq!(ActorState::default(), ActorState::Starting);
    assert_eq!((Liveness::default(), RingState::default()), (Liveness::Alive, RingState::None));
    assert_eq!((Range::default(), Query::default()), (Range::all(), Query::new()));
    assert!([Role::Read, Role::Write, Role::Admin].is_sorted());
    assert!([2.into(), 10.into(), DocId::from("10"), DocId::from("2")].is_sorted());
    assert_eq!(
        (DocId::from(7).to_string(), DocId::from("a").to_string()),
        ("7".into(), "a".into())
    );

    let error = |kind| Error::new(kind, "why");
    assert_eq!(error(ErrorKind::Io).to_string(), "why");
    assert!(error(ErrorKind::Overloaded).is_retryable());
    assert!(error(ErrorKind::Unavailable).is_retryable());
    assert!(!error(ErrorKind::OutcomeUnknown).is_retryable());
}
