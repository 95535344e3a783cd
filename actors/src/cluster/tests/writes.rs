//! Quorum writes, and what their errors promise.

use std::time::Duration;

use clewdb_protocol::admin::Liveness;
use clewdb_protocol::peer::Class;
use clewdb_protocol::request::Options;
use clewdb_protocol::{Consistency, ErrorKind};
use futures_util::FutureExt;

use super::harness::{Reception, TestCluster, at, deadline, eventually, mutation, puts};
use super::harness::{without_anti_entropy, without_healing};
use crate::cluster::Config;

#[tokio::test]
async fn every_entry_of_a_batch_reaches_its_replicas_in_one_message_each() {
    let cluster = TestCluster::with(5, without_healing).await;
    let received =
        || cluster.running().iter().map(|node| node.received(Class::Quorum)).sum::<u64>();
    let before = received();
    let options = Options::default();
    cluster.node(0).coordinator().write_keys(puts(500, "v"), &options).await.unwrap();

    let keys: Vec<_> = (0..500).map(|n| format!("k{n}")).collect();
    let holds_its_share = |node: &super::harness::TestNode| {
        keys.iter().all(|key| node.stored(key).is_some() == node.owns(key))
    };
    cluster.until_all("held exactly their share", holds_its_share).await;
    assert_eq!(received() - before, 4);
    cluster.assert_no_restarts();
}

#[tokio::test]
async fn a_batch_larger_than_one_message_arrives_whole() {
    let cluster = TestCluster::start(2).await;
    let value = "x".repeat(12 << 20);
    let options = Options::default();
    cluster.node(0).coordinator().write_keys(puts(3, &value), &options).await.unwrap();
    for key in ["k0", "k1", "k2"] {
        assert_eq!(cluster.node(1).stored(key).map(|value| value.len()), Some(value.len()));
    }
}

#[tokio::test]
async fn a_write_waits_for_as_many_replicas_as_it_asks_for_and_no_more() {
    let cluster = TestCluster::with(3, |config| config.quorum.write_quorum = Some(3)).await;
    let (node, slow) = (cluster.node(0), cluster.node(2));
    slow.receive(Class::Quorum, Reception::Stalled);
    node.write("k", Some("majority"), &at(Consistency::Quorum)).await.unwrap();

    let hurried = Options { timeout: Duration::from_millis(100), ..Options::default() };
    let error = node.write("k", Some("configured"), &hurried).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::OutcomeUnknown, "{error}");

    cluster.node(1).receive(Class::Quorum, Reception::Stalled);
    node.write("k", Some("one"), &at(Consistency::One)).await.unwrap();
    slow.receive(Class::Quorum, Reception::Open);
    eventually("the slow replica had the write", || slow.stored("k").as_deref() == Some("one"))
        .await;
}

#[tokio::test]
async fn too_few_live_owners_refuse_a_write_before_anything_is_applied() {
    let cluster = TestCluster::start(3).await;
    let node = cluster.node(0);
    cluster.kill(1).await;
    cluster.kill(2).await;
    cluster.until_seen(1, Liveness::Dead).await;
    cluster.until_seen(2, Liveness::Dead).await;

    let error = node.put("k", "v").await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(error.message().contains("\"n1\": it is down"), "{error}");
    assert_eq!((node.record("k"), node.pending_hints()), (None, 0));
    assert_eq!(node.get("k").await.unwrap_err().kind(), ErrorKind::Unavailable);
    node.write("k", Some("v"), &at(Consistency::One)).await.unwrap();
    assert_eq!(node.read("k", &at(Consistency::One)).await.unwrap().as_deref(), Some("v"));
}

#[tokio::test]
async fn a_failed_write_is_unavailable_only_if_no_replica_took_it_and_hints_never_count() {
    let cluster = TestCluster::with(3, without_anti_entropy).await;
    let outsider = cluster.node(cluster.add().await);
    let shut = |index| {
        cluster.node(index).receive(Class::Quorum, Reception::Refused);
        cluster.node(index).receive(Class::Bulk, Reception::Refused);
    };
    shut(1);
    shut(2);
    assert_eq!(outsider.put("some", "v").await.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
    shut(0);
    assert_eq!(outsider.put("none", "v").await.unwrap_err().kind(), ErrorKind::Unavailable);

    // Hints are kept in order, so once the last write's are there, so would the refused one's be.
    cluster.node(0).receive(Class::Quorum, Reception::Open);
    outsider.write("last", Some("v"), &at(Consistency::One)).await.unwrap();
    eventually("the hints were kept", || outsider.pending_hints() >= 4).await;
    for node in cluster.running() {
        node.receive(Class::Bulk, Reception::Open);
    }
    eventually("the hints were replayed", || outsider.pending_hints() == 0).await;
    for node in (0..3).map(|index| cluster.node(index)) {
        assert!(node.stored("some").is_some() && node.stored("last").is_some());
        assert_eq!(node.record("none"), None);
    }
}

#[tokio::test]
async fn a_write_whose_caller_goes_away_still_reaches_every_replica() {
    let cluster = TestCluster::with(3, without_anti_entropy).await;
    let (node, options) = (cluster.node(0), Options::default());
    cluster.node(2).receive(Class::Quorum, Reception::Refused);
    let write = node.coordinator().write_keys(vec![mutation("k", Some("v"))], &options);
    assert!(write.now_or_never().is_none());
    cluster.until_all("had the write", |node| node.stored("k").is_some()).await;
    node.cluster.replica().drain(deadline()).await.unwrap();
}

#[tokio::test]
async fn a_setting_that_cannot_work_stops_start_up_by_name() {
    type Setting = fn(&mut Config);
    let settings: [(&str, Setting); 6] = [
        ("write-quorum", |config| config.quorum.write_quorum = Some(4)),
        ("write-quorum", |config| config.quorum.write_quorum = Some(0)),
        ("read-quorum", |config| {
            (config.membership.replicas, config.quorum.read_quorum) = (Some(1), Some(2));
        }),
        ("hedge_after", |config| config.quorum.hedge_after = Duration::ZERO),
        ("replay_interval", |config| config.hints.replay_interval = Duration::ZERO),
        ("hint-space", |config| config.hints.max_bytes = 0),
    ];
    for (name, setting) in settings {
        let error = TestCluster::with(0, setting).await.try_add().await.unwrap_err();
        assert!(error.kind() == ErrorKind::Invalid && error.message().contains(name), "{error}");
    }

    let once_n_is_known = |config: &mut Config| {
        config.quorum.write_quorum = (!config.membership.seeds.is_empty()).then_some(4);
    };
    let error = TestCluster::with(1, once_n_is_known).await.try_add().await.unwrap_err();
    assert!(error.message().contains("write-quorum is 4"), "{error}");
}
