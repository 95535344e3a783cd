//! A value of every variant of every type that protocol version 1 carries.
//!
//! The golden bytes were recorded from these values, in this order, so none of them may change.

use std::time::Duration;

use serde_json::json;

use crate::admin::{AdminRequest, Role};
use crate::request::{CollectionRequest, Page, Request, Response, SnapshotId};
use crate::version::{HybridTime, Stamp, WriterId};
use crate::*;

fn paper() -> Document {
    Document::new("p1").vector([1.0, -0.5]).field("year", 1996)
}

pub fn document() -> RawDocument {
    paper().try_into().unwrap()
}

fn filter() -> Filter {
    r#"{"must":[{"key":"year","range":{"gte":1990}}]}"#.parse().unwrap()
}

fn on_papers(request: CollectionRequest) -> Request {
    Request::Collection("papers".into(), request)
}

/// The requests in the recorded frames.
pub fn framed_requests() -> Vec<Request> {
    use CollectionRequest as C;
    let (key, snapshot, ids) = (Bytes::from("k"), SnapshotId(3), vec![7.into(), "p1".into()]);
    let mutations = vec![
        Mutation::new(b"k", Some(b"v"), Some(Duration::from_millis(1500))),
        Mutation::new(b"gone", None, None),
    ];
    let patch = Patch::new().set("a", 1).remove("b").vector([2.0]).remove_vector("c");
    let query = Query::new().text("lsm").vector([0.5]).weight(2.0).filter(filter());
    let on_collection = [
        C::Create(Schema::new().vector(2, Metric::Cosine).text("title")),
        C::Drop,
        C::Alter(SchemaChange::DropIndex("year".into())),
        C::Describe { counts: true },
        C::Upsert(vec![document()]),
        C::Get { ids: ids.clone(), with_vectors: true },
        C::Delete(Selector::Ids(ids)),
        C::Update(Selector::Matching(filter()), patch.replace_payload(Payload::new())),
        C::Count(Some(filter())),
        C::Browse { from: Some(7.into()), filter: None, limit: 5, with_vectors: false },
        C::Search(vec![query.limit(3).offset(1).ef(64).min_score(0.25)]),
    ];
    let range = Range::prefix("u");
    let requests = [
        Request::Get { key: key.clone(), snapshot: None },
        Request::GetMany { keys: vec![key.clone()], snapshot: Some(snapshot) },
        Request::Write { mutations: mutations.clone(), atomic: true },
        Request::Scan { range, reverse: true, limit: 9, snapshot: None, pin: false },
        Request::OpenSnapshot,
        Request::ReleaseSnapshot(snapshot),
        Request::Commit { snapshot, reads: vec![key], mutations },
        Request::ListCollections,
        Request::ChangeAliases(vec![AliasChange::Remove("live".into())]),
        Request::Admin(AdminRequest::CreateToken { role: Role::Read, expires_in_ms: Some(9) }),
    ];
    requests.into_iter().chain(on_collection.map(on_papers)).collect()
}

/// The answers to reads in the recorded frames.
pub fn framed_responses() -> Vec<Response> {
    let entries = vec![Entry::new("k".into(), "v".into(), Some(99))];
    let mut hit = RawHit::new(7.into(), 0.5);
    hit.contributions.push(Contribution::new(1, 2, 0.25));
    vec![
        Response::Value(Some("v".into())),
        Response::Values(vec![None, Some(Bytes::new())]),
        Response::Page(Page { entries, resume: Some("k".into()), pinned: Some(SnapshotId(3)) }),
        Response::Snapshot(SnapshotId(3)),
        Response::Collections(Vec::new()),
        Response::Documents(vec![Some(document()), None]),
        Response::DocumentPage(vec![document()], Some(8.into())),
        Response::Count(300),
        Response::Hits(vec![vec![hit]]),
        Response::Json(json!({ "epoch": 2 })),
    ]
}

fn schema() -> Schema {
    let vectors = [
        ("a", Metric::Cosine, Quantization::None),
        ("b", Metric::L2, Quantization::Sq8),
        ("c", Metric::Dot, Quantization::Pq),
    ];
    let languages = "none arabic danish dutch english finnish french german greek hungarian \
                     italian norwegian portuguese romanian russian spanish swedish tamil turkish";
    let mut schema = Schema::new();
    for (name, metric, codes) in vectors {
        let spec = VectorSpec::new(3, metric).quantization(codes).graph(8, 300);
        schema = schema.named_vector(name, spec);
    }
    for name in languages.split(' ') {
        schema = schema.named_text(name, TextSpec::new(["t"]).language(name.parse().unwrap()));
    }
    for name in ["keyword", "integer", "float", "bool", "datetime", "uuid", "text"] {
        schema = schema.index(name, name.parse().unwrap());
    }
    schema.metadata.insert("owner".into(), "ada".into());
    schema
}

