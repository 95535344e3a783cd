//! Requests that are small on the wire and large in memory, on nodes that have 1 GiB.

use std::time::Duration;

use clewdb::{Document, FieldKind, Filter, Metric, Query, Schema};
use futures_util::future::join_all;

use crate::http::{self, Timed};
use crate::processes::{PATIENCE, Server};
use crate::rig::{MIB, PROMPTLY, Rig, list};

/// A node with 12,000 points in the collection `c`.
async fn node_with_points() -> Rig {
    let rig = Rig::start(1, &[]).await;
    let schema = Schema::new().vector(2, Metric::L2);
    let points = rig.nodes[0].client().await.create_collection("c", schema).await.unwrap();
    let point = |id: u64| Document::new(id).vector([id as f32, 1.0]).field("text", "x".repeat(200));
    points.upsert((0..12_000).map(point)).await.unwrap();
    points.wait_until_indexed().await.unwrap();
    rig
}

/// Sends `count` requests at once. Each is answered or promptly refused, and the node still serves.
async fn answered_or_refused(rig: &Rig, count: usize, request: &str, body: &str) -> Vec<Timed> {
    let calls = (0..count).map(|_| http::timed(&rig.nodes[0], request, body.as_bytes()));
    let replies = rig.bears(request, 600, join_all(calls)).await;
    for Timed { status, took, reply } in &replies {
        let is_refusal = matches!(status, 400 | 413 | 429);
        assert!(
            *status == 200 || is_refusal && *took < PROMPTLY,
            "{status} in {took:?}: {reply:.400}"
        );
    }
    replies
}

fn upsert(id: u64, z: &str) -> String {
    format!(r#"{{"points":[{{"id":{id},"vector":[1,1],"payload":{{"z":{z}}}}}]}}"#)
}

#[tokio::test(flavor = "multi_thread")]
async fn batches_of_a_thousand_deep_searches_are_refused_at_once() {
    let rig = node_with_points().await;
    let batch = format!(r#"{{"searches":{}}}"#, list(r#"{"query":[1,1],"limit":10000}"#, 1000));
    for reply in
        answered_or_refused(&rig, 4, "POST /collections/c/points/query/batch", &batch).await
    {
        assert!(reply.status == 400 && reply.reply.contains("64 MiB"), "{}", reply.reply);
    }
    let points = rig.nodes[0].client().await.collection("c");
    let deep = Query::new().vector([1.0, 1.0]).limit(10_000).with_payload(false);
    let refusal = points.search_many(vec![deep; 1000]).await.unwrap_err();
    assert!(refusal.message().contains("more memory"), "{refusal}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_filter_of_32_mib_is_refused() {
    let rig = node_with_points().await;
    let body = format!(r#"{{"filter":{{"must":[{{"has_id":{}}}]}}}}"#, list("0", 16 * MIB));
    let reply =
        answered_or_refused(&rig, 1, "POST /collections/c/points/count", &body).await.remove(0);
    assert!(reply.status == 400 && reply.reply.contains("more memory"), "{}", reply.reply);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_payload_of_millions_of_values_is_stored_changed_and_read() {
    let (rig, put) = (node_with_points().await, "PUT /collections/c/points");
    let objects = list(r#"{"a":0}"#, 15 * MIB / 8);
    assert_eq!(answered_or_refused(&rig, 1, put, &upsert(1, &objects)).await[0].status, 200);
    let replies = answered_or_refused(&rig, 4, put, &upsert(2, &list("0", 15 * MIB / 2))).await;
    assert!(replies.iter().any(|reply| reply.status == 200));

    let set = r#"{"points":[1],"key":"z[]","payload":{"a":1}}"#;
    assert_eq!(
        answered_or_refused(&rig, 1, "POST /collections/c/points/payload", set).await[0].status,
        200
    );
    let read = answered_or_refused(&rig, 1, "GET /collections/c/points/1", "").await.remove(0);
    assert!(read.reply.contains(&objects.replace('0', "1")));
}

#[tokio::test(flavor = "multi_thread")]
async fn filters_on_a_large_document_build_no_tree() {
    let rig = node_with_points().await;
    let document = upsert(1, &list(r#"{"a":0}"#, 4 * MIB / 8));
    answered_or_refused(&rig, 1, "PUT /collections/c/points", &document).await;
    let count = r#"{"filter":{"must":[{"key":"z[].a","match":{"value":1}}]}}"#;
    let counts = (0..4)
        .map(|_| http::call(&rig.nodes[0], "POST /collections/c/points/count", count.as_bytes()));
    for (status, reply) in rig.bears("four counts", 64, join_all(counts)).await {
        assert!(status == 200 && reply.contains(r#""count":0"#), "{reply}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn two_hundred_large_searches_are_answered_or_refused_at_once() {
    let rig = node_with_points().await;
    let search = r#"{"query":[1,1],"limit":10000,"with_payload":true,"with_vector":true}"#;
    let replies = answered_or_refused(&rig, 200, "POST /collections/c/points/query", search).await;
    let answered = replies.iter().filter(|reply| reply.status == 200).count();
    assert!((1..200).contains(&answered), "{answered} were answered");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_document_that_is_too_much_for_an_index_is_set_aside_and_its_replicas_start() {
    let mut rig = Rig::start(2, &[]).await;
    let larger = Server::start_peer_capped(&rig.nodes[0], "larger", &[], None);
    rig.nodes[0].run(&["cluster", "join", "larger", "--activate"]).succeeds();
    let schema = Schema::new().vector(2, Metric::L2);
    let points = larger.client().await.create_collection("c", schema).await.unwrap();
    let distinct = Vec::from_iter((0..1_100_000).map(|number| format!(r#"{{"a":{number}}}"#)));
    for (id, z) in [(1, list(r#"{"a":0}"#, 15 * MIB / 8)), (2, format!("[{}]", distinct.join(",")))]
    {
        let put = "PUT /collections/c/points?consistency=all";
        assert_eq!(http::call(&larger, put, upsert(id, &z).as_bytes()).await.0, 200);
    }
    points.create_index("z[].a", FieldKind::Integer).await.unwrap();

    for _ in 0..2 {
        for node in &rig.nodes {
            let (aside, deadline) =
                ("actor=\"hnsw-index\"} 1", tokio::time::Instant::now() + PATIENCE);
            let is_shown = |line: &str| {
                line.starts_with("clewdb_set_aside_documents") && line.ends_with(aside)
            };
            while !http::call(node, "GET /metrics", b"").await.1.lines().any(is_shown) {
                assert!(tokio::time::Instant::now() < deadline, "nothing was set aside");
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
            assert!(
                node.run(&["actors"]).succeeds().contains("document 2: it has too many values")
            );
            let points = node.client().await.collection("c");
            assert_eq!(points.count_where(Filter::equals("z[].a", 1_000_000)).await, Ok(1));
            assert_eq!(points.count_where(Filter::equals("z[].a", 0)).await, Ok(2));
        }
        let status = rig.nodes[0].run(&["cluster", "status"]).succeeds();
        assert!(status.contains("n1 has set aside 1 document"), "{status}");
        for node in &mut rig.nodes {
            node.kill();
            node.restart();
        }
    }
}
