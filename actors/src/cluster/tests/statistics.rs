//! BM25's statistics, which are summed over one replica of each partition.

use std::ops::Range;

use clewdb_protocol::feature::FeatureLevel;
use clewdb_protocol::peer::Class;
use clewdb_protocol::request::{CollectionRequest, Response};
use clewdb_protocol::{Consistency, Document, Query, Schema, Selector};

use super::harness::{Reception, TestCluster, at, without_healing};
use super::raw;
use crate::cluster::documents::Documents;

async fn perform(service: &Documents, request: CollectionRequest, level: Consistency) -> Response {
    service.perform("notes".into(), request, at(level)).await.unwrap()
}

async fn score_of_the_rare_word(service: &Documents) -> f32 {
    let search = CollectionRequest::Search(vec![Query::new().text("rare")]);
    match perform(service, search, Consistency::Quorum).await {
        Response::Hits(hits) => hits[0][0].score,
        other => panic!("{other:?}"),
    }
}

fn upsert(ids: Range<u64>) -> CollectionRequest {
    let document = |id| Document::new(id).field("t", if id == 0 { "rare" } else { "common" });
    CollectionRequest::Upsert(raw(ids.map(document).collect()))
}

/// How many documents the statistics count, through each node, after a write to 60 documents that
/// the second node has missed. That node is also the quickest to answer.
async fn counted_after(write: CollectionRequest, nodes: usize, level: FeatureLevel) -> Vec<f32> {
    let cluster = TestCluster::with(nodes, move |config| {
        without_healing(config);
        config.membership.max_feature_level = level;
    })
    .await;
    let (mut services, mut counted) = (Vec::new(), Vec::new());
    for node in cluster.running() {
        services.push(Documents::start(&node.cluster, node.search.clone()).await.unwrap());
    }
    for request in [CollectionRequest::Create(Schema::new().text("t")), upsert(0..60)] {
        perform(&services[0], request, Consistency::All).await;
    }
    cluster.node(1).receive(Class::Quorum, Reception::Refused);
    perform(&services[0], write, Consistency::Quorum).await;
    for index in (0..nodes).filter(|&index| index != 1) {
        cluster.node(index).receive(Class::Search, Reception::Slow);
    }
    for service in &services {
        // The only word of the only document with it earns ln(1 + (N - 0.5) / 1.5).
        counted.push((score_of_the_rare_word(service).await.exp_m1() * 1.5 + 0.5).round());
    }
    counted
}

#[tokio::test]
async fn a_replica_that_lacks_the_last_write_does_not_supply_the_statistics() {
    for nodes in [3, 5] {
        let delete = CollectionRequest::Delete(Selector::Ids((20..60).map(Into::into).collect()));
        for (write, documents) in [(upsert(60..100), 100.0), (delete, 20.0)] {
            let counted = counted_after(write, nodes, FeatureLevel::NEWEST).await;
            assert_eq!(counted, vec![documents; nodes]);
        }
    }
}

#[tokio::test]
async fn replicas_are_not_asked_for_their_latest_writes_at_the_first_feature_level() {
    assert_eq!(counted_after(upsert(60..100), 3, FeatureLevel::V1).await, [100.0, 60.0, 100.0]);
}
