//! A ring of one node, and the moment at which it stops being one.

use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::peer::Class;
use clewdb_protocol::request::Options;
use clewdb_protocol::version::UnixMillis;
use clewdb_protocol::{ErrorKind, Mutation, Range, limits};

use super::harness::{Reception, TestCluster, deadline, eventually, mutation, name_of, puts, text};
use crate::cluster::ring::MapChange;

#[tokio::test]
async fn a_lone_node_reads_what_it_wrote_and_the_last_write_of_a_batch_wins() {
    let cluster = TestCluster::start(1).await;
    let (node, options) = (cluster.node(0), Options::default());
    let get = |key: &str| node.coordinator().try_get(key.as_bytes()).unwrap().unwrap().map(text);
    let batch =
        [("a", Some("1")), ("b", Some("")), ("a", Some("2")), ("c", Some("3")), ("c", None)];
    let batch = batch.map(|(key, value)| mutation(key, value)).into();
    node.coordinator().write_keys(batch, &options).await.unwrap();

    assert_eq!([get("a"), get("b"), get("c")], [Some("2".into()), Some("".into()), None]);
    let page = node.coordinator().scan_keys(Range::all(), true, 9, None, &options).await.unwrap();
    assert_eq!(Vec::from_iter(page.entries.into_iter().map(|entry| entry.key)), ["b", "a"]);
    assert_eq!(page.resume, None);
    cluster.assert_no_restarts();
}

#[tokio::test]
async fn the_first_committer_wins_on_keys_written_and_keys_read_for_update() {
    let cluster = TestCluster::start(1).await;
    let (node, options) = (cluster.node(0), Options::default());
    let coordinator = node.coordinator();
    node.put("seat", "free").await.unwrap();
    let snapshot = coordinator.snapshot(&options).await.unwrap();
    node.put("seat", "Ada").await.unwrap();
    let seen = coordinator.get_many(vec!["seat".into()], Some(&snapshot), &options).await;
    assert_eq!(seen.unwrap(), [Some("free".into())]);

    let commit = |reads, key| node.commit(&snapshot, reads, key, "Grace");
    assert_eq!(commit(&[], "seat").await.unwrap_err().kind(), ErrorKind::Conflict);
    assert_eq!(commit(&["seat"], "other").await.unwrap_err().kind(), ErrorKind::Conflict);
    assert_eq!(node.get("other").await.unwrap(), None);
    commit(&["untouched"], "other").await.unwrap();
    assert_eq!(node.get("other").await.unwrap().as_deref(), Some("Grace"));
}

#[tokio::test]
async fn a_transaction_of_a_lone_node_commits_rightly_after_a_second_has_joined() {
    let cluster = TestCluster::start(1).await;
    let (node, options) = (cluster.node(0), Options::default());
    let coordinator = node.coordinator();
    let second = cluster.add().await;
    node.put("k", "before").await.unwrap();
    let snapshot = coordinator.snapshot(&options).await.unwrap();
    let outsider = cluster.node(second);
    let outside = outsider.coordinator().snapshot(&options).await.unwrap();
    outsider.commit(&outside, &["k"], "taken", "from outside").await.unwrap();
    assert_eq!(node.get("taken").await.unwrap().as_deref(), Some("from outside"));
    assert_eq!(cluster.node(second).get("k").await.unwrap().as_deref(), Some("before"));

    cluster.change(MapChange::Join(name_of(second))).await;
    assert!(coordinator.try_get(b"k").is_none());
    let late = node.commit(&snapshot, &["taken"], "k", "refused").await;
    assert_eq!(late.unwrap_err().kind(), ErrorKind::Conflict);
    node.commit(&snapshot, &[], "k", "after").await.unwrap();
    assert_eq!(node.get("k").await.unwrap().as_deref(), Some("after"));
}

#[tokio::test]
async fn a_retry_under_a_clients_stamp_neither_overwrites_nor_extends_a_lifetime() {
    for nodes in [1, 2] {
        let cluster = TestCluster::start(nodes).await;
        let node = cluster.node(0);
        let stamp = node.cluster.clock().stamp().unwrap();
        let options = Options { stamp: Some(stamp), ..Options::default() };
        let lease = Mutation { ttl: Some(Duration::from_secs(20)), ..mutation("lease", Some("v")) };
        let batch = vec![lease, mutation("k", Some("dropped")), mutation("k", Some("old"))];
        node.coordinator().write_keys(batch.clone(), &options).await.unwrap();
        assert_eq!(node.get("k").await.unwrap().as_deref(), Some("old"));
        node.put("k", "new").await.unwrap();

        let shift = |ms| (0..nodes).for_each(|index| cluster.time(index).set_shift_ms(ms));
        shift(2_000);
        node.coordinator().write_keys(batch, &options).await.unwrap();
        assert_eq!(node.get("k").await.unwrap().as_deref(), Some("new"));
        let expiry = stamp.time.wall().after(Duration::from_secs(20));
        assert_eq!(node.record("lease").unwrap().expires_at, Some(expiry));
        assert!(node.get("lease").await.unwrap().is_some());

        shift(20_000);
        eventually("the nodes heard the time", || node.cluster.clock().now() >= expiry).await;
        assert_eq!(node.get("lease").await.unwrap(), None);
        let page = node.coordinator().scan_keys(Range::all(), false, 9, None, &options).await;
        assert_eq!(page.unwrap().entries.len(), 1);
    }
}

#[tokio::test]
async fn a_reply_past_the_limit_is_refused_by_name() {
    for nodes in [1, 2] {
        let cluster = TestCluster::start(nodes).await;
        let (node, options) = (cluster.node(0), Options::default());
        node.put("k", &"x".repeat(1 << 20)).await.unwrap();
        let keys = vec![Bytes::from("k"); (limits::REQUEST_BYTES >> 20) + 1];
        let error = node.coordinator().get_many(keys, None, &options).await.unwrap_err();
        assert!(
            error.kind() == ErrorKind::Invalid && error.message().contains("64 MiB"),
            "{error}"
        );
    }
}

#[tokio::test]
async fn deletes_hold_against_the_hints_of_a_node_that_was_admitted_and_never_joined() {
    let cluster = TestCluster::start(1).await;
    let (owner, unjoined) = (cluster.node(0), cluster.add().await);
    cluster.until_met().await;
    let receive = |how| [Class::Quorum, Class::Bulk].map(|class| owner.receive(class, how));
    receive(Reception::Stalled);
    let brief = Options { timeout: Duration::from_millis(100), ..Options::default() };
    let node = cluster.node(unjoined);
    let outcome = node.coordinator().write_keys(puts(5, "late"), &brief).await;
    assert_eq!(outcome.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
    eventually("the hints were stored", || node.pending_hints() == 5).await;
    cluster.stop(unjoined).await;

    receive(Reception::Open);
    let keys = || (0..5).map(|number| format!("k{number}"));
    // A delete in the millisecond of the put could order either way.
    let written = UnixMillis::now();
    eventually("a moment passed", || UnixMillis::now() > written).await;
    for key in keys() {
        owner.delete(&key).await.unwrap();
    }
    owner.storage.compact(deadline()).await.unwrap();
    cluster.restart(unjoined).await;
    eventually("the hints were delivered", || cluster.node(unjoined).pending_hints() == 0).await;
    for key in keys() {
        assert_eq!(owner.get(&key).await.unwrap(), None);
    }
}
