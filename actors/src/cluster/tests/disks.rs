//! Replicas whose disks are damaged, full or slow.

use std::path::Path;

use clewdb_protocol::peer::Class;
use clewdb_protocol::request::Options;
use clewdb_protocol::{Consistency, ErrorKind, Range};

use super::harness::{
    Reception, STORE, TestCluster, at, deadline, eventually, puts, without_anti_entropy,
};
use crate::storage::{FileSystem, Keyspace, SyncPoint};

/// Writes `k0` to `k999` everywhere, and damages the first of them on node 0.
async fn with_a_damaged_table(nodes: usize) -> TestCluster {
    let cluster = TestCluster::with(nodes, without_anti_entropy).await;
    let (node, all) = (cluster.node(0), at(Consistency::All));
    node.coordinator().write_keys(puts(1_000, "v"), &all).await.unwrap();
    node.storage.flush(deadline()).await.unwrap();
    cluster.kill(0).await;

    let disk = cluster.disk(0);
    let files = disk.list(Path::new(STORE)).unwrap().into_iter().filter(|f| f.ends_with(".sst"));
    let files = files.map(|file| Path::new(STORE).join(file));
    let largest = files.max_by_key(|file| disk.map(file).unwrap().len()).unwrap();
    disk.flip_byte(&largest, 20).unwrap();
    // The damage must stay for as long as the test looks at it.
    cluster.running().iter().for_each(|peer| peer.receive(Class::Bulk, Reception::Refused));
    cluster.restart(0).await;
    cluster
}

#[tokio::test]
async fn a_replica_that_meets_corruption_does_not_vote_and_the_others_answer() {
    let cluster = with_a_damaged_table(3).await;
    let (node, options) = (cluster.node(0), Options::default());
    let error = node.storage.get(Keyspace::Keys, b"k0").unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Corruption);

    assert_eq!(node.read("k0", &at(Consistency::One)).await.unwrap().as_deref(), Some("v"));
    assert_eq!(node.get("k0").await.unwrap().as_deref(), Some("v"));
    let page = node.coordinator().scan_keys(Range::all(), false, 2_000, None, &options).await;
    assert_eq!(page.unwrap().entries.len(), 1_000);
    node.put("k0", "w").await.unwrap();
    assert_eq!(node.get("k0").await.unwrap().as_deref(), Some("w"));
}

#[tokio::test]
async fn a_lone_node_reports_its_damage() {
    let cluster = with_a_damaged_table(1).await;
    let (node, options) = (cluster.node(0), Options::default());
    let errors = [
        node.coordinator().try_get(b"k0").unwrap().map(drop),
        node.coordinator().read(Keyspace::Keys, vec!["k0".into()], &options).await.map(drop),
        node.coordinator().scan_keys(Range::all(), false, 9, None, &options).await.map(drop),
    ];
    assert_eq!(errors.map(|error| error.unwrap_err().kind()), [ErrorKind::Corruption; 3]);
}

#[tokio::test]
async fn a_coordinator_whose_own_disk_hangs_or_fails_still_writes_to_the_others() {
    let cluster = TestCluster::with(3, without_anti_entropy).await;
    let (node, disk) = (cluster.node(0), cluster.disk(0));
    disk.stall(Some(SyncPoint::LogFrames));
    let while_hung = node.put("hung", "v").await;
    disk.stall(None);
    while_hung.unwrap();
    eventually("the write was stored", || node.stored("hung").is_some()).await;

    disk.fail(Some(SyncPoint::LogFrames));
    node.put("failed", "v").await.unwrap();
    disk.fail(None);
    assert_eq!(cluster.node(1).get("failed").await.unwrap().as_deref(), Some("v"));
}
