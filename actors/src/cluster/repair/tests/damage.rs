//! A replica with a damaged table stops voting, and is made whole from the others.

use std::path::{Path, PathBuf};

use clewdb_protocol::feature::Feature;
use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::peer::Class;
use clewdb_protocol::{Consistency, ErrorKind, Range};

use super::fixture::*;
use crate::cluster::tests::harness::{Reception, STORE, TestCluster, at, deadline, eventually};
use crate::search::record;
use crate::storage::Keyspace::{Documents, Keys};
use crate::storage::{FileSystem, data_blocks};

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

#[tokio::test]
async fn a_replica_abstains_from_the_damaged_range_alone_also_after_a_restart() {
    let cluster = cluster(3).await;
    let level = || cluster.node(2).cluster.membership().allows(Feature::RangeMarks);
    eventually("the level had risen", level).await;
    let (collection, records) = (create_collection(&cluster).await, values(0..2000, aged(0)));
    load(&cluster, records.clone()).await;
    receive(&cluster, Reception::Refused);
    damage(&cluster, 2, &[]).await;
    let is_marked = || cluster.node(2).storage.meta().get("repair/mending").is_some();
    eventually("the mark was saved", is_marked).await;
    cluster.cut_power(2);
    cluster.restart(2).await;

    let (node, all) = (cluster.node(2), at(Consistency::All));
    let (replica, lost) = (node.cluster.replica(), node.cluster.replica().abstentions());
    let (inside, outside): (Vec<_>, Vec<_>) =
        (0..2000).map(key).partition(|key| lost.contains(Keys, key));
    assert!((1..200).contains(&inside.len()), "{lost:?}");
    assert!(node.coordinator().read(Keys, inside, &all).await.is_err());
    node.coordinator().read(Keys, vec![outside[0].clone(), key(1999)], &all).await.unwrap();
    for reverse in [false, true] {
        let page = node.coordinator().scan(Keys, Range::all(), reverse, 5, &all).await;
        assert_eq!(page.unwrap().records.len(), 5);
    }
    let epoch = node.cluster.membership().map().epoch;
    let search = || replica.check_read(epoch, collection, &PartitionSet::ALL, node.id, deadline());
    search().await.unwrap();
    let in_collection = (Documents, Range::prefix(record::key(collection, &7.into())));
    replica.set_abstentions(lost.ranges().chain([in_collection]).collect());
    search().await.unwrap_err();

    receive(&cluster, Reception::Open);
    until_rebuilt(&cluster, 2).await;
    until_placed(&cluster, Keys, &[records]).await;
    let fetched = cluster.node(2).cluster.replica_status().repair_bytes;
    assert!(fetched < 500 * VALUE_BYTES as u64, "{fetched} bytes");
}

#[tokio::test]
async fn a_scrub_mends_more_bad_tables_than_level_0_may_hold() {
    let cluster = cluster(3).await;
    let level = || cluster.node(2).cluster.membership().allows(Feature::Scrub);
    eventually("the level had risen", level).await;
    let (node, disk, mut records) = (cluster.node(2), cluster.disk(2), Vec::new());
    receive(&cluster, Reception::Refused);
    for round in 0..30 {
        let batch = values(round * 10..round * 10 + 10, aged(0));
        load(&cluster, batch.clone()).await;
        records.push(batch);
        node.storage.flush(deadline()).await.unwrap();
        let is_of_keys = |table: &PathBuf| {
            disk.map(table).ok().and_then(|it| data_blocks(&it)).is_some_and(|it| it.0 == Keys)
        };
        disk.flip_byte(&tables(&cluster, 2).into_iter().rfind(is_of_keys).unwrap(), 10).unwrap();
        node.storage.backup(Path::new("/backup"), deadline()).await.unwrap_err();
        let mut at = node.storage.scrub_start();
        while let Some(step) = node.storage.scrub(at, 1 << 20).await.unwrap() {
            at = step.next;
        }
    }
    assert_eq!(node.storage.damage().len(), 30);

    receive(&cluster, Reception::Open);
    let report = cluster.node(0).cluster.scrub().run(deadline()).await.unwrap();
    assert_eq!((report.nodes.len(), report.damage_unmended), (3, 0));
    until_placed(&cluster, Keys, &records).await;
    node.storage.compact(deadline()).await.unwrap();
    node.storage.backup(Path::new("/backup"), deadline()).await.unwrap();
}

#[tokio::test]
async fn a_scrub_waits_for_a_long_attempt_at_mending_that_follows_a_failed_one() {
    let cluster = cluster(3).await;
    let records = values(0..2000, aged(0));
    load(&cluster, records.clone()).await;
    receive(&cluster, Reception::Refused);
    damage(&cluster, 2, &[]).await;
    let node = cluster.node(2);
    eventually("the level had risen", || node.cluster.membership().allows(Feature::Scrub)).await;
    let has_failed = |actor: &clewdb_protocol::admin::ActorStatus| {
        actor.path == "cluster/streamer" && actor.trouble.is_some()
    };
    eventually("an attempt had failed", || node.tree.status().iter().any(has_failed)).await;

    receive(&cluster, Reception::Stalled);
    let resume = async {
        tokio::time::sleep(std::time::Duration::from_secs(12)).await;
        receive(&cluster, Reception::Open);
    };
    let (report, ()) = tokio::join!(node.cluster.scrub().run(deadline()), resume);
    let report = report.unwrap();
    assert_eq!((report.damage_found, report.damage_unmended), (1, 0));
    until_placed(&cluster, Keys, &[records]).await;
}

#[tokio::test]
async fn a_node_that_keeps_restarting_still_gets_through_all_of_its_tables() {
    let cluster = TestCluster::with(1, |config| {
        config.scrub.interval = std::time::Duration::from_millis(1);
        config.scrub.bytes_per_second = 256 << 10;
    })
    .await;
    load(&cluster, values(0..2000, aged(0))).await;
    cluster.node(0).storage.compact(deadline()).await.unwrap();
    let table =
        tables(&cluster, 0).into_iter().max_by_key(|it| cluster.disk(0).map(it).unwrap().len());
    let (table, disk) = (table.unwrap(), cluster.disk(0));
    let (_, end) = data_blocks(&disk.map(&table).unwrap()).unwrap();
    disk.flip_byte(&table, end as usize - 1).unwrap();

    // Each run is stopped after a step or two, of the eight that the table takes.
    for restarts in 0.. {
        assert!(restarts < 40, "the scrub never came to the last block");
        let node = cluster.node(0);
        eventually("a step was taken", || node.cluster.replica_status().scrubbed_bytes > 9000)
            .await;
        if !node.storage.damage().is_empty() {
            break;
        }
        cluster.stop(0).await;
        cluster.restart(0).await;
    }
}
