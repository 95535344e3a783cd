//! Each rare branch of a request shows in its counter.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use clewdb_protocol::peer::Class;
use clewdb_protocol::request::{CollectionRequest, Options, Response};
use clewdb_protocol::{Consistency, DocId, Document, Durability, Metric, Query, Schema};
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};
use parking_lot::Mutex;

use super::harness::{Reception, TestCluster, at, deadline, eventually, without_healing};
use super::raw;
use crate::cluster::documents::Documents;
use crate::cluster::replica::Abstentions;
use crate::cluster::replica::{Floors, Origin};
use crate::cluster::ring::MapChange;
use crate::search::record;
use crate::storage::{Keyspace, Record};

/// Sums each counter over all the nodes that start on the test's thread.
#[derive(Default)]
pub struct Counters(Mutex<BTreeMap<String, Arc<AtomicU64>>>);

impl Counters {
    pub fn get(&self, name: &str) -> u64 {
        self.0.lock()[name].load(Relaxed)
    }
}

impl Recorder for Counters {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(self.0.lock().entry(key.name().into()).or_default().clone())
    }

    fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::noop()
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}

/// Three nodes whose reads of keys never hedge, and whose replicas catch up only through reads.
async fn cluster() -> TestCluster {
    TestCluster::with(3, |config| {
        without_healing(config);
        config.quorum.hedge_after = Duration::from_secs(60);
    })
    .await
}

#[tokio::test]
async fn write_backs_abstentions_and_writes_below_a_floor_are_counted() {
    let counters = Counters::default();
    let _recording = metrics::set_default_local_recorder(&counters);
    let cluster = cluster().await;
    let (node, old) = (cluster.node(0), cluster.node(0).version());

    node.plant("k", Record::new(old, "v")).await.unwrap();
    for _ in 0..2 {
        node.get("k").await.unwrap().unwrap();
        assert_eq!(counters.get("clewdb_read_write_backs_total"), 1);
        // The next read may ask the replica that this one did not wait for.
        let is_everywhere = || cluster.running().iter().all(|node| node.stored("k").is_some());
        eventually("the write-back reached every replica", is_everywhere).await;
    }

    let mut floors = Floors::default();
    floors.sealed.fill(node.version().time());
    node.cluster.replica().set_floors(floors);
    node.plant("late", Record::new(old, "v")).await.unwrap_err();
    node.apply(Origin::Hint, "late", Record::new(old, "v")).await.unwrap();
    assert_eq!(counters.get("clewdb_writes_below_floor_total"), 1);
    assert_eq!(counters.get("clewdb_late_records_discarded_total"), 1);

    node.cluster.replica().set_abstentions(Abstentions::everything());
    node.get("absent").await.unwrap();
    node.plant("new", Record::new(node.version(), "v")).await.unwrap();
    assert_eq!(counters.get("clewdb_abstentions_total"), 2);
}

#[tokio::test]
async fn a_search_gets_past_a_stalled_node_and_a_stale_one_and_both_are_counted() {
    let counters = Counters::default();
    let _recording = metrics::set_default_local_recorder(&counters);
    let (cluster, mut services) = (cluster().await, Vec::new());
    for node in cluster.running() {
        services.push(Documents::start(&node.cluster, node.search.clone()).await.unwrap());
    }
    let schema = Schema::new().vector(1, Metric::L2);
    cluster.change(MapChange::CreateCollection { name: "c".into(), schema }).await;
    let documents = (0..3u8).map(|n| Document::new(u64::from(n)).vector([f32::from(n)])).collect();
    let upsert = CollectionRequest::Upsert(raw(documents));
    services[0].perform("c".into(), upsert, at(Consistency::All)).await.unwrap();
    let nearest = async |service: &Documents| {
        let search = CollectionRequest::Search(vec![Query::new().vector([0.0]).limit(1)]);
        let options = Options { timeout: Duration::from_secs(60), ..Options::default() };
        match service.perform("c".into(), search, options).await.unwrap() {
            Response::Hits(hits) => hits[0][0].id.clone(),
            other => panic!("{other:?}"),
        }
    };

    // One of the first two nodes prefers the third.
    cluster.node(2).receive(Class::Search, Reception::Stalled);
    for service in &services[..2] {
        assert_eq!(nearest(service).await, DocId::from(0));
    }
    assert!(counters.get("clewdb_hedged_reads_total") > 0);
    assert_eq!(counters.get("clewdb_search_retries_total"), 0);
    cluster.node(2).receive(Class::Search, Reception::Open);

    // The first node misses the delete of the nearest document, which is all that it then offers.
    let map = cluster.node(0).cluster.membership().map();
    let key = record::key(map.collection("c").unwrap().id, &DocId::from(0));
    let delete = vec![(key, Record::tombstone(cluster.node(0).version()))];
    for node in [1, 2].map(|index| cluster.node(index)) {
        let (replica, keyspace) = (node.cluster.replica(), Keyspace::Documents);
        let (origin, durability) = (Origin::Client, Durability::Synced);
        replica
            .apply(map.epoch, origin, keyspace, delete.clone(), durability, deadline())
            .await
            .unwrap();
    }
    assert_eq!(nearest(&services[0]).await, DocId::from(1));
    assert_eq!(counters.get("clewdb_search_retries_total"), 1);
}
