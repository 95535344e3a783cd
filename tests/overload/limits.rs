//! A request past each limit is refused by the node itself, at once and by name.

use std::time::{Duration, Instant};

use clewdb::limits::{
    DIMENSIONS, EF, HITS, ID_BYTES, KEY_BYTES, NESTING, REQUEST_BYTES, VALUE_BYTES,
};
use clewdb::{Bytes, Document, ErrorKind, Filter, Metric, Query, Schema};
use clewdb_protocol::Mutation;
use clewdb_protocol::RawDocument;
use clewdb_protocol::request::{CollectionRequest, Options, Request, Response};
use serde_json::{Value, json};

use crate::http;
use crate::rig::{MIB, Rig, memory};

const PROMPTLY: Duration = Duration::from_secs(1);
/// A debug build takes seconds just to encode, carry and parse these.
const BULKY: [&str; 3] = ["document", "request", "transaction"];

async fn node_with_a_collection() -> Rig {
    let rig = Rig::start(1, &[]).await;
    let schema = Schema::new().vector(2, Metric::Dot);
    rig.nodes[0].client().await.create_collection("c", schema).await.unwrap();
    rig
}

#[track_caller]
fn check(what: &str, limit: &str, message: &str, started: Instant) {
    let took = started.elapsed();
    println!("{what}: refused in {took:.1?}");
    assert!(message.contains(limit), "{what}: {limit:?} is not in {message:.500}");
    let slowdown = if cfg!(debug_assertions) && BULKY.contains(&what) { 20 } else { 1 };
    assert!(took < PROMPTLY * slowdown, "{what} took {took:?}");
}

fn assert_untouched(rig: &Rig) {
    let node = &rig.nodes[0];
    assert_eq!(node.run(&["scan"]).succeeds(), "");
    assert_eq!(node.run(&["collection", "show", "c", "--json"]).json()[0]["documents"], 0);
    println!("resident memory reached {} MiB", memory(node, "VmHWM") / MIB);
}

fn nested(levels: usize) -> Value {
    (0..levels).fold(json!(0), |inner, _| json!([inner]))
}

#[tokio::test(flavor = "multi_thread")]
async fn over_quic() {
    let rig = node_with_a_collection().await;
    let client = rig.nodes[0].client().await;
    let send = async |request| client.backend().call(request, Options::default()).await;
    let Ok(Response::Snapshot(snapshot)) = send(Request::OpenSnapshot).await else { panic!() };

    let put = |key: usize, value: usize| {
        let (key, value) = (Bytes::from(vec![1; key]), Some(vec![1; value].into()));
        Mutation { key, value, ttl: None }
    };
    let write = |mutations| Request::Write { mutations, atomic: false };
    let too_many = || vec![put(1, VALUE_BYTES); REQUEST_BYTES / VALUE_BYTES];
    let on = |request| Request::Collection("c".into(), request);
    let upsert = |Document { id, vectors, payload, .. }| {
        on(CollectionRequest::Upsert(vec![RawDocument { id, vectors, payload: (&payload).into() }]))
    };
    let search = |query: Query| on(CollectionRequest::Search(vec![query.vector([1.0, 1.0])]));
    let document = || Document::new(1);
    let deep = |levels| (0..levels).fold(Filter::equals("a", 1), |it, _| Filter::at_least(1, [it]));
    for (what, limit, request) in [
        ("key", "16 KiB", write(vec![put(KEY_BYTES + 1, 0)])),
        ("id", "1 KiB", upsert(Document::new("i".repeat(ID_BYTES + 1)))),
        ("value", "16 MiB", write(vec![put(1, VALUE_BYTES + 1)])),
        ("document", "16 MiB", upsert(document().field("a", "a".repeat(VALUE_BYTES)))),
        ("request", "64 MiB", write(too_many())),
        (
            "transaction",
            "64 MiB",
            Request::Commit { snapshot, reads: vec![], mutations: too_many() },
        ),
        ("long vector", "16384", upsert(document().vector(vec![1.0; DIMENSIONS + 1]))),
        ("empty vector", "at least one", upsert(document().vector(vec![]))),
        ("infinite vector", "finite", upsert(document().vector([1.0, f32::INFINITY]))),
        ("payload", "64 levels", upsert(document().field("a", nested(NESTING)))),
        ("filter", "64 levels", search(Query::new().filter(deep(NESTING / 3)))),
        ("far deeper filter", "64 levels", search(Query::new().filter(deep(NESTING)))),
        ("k", "10000", search(Query::new().limit(HITS + 1))),
        ("ef", "100000", search(Query::new().ef(EF + 1))),
    ] {
        let started = Instant::now();
        let error = send(request).await.unwrap_err();
        check(what, limit, error.message(), started);
        assert_eq!(error.kind(), ErrorKind::Invalid, "{what}");
    }
    assert_untouched(&rig);
}

