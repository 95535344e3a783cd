//! Data follows the ring as it grows and shrinks.

use std::time::Duration;

use clewdb_protocol::Consistency;
use clewdb_protocol::peer::Class;

use super::fixture::*;
use crate::cluster::ring::MapChange;
use crate::cluster::tests::harness::{Reception, TestCluster, eventually, name_of};
use crate::storage::Keyspace::{Documents, Keys};
use crate::supervision::Fault;

fn streamed(cluster: &TestCluster, index: usize) -> u64 {
    cluster.node(index).cluster.replica_status().records_streamed
}

async fn begin_join(cluster: &TestCluster) -> usize {
    let index = cluster.add().await;
    cluster.change(MapChange::Join(name_of(index))).await;
    index
}

#[tokio::test]
async fn keys_documents_and_tombstones_follow_the_ring_from_one_node_to_five_and_back() {
    let cluster = cluster(1).await;
    let papers = [documents(create_collection(&cluster).await, 0..300, aged(0))];
    write(&cluster.node(0), Documents, papers[0].clone(), Consistency::All).await;
    let mut keys = vec![values(0..1000, aged(1))];
    load(&cluster, keys[0].clone()).await;
    for step in 1..9 {
        match step {
            1..=4 => cluster.join(cluster.add().await).await,
            7 => {
                cluster.kill(2).await;
                cluster.force_remove(2).await;
            }
            _ => cluster.remove(step - 5).await,
        }
        let deletes = tombstones(step as u32 * 10..step as u32 * 10 + 10, aged(0));
        write(&members(&cluster)[0], Keys, deletes.clone(), Consistency::All).await;
        keys.push(deletes);
        until_placed(&cluster, Keys, &keys).await;
        until_placed(&cluster, Documents, &papers).await;
    }
    cluster.assert_no_restarts();
}

#[tokio::test]
async fn adding_a_fifth_node_moves_about_a_fifth_of_the_data() {
    const RECORDS: u32 = 10_000;
    let cluster = cluster(4).await;
    let records = values(0..RECORDS, aged(0));
    load(&cluster, records.clone()).await;
    let sent = cluster.network.bytes_sent(Class::Bulk);
    cluster.join(cluster.add().await).await;
    until_placed(&cluster, Keys, &[records]).await;

    let copies = f64::from(3 * RECORDS);
    let stored = copies * (key(0).len() + VALUE_BYTES) as f64;
    let by_count = streamed(&cluster, 4) as f64 / copies;
    let by_size = (cluster.network.bytes_sent(Class::Bulk) - sent) as f64 / stored;
    println!("moved {by_count:.3} of the copies, in traffic of {by_size:.3} of their size");
    assert!((0.15..=0.25).contains(&by_count), "{by_count}");
    assert!(by_size < 2.0 * by_count, "{by_size}");
    assert!((0..4).all(|index| streamed(&cluster, index) == 0));
    assert_trees_equal(&cluster).await;
}

#[tokio::test]
async fn a_joining_node_that_is_killed_halfway_resumes() {
    const RECORDS: u32 = 1000;
    let cluster = cluster_with(1, |config| config.bytes_per_second = 1_000_000).await;
    let records = stretched(values(0..RECORDS, aged(0)), 20);
    load(&cluster, records.clone()).await;
    let joiner = begin_join(&cluster).await;
    let source = cluster.node(0);
    let change = || source.cluster.membership().status().change.unwrap();

    eventually("streaming had begun", || streamed(&cluster, joiner) > 0).await;
    cluster.node(joiner).tree.inject("cluster/streamer", Fault::Kill).unwrap();
    eventually("a third had arrived", || streamed(&cluster, joiner) > 300).await;
    source.receive(Class::Bulk, Reception::Stalled);
    eventually("the progress showed", || change().progress > 0.0).await;
    assert!(!change().ready && change().progress < 1.0);

    let arrived = streamed(&cluster, joiner);
    cluster.kill(joiner).await;
    source.receive(Class::Bulk, Reception::Open);
    cluster.restart(joiner).await;
    cluster.activate(joiner).await;
    until_placed(&cluster, Keys, &[records]).await;
    let status = cluster.node(joiner).cluster.replica_status();
    let left = u64::from(RECORDS) - arrived;
    assert!(status.records_streamed <= left, "{status:?}");
    assert!(status.streamed_bytes < left * 2100 + arrived * 500, "{status:?} after {arrived}");
}

