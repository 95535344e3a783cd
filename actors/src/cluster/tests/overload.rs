//! Replicas that are too busy to answer.

use std::time::Duration;

use clewdb_protocol::peer::Class;
use clewdb_protocol::request::Options;
use clewdb_protocol::{Consistency, ErrorKind, limits};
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
    const FITTING: usize = 16;
    let cluster = TestCluster::start(2).await;
    let (node, peer) = (cluster.node(0), cluster.node(1));
    let value = "v".repeat(limits::REQUEST_BYTES / FITTING);
    node.write("large", Some(&value), &at(Consistency::All)).await.unwrap();
    node.write("small", Some("v"), &at(Consistency::All)).await.unwrap();
    let_peers_receive(&cluster, Reception::Stalled);

    let before = peer.received(Class::Quorum);
    let asked = || (peer.received(Class::Quorum) - before) as usize;
    let reads = (0..2 * FITTING).map(async |_| node.get("large").await.unwrap().unwrap() == value);
    let meanwhile = async {
        eventually("the room was full", || asked() >= FITTING).await;
        let hurried = Options { timeout: Duration::from_millis(50), ..at(Consistency::One) };
        assert_eq!(node.read("large", &hurried).await.unwrap_err().kind(), ErrorKind::Overloaded);
        assert!(node.read("small", &at(Consistency::One)).await.unwrap().is_some());
        assert_eq!(asked(), FITTING);
        let_peers_receive(&cluster, Reception::Open);
    };
    assert_eq!(tokio::join!(join_all(reads), meanwhile).0, [true; 2 * FITTING]);
}