#[tokio::test(flavor = "multi_thread")]
async fn over_http() {
    let rig = node_with_a_collection().await;
    let with = |request: &str, body: Value| (request.to_owned(), body.to_string().into_bytes());
    let upsert = |id: Value, vector: Value, field: Value| {
        let point = json!({ "id": id, "vector": vector, "payload": { "a": field } });
        with("PUT /collections/c/points", json!({ "points": [point] }))
    };
    let payload = |field| upsert(json!(1), json!([1, 1]), field);
    let vector = |vector| upsert(json!(1), vector, json!(0));
    let search = |mut body: Value| {
        body["query"] = json!([1, 1]);
        with("POST /collections/c/points/query", body)
    };
    let create = |size| {
        with("PUT /collections/d", json!({ "vectors": { "size": size, "distance": "Dot" } }))
    };
    let zeros = "0,".repeat(30 * MIB);
    let zeros = format!(r#"{{"points":[{{"id":1,"vector":[1,1],"payload":{{"a":[{zeros}0]}}}}]}}"#);
    let filter = |levels| (0..levels).fold(json!({}), |inner, _| json!({ "must": inner }));
    for (what, limit, (request, body)) in [
        ("key", "16 KiB", (format!("PUT /kv/{}", "k".repeat(KEY_BYTES + 1)), vec![])),
        ("id", "1 KiB", upsert(json!("i".repeat(ID_BYTES + 1)), json!([1, 1]), json!(0))),
        ("value", "16 MiB", ("PUT /kv/k".into(), vec![1; VALUE_BYTES + 1])),
        ("document", "16 MiB", payload(json!("a".repeat(VALUE_BYTES)))),
        ("document", "16 MiB", ("PUT /collections/c/points".into(), zeros.into_bytes())),
        ("request", "64 MiB", ("PUT /collections/c/points".into(), vec![b' '; REQUEST_BYTES + 1])),
        ("many dimensions", "1 to 16384", create(DIMENSIONS + 1)),
        ("no dimensions", "1 to 16384", create(0)),
        ("long vector", "expects 2", vector(json!(vec![1; DIMENSIONS + 1]))),
        ("infinite vector", "finite", vector(json!([1, 1e99]))),
        ("payload", "64 levels", payload(nested(NESTING))),
        ("far deeper payload", "64 levels", payload(nested(4 * NESTING))),
        ("filter", "64 levels", search(json!({ "filter": filter(NESTING) }))),
        ("far deeper filter", "64 levels", search(json!({ "filter": filter(4 * NESTING) }))),
        ("k", "10000", search(json!({ "limit": HITS + 1 }))),
        ("ef", "100000", search(json!({ "params": { "hnsw_ef": EF + 1 } }))),
    ] {
        let started = Instant::now();
        let (status, reply) = http::call(&rig.nodes[0], &request, &body).await;
        check(what, limit, &reply, started);
        assert!(matches!(status, 400 | 413), "{what}: {status}");
    }
    assert_untouched(&rig);
}
