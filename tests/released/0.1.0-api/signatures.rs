//! Every function, called with exactly the bounds and types that 0.1.0 declares.
#![expect(dead_code, reason = "compiling these functions is the test")]

use std::net::SocketAddr;
use std::ops::RangeBounds;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clewdb::admin::{
    ActorStatus, Admin, BackupReport, ClusterStatus, IssuedToken, RepairReport, RingChange, Role,
    StorageStatus,
};
use clewdb::{
    AliasChange, Batch, Bytes, Client, Collection, CollectionInfo, Config, Consistency, Database,
    DocId, Document, Documents, Durability, Entry, Error, ErrorKind, FieldKind, Filter, Hit,
    Language, Metric, Node, Patch, Payload, Quantization, Query, Range, Result, Scan, Schema,
    Selector, Snapshot, TextSpec, ToAddrs, Transaction, VectorSpec,
};
use serde_json::Value;

/// Defines each function with the given signature, as a call of the type's function of that name.
macro_rules! signatures {
    ($type:ty: $(fn $name:ident($($arg:ident: $input:ty),*) -> $output:ty;)+) => {
        const _: () = { $(fn $name($($arg: $input),*) -> $output { <$type>::$name($($arg),*) })+ };
    };
    ($type:ty: $(async fn $name:ident($($arg:ident: $input:ty),*) -> $output:ty;)+) => {
        const _: () = {
            $(async fn $name($($arg: $input),*) -> $output { <$type>::$name($($arg),*).await })+
        };
    };
}

