//! A replica with a damaged table stops voting, and is made whole from the others.

use std::path::{Path, PathBuf};

use clewdb_protocol::peer::Class;
use clewdb_protocol::{Consistency, ErrorKind};

use super::fixture::*;
use crate::cluster::tests::harness::{Reception, STORE, TestCluster, at, deadline, eventually};
use crate::storage::FileSystem;
use crate::storage::Keyspace::Keys;

fn tables(cluster: &TestCluster, index: usize) -> Vec<PathBuf> {
    let files = cluster.disk(index).list(Path::new(STORE)).unwrap().into_iter();
    files.filter(|file| file.ends_with(".sst")).map(|file| Path::new(STORE).join(file)).collect()
}

/// Restarts the node with a few bad blocks in its largest table that is not among `spared`.
async fn damage(cluster: &TestCluster, index: usize, spared: &[PathBuf]) {
    cluster.node(index).storage.flush(deadline()).await.unwrap();
    cluster.stop(index).await;
    let disk = cluster.disk(index);
    let candidates = tables(cluster, index).into_iter().filter(|table| !spared.contains(table));
    let sized = candidates.map(|table| (disk.map(&table).unwrap().len(), table));
    let (size, table) = sized.max().unwrap();
    for block in 0..4 {
        disk.flip_byte(&table, size / (10 + index * 5) + block * 4096).unwrap();
    }
    cluster.restart(index).await;
}

fn abstains(cluster: &TestCluster, index: usize) -> bool {
    cluster.node(index).cluster.replica_status().damaged_partitions > 0
}

async fn until_rebuilt(cluster: &TestCluster, index: usize) {
    let whole = || !abstains(cluster, index) && cluster.node(index).storage.damage().is_empty();
    eventually("the node was whole", whole).await;
}

fn receive(cluster: &TestCluster, reception: Reception) {
    cluster.running().iter().for_each(|node| node.receive(Class::Bulk, reception));
}

#[tokio::test]
async fn a_damaged_replica_abstains_and_discards_nothing_until_it_has_the_replacement() {
    let cluster = cluster(3).await;
    let records = values(0..2000, aged(0));
    load(&cluster, records.clone()).await;
    receive(&cluster, Reception::Refused);
    damage(&cluster, 2, &[]).await;
    eventually("the node abstained", || abstains(&cluster, 2)).await;

    let keys: Vec<_> = records.iter().map(|(key, _)| key.clone()).collect();
    let read =
        async |level| cluster.node(2).coordinator().read(Keys, keys.clone(), &at(level)).await;
    let found = read(Consistency::Quorum).await.unwrap();
    assert!(found.iter().flatten().eq(records.iter().map(|(_, record)| record)));
    assert!(read(Consistency::All).await.is_err());

    // One of the two others is not enough: it may be the one that missed a write.
    cluster.node(0).receive(Class::Bulk, Reception::Open);
    let fetched = || cluster.node(2).cluster.replica_status().records_repaired > 0;
    eventually("one source had been read", fetched).await;
    assert!(abstains(&cluster, 2) && cluster.node(2).storage.damage().len() == 1);

    cluster.cut_power(2);
    cluster.restart(2).await;
    assert!(abstains(&cluster, 2));
    receive(&cluster, Reception::Open);
    until_rebuilt(&cluster, 2).await;
    until_placed(&cluster, Keys, &[records]).await;
    assert_trees_equal(&cluster).await;
    read(Consistency::All).await.unwrap();
}

#[tokio::test]
async fn values_below_damaged_tombstones_that_the_others_have_purged_stay_deleted() {
    let cluster = cluster(3).await;
    let records = values(0..3000, aged(9));
    load(&cluster, records.clone()).await;
    cluster.node(2).storage.compact(deadline()).await.unwrap();
    let older = tables(&cluster, 2);
    // Too few of the table's records are tombstones for it to be compacted unasked.
    let (kept, deleted) =
        (values((0..3000).filter(|n| n % 50 > 0), aged(8)), (0..3000).step_by(50));
    load(&cluster, [kept.clone(), tombstones(deleted, aged(8))].concat()).await;
    for node in cluster.running() {
        let map = node.cluster.membership().map();
        crate::cluster::repair::purge::collect(node.cluster.repair(), &map).await.unwrap();
    }

    receive(&cluster, Reception::Refused);
    damage(&cluster, 2, &older).await;
    eventually("the node abstained", || abstains(&cluster, 2)).await;
    receive(&cluster, Reception::Open);
    until_rebuilt(&cluster, 2).await;
    collect(&cluster).await;
    until_placed(&cluster, Keys, &[kept]).await;
    assert_trees_equal(&cluster).await;
}

#[tokio::test]
async fn two_damaged_replicas_are_rebuilt_at_once() {
    let cluster = cluster(3).await;
    let records = values(0..2000, aged(0));
    load(&cluster, records.clone()).await;
    cluster.node(0).receive(Class::Bulk, Reception::Refused);
    for index in 1..3 {
        damage(&cluster, index, &[]).await;
        eventually("the node abstained", || abstains(&cluster, index)).await;
    }
    receive(&cluster, Reception::Open);
    until_rebuilt(&cluster, 1).await;
    until_rebuilt(&cluster, 2).await;
    until_placed(&cluster, Keys, &[records]).await;
}

#[tokio::test]
async fn a_lone_node_only_reports_damage() {
    let cluster = cluster(1).await;
    load(&cluster, values(0..2000, aged(0))).await;
    damage(&cluster, 0, &[]).await;
    let node = cluster.node(0);
    let read = async |keys| node.coordinator().read(Keys, keys, &Default::default()).await;
    let error = read((0..2000).map(key).collect()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Corruption);

    node.tree.inject("cluster/streamer", crate::supervision::Fault::Kill).unwrap();
    let back = |actor: &clewdb_protocol::admin::ActorStatus| {
        actor.restarts == 1 && actor.state == clewdb_protocol::admin::ActorState::Running
    };
    eventually("the streamer had looked again", || node.tree.status().iter().any(back)).await;
    assert!(read(vec![key(1999)]).await.unwrap()[0].is_some());
    assert_eq!((node.storage.damage().len(), abstains(&cluster, 0)), (1, false));
}