fn admin_requests() -> [AdminRequest; 17] {
    use AdminRequest as A;
    [
        A::ClusterStatus,
        A::Join("b".into()),
        A::Activate("b".into()),
        A::Remove("b".into()),
        A::ForceRemove("b".into()),
        A::Repair,
        A::RotateKey,
        A::RetireKeys,
        A::Actors,
        A::KillActor("storage/writer".into()),
        A::PanicActor("storage/writer".into()),
        A::CreateToken { role: Role::Write, expires_in_ms: None },
        A::CreateToken { role: Role::Admin, expires_in_ms: Some(1 << 40) },
        A::RevokeToken("00ff".into()),
        A::StorageStatus,
        A::Compact,
        A::Backup("/backups/1".into()),
    ]
}

pub fn requests() -> Vec<Request> {
    use CollectionRequest as C;
    let snapshot = Some(SnapshotId(1 << 40));
    let changes = [
        SchemaChange::AddVector("v".into(), VectorSpec::new(4, Metric::Dot)),
        SchemaChange::SetText("t".into(), TextSpec::new(["a", "b"])),
        SchemaChange::DropText("t".into()),
        SchemaChange::SetIndex("year".into(), FieldKind::Integer),
        SchemaChange::MergeMetadata(paper().payload),
    ];
    let queries = vec![
        Query::new().named_text("t", "é").exact(true),
        Query::new().named_vector("v", [1.0, 2.0]).with_vectors(true).with_payload(false),
        Query::new().text("a").with_vectors(true).limit(300),
    ];
    let on_collection = [
        C::Create(schema()),
        C::Describe { counts: false },
        C::Upsert(vec![
            RawDocument::new(u64::MAX.into()),
            paper().named_vector("v", [3.0]).try_into().unwrap(),
        ]),
        C::Delete(Selector::Matching(filter())),
        C::Update(Selector::Ids(vec![1.into()]), Patch::new().merge_under("a.b", paper().payload)),
        C::Count(None),
        C::Browse { from: None, filter: Some(filter()), limit: 4096, with_vectors: true },
        C::Search(queries),
        C::Backlog,
    ];
    let others = [
        Request::Get { key: Bytes::new(), snapshot },
        Request::Write { mutations: vec![Mutation::new(b"k", Some(b""), None)], atomic: false },
        Request::Scan { range: Range::all(), reverse: false, limit: 300, snapshot, pin: true },
        Request::ChangeAliases(vec![
            AliasChange::Set { alias: "live".into(), collection: "papers".into() },
            AliasChange::Rename { from: "live".into(), to: "old".into() },
        ]),
    ];
    let on_collection = on_collection.into_iter().chain(changes.map(C::Alter)).map(on_papers);
    let admin = admin_requests().map(Request::Admin);
    framed_requests().into_iter().chain(others).chain(on_collection).chain(admin).collect()
}

pub fn responses() -> Vec<Response> {
    let listed = CollectionInfo { name: "papers".into(), ..CollectionInfo::default() };
    let mut described = listed.clone();
    (described.aliases, described.schema) = (vec!["live".into()], schema());
    (described.documents, described.backlog) = (Some(300), Some(2));
    let mut hit = RawHit::new("p1".into(), -1.5);
    (hit.payload, hit.vectors) = (document().payload, document().vectors);
    let entries = vec![Entry::new("k".into(), Bytes::new(), None)];
    let others = [
        Response::Done,
        Response::Value(None),
        Response::Page(Page { entries, resume: None, pinned: None }),
        Response::Collections(vec![listed, described]),
        Response::DocumentPage(Vec::new(), None),
        Response::Hits(vec![Vec::new(), vec![hit]]),
    ];
    framed_responses().into_iter().chain(others).collect()
}

pub fn failures() -> Vec<Error> {
    use ErrorKind::*;
    let nothing_applied = [Invalid, NotFound, Unauthorized, Unsupported, Conflict, Overloaded];
    let kinds = nothing_applied.into_iter().chain([Unavailable, OutcomeUnknown, Corruption, Io]);
    kinds.map(|kind| Error::new(kind, "why")).collect()
}

/// The choices that go with the request at `position`. Successive positions cover them all.
pub fn choices(position: usize) -> (Option<Consistency>, Durability, Option<Stamp>) {
    let levels = [None, Some(Consistency::One), Some(Consistency::Quorum), Some(Consistency::All)];
    let stamps = [None, None, Some(Stamp { time: HybridTime(1 << 56), writer: WriterId(5) })];
    let durabilities = [Durability::Synced, Durability::Buffered];
    (levels[position % 4], durabilities[position % 2], stamps[position % 3])
}
