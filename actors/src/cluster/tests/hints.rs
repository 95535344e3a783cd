//! Writes kept for replicas that missed them.

use clewdb_protocol::peer::Class;
use clewdb_protocol::request::Options;
use clewdb_protocol::{Consistency, Durability};

use super::harness::{Reception, TestCluster, TestNode, at, deadline, eventually, puts};
use super::harness::{without_anti_entropy, without_healing};
use crate::storage::{Condition, Keyspace, Record, Write};
use crate::supervision::Fault;

fn receive_writes_and_hints(node: &TestNode, reception: Reception) {
    node.receive(Class::Quorum, reception);
    node.receive(Class::Bulk, reception);
}

#[tokio::test]
async fn hints_outlive_their_actor_and_their_node_and_are_replayed_when_the_replica_is_back() {
    let cluster = TestCluster::with(3, without_anti_entropy).await;
    cluster.node(0).write("gone", Some("v"), &at(Consistency::All)).await.unwrap();
    cluster.kill(2).await;
    {
        let (node, options) = (cluster.node(0), Options::default());
        node.coordinator().write_keys(puts(5_000, "v"), &options).await.unwrap();
        node.delete("gone").await.unwrap();
        eventually("the hints were on disk", || node.pending_hints() == 5_001).await;
        node.tree.inject("cluster/hint-store", Fault::Kill).unwrap();
    }
    cluster.kill(0).await;
    cluster.restart(0).await;
    let status = cluster.node(1).cluster.status(deadline()).await;
    assert_eq!(Vec::from_iter(status.nodes.iter().map(|n| n.replica.pending_hints)), [5_001, 0, 0]);

    cluster.restart(2).await;
    let (node, returned) = (cluster.node(0), cluster.node(2));
    eventually("the hints were replayed", || node.pending_hints() == 0).await;
    assert!((0..5_000).all(|n| returned.stored(&format!("k{n}")).is_some()));
    assert_eq!(returned.stored("gone"), None);
    assert_eq!(node.cluster.replica_status().hint_bytes, 0);
    let mut left = node.storage.snapshot().cursor(Keyspace::Hints, &Default::default(), false);
    assert!(left.next().unwrap().is_none());
}

#[tokio::test]
async fn an_hours_old_hint_is_replayed_and_leaves_a_newer_value_alone() {
    let cluster = TestCluster::with(3, without_anti_entropy).await;
    let (node, absent) = (cluster.node(0), cluster.node(2));
    receive_writes_and_hints(&absent, Reception::Refused);
    let mut stamp = node.version().base;
    stamp.time.0 -= (3 * 3_600_000) << 16;
    let hours_ago = Options { stamp: Some(stamp), ..Options::default() };
    node.coordinator().write_keys(puts(2, "old"), &hours_ago).await.unwrap();
    eventually("the hints were kept", || node.pending_hints() == 2).await;
    absent.plant("k0", Record::new(absent.version(), "new")).await.unwrap();

    receive_writes_and_hints(&absent, Reception::Open);
    eventually("the hints were replayed", || node.pending_hints() == 0).await;
    assert_eq!(
        [absent.stored("k0"), absent.stored("k1")],
        [Some("new".into()), Some("old".into())]
    );
}

#[tokio::test]
async fn with_the_hint_store_full_writes_and_shutdown_work_and_repair_closes_the_gap() {
    let cluster = TestCluster::with(3, |config| config.hints.max_bytes = 1_000).await;
    cluster.kill(2).await;
    {
        let node = cluster.node(0);
        for n in 0..100 {
            node.put(&format!("k{n}"), "v").await.unwrap();
        }
        let hint_bytes = || node.cluster.replica_status().hint_bytes;
        eventually("the store was full", || hint_bytes() > 900).await;
        assert!(hint_bytes() <= 1_000);
    }
    cluster.stop(0).await;
    cluster.restart(0).await;
    cluster.restart(2).await;
    let complete = |node: &TestNode| (0..100).all(|n| node.stored(&format!("k{n}")).is_some());
    cluster.until_all("had every write", complete).await;
}

#[tokio::test]
async fn hints_for_a_removed_node_go_to_the_new_owners() {
    let cluster = TestCluster::with(4, without_anti_entropy).await;
    let (holder, options) = (cluster.node(cluster.add().await), Options::default());
    let keys: Vec<_> = (0..60).map(|n| format!("k{n}")).collect();
    let hinted: Vec<_> = keys.iter().filter(|key| cluster.node(3).owns(key)).collect();
    cluster.kill(3).await;
    holder.coordinator().write_keys(puts(60, "v"), &options).await.unwrap();
    eventually("the hints were kept", || holder.pending_hints() == hinted.len() as u64).await;
    // With no other copy left to stream from, only the hints can bring these writes back.
    for node in (0..3).map(|index| cluster.node(index)) {
        let erasures =
            hinted.iter().map(|&key| Write::erase(Keyspace::Keys, key.clone())).collect();
        node.storage
            .write(erasures, Condition::Always, Durability::Synced, deadline())
            .await
            .unwrap();
    }

    cluster.force_remove(3).await;
    let complete =
        |node: &TestNode| keys.iter().all(|key| node.stored(key).is_some() == node.owns(key));
    cluster.until_all("had their share", complete).await;
    eventually("the hints were gone", || holder.pending_hints() == 0).await;
}

#[tokio::test]
async fn with_hints_off_none_are_kept() {
    let cluster = TestCluster::with(3, without_healing).await;
    cluster.kill(2).await;
    cluster.node(0).put("k", "v").await.unwrap();
    cluster.stop(0).await;
    cluster.restart(0).await;
    assert_eq!(cluster.node(0).pending_hints(), 0);
}

#[tokio::test]
async fn a_clean_shutdown_leaves_hints_for_replicas_that_had_not_answered() {
    let cluster = TestCluster::with(3, without_anti_entropy).await;
    receive_writes_and_hints(&cluster.node(2), Reception::Stalled);
    cluster.node(0).put("k", "v").await.unwrap();
    cluster.stop(0).await;
    cluster.restart(0).await;
    assert_eq!(cluster.node(0).pending_hints(), 1);
}
