//! Nodes that are known by name, behind a name service that is slow or down.

use std::time::Duration;

use super::mock::{Cluster, Node, eventually};
use crate::Client;
use crate::admin::Role;
use crate::peer::{Class, Network, Peer};

const SLOW: Duration = Duration::from_secs(5);

fn named(cluster: &Cluster, name: &str, node: &Node) -> Peer {
    cluster.names.point(name, &node.addr());
    Peer { addr: name.into(), ..node.peer() }
}

async fn is_reached(from: &Node, to: &Peer) {
    let call = async || from.call(to, Class::Quorum, "hello").await.is_ok();
    eventually("the peer is reached", call).await;
}

#[tokio::test]
async fn a_restarted_node_reaches_its_peer_when_every_lookup_takes_five_seconds() {
    let cluster = Cluster::new();
    let (a, b) = (cluster.add().await, cluster.add().await);
    let to = named(&cluster, "b:7433", &b);
    cluster.names.set_delay(SLOW);
    let a = a.stop().await.start().await;
    a.call(&to, Class::Quorum, "hello").await.unwrap();
}

#[tokio::test]
async fn a_restarted_peer_is_found_at_its_last_address_while_lookups_hang_or_fail() {
    for delay in [Duration::from_secs(3600), Duration::ZERO] {
        let cluster = Cluster::new();
        let (a, b) = (cluster.add().await, cluster.add().await);
        let to = named(&cluster, "b:7433", &b);
        is_reached(&a, &to).await;
        cluster.names.forget("b:7433");
        cluster.names.set_delay(delay);
        let _b = b.stop().await.start().await;
        is_reached(&a, &to).await;
    }
}

#[tokio::test]
async fn a_peer_that_moved_is_found_by_a_slow_lookup_though_another_has_its_last_address() {
    let cluster = Cluster::new();
    let (a, b, c) = (cluster.add().await, cluster.add().await, cluster.add().await);
    let to = named(&cluster, "b:7433", &b);
    is_reached(&a, &to).await;
    let (mut b, mut c) = (b.stop().await, c.stop().await);
    std::mem::swap(&mut b.addr, &mut c.addr);
    let (b, _c) = (b.start().await, c.start().await);
    cluster.names.point("b:7433", &b.addr());
    cluster.names.set_delay(SLOW);
    is_reached(&a, &to).await;
}

#[tokio::test]
async fn a_client_waits_for_a_slow_lookup_and_keeps_the_address_for_when_lookups_fail() {
    let cluster = Cluster::new();
    let node = cluster.add().await;
    let name = named(&cluster, "db:7433", &node).addr;
    *cluster.addrs.lock() = vec![name.to_string()];
    cluster.names.set_delay(SLOW);
    let (token, resolver) = (node.token(Role::Write), cluster.names.resolver());
    let db = Client::connect_with(vec![name], &token, resolver).await.unwrap();
    cluster.names.forget("db:7433");
    let _node = node.stop().await.start().await;
    assert_eq!(db.get("key").await, Ok(None));
}

#[tokio::test]
async fn a_node_tells_its_own_address_from_anothers() {
    let cluster = Cluster::new();
    let (a, b) = (cluster.add().await, cluster.add().await);
    let (own, other) = (named(&cluster, "a:7433", &a), named(&cluster, "b:7433", &b));
    assert!(a.transport.listens_at(&a.addr()).await && a.transport.listens_at(&own.addr).await);
    assert!(!a.transport.listens_at(&b.addr()).await && !a.transport.listens_at(&other.addr).await);
    assert!(!a.transport.listens_at("unknown:7433").await);
}
