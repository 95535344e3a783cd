//! Quorum reads: whom they ask, and what they repair.

use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::peer::Class;
use clewdb_protocol::request::Options;
use clewdb_protocol::{Consistency, ErrorKind};

use super::harness::{Reception, TestCluster, at, eventually, puts, without_healing};
use crate::cluster::Config;
use crate::cluster::replica::Abstentions;
use crate::storage::{Keyspace, Record};

fn without_hedging(config: &mut Config) {
    without_healing(config);
    config.quorum.hedge_after = Duration::from_secs(60);
}

#[tokio::test]
async fn a_replica_that_was_down_during_a_delete_reads_it_as_absent_at_the_first_try() {
    let cluster = TestCluster::with(3, without_healing).await;
    cluster.node(0).write("k", Some("v"), &at(Consistency::All)).await.unwrap();
    cluster.kill(2).await;
    cluster.node(0).delete("k").await.unwrap();
    cluster.restart(2).await;

    let returned = cluster.node(2);
    assert_eq!(returned.stored("k").as_deref(), Some("v"));
    assert_eq!(returned.get("k").await.unwrap(), None);
    // The read waits for a majority to hold the delete, which the other two can make up.
    eventually("the read repaired it", || returned.stored("k").is_none()).await;
}

#[tokio::test]
async fn a_version_that_one_read_has_returned_is_never_missed_by_a_later_one() {
    let cluster = TestCluster::with(3, without_hedging).await;
    let first = cluster.node(0);
    first.write("k", Some("old"), &at(Consistency::All)).await.unwrap();
    first.plant("k", Record::new(first.version(), "new")).await.unwrap();
    assert_eq!(first.get("k").await.unwrap().as_deref(), Some("new"));

    cluster.kill(0).await;
    for index in [1, 2] {
        assert_eq!(cluster.node(index).get("k").await.unwrap().as_deref(), Some("new"));
    }
}

#[tokio::test]
async fn a_read_asks_one_peer_and_moves_no_value_that_it_already_has() {
    let cluster = TestCluster::with(3, without_hedging).await;
    let (node, outsider) = (cluster.node(0), cluster.node(cluster.add().await));
    cluster.until_met().await;
    let value = "x".repeat(10_000);
    node.write("k", Some(&value), &at(Consistency::All)).await.unwrap();
    let traffic = || {
        let messages = cluster.running().iter().map(|node| node.received(Class::Quorum)).sum();
        (messages, cluster.network.bytes_sent(Class::Quorum) / 10_000)
    };
    let since = |(messages, values): (u64, u64)| (traffic().0 - messages, traffic().1 - values);

    let before = traffic();
    assert_eq!(node.get("k").await.unwrap().as_ref(), Some(&value));
    assert_eq!(since(before), (1, 0));
    let before = traffic();
    assert_eq!(outsider.get("k").await.unwrap().as_ref(), Some(&value));
    assert_eq!(since(before), (2, 1));
    let (before, options) = (traffic(), Options::default());
    let headers = outsider.coordinator().versions(Keyspace::Keys, vec!["k".into()], &options).await;
    assert_eq!(headers.unwrap(), [node.record("k").map(|record| record.header())]);
    assert_eq!(since(before), (2, 0));
}

#[tokio::test]
async fn a_newer_version_seen_only_as_a_digest_is_fetched_and_written_back() {
    let cluster = TestCluster::with(3, without_hedging).await;
    let outsider = cluster.node(cluster.add().await);
    let (all, mut keys) = (at(Consistency::All), Vec::new());
    for holder in (0..3).map(|index| cluster.node(index)) {
        for key in [format!("value of {}", holder.name), format!("header of {}", holder.name)] {
            holder.plant(&key, Record::new(holder.version(), "v")).await.unwrap();
            keys.push(key);
        }
    }
    let named = |prefix| keys.iter().filter(move |key| key.starts_with(prefix)).cloned();
    let values = named("value").map(Bytes::from).collect();
    let values = outsider.coordinator().get_many(values, None, &all).await.unwrap();
    assert_eq!(values, vec![Some("v".into()); 3]);
    let headers = named("header").map(Bytes::from).collect();
    let headers = outsider.coordinator().versions(Keyspace::Keys, headers, &all).await.unwrap();
    assert!(headers.iter().all(Option::is_some));

    for key in &keys {
        let holders = || (0..3).filter(|&index| cluster.node(index).stored(key).is_some()).count();
        assert!(holders() >= 2);
        eventually("every replica had it", || holders() == 3).await;
    }
}

