//! Changes to the map through running nodes.

use std::time::Duration;

use clewdb_protocol::ErrorKind;
use clewdb_protocol::admin::RingState;
use futures_util::future::join_all;
use tokio::time::Instant;

use super::nodes::{Node, cluster, cluster_with, create, deadline, eventually, settled};
use crate::cluster::membership::Config;
use crate::cluster::ring::{Epoch, MapChange};
use crate::supervision::Fault;
use crate::testing::Faults;

#[tokio::test]
async fn the_live_nodes_have_a_change_when_it_returns() {
    // With no probes, nobody is suspected and no gossip does the work instead.
    let hour = Duration::from_secs(3_600);
    let no_probes = |config| Config { probe_interval: hour, suspicion_timeout: hour, ..config };
    let (net, nodes) = cluster_with::<3>(no_probes).await;
    net.links().faults.jitter = Duration::from_millis(10);
    for (round, through) in nodes.iter().cycle().take(9).enumerate() {
        let map = through.change(create(&round.to_string()), deadline()).await.unwrap();
        assert!(nodes.iter().all(|node| node.map() == map));
    }
}

#[tokio::test]
async fn of_rivals_for_one_name_exactly_one_wins_on_a_lossy_network() {
    let (net, nodes) = cluster::<3>().await;
    let jitter = Duration::from_millis(5);
    net.links().faults = Faults { loss: 0.1, duplication: 0.2, jitter, ..Faults::default() };
    for name in ["x", "y", "z"] {
        let outcomes = join_all(nodes.iter().map(|node| node.make(create(name)))).await;
        let refusals: Vec<_> = outcomes.iter().filter_map(|r| r.as_ref().err()).collect();
        assert_eq!(refusals.iter().map(|e| e.kind()).collect::<Vec<_>>(), [ErrorKind::Conflict; 2]);
    }
}

#[tokio::test]
async fn a_change_is_applied_once_though_its_actor_is_killed_under_it() {
    let (net, [a, _b, _c]) = cluster().await;
    net.links().faults.delay = Duration::from_millis(2);
    let before = a.map().epoch;
    for round in 0..20 {
        let kill = async {
            tokio::time::sleep(Duration::from_millis(round)).await;
            a.tree.inject("ring-owner", Fault::Kill).unwrap();
        };
        tokio::join!(a.make(create(&round.to_string())), kill).0.unwrap();
    }
    assert_eq!(a.map().epoch, Epoch(before.0 + 20));
}

#[tokio::test]
async fn a_minority_changes_nothing_and_catches_up_after_healing() {
    let (net, [a, b, c]) = cluster().await;
    net.links().isolate(c.id());
    let (majority, minority) = tokio::join!(a.make(create("x")), c.make(create("y")));
    majority.unwrap();
    assert_eq!(minority.unwrap_err().kind(), ErrorKind::Unavailable);
    let brief = Instant::now() + Duration::from_millis(50);
    assert!(c.catch_up(a.map().epoch, a.id(), brief).await.is_err());
    net.links().heal();
    assert_eq!(c.catch_up(a.map().epoch, a.id(), deadline()).await.unwrap(), a.map());
    settled(&[&a, &b, &c]).await;
    assert!(c.map().collection("y").is_err());
}

#[tokio::test]
async fn a_node_is_activated_only_once_its_data_has_moved() {
    let (net, [a, b]) = cluster().await;
    let c = Node::fresh(&net, "c", &["b"]).await;
    a.make(MapChange::Join("c".into())).await.unwrap();
    c.report_streaming(Epoch(a.map().ring_epoch.0 - 1), 1.0, true);
    c.report_streaming(a.map().ring_epoch, 0.25, false);
    eventually("progress shows", || a.status().change.is_some_and(|c| c.progress == 0.25)).await;
    let refusal = a.make(MapChange::Activate("c".into())).await.unwrap_err();
    assert!(refusal.message().contains("25%"), "{refusal}");

    c.finish_streaming(&a);
    let b = b.restart(&net).await;
    // A report from a node that receives nothing neither counts nor gets in the way.
    b.finish_streaming(&a);
    eventually("it is ready", || b.status().change.is_some_and(|change| change.ready)).await;
    b.make(MapChange::Activate("c".into())).await.unwrap();
    assert_eq!((b.sees("c").unwrap().1, b.status().change), (RingState::Active, None));
}

#[tokio::test]
async fn a_removal_finishes_unaided_across_restarts_and_the_leaver_hears() {
    let (net, [a, b, c]) = cluster().await;
    c.make(MapChange::Remove("c".into())).await.unwrap();
    a.finish_streaming(&c);
    eventually("half is done", || b.status().change.is_some_and(|c| c.progress == 0.5)).await;
    assert_eq!(a.sees("c").unwrap().1, RingState::Leaving);
    let (a, b) = tokio::join!(a.restart(&net), b.restart(&net));
    a.finish_streaming(&c);
    b.finish_streaming(&c);
    a.tree.inject("ring-owner", Fault::Panic).unwrap();
    eventually("c has left", || [&a, &b, &c].iter().all(|node| node.sees("c").is_none())).await;
    assert!(c.standing().is_err() && a.standing().is_ok());
}