#[tokio::test]
async fn a_new_owner_needs_a_majority_of_the_old_and_gets_what_any_of_them_has() {
    let cluster = cluster(3).await;
    let records = values(0..300, aged(0));
    // Acknowledged by a majority, of which the first source that answers is no part.
    for index in 1..3 {
        plant(&cluster.node(index), Keys, records.clone()).await;
        cluster.node(index).receive(Class::Bulk, Reception::Refused);
    }
    let joiner = cluster.node(begin_join(&cluster).await);
    let trouble = || joiner.tree.status().into_iter().find_map(|actor| actor.trouble);
    eventually("the joiner said why it waits", || trouble().is_some()).await;
    assert!(trouble().unwrap().contains("too few owners"));
    assert!(!joiner.cluster.membership().status().change.unwrap().ready);

    cluster.node(1).receive(Class::Bulk, Reception::Open);
    cluster.activate(3).await;
    let owned = joiner.cluster.membership().map().partitions_of(joiner.id);
    let is_owned = |key| owned.contains(crate::search::record::partition(Keys, key));
    let share = records.iter().filter(|(key, _)| is_owned(key)).cloned().collect();
    assert!(contents(&joiner, Keys) == share);
}

#[tokio::test]
async fn what_a_node_has_called_ready_survives_a_power_cut() {
    let cluster = cluster(1).await;
    let records = values(0..1000, aged(0));
    load(&cluster, records.clone()).await;
    let joiner = begin_join(&cluster).await;
    let ready = || cluster.node(0).cluster.membership().status().change.is_some_and(|c| c.ready);
    eventually("the node was ready", ready).await;
    cluster.node(0).receive(Class::Bulk, Reception::Refused);
    cluster.cut_power(joiner);
    cluster.restart(joiner).await;
    assert_eq!(contents(&cluster.node(joiner), Keys).len(), records.len());
}

#[tokio::test]
async fn the_last_node_gets_what_only_the_leaving_one_had() {
    let cluster = cluster(2).await;
    let records = values(0..100, aged(0));
    plant(&cluster.node(1), Keys, records.clone()).await;
    cluster.remove(1).await;
    until_placed(&cluster, Keys, &[records]).await;
}

#[tokio::test]
async fn a_former_owner_that_was_down_at_the_change_erases_its_old_share() {
    let cluster = cluster(3).await;
    let records = values(0..1000, aged(0));
    load(&cluster, records.clone()).await;
    cluster.kill(2).await;
    cluster.join(cluster.add().await).await;
    cluster.restart(2).await;
    cluster.until_all("saw the join", |n| n.cluster.membership().map().voters().count() == 4).await;
    until_placed(&cluster, Keys, &[records]).await;
}

#[tokio::test]
async fn purged_deletes_do_not_come_back_from_former_owners() {
    let cluster = cluster(3).await;
    let records = values(0..1000, aged(9));
    load(&cluster, records.clone()).await;
    cluster.join(cluster.add().await).await;
    until_placed(&cluster, Keys, std::slice::from_ref(&records)).await;
    load(&cluster, tombstones(0..500, aged(8))).await;
    assert!(collect(&cluster).await);
    let kept = [records[500..].to_vec()];
    until_placed(&cluster, Keys, &kept).await;

    // As if the former owners had never come to erase what they gave up.
    for node in &cluster.running()[..3] {
        let owned = node.cluster.membership().map().partitions_of(node.id);
        let mut unowned = records.clone();
        unowned.retain(|(key, _)| !owned.contains(crate::search::record::partition(Keys, key)));
        assert!(!unowned.is_empty());
        plant(node, Keys, unowned).await;
    }
    cluster.remove(3).await;
    until_placed(&cluster, Keys, &kept).await;
    assert_trees_equal(&cluster).await;
    assert!((0..3).all(|index| settled(&cluster.node(index), 0) > aged(8).time()));
}

#[tokio::test]
async fn a_share_that_is_given_back_at_once_is_not_erased() {
    let cluster = cluster(3).await;
    let records = values(0..5000, aged(1));
    load(&cluster, records.clone()).await;
    cluster.join(cluster.add().await).await;
    cluster.change(MapChange::Remove(name_of(3))).await;
    let newer = values(0..2000, aged(0));
    write(&cluster.node(0), Keys, newer.clone(), Consistency::Quorum).await;
    let gone = || cluster.node(0).cluster.membership().map().members.len() == 3;
    eventually("the removal ended", gone).await;
    cluster.until_all("saw it end", |node| !node.cluster.membership().map().is_changing()).await;
    for node in members(&cluster) {
        assert_eq!(contents(&node, Keys).len(), 5000);
    }
    repair(&cluster).await;
    until_placed(&cluster, Keys, &[records, newer]).await;
}

#[tokio::test]
async fn streaming_keeps_to_its_rate() {
    let cluster = cluster_with(1, |config| config.bytes_per_second = 100_000).await;
    load(&cluster, values(0..1000, aged(0))).await;
    let joiner = cluster.add().await;
    let began = std::time::Instant::now();
    cluster.join(joiner).await;
    assert!(began.elapsed() > Duration::from_millis(1000), "{:?}", began.elapsed());
}
