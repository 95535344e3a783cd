//! Replicas that differ come to agree, at a cost that follows the difference.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use clewdb_protocol::admin::Liveness;
use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::peer::Class;
use clewdb_protocol::{Consistency, ErrorKind};

use super::fixture::*;
use crate::cluster::ring::MapChange;
use crate::cluster::tests::harness::{Reception, deadline, eventually};
use crate::cluster::transfer::message::Purpose;
use crate::storage::Keyspace::{Documents, Keys};
use crate::storage::Record;
use crate::supervision::Fault;

#[tokio::test]
async fn a_replica_that_missed_ten_thousand_writes_and_deletes_converges_unasked() {
    let cluster = cluster_with(3, eager).await;
    let collection = create_collection(&cluster).await;
    let before = values(0..3000, aged(0));
    load(&cluster, before.clone()).await;
    cluster.kill(2).await;

    let now = aged(0);
    let missed = [tombstones(0..2000, now), values(2000..9000, now)];
    let papers = documents(collection, 0..1000, now);
    write(&cluster.node(0), Keys, missed.concat(), Consistency::Quorum).await;
    write(&cluster.node(0), Documents, papers.clone(), Consistency::Quorum).await;
    cluster.restart(2).await;

    until_placed(&cluster, Keys, &missed).await;
    until_placed(&cluster, Documents, &[papers]).await;
    let status = || cluster.node(2).cluster.replica_status();
    eventually("a round was over", || status().last_repair_ms.is_some()).await;
    assert_eq!(status().records_repaired, 10_000);
}

async fn repair_a_hundred_among(records: u32, value_bytes: usize) {
    let cluster = cluster(3).await;
    let version = aged(1);
    for first in (0..records).step_by(5000) {
        let batch = values(first..records.min(first + 5000), version);
        let batch = stretched(batch, value_bytes / VALUE_BYTES);
        for node in cluster.running() {
            plant(&node, Keys, batch.clone()).await;
        }
    }
    let idle = repair(&cluster).await;
    assert_eq!((idle.records_repaired, idle.records_scanned, idle.nodes), (0, 0, 3));

    let newer = values((0..100).map(|n| n * (records / 100)), aged(0));
    for index in 0..2 {
        plant(&cluster.node(index), Keys, newer.clone()).await;
    }
    let (sent, began) = (cluster.network.bytes_sent(Class::Bulk), std::time::Instant::now());
    let report = repair(&cluster).await;
    let sent = cluster.network.bytes_sent(Class::Bulk) - sent;
    let data = u64::from(records) * (key(0).len() + value_bytes) as u64;
    println!("equal: {idle:?}\n100 differ: {report:?} in {:?}", began.elapsed());
    println!("{sent} bytes on the network for one copy of {data} bytes");
    assert_eq!(report.records_repaired, 100);
    assert!(report.bytes_transferred <= sent && sent < data / 100, "{sent} bytes of {data}");
    assert_trees_equal(&cluster).await;
}

#[tokio::test]
async fn repair_moves_under_a_hundredth_of_the_data_and_reads_nothing_if_replicas_are_equal() {
    repair_a_hundred_among(10_000, 3000).await;
}

#[tokio::test]
#[ignore = "loads a million records into each of three nodes"]
async fn repair_of_a_hundred_records_among_a_million_moves_under_a_hundredth() {
    repair_a_hundred_among(1_000_000, 100).await;
}

#[tokio::test]
async fn repair_under_continuous_writes_moves_little_and_leaves_the_trees_right() {
    let cluster = cluster(3).await;
    load(&cluster, values(0..5000, aged(1))).await;
    let (writer, done) = (cluster.node(0), AtomicBool::new(false));
    let writing = async {
        for number in (0..5000).cycle().step_by(7).take_while(|_| !done.load(SeqCst)) {
            let value = (number % 3 > 0).then_some("new");
            let name = String::from_utf8(key(number).into()).unwrap();
            writer.write(&name, value, &Default::default()).await.unwrap();
        }
    };
    let repairing = async {
        let mut bytes = 0;
        for _ in 0..5 {
            // Trees that are built while writes go on must come out the same.
            cluster.node(1).cluster.repair().0.trees.invalidate();
            bytes += repair(&cluster).await.bytes_transferred;
        }
        done.store(true, SeqCst);
        bytes / 5
    };
    let ((), bytes) = tokio::join!(writing, repairing);
    assert!(bytes < 5000 * VALUE_BYTES as u64 / 5, "{bytes} bytes a round");
    repair(&cluster).await;
    assert_trees_equal(&cluster).await;
}

