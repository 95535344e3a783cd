//! Replicas that are too busy to answer.

use clewdb_protocol::memory::{Budget, Reservation};
use clewdb_protocol::peer::Class;
use clewdb_protocol::{Consistency, ErrorKind};
use futures_util::future::join_all;

use super::harness::{Reception, TestCluster, at, eventually};

fn let_peers_receive(cluster: &TestCluster, reception: Reception) {
    cluster.running()[1..].iter().for_each(|node| node.receive(Class::Quorum, reception));
}

#[tokio::test]
async fn a_write_that_has_landed_waits_for_overloaded_replicas() {
    let cluster = TestCluster::start(3).await;
    let (node, peer) = (cluster.node(0), cluster.node(1));
    let_peers_receive(&cluster, Reception::Overloaded);
    let before = peer.received(Class::Quorum);
    let relief = async {
        eventually("it asked again", || peer.received(Class::Quorum) >= before + 3).await;
        let_peers_receive(&cluster, Reception::Open);
    };
    assert_eq!(tokio::join!(node.put("k", "v"), relief).0, Ok(()));
}

#[tokio::test]
async fn reads_that_wait_for_replicas_hold_a_bounded_amount_of_values() {
    // Of a budget of 32 MiB, new requests may take 12.
    const FITTING: usize = 3;
    let (cluster, budget) = (TestCluster::start(2).await, Budget::of(32 << 20));
    let (node, peer) = (cluster.node(0), cluster.node(1));
    let value = "v".repeat(3_900_000);
    node.write("large", Some(&value), &at(Consistency::All)).await.unwrap();
    node.write("small", Some("v"), &at(Consistency::All)).await.unwrap();
    let_peers_receive(&cluster, Reception::Stalled);

    let before = peer.received(Class::Quorum);
    let asked = || (peer.received(Class::Quorum) - before) as usize;
    let request = || Reservation::open(budget.clients.empty_grant(), 0);
    let reads = (0..2 * FITTING).map(async |_| match request().cover(node.get("large")).await {
        Ok(found) => Ok(found.unwrap() == value),
        Err(error) => Err(error.kind()),
    });
    let meanwhile = async {
        eventually("the room was full", || asked() >= FITTING).await;
        let small = request().cover(node.read("small", &at(Consistency::One))).await;
        assert!(small.unwrap().is_some());
        assert_eq!(asked(), FITTING);
        let_peers_receive(&cluster, Reception::Open);
    };
    let expected = [[Ok(true); FITTING], [Err(ErrorKind::Overloaded); FITTING]].concat();
    assert_eq!(tokio::join!(join_all(reads), meanwhile).0, expected);
    assert_eq!(budget.clients.used(), 0);
}