signatures! { Config:
    fn new(data: impl AsRef<Path>) -> Config;
    fn listen(it: Config, addr: impl ToString) -> Config;
    fn advertise(it: Config, addr: impl ToString) -> Config;
    fn name(it: Config, name: impl ToString) -> Config;
    fn seed(it: Config, addr: impl ToString) -> Config;
    fn cluster_key(it: Config, file: impl AsRef<Path>) -> Config;
    fn set(it: Config, name: &str, value: impl ToString) -> Config;
}
signatures! { Node:
    fn name(it: &Node) -> &str;
    fn addr(it: &Node) -> Option<SocketAddr>;
    fn http_addr(it: &Node) -> Option<SocketAddr>;
}
signatures! { Node:
    async fn open(data: impl AsRef<Path>) -> Result<Node>;
    async fn start(config: Config) -> Result<Node>;
    async fn failed(it: &Node) -> Error;
    async fn shutdown(it: Node) -> Result<()>;
}
signatures! { Client:
    async fn connect(addrs: impl ToAddrs, token: impl AsRef<str>) -> Result<Client>;
    async fn close(it: Client) -> ();
}
signatures! { Database:
    fn with_consistency(it: &Database, consistency: Consistency) -> Database;
    fn with_durability(it: &Database, durability: Durability) -> Database;
    fn with_timeout(it: &Database, timeout: Duration) -> Database;
    fn scan(it: &Database, range: Range) -> Scan;
    fn collection(it: &Database, name: &str) -> Collection;
    fn admin(it: &Database) -> Admin;
}
signatures! { Database:
    async fn get(it: &Database, key: impl AsRef<[u8]>) -> Result<Option<Bytes>>;
    async fn get_many(it: &Database, keys: impl IntoIterator<Item = impl AsRef<[u8]>>)
        -> Result<Vec<Option<Bytes>>>;
    async fn put(it: &Database, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()>;
    async fn put_with_ttl(
        it: &Database, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, ttl: Duration
    ) -> Result<()>;
    async fn delete(it: &Database, key: impl AsRef<[u8]>) -> Result<()>;
    async fn put_many(
        it: &Database, pairs: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>
    ) -> Result<()>;
    async fn write_many(it: &Database, batch: Batch) -> Result<()>;
    async fn write_atomic(it: &Database, batch: Batch) -> Result<()>;
    async fn snapshot(it: &Database) -> Result<Snapshot>;
    async fn transaction(it: &Database) -> Result<Transaction>;
    async fn create_collection(it: &Database, name: &str, schema: Schema) -> Result<Collection>;
    async fn collections(it: &Database) -> Result<Vec<CollectionInfo>>;
    async fn drop_collection(it: &Database, name: &str) -> Result<()>;
    async fn change_aliases(it: &Database, changes: impl IntoIterator<Item = AliasChange>)
        -> Result<()>;
}
signatures! { Snapshot:
    fn scan(it: &Snapshot, range: Range) -> Scan;
}
signatures! { Snapshot:
    async fn get(it: &Snapshot, key: impl AsRef<[u8]>) -> Result<Option<Bytes>>;
    async fn get_many(it: &Snapshot, keys: impl IntoIterator<Item = impl AsRef<[u8]>>)
        -> Result<Vec<Option<Bytes>>>;
}
signatures! { Transaction:
    fn scan(it: &Transaction, range: Range) -> Scan;
    fn put(it: &mut Transaction, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> ();
    fn put_with_ttl(
        it: &mut Transaction, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, ttl: Duration
    ) -> ();
    fn delete(it: &mut Transaction, key: impl AsRef<[u8]>) -> ();
}
signatures! { Transaction:
    async fn get(it: &Transaction, key: impl AsRef<[u8]>) -> Result<Option<Bytes>>;
    async fn get_for_update(it: &mut Transaction, key: impl AsRef<[u8]>) -> Result<Option<Bytes>>;
    async fn commit(it: Transaction) -> Result<()>;
}
signatures! { Scan:
    fn reverse(it: Scan) -> Scan;
    fn limit(it: Scan, limit: usize) -> Scan;
}
signatures! { Scan:
    async fn next(it: &mut Scan) -> Option<Result<Entry>>;
    async fn into_vec(it: Scan) -> Result<Vec<Entry>>;
}
signatures! { Collection:
    fn name(it: &Collection) -> &str;
    fn documents(it: &Collection) -> Documents;
}
signatures! { Collection:
    async fn info(it: &Collection) -> Result<CollectionInfo>;
    async fn schema(it: &Collection) -> Result<Schema>;
    async fn upsert(it: &Collection, documents: impl IntoIterator<Item = Document>) -> Result<()>;
    async fn get(it: &Collection, id: impl Into<DocId>) -> Result<Option<Document>>;
    async fn get_many(it: &Collection, ids: impl IntoIterator<Item = impl Into<DocId>>)
        -> Result<Vec<Option<Document>>>;
    async fn delete(it: &Collection, ids: impl IntoIterator<Item = impl Into<DocId>>) -> Result<()>;
    async fn delete_where(it: &Collection, filter: Filter) -> Result<()>;
    async fn update(it: &Collection, id: impl Into<DocId>, patch: Patch) -> Result<()>;
    async fn update_many(it: &Collection, selector: Selector, patch: Patch) -> Result<()>;
    async fn count(it: &Collection) -> Result<u64>;
    async fn count_where(it: &Collection, filter: Filter) -> Result<u64>;
    async fn search(it: &Collection, query: Query) -> Result<Vec<Hit>>;
    async fn search_many(it: &Collection, queries: impl IntoIterator<Item = Query>)
        -> Result<Vec<Vec<Hit>>>;
    async fn wait_until_indexed(it: &Collection) -> Result<()>;
    async fn add_vector(it: &Collection, name: &str, spec: VectorSpec) -> Result<()>;
    async fn create_text_index(it: &Collection, name: &str, spec: TextSpec) -> Result<()>;
    async fn drop_text_index(it: &Collection, name: &str) -> Result<()>;
    async fn create_index(it: &Collection, path: &str, kind: FieldKind) -> Result<()>;
    async fn drop_index(it: &Collection, path: &str) -> Result<()>;
    async fn set_metadata(it: &Collection, fields: Payload) -> Result<()>;
}
signatures! { Documents:
    fn matching(it: Documents, filter: Filter) -> Documents;
    fn starting_at(it: Documents, id: impl Into<DocId>) -> Documents;
    fn with_vectors(it: Documents, with_vectors: bool) -> Documents;
    fn limit(it: Documents, limit: usize) -> Documents;
}
signatures! { Documents:
    async fn next(it: &mut Documents) -> Option<Result<Document>>;
    async fn into_vec(it: Documents) -> Result<Vec<Document>>;
}
signatures! { Admin:
    async fn status(it: &Admin) -> Result<ClusterStatus>;
    async fn join(it: &Admin, name: &str) -> Result<()>;
    async fn activate(it: &Admin, name: &str, progress: impl FnMut(&RingChange)) -> Result<()>;
    async fn remove(it: &Admin, name: &str, progress: impl FnMut(&RingChange)) -> Result<()>;
    async fn force_remove(it: &Admin, name: &str, progress: impl FnMut(&RingChange)) -> Result<()>;
    async fn repair(it: &Admin) -> Result<RepairReport>;
    async fn rotate_key(it: &Admin) -> Result<IssuedToken>;
    async fn retire_keys(it: &Admin) -> Result<()>;
    async fn create_token(it: &Admin, role: Role, lifetime: Option<Duration>)
        -> Result<IssuedToken>;
    async fn revoke_token(it: &Admin, id: &str) -> Result<()>;
    async fn actors(it: &Admin) -> Result<Vec<ActorStatus>>;
    async fn kill_actor(it: &Admin, path: &str) -> Result<()>;
    async fn panic_actor(it: &Admin, path: &str) -> Result<()>;
    async fn storage(it: &Admin) -> Result<StorageStatus>;
    async fn compact(it: &Admin) -> Result<()>;
    async fn backup(it: &Admin, directory: impl Into<PathBuf>) -> Result<BackupReport>;
}
signatures! { Error:
    fn new(kind: ErrorKind, message: impl Into<String>) -> Error;
    fn kind(it: &Error) -> ErrorKind;
    fn message(it: &Error) -> &str;
    fn is_retryable(it: &Error) -> bool;
}
signatures! { Batch:
    fn new() -> Batch;
    fn put(it: Batch, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Batch;
    fn put_with_ttl(it: Batch, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, ttl: Duration)
        -> Batch;
    fn delete(it: Batch, key: impl AsRef<[u8]>) -> Batch;
    fn len(it: &Batch) -> usize;
    fn is_empty(it: &Batch) -> bool;
    fn from_iter(pairs: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>) -> Batch;
}
signatures! { Range:
    fn all() -> Range;
    fn prefix(prefix: impl AsRef<[u8]>) -> Range;
    fn starting_at(it: Range, key: impl AsRef<[u8]>) -> Range;
    fn after(it: Range, key: impl AsRef<[u8]>) -> Range;
    fn before(it: Range, key: impl AsRef<[u8]>) -> Range;
    fn through(it: Range, key: impl AsRef<[u8]>) -> Range;
    fn start(it: &Range) -> &[u8];
    fn end(it: &Range) -> Option<&[u8]>;
    fn contains(it: &Range, key: impl AsRef<[u8]>) -> bool;
    fn is_empty(it: &Range) -> bool;
}
signatures! { Document:
    fn new(id: impl Into<DocId>) -> Document;
    fn vector(it: Document, vector: impl Into<Vec<f32>>) -> Document;
    fn named_vector(it: Document, name: impl Into<String>, vector: impl Into<Vec<f32>>) -> Document;
    fn field(it: Document, name: impl Into<String>, value: impl Into<Value>) -> Document;
    fn payload(it: Document, payload: Payload) -> Document;
}
signatures! { Patch:
    fn new() -> Patch;
    fn set(it: Patch, field: impl Into<String>, value: impl Into<Value>) -> Patch;
    fn merge(it: Patch, fields: Payload) -> Patch;
    fn merge_under(it: Patch, path: impl Into<String>, fields: Payload) -> Patch;
    fn replace_payload(it: Patch, payload: Payload) -> Patch;
    fn remove(it: Patch, path: impl Into<String>) -> Patch;
    fn vector(it: Patch, vector: impl Into<Vec<f32>>) -> Patch;
    fn named_vector(it: Patch, name: impl Into<String>, vector: impl Into<Vec<f32>>) -> Patch;
    fn remove_vector(it: Patch, name: impl Into<String>) -> Patch;
}
signatures! { Query:
    fn new() -> Query;
    fn text(it: Query, text: impl Into<String>) -> Query;
    fn named_text(it: Query, index: impl Into<String>, text: impl Into<String>) -> Query;
    fn vector(it: Query, vector: impl Into<Vec<f32>>) -> Query;
    fn named_vector(it: Query, name: impl Into<String>, vector: impl Into<Vec<f32>>) -> Query;
    fn weight(it: Query, weight: f32) -> Query;
    fn filter(it: Query, filter: Filter) -> Query;
    fn limit(it: Query, limit: usize) -> Query;
    fn offset(it: Query, offset: usize) -> Query;
    fn ef(it: Query, ef: usize) -> Query;
    fn exact(it: Query, exact: bool) -> Query;
    fn min_score(it: Query, score: f32) -> Query;
    fn with_payload(it: Query, with_payload: bool) -> Query;
    fn with_vectors(it: Query, with_vectors: bool) -> Query;
}
signatures! { VectorSpec:
    fn new(dim: usize, metric: Metric) -> VectorSpec;
    fn quantization(it: VectorSpec, quantization: Quantization) -> VectorSpec;
    fn graph(it: VectorSpec, m: usize, ef_construction: usize) -> VectorSpec;
}
signatures! { TextSpec:
    fn new(fields: impl IntoIterator<Item = impl Into<String>>) -> TextSpec;
    fn language(it: TextSpec, language: Language) -> TextSpec;
}
signatures! { Schema:
    fn new() -> Schema;
    fn vector(it: Schema, dim: usize, metric: Metric) -> Schema;
    fn named_vector(it: Schema, name: impl Into<String>, spec: VectorSpec) -> Schema;
    fn quantization(it: Schema, quantization: Quantization) -> Schema;
    fn text(it: Schema, field: impl Into<String>) -> Schema;
    fn named_text(it: Schema, name: impl Into<String>, spec: TextSpec) -> Schema;
    fn language(it: Schema, language: Language) -> Schema;
    fn index(it: Schema, path: impl Into<String>, kind: FieldKind) -> Schema;
}
signatures! { Filter:
    fn equals(path: impl Into<String>, value: impl Into<Value>) -> Filter;
    fn one_of(path: impl Into<String>, values: impl IntoIterator<Item = impl Into<Value>>) -> Filter;
    fn except(path: impl Into<String>, values: impl IntoIterator<Item = impl Into<Value>>) -> Filter;
    fn text(path: impl Into<String>, words: impl Into<String>) -> Filter;
    fn text_any(path: impl Into<String>, words: impl Into<String>) -> Filter;
    fn phrase(path: impl Into<String>, phrase: impl Into<String>) -> Filter;
    fn prefix(path: impl Into<String>, prefix: impl Into<String>) -> Filter;
    fn substring(path: impl Into<String>, part: impl Into<String>) -> Filter;
    fn values_count(path: impl Into<String>, range: impl RangeBounds<u64>) -> Filter;
    fn is_null(path: impl Into<String>) -> Filter;
    fn is_empty(path: impl Into<String>) -> Filter;
    fn has_id(ids: impl IntoIterator<Item = impl Into<DocId>>) -> Filter;
    fn has_vector(name: impl Into<String>) -> Filter;
    fn nested(path: impl Into<String>, filter: Filter) -> Filter;
    fn all(filters: impl IntoIterator<Item = Filter>) -> Filter;
    fn any(filters: impl IntoIterator<Item = Filter>) -> Filter;
    fn at_least(count: usize, filters: impl IntoIterator<Item = Filter>) -> Filter;
    fn and(it: Filter, other: Filter) -> Filter;
    fn or(it: Filter, other: Filter) -> Filter;
}

/// The one function whose type parameter a caller can name.
fn range<T: Clone + Into<Value>>(path: impl Into<String>, range: impl RangeBounds<T>) -> Filter {
    Filter::range::<T>(path, range)
}
