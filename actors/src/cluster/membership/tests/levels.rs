//! Rolling upgrades, with nodes that play release 0.1.0.

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::ErrorKind;
use clewdb_protocol::feature::{Feature, FeatureLevel, RELEASE};
use tokio::time::sleep;

use super::nodes::{Disk, Node, cluster, cluster_with, config, create, eventually, settled};
use crate::cluster::consensus::Message;
use crate::cluster::membership::wire::Body;
use crate::cluster::membership::{Config, recover};
use crate::cluster::ring::{CheckedMap, MapChange};
use crate::storage::SyncPoint;
use crate::testing::MemoryNetwork;

/// Long enough for many rounds of the upkeep. These tests run on virtual time.
const A_WHILE: Duration = Duration::from_secs(20);

fn old(config: Config) -> Config {
    Config { max_feature_level: FeatureLevel::V1, ..config }
}

async fn start_old(net: &MemoryNetwork, disk: Arc<Disk>, name: &str) -> Node {
    Node::start(net, disk, old(config(name, &["a"]))).await.unwrap()
}

async fn refusal_of_old(net: &MemoryNetwork, disk: Arc<Disk>, name: &str) -> String {
    let refusal = Node::start(net, disk, old(config(name, &["a"]))).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Unsupported, "{refusal}");
    refusal.to_string()
}

async fn has_risen(nodes: &[&Node]) {
    eventually("the level rises", || nodes.iter().all(|node| node.level() == 2)).await;
}

async fn stays_at_one(nodes: &[&Node]) {
    sleep(A_WHILE).await;
    assert!(nodes.iter().all(|node| node.level() == 1 && node.unreadable_messages() == 0));
}

impl Node {
    fn level(&self) -> u32 {
        self.status().feature_level
    }

    /// By the nodes' names.
    fn versions(&self) -> Vec<String> {
        self.status().nodes.into_iter().map(|node| node.version.unwrap_or_default()).collect()
    }

    fn obstacles(&self) -> String {
        let refusal = self.require(Feature::LevelChecks).unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Unsupported);
        refusal.to_string()
    }
}

