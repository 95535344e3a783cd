//! Nodes and clients whose clocks are wrong.

use std::time::Duration;

use clewdb_protocol::request::Options;
use clewdb_protocol::version::{HybridTime, Stamp, UnixMillis, Version, WriterId};
use clewdb_protocol::{Consistency, Durability, ErrorKind, Mutation, Range};

use super::harness::{TestCluster, at, deadline, eventually, mutation, without_healing};
use crate::storage::{Condition, Keyspace, Record, Write};

const YEAR: Duration = Duration::from_secs(365 * 86_400);

fn stamp_at(wall: UnixMillis) -> Stamp {
    Stamp { time: HybridTime::at(wall), writer: WriterId(7) }
}

#[tokio::test]
async fn a_clients_overwrite_wins_through_a_node_whose_clock_is_behind() {
    let cluster = TestCluster::start(3).await;
    // It holds no replica, so it has not seen the first write's version.
    let behind = cluster.add().await;
    cluster.time(behind).set_shift_ms(-5_000);
    let first = stamp_at(UnixMillis::now());
    let second = Stamp { time: first.time.tick(UnixMillis::now()), ..first };
    let stamped = |stamp| Options { stamp: Some(stamp), ..Options::default() };

    cluster.node(0).write("k", Some("first"), &stamped(first)).await.unwrap();
    cluster.node(behind).write("k", Some("second"), &stamped(second)).await.unwrap();
    for node in cluster.running() {
        assert_eq!(node.get("k").await.unwrap().as_deref(), Some("second"));
    }
}

#[tokio::test]
async fn a_clock_a_year_ahead_is_refused_by_name_and_keys_stay_writable_through_others() {
    let cluster = TestCluster::start(3).await;
    let (ahead, other) = (cluster.node(2), cluster.node(0));
    let lease = Mutation { ttl: Some(Duration::from_secs(3_600)), ..mutation("lease", Some("v")) };
    let lapsed = Mutation { ttl: Some(Duration::from_millis(1)), ..mutation("lapsed", Some("v")) };
    let all = at(Consistency::All);
    other.coordinator().write_keys(vec![lease, lapsed], &all).await.unwrap();
    let written = UnixMillis::now();
    eventually("a moment passed", || UnixMillis::now().0 > written.0 + 500).await;
    cluster.time(2).set_shift_ms(YEAR.as_millis() as i64);
    eventually("the node distrusted its clock", || ahead.cluster.clock().check().is_err()).await;

    let error = ahead.put("k", "from the future").await.unwrap_err();
    assert!(error.message().contains("the clock of node \"n2\""), "{error}");
    other.write("k", Some("v"), &at(Consistency::All)).await.unwrap();
    assert_eq!(ahead.get("k").await.unwrap().as_deref(), Some("v"));
    assert_eq!(ahead.get("lease").await.unwrap().as_deref(), Some("v"));
    assert_eq!(ahead.get("lapsed").await.unwrap(), None);

    cluster.time(2).set_shift_ms(0);
    eventually("the node trusted its clock", || ahead.cluster.clock().check().is_ok()).await;
    ahead.put("k", "corrected").await.unwrap();
    other.put("other", "v").await.unwrap();
}

#[tokio::test]
async fn a_clients_stamp_past_the_skew_bound_is_refused_and_moves_no_clock() {
    for nodes in [1, 2] {
        let cluster = TestCluster::start(nodes).await;
        let (node, stamp) = (cluster.node(0), stamp_at(UnixMillis::now().after(YEAR)));
        let options = Options { stamp: Some(stamp), ..Options::default() };
        let error = node.write("k", Some("v"), &options).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Invalid && error.message().contains("skew"), "{error}");
        assert!(node.record("k").is_none() && node.version().base < stamp);
    }
}

#[tokio::test]
async fn a_replica_that_holds_a_version_from_a_runaway_clock_is_outvoted() {
    let cluster = TestCluster::with(3, without_healing).await;
    let record = Record::new(Version::of(stamp_at(UnixMillis::now().after(YEAR))), "poison");
    let write = vec![Write { keyspace: Keyspace::Keys, key: "k".into(), record }];
    let storage = cluster.node(2).storage.clone();
    storage.write(write, Condition::Always, Durability::Synced, deadline()).await.unwrap();

    cluster.node(0).write("k", Some("v"), &at(Consistency::All)).await.unwrap();
    for node in cluster.running() {
        assert_eq!(node.get("k").await.unwrap().as_deref(), Some("v"));
        let options = Options::default();
        let page = node.coordinator().scan_keys(Range::all(), false, 9, None, &options).await;
        assert_eq!(page.unwrap().entries[0].value, "v");
    }
}

#[tokio::test]
async fn a_lone_node_that_restarts_with_its_clock_set_back_issues_higher_versions() {
    let cluster = TestCluster::start(1).await;
    cluster.node(0).put("k", "before").await.unwrap();
    let before = cluster.node(0).record("k").unwrap().version;
    cluster.kill(0).await;
    cluster.time(0).set_shift_ms(-20_000);
    cluster.restart(0).await;

    cluster.node(0).put("k", "after").await.unwrap();
    assert!(cluster.node(0).record("k").unwrap().version > before);
}

#[tokio::test]
async fn an_overwrite_beats_a_put_through_a_node_whose_clock_is_five_seconds_ahead() {
    let cluster = TestCluster::start(4).await;
    let unjoined = cluster.add().await;
    for fast in [2, unjoined] {
        cluster.time(fast).set_shift_ms(5_000);
        let reported = || {
            let troubles = cluster.node(fast).tree.status().into_iter().filter_map(|it| it.trouble);
            troubles.into_iter().any(|trouble| trouble.contains("s ahead of most of its peers"))
        };
        eventually("the node reported its clock", reported).await;
        // One key at a time, since a node that has seen a later stamp would win by that alone.
        for key in (0..100).map(|number| format!("{fast}/{number}")) {
            cluster.node(fast).put(&key, "first").await.unwrap();
            assert_eq!(cluster.node(1).get(&key).await.unwrap().as_deref(), Some("first"));
            // Writes in one millisecond may order either way, whatever the clocks.
            let written = UnixMillis::now();
            eventually("a moment passed", || UnixMillis::now().0 > written.0 + 2).await;
            cluster.node(0).put(&key, "second").await.unwrap();
            assert_eq!(cluster.node(1).get(&key).await.unwrap().as_deref(), Some("second"));
        }
        cluster.time(fast).set_shift_ms(0);
    }
}

#[tokio::test]
async fn a_key_expires_on_time_after_a_lone_nodes_clock_has_jumped_forward_and_back() {
    let cluster = TestCluster::start(1).await;
    let (node, ttl) = (cluster.node(0), Duration::from_secs(60));
    cluster.time(0).set_shift_ms(3_600_000);
    node.put("other", "in the future").await.unwrap();
    cluster.time(0).set_shift_ms(0);

    let time = node.cluster.clock().cluster_time();
    for (key, stamp) in [("embedded", None), ("remote", Some(Stamp { time, writer: WriterId(7) }))]
    {
        let put = Mutation { ttl: Some(ttl), ..mutation(key, Some("held")) };
        let options = Options { stamp, ..Options::default() };
        node.coordinator().write_keys(vec![put], &options).await.unwrap();
        assert!(node.get(key).await.unwrap().is_some());
        cluster.time(0).set_shift_ms(61_000);
        assert_eq!(node.get(key).await.unwrap(), None, "{key}");
        cluster.time(0).set_shift_ms(0);
    }
}
