//! A clock far ahead does no lasting harm to repair or to the floors.

use clewdb_protocol::version::{HybridTime, Stamp, UnixMillis, Version, WriterId};

use super::fixture::*;
use crate::storage::Keyspace::Keys;

const YEAR_MS: u64 = 365 * 86_400_000;

#[tokio::test]
async fn a_version_from_a_runaway_clock_keeps_nothing_else_from_being_repaired_or_collected() {
    let cluster = cluster(3).await;
    let time = HybridTime::at(UnixMillis(UnixMillis::now().0 + YEAR_MS));
    let runaway = values([50], Version::of(Stamp { time, writer: WriterId(1) }));
    let missed = values((0..100).filter(|&number| number != 50), aged(9));
    plant(&cluster.node(2), Keys, [&missed[..], &runaway].concat()).await;
    load(&cluster, tombstones(100..200, aged(8))).await;

    assert_eq!(repair(&cluster).await.records_repaired, 2 * 99);
    assert!(collect(&cluster).await);
    for node in [0, 1].map(|index| cluster.node(index)) {
        assert_eq!(Vec::from_iter(contents(&node, Keys)), missed);
        assert!(node.cluster.clock().latest() < time);
    }
}

#[tokio::test]
async fn a_node_that_is_left_alone_seals_no_floor_on_the_word_of_its_clock() {
    let cluster = cluster(2).await;
    load(&cluster, tombstones(0..10, aged(8))).await;
    cluster.remove(1).await;
    cluster.kill(1).await;
    cluster.time(0).set_shift_ms(YEAR_MS as i64);
    assert!(collect(&cluster).await);
    assert!(contents(&cluster.node(0), Keys).is_empty());

    cluster.time(0).set_shift_ms(0);
    cluster.join(cluster.add().await).await;
    load(&cluster, values(0..10, cluster.node(0).version())).await;
}

#[tokio::test]
async fn a_node_that_has_heard_no_peer_seals_no_floor_on_the_word_of_its_clock() {
    let cluster = cluster(2).await;
    load(&cluster, tombstones(0..10, aged(0))).await;
    cluster.stop(0).await;
    cluster.stop(1).await;
    cluster.time(0).set_shift_ms(YEAR_MS as i64);
    cluster.restart(0).await;
    collect(&cluster).await;

    cluster.time(0).set_shift_ms(0);
    cluster.restart(1).await;
    cluster.until_seen(1, clewdb_protocol::admin::Liveness::Alive).await;
    load(&cluster, values(0..10, cluster.node(0).version())).await;
}

#[tokio::test]
async fn what_a_lone_nodes_clock_expired_early_leaves_no_floor_in_the_future() {
    let cluster = cluster(1).await;
    let (node, mut lease) = (cluster.node(0), values([0], aged(0)));
    lease[0].1.expires_at = Some(UnixMillis(UnixMillis::now().0 + YEAR_MS / 2));
    load(&cluster, lease).await;
    cluster.time(0).set_shift_ms(YEAR_MS as i64);
    assert!(collect(&cluster).await);
    assert!(contents(&node, Keys).is_empty());

    cluster.time(0).set_shift_ms(0);
    cluster.join(cluster.add().await).await;
    let first_floor = settled(&node, 0);
    load(&cluster, values(0..10, node.version())).await;
    assert!(collect(&cluster).await);
    assert_eq!(settled(&node, 0), first_floor);
}