#[tokio::test]
async fn a_read_goes_to_another_replica_at_once_when_one_fails() {
    let cluster = TestCluster::with(3, without_hedging).await;
    cluster.node(0).write("k", Some("v"), &at(Consistency::All)).await.unwrap();
    cluster.node(2).receive(Class::Quorum, Reception::Refused);
    // One of the two prefers the failing replica.
    for index in [0, 1] {
        assert_eq!(cluster.node(index).get("k").await.unwrap().as_deref(), Some("v"));
    }
    let error = cluster.node(0).read("k", &at(Consistency::All)).await.unwrap_err();
    assert!(error.kind() == ErrorKind::Unavailable && error.message().contains("n2"), "{error}");
}

#[tokio::test]
async fn a_slow_replica_does_not_hold_up_a_read_and_its_late_reply_is_repaired() {
    let cluster = TestCluster::with(3, without_healing).await;
    let slow = cluster.node(2);
    let record = Record::new(slow.version(), "v");
    for index in [0, 1] {
        cluster.node(index).plant("k", record.clone()).await.unwrap();
    }
    slow.receive(Class::Quorum, Reception::Stalled);
    let asked_before = slow.received(Class::Quorum);
    // With no end to the timeout, only a hedge can end the read that prefers the slow replica.
    let patient = Options { timeout: Duration::MAX, ..Options::default() };
    for index in [0, 1] {
        let read = async { cluster.node(index).read("k", &patient).await };
        let value = tokio::time::timeout(Duration::from_secs(60), read).await.unwrap();
        assert_eq!(value.unwrap().as_deref(), Some("v"));
    }
    assert!(slow.received(Class::Quorum) > asked_before);
    assert_eq!(slow.record("k"), None);

    slow.receive(Class::Quorum, Reception::Open);
    eventually("the slow replica was repaired", || slow.stored("k").is_some()).await;
}

#[tokio::test]
async fn a_replica_that_has_lost_data_does_not_vote() {
    let cluster = TestCluster::with(3, without_healing).await;
    let (damaged, options) = (cluster.node(0), Options::default());
    let record = Record::new(damaged.version(), "v");
    cluster.node(1).plant("k", record).await.unwrap();
    damaged.cluster.replica().set_abstentions(Abstentions::everything());

    assert_eq!(damaged.get("k").await.unwrap().as_deref(), Some("v"));
    damaged.coordinator().write_keys(puts(3, "v"), &options).await.unwrap();
    cluster.node(1).receive(Class::Quorum, Reception::Refused);
    let error = damaged.get("k").await.unwrap_err();
    assert!(error.message().contains("replacing damaged data"), "{error}");
    assert_eq!(damaged.put("k", "w").await.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
}

#[tokio::test]
async fn more_keys_than_fit_in_one_round_come_back_in_order() {
    let cluster = TestCluster::start(2).await;
    let (node, options) = (cluster.node(0), Options::default());
    node.coordinator().write_keys(puts(3, "v"), &options).await.unwrap();
    let keys = (0..17_000).map(|n| format!("k{}", n % 5).into()).collect();
    let values = node.coordinator().get_many(keys, None, &options).await.unwrap();
    assert!(values.iter().map(Option::is_some).eq((0..17_000).map(|n| n % 5 < 3)));
}