#[tokio::test]
async fn a_converged_cluster_that_restarts_repairs_nothing() {
    let cluster = cluster(3).await;
    let mut records = values(0..1000, aged(9));
    for (_, record) in &mut records[..300] {
        record.expires_at = Some(hours_ago(0));
    }
    load(&cluster, records).await;
    load(&cluster, tombstones(900..1000, aged(0))).await;
    // One replica has turned the expired records into tombstones, and the others have not.
    cluster.node(0).storage.compact(deadline()).await.unwrap();
    assert_eq!(contents(&cluster.node(0), Keys)[&key(0)].value, None);
    assert_trees_equal(&cluster).await;

    let ring = cluster.node(0).cluster.membership().map().ring_epoch;
    cluster.stop(0).await;
    cluster.kill(1).await;
    cluster.kill(2).await;
    for index in 0..3 {
        cluster.restart(index).await;
    }
    assert_trees_equal(&cluster).await;
    assert_eq!(cluster.node(2).cluster.membership().map().ring_epoch, ring);
}

#[tokio::test]
async fn a_repair_names_the_node_that_it_cannot_reach_and_repairs_the_others() {
    let cluster = cluster(3).await;
    plant(&cluster.node(0), Keys, values(0..10, aged(0))).await;
    cluster.kill(2).await;
    cluster.until_seen(2, Liveness::Dead).await;
    let error = cluster.node(0).cluster.repair().run(deadline()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(error.message().contains("\"n2\""), "{error}");
    assert_eq!(contents(&cluster.node(1), Keys).len(), 10);
}

#[tokio::test]
async fn a_collection_dropped_and_recreated_during_a_repair_stays_empty() {
    let cluster = cluster_with(3, |config| config.bytes_per_second = 100_000).await;
    let old = create_collection(&cluster).await;
    plant(&cluster.node(0), Documents, documents(old, 0..5000, aged(0))).await;
    let recreate = async {
        let begun = || cluster.node(2).cluster.replica_status().records_repaired > 0;
        eventually("the repair had begun", begun).await;
        cluster.change(MapChange::DropCollection("c".into())).await;
        // What a node does when a collection leaves its map.
        for node in cluster.running() {
            node.cluster.replica().drain(deadline()).await.unwrap();
            let range = crate::search::record::range(old);
            node.storage.erase_range(Documents, range, deadline()).await.unwrap();
        }
        create_collection(&cluster).await
    };
    let (report, new) = tokio::join!(repair(&cluster), recreate);
    assert!(report.records_repaired < 10_000, "the repair was over before the drop");

    until_placed(&cluster, Documents, &[]).await;
    let fresh = documents(new, 0..10, aged(0));
    write(&cluster.node(1), Documents, fresh.clone(), Consistency::All).await;
    until_placed(&cluster, Documents, &[fresh]).await;
    assert_trees_equal(&cluster).await;
}

#[tokio::test]
async fn a_repair_outlives_kills_of_the_repairer() {
    let cluster = cluster(3).await;
    let records = values(0..500, aged(0));
    plant(&cluster.node(0), Keys, records.clone()).await;
    let (source, victim) = (cluster.node(0), cluster.node(1));
    let repairer = || {
        let mut actors = victim.tree.status().into_iter();
        actors.find(|actor| actor.path == "cluster/merkle-repairer").unwrap()
    };
    source.receive(Class::Bulk, Reception::Stalled);
    let kill = async {
        for (restarts, fault) in [(1, Fault::Kill), (2, Fault::Panic)] {
            eventually("the repairer had the request", || repairer().queued == 1).await;
            victim.cluster.repair().0.trees.invalidate();
            victim.tree.inject("cluster/merkle-repairer", fault).unwrap();
            let back =
                || repairer().restarts == restarts && repairer().state.to_string() == "running";
            eventually("it restarted", back).await;
        }
        source.receive(Class::Bulk, Reception::Open);
    };
    tokio::join!(repair(&cluster), kill);
    until_placed(&cluster, Keys, &[records]).await;
    assert_trees_equal(&cluster).await;
    assert_eq!(repairer().crashes, 0);
}

#[tokio::test]
async fn the_largest_keys_and_values_and_partial_updates_are_repaired() {
    let cluster = cluster(2).await;
    let base = aged(1);
    let patched = clewdb_protocol::version::Version { patch: aged(0).base, ..base };
    load(&cluster, values(0..3, base)).await;
    let mut records = values(0..3, patched);
    records.push((vec![0xff; 16 << 10].into(), Record::new(base, vec![7; 16 << 20])));
    records.push((vec![0].into(), Record::new(base, "")));
    plant(&cluster.node(1), Keys, records.clone()).await;
    assert_eq!(repair(&cluster).await.records_repaired, 5);
    until_placed(&cluster, Keys, &[records]).await;
}

#[tokio::test]
async fn what_a_read_can_see_of_an_unfinished_round_survives_a_power_cut() {
    let cluster = cluster_with(2, |config| config.bytes_per_second = 1_000_000).await;
    let records = stretched(values(0..200, aged(0)), 20);
    let (source, node) = (cluster.node(0), cluster.node(1));
    plant(&source, Keys, records.clone()).await;
    let (puller, map) = (&node.cluster.repair().0.puller, node.cluster.membership().map());
    let pull = puller.pull(&map, source.id, &PartitionSet::ALL, Purpose::Repair);
    assert_eq!(pull.differences().await.unwrap().records, 200);

    cluster.cut_power(1);
    cluster.restart(1).await;
    assert_eq!(contents(&cluster.node(1), Keys).len(), records.len());
}