#[tokio::test(start_paused = true)]
async fn the_level_rises_by_itself_once_the_last_node_is_upgraded() {
    let (net, [a, b, c]) = cluster_with(old).await;
    let (a, b) = (a.restart(&net).await, b.restart(&net).await);
    a.make(create("while-mixed")).await.unwrap();
    c.make(create("through-the-old")).await.unwrap();
    stays_at_one(&[&a, &b, &c]).await;
    assert_eq!(b.versions(), [RELEASE, RELEASE, "0.1.0"]);
    let obstacles = a.obstacles();
    assert!(obstacles.contains(": node \"c\" runs 0.1.0;"), "{obstacles}");

    let c = c.restart(&net).await;
    has_risen(&[&a, &b, &c]).await;
    c.require(Feature::LevelChecks).unwrap();
    eventually("c knows the others", || c.versions() == [RELEASE; 3]).await;
    assert_eq!(c.map().catalog.collections().len(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_node_can_be_rolled_back_while_another_holds_the_level() {
    let (net, [a, b, c]) = cluster_with(old).await;
    let (a, b) = (a.restart(&net).await, b.restart(&net).await);
    stays_at_one(&[&a, &b, &c]).await;
    let b = start_old(&net, b.kill().power_cut().await, "b").await;
    let c = c.restart(&net).await;
    stays_at_one(&[&a, &b, &c]).await;
    assert_eq!(a.versions(), [RELEASE, "0.1.0", RELEASE]);
    start_old(&net, a.kill().power_cut().await, "a").await;
}

#[tokio::test(start_paused = true)]
async fn a_member_that_is_down_or_has_not_joined_holds_the_level_back() {
    let (net, [a, b, c]) = cluster_with(old).await;
    let unjoined = start_old(&net, Disk::new().await, "d").await;
    let (a, b, c) = (a.restart(&net).await, b.restart(&net).await, c.restart(&net).await);
    stays_at_one(&[&a, &b, &c, &unjoined]).await;

    // What a node knows of those that are down outlives its own restart.
    let (c, _) = (c.kill(), unjoined.kill());
    let a = a.restart(&net).await;
    stays_at_one(&[&a, &b]).await;
    assert_eq!(a.versions(), [RELEASE, RELEASE, RELEASE, "0.1.0"]);
    let obstacles = a.obstacles();
    assert!(obstacles.contains("\"c\" does not answer, node \"d\" runs 0.1.0"), "{obstacles}");

    a.make(MapChange::Remove("d".into())).await.unwrap();
    stays_at_one(&[&a, &b]).await;
    let c = Node::start(&net, c, config("c", &[])).await.unwrap();
    has_risen(&[&a, &b, &c]).await;
}

#[tokio::test(start_paused = true)]
async fn new_and_old_nodes_are_admitted_through_each_other_at_level_one() {
    let (net, [a]) = cluster_with(old).await;
    let b = Node::fresh(&net, "b", &["a"]).await;
    let c = Node::start(&net, Disk::new().await, old(config("c", &["b"]))).await.unwrap();
    settled(&[&a, &b, &c]).await;
    stays_at_one(&[&a, &b, &c]).await;
}

#[tokio::test(start_paused = true)]
async fn a_new_cluster_is_at_the_newest_level_and_refuses_an_old_node_by_name() {
    let (net, [a, _b]) = cluster().await;
    assert_eq!(a.map().feature_level, FeatureLevel::NEWEST);
    let refusal = refusal_of_old(&net, Disk::new().await, "late").await;
    assert!(refusal.contains("level 2, and node \"late\" runs a release"), "{refusal}");
    assert_eq!(a.sees("late"), None);
}

#[tokio::test(start_paused = true)]
async fn a_lone_node_upgrades_itself_and_an_old_release_then_refuses_its_directory() {
    let (net, [a]) = cluster_with(old).await;
    let a = a.restart(&net).await;
    assert_eq!(a.level(), 2);
    let refusal = refusal_of_old(&net, a.kill().power_cut().await, "a").await;
    assert!(refusal.contains("\"ring/ledger\" has format 2"), "{refusal}");
}

#[tokio::test(start_paused = true)]
async fn a_lone_node_that_cannot_write_starts_and_upgrades_itself_later() {
    let (net, [a]) = cluster_with(old).await;
    let disk = a.kill();
    disk.device.fail(Some(SyncPoint::LogFrames));
    let a = Node::start(&net, disk, config("a", &[])).await.unwrap();
    assert_eq!(a.level(), 1);
    a.disk.device.fail(None);
    has_risen(&[&a]).await;
}

#[tokio::test(start_paused = true)]
async fn a_recovered_survivor_of_an_old_cluster_upgrades_itself() {
    let (net, [a, _, _]) = cluster_with(old).await;
    let disk = a.kill();
    recover(&disk.storage).await.unwrap();
    assert_eq!(Node::start(&net, disk, config("a", &[])).await.unwrap().level(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_node_that_is_rolled_back_at_any_moment_either_holds_the_level_or_does_not_start() {
    let (mut held, mut refused_before_the_rise) = (0, 0);
    for moment in 0..60 {
        let (net, mut nodes) = cluster_with::<3>(old).await;
        // The first raises the level, and the last is the one that is rolled back.
        nodes.sort_by_key(|node| node.id());
        let [first, second, last] = nodes;
        let (name, first) = (last.name().to_owned(), first.restart(&net).await);
        let second = second.restart(&net).await;
        net.links().faults.delay = Duration::from_millis(10);
        let last = last.restart(&net).await;
        sleep(Duration::from_millis(10 * moment)).await;
        let (level, disk) = (last.level(), last.kill().power_cut().await);
        match Node::start(&net, disk, old(config(&name, &[]))).await {
            Ok(last) => {
                sleep(A_WHILE).await;
                assert_eq!([first.level(), second.level(), last.level()], [1; 3]);
                last.make(create("c")).await.unwrap();
                held += 1;
            }
            Err(refusal) => {
                assert!(refusal.message().contains("has format 2"), "{refusal}");
                refused_before_the_rise += u32::from(level == 1);
            }
        }
    }
    assert!(held > 0 && refused_before_the_rise > 0, "{held}, {refused_before_the_rise}");
}

#[tokio::test(start_paused = true)]
async fn an_old_release_on_a_directory_from_before_the_rise_is_refused_by_its_peers() {
    let (net, [a, b, c]) = cluster_with(old).await;
    let before = c.disk.copy().await;
    let (a, b, c) = (a.restart(&net).await, b.restart(&net).await, c.restart(&net).await);
    has_risen(&[&a, &b, &c]).await;
    let id = c.id();
    drop(c);

    let c = start_old(&net, before, "c").await;
    a.sees_dead(id).await;
    assert_eq!(a.versions(), [RELEASE, RELEASE, "0.1.0"]);
    let refusal = a.shared.check_release(id).unwrap_err();
    assert!(refusal.message().contains("node \"c\" runs a release"), "{refusal}");
    assert_eq!(c.make(create("c")).await.unwrap_err().kind(), ErrorKind::Unavailable);
}

#[tokio::test(start_paused = true)]
async fn an_old_node_that_was_removed_to_let_the_level_rise_does_not_start_again() {
    let (net, [a]) = cluster_with(old).await;
    let left_behind = start_old(&net, Disk::new().await, "b").await.kill();
    let a = a.restart(&net).await;
    a.make(MapChange::Remove("b".into())).await.unwrap();
    has_risen(&[&a]).await;

    let refusal = Node::start(&net, left_behind, old(config("b", &[]))).await.unwrap_err();
    assert!(refusal.message().contains("removed"), "{refusal}");
}

#[tokio::test(start_paused = true)]
async fn an_old_node_that_has_just_been_removed_is_sent_no_map_of_the_new_level() {
    let (net, [a]) = cluster_with(old).await;
    let b = start_old(&net, Disk::new().await, "b").await;
    let (a, to) = (a.restart(&net).await, b.peer(b.id()).unwrap());
    a.make(MapChange::Remove("b".into())).await.unwrap();
    has_risen(&[&a]).await;

    // The answer to a request for the map that was still in the owner's mailbox at the rise.
    a.shared.send(&to, Body::Map(Message::Chosen(CheckedMap(a.map()))));
    stays_at_one(&[&b]).await;
}
