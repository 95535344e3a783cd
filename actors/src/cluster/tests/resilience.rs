//! The promise under constant load, while actors, nodes, the network and the ring change.

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::Range;
use clewdb_protocol::admin::Liveness;
use clewdb_protocol::request::Options;

use super::harness::{TestCluster, TestNode, puts};
use super::load::Load;
use crate::storage::Keyspace;
use crate::supervision::Fault;
use crate::testing::Faults;

const PRELOADED: usize = 3_000;

fn preloaded_keys_on(node: &TestNode) -> usize {
    let mut cursor = node.storage.snapshot().cursor(Keyspace::Keys, &Range::prefix("k"), false);
    std::iter::from_fn(|| cursor.next().unwrap().map(drop)).count()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn growing_to_five_nodes_and_shrinking_to_three_under_load_keeps_the_promise() {
    let cluster = Arc::new(TestCluster::start(1).await);
    let options = Options::default();
    cluster.node(0).coordinator().write_keys(puts(PRELOADED, "v"), &options).await.unwrap();
    let load = Load::start(&cluster);
    for _ in 1..5 {
        load.progress(100).await;
        cluster.join(cluster.add().await).await;
    }
    load.progress(100).await;

    let fifth = preloaded_keys_on(&cluster.node(4)) as f64 / (3 * PRELOADED) as f64;
    assert!((0.15..=0.25).contains(&fifth), "the fifth node took {fifth} of the copies");
    for node in cluster.node(0).cluster.membership().status().nodes {
        assert!((0.15..=0.25).contains(&node.share), "{node:?}");
    }

    cluster.remove(0).await;
    cluster.stop(0).await;
    load.progress(100).await;
    cluster.kill(2).await;
    cluster.until_seen(2, Liveness::Dead).await;
    cluster.force_remove(2).await;
    load.progress(100).await;

    let totals = load.check().await;
    assert!(totals.acknowledged >= 700 && totals.reads >= 700, "{totals:?}");
    for node in cluster.running() {
        assert_eq!(preloaded_keys_on(&node), PRELOADED, "on {}", node.name);
    }
    cluster.assert_no_restarts();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn shrinking_to_a_lone_node_under_load_keeps_the_promise() {
    let cluster = Arc::new(TestCluster::start(3).await);
    let load = Load::start(&cluster);
    for index in [0, 1] {
        load.progress(100).await;
        cluster.remove(index).await;
    }
    load.progress(100).await;
    load.check().await;
    assert!(cluster.node(2).coordinator().is_lone());
    cluster.assert_no_restarts();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn killing_each_cluster_actor_under_load_fails_no_call_and_loses_nothing() {
    let cluster = Arc::new(TestCluster::start(3).await);
    // With a replica down every write needs both others, and leaves a hint.
    cluster.kill(2).await;
    let load = Load::start(&cluster);
    let paths = cluster.node(0).tree.status().into_iter().map(|actor| actor.path);
    let paths: Vec<_> = paths.filter(|path| path.starts_with("cluster")).collect();
    assert!(paths.len() >= 7, "{paths:?}");
    for (path, fault) in paths.iter().flat_map(|p| [(p, Fault::Kill), (p, Fault::Panic)]) {
        let restarts = |node: &TestNode| {
            node.tree.status().iter().find(|actor| actor.path == *path).unwrap().restarts
        };
        for node in cluster.running() {
            let before = restarts(&node);
            super::harness::eventually("the actor came back", || {
                let back = restarts(&node) > before;
                back || node.tree.inject(path, fault).is_err()
            })
            .await;
        }
        load.progress(20).await;
    }
    cluster.restart(2).await;
    cluster.until_all("had replayed their hints", |node| node.pending_hints() == 0).await;
    let totals = load.check().await;
    assert_eq!(totals.refused, 0, "{totals:?}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn loss_a_partition_and_a_join_over_a_reordering_network_keep_the_promise() {
    let cluster = Arc::new(TestCluster::start(3).await);
    let joiner = cluster.add().await;
    let load = Load::start(&cluster);
    let (loss, duplication, jitter) = (0.01, 0.1, Duration::from_millis(3));
    cluster.network.links().faults = Faults { loss, duplication, jitter, ..Faults::default() };
    let ids: Vec<_> = cluster.running().iter().map(|node| node.id).collect();
    cluster.network.links().partition(&ids[..1], &ids[1..2]);
    load.progress(100).await;
    cluster.network.links().heal();
    // A lost page of a stream is waited for far longer than a test should take.
    cluster.network.links().faults.loss = 0.0;
    cluster.join(joiner).await;
    load.progress(100).await;

    cluster.network.links().faults = Faults::default();
    for index in 0..4 {
        cluster.until_seen(index, Liveness::Alive).await;
    }
    load.check().await;
    cluster.assert_no_restarts();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_power_cut_of_all_nodes_under_load_loses_no_acknowledged_write() {
    for nodes in [1, 3] {
        let cluster = Arc::new(TestCluster::start(nodes).await);
        let load = Load::start(&cluster);
        for _ in 0..2 {
            load.progress(100).await;
            (0..nodes).for_each(|index| cluster.cut_power(index));
            for index in 0..nodes {
                cluster.restart(index).await;
            }
        }
        load.progress(50).await;
        load.check().await;
    }
}
