//! Clusters without hints, and ways to fill and compare their replicas.

use std::collections::BTreeMap;
use std::ops::Range as Numbers;
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::admin::RepairReport;
use clewdb_protocol::partition::PartitionId;
use clewdb_protocol::request::Options;
use clewdb_protocol::version::{HybridTime, Stamp, UnixMillis, Version, WriterId};
use clewdb_protocol::{Consistency, DocId, Document, Durability, Range, Schema};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::cluster::repair::{Config, purge};
use crate::cluster::ring::MapChange;
use crate::cluster::tests::harness::{TestCluster, TestNode, at, deadline};
use crate::search::{CollectionId, record};
use crate::storage::{Condition, Keyspace, Record, Write};

pub type Records = Vec<(Bytes, Record)>;

pub const VALUE_BYTES: usize = 100;

/// A cluster in which nothing but `configure` lets a replica catch up unasked.
pub async fn cluster_with(nodes: usize, configure: fn(&mut Config)) -> TestCluster {
    TestCluster::with(nodes, move |config| {
        config.hints.enabled = false;
        config.repair.background = false;
        configure(&mut config.repair);
    })
    .await
}

pub async fn cluster(nodes: usize) -> TestCluster {
    cluster_with(nodes, |_| {}).await
}

pub fn eager(config: &mut Config) {
    (config.background, config.interval) = (true, Duration::from_millis(50));
}

/// A time that tests can count back from, as the default grace is an hour.
pub fn hours_ago(hours: u64) -> UnixMillis {
    UnixMillis(UnixMillis::now().0 - hours * 3_600_000)
}

pub fn aged(hours: u64) -> Version {
    Version::of(Stamp { time: HybridTime::at(hours_ago(hours)), writer: WriterId(1) })
}

pub fn key(number: u32) -> Bytes {
    format!("key:{number:012}").into()
}

pub fn values(numbers: impl IntoIterator<Item = u32>, version: Version) -> Records {
    let mut random = SmallRng::seed_from_u64(version.time().0);
    let mut value = || {
        let mut value = vec![0; VALUE_BYTES];
        random.fill_bytes(&mut value);
        value
    };
    numbers.into_iter().map(|number| (key(number), Record::new(version, value()))).collect()
}

/// Makes each value `times` as long.
pub fn stretched(mut records: Records, times: usize) -> Records {
    for (_, record) in &mut records {
        record.value = record.value.as_ref().map(|value| value.repeat(times).into());
    }
    records
}

pub fn tombstones(numbers: impl IntoIterator<Item = u32>, version: Version) -> Records {
    numbers.into_iter().map(|number| (key(number), Record::tombstone(version))).collect()
}

pub fn documents(collection: CollectionId, numbers: Numbers<u64>, version: Version) -> Records {
    let document = |number| {
        let value = record::encode(&Document::new(number).field("number", number));
        (record::key(collection, &DocId::from(number)), Record::new(version, value))
    };
    numbers.map(document).collect()
}

pub async fn create_collection(cluster: &TestCluster) -> CollectionId {
    cluster.change(MapChange::CreateCollection { name: "c".into(), schema: Schema::new() }).await;
    cluster.running()[0].cluster.membership().map().collection("c").unwrap().id
}

pub async fn write(node: &TestNode, keyspace: Keyspace, records: Records, level: Consistency) {
    for batch in records.chunks(2000) {
        let options = Options { timeout: Duration::from_secs(60), ..at(level) };
        node.coordinator().write(keyspace, batch.to_vec(), &options).await.unwrap();
    }
}

/// Writes keys to all their replicas.
pub async fn load(cluster: &TestCluster, records: Records) {
    write(&cluster.running()[0], Keyspace::Keys, records, Consistency::All).await;
}

/// Writes to one replica, behind the others' backs.
pub async fn plant(node: &TestNode, keyspace: Keyspace, records: Records) {
    let writes = records.into_iter().map(|(key, record)| Write { keyspace, key, record }).collect();
    node.storage.write(writes, Condition::IfNewer, Durability::Buffered, deadline()).await.unwrap();
}

/// Everything that the node stores in `keyspace`, tombstones included.
pub fn contents(node: &TestNode, keyspace: Keyspace) -> BTreeMap<Bytes, Record> {
    let mut cursor = node.storage.snapshot().cursor(keyspace, &Range::all(), false);
    let mut all = BTreeMap::new();
    while let Some(entry) = cursor.next().unwrap() {
        all.insert(Bytes::copy_from_slice(entry.key), entry.record.to_record());
    }
    all
}

/// The running nodes that are still members.
pub fn members(cluster: &TestCluster) -> Vec<std::sync::Arc<TestNode>> {
    let mut running = cluster.running();
    let map = running.iter().map(|node| node.cluster.membership().map()).max_by_key(|m| m.epoch);
    running.retain(|node| map.as_ref().is_some_and(|map| map.is_voter(node.id)));
    running
}

/// Waits until each node holds exactly its share of `expected`. Later records replace earlier ones.
pub async fn until_placed(cluster: &TestCluster, keyspace: Keyspace, expected: &[Records]) {
    let expected: BTreeMap<_, _> = expected.concat().into_iter().collect();
    for node in members(cluster) {
        let owned = node.cluster.membership().map().partitions_of(node.id);
        let mut share = expected.clone();
        share.retain(|key, _| owned.contains(record::partition(keyspace, key)));
        let deadline = deadline();
        while let held = contents(&node, keyspace)
            && held != share
        {
            let (name, held, due) = (&node.name, held.len(), share.len());
            let actors = node.tree.status().into_iter().filter_map(|actor| actor.trouble);
            let troubles: Vec<_> = actors.collect();
            let in_time = tokio::time::Instant::now() < deadline;
            assert!(in_time, "{name} holds {held} records, not the {due} due; {troubles:?}");
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
}

pub async fn repair(cluster: &TestCluster) -> RepairReport {
    members(cluster)[0].cluster.repair().run(deadline()).await.unwrap()
}

/// Repairs, and expects that the trees alone show the replicas to be equal.
pub async fn assert_trees_equal(cluster: &TestCluster) {
    let report = repair(cluster).await;
    assert_eq!((report.records_repaired, report.records_scanned), (0, 0), "{report:?}");
}

/// Has each node lead the collections that are due, then compact. Says whether all succeeded.
pub async fn collect(cluster: &TestCluster) -> bool {
    let mut succeeded = true;
    for node in members(cluster) {
        let map = node.cluster.membership().map();
        succeeded &= purge::collect(node.cluster.repair(), &map).await.is_ok();
    }
    for node in members(cluster) {
        node.storage.compact(deadline()).await.unwrap();
    }
    succeeded
}

pub fn settled(node: &TestNode, number: u32) -> HybridTime {
    node.cluster.replica().floors().settled(PartitionId::of(&key(number)))
}
