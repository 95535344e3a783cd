use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use tokio::time::Instant;

use super::mock::{Cluster, eventually, soon};
use crate::ErrorKind::{Conflict, Invalid, OutcomeUnknown, Unauthorized, Unavailable};
use crate::codec::MESSAGE_BYTES;
use crate::net::Config;
use crate::net::frame::{CLASSES, SMALL_BYTES};
use crate::peer::{Class, Network, NodeId, Peer, ProtocolVersion};

#[tokio::test]
async fn messages_of_every_size_and_class_come_back_to_their_callers() {
    let cluster = Cluster::new();
    let (a, b) = (cluster.add().await, cluster.add().await);
    let sizes = [0, 1, 1000, SMALL_BYTES, SMALL_BYTES + 1, 1 << 20];
    let calls = CLASSES.into_iter().flat_map(|class| sizes.map(|size| (class, size)));
    join_all(calls.cycle().take(96).enumerate().map(async |(index, (class, size))| {
        let message = Bytes::from(vec![index as u8 + 5; size]);
        assert!(a.call(&b.peer(), class, message.clone()).await.unwrap() == message);
    }))
    .await;
    assert_eq!(a.call(&b.peer(), Class::Quorum, "who").await.unwrap(), a.engine.id.to_string());
    assert_eq!(a.call(&b.peer(), Class::Quorum, "fail").await.unwrap_err().kind(), Conflict);
    let oversized = a.call(&b.peer(), Class::Bulk, vec![0; MESSAGE_BYTES + 1]).await;
    assert_eq!(oversized.unwrap_err().kind(), Invalid);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn nodes_that_dial_each_other_at_once_lose_nothing_and_keep_one_connection() {
    for _ in 0..10 {
        let cluster = Cluster::new();
        let nodes = [cluster.add().await, cluster.add().await];
        let chatter = (0..16).map(async |caller: usize| {
            let (from, to) = (&nodes[caller % 2], nodes[1 - caller % 2].peer());
            for _ in 0..20 {
                from.call(&to, Class::Quorum, "hello").await.unwrap();
            }
        });
        join_all(chatter).await;
        let open = |node: usize| nodes[node].transport.endpoint().unwrap().open_connections();
        eventually("one connection is left", async || (open(0), open(1)) == (1, 1)).await;
    }
}

#[tokio::test]
async fn both_ends_know_the_version_of_their_latest_connection() {
    let (v1, v2) = (ProtocolVersion::V1, ProtocolVersion::V2);
    let cluster = Cluster::new();
    let (new, old) = (cluster.add().await, cluster.add_speaking(v1).await);
    let (caller, old_id) = (cluster.add_speaking(v1).await, old.engine.id);
    assert_eq!(new.transport.version_of(old_id), None);
    for (from, to) in [(&new, &old), (&caller, &new)] {
        from.call(&to.peer(), Class::Quorum, "hello").await.unwrap();
        assert_eq!(from.transport.version_of(to.engine.id), Some(v1));
        assert_eq!(to.transport.version_of(from.engine.id), Some(v1));
    }
    let mut stopped = old.stop().await;
    assert_eq!(new.transport.version_of(old_id), Some(v1));
    stopped.newest = v2;
    let upgraded = stopped.start().await;
    upgraded.call(&new.peer(), Class::Quorum, "hello").await.unwrap();
    assert_eq!(new.transport.version_of(old_id), Some(v2));
    assert_eq!(upgraded.transport.version_of(new.engine.id), Some(v2));
}

#[tokio::test]
async fn a_message_without_reply_waits_for_the_first_dial() {
    let cluster = Cluster::new();
    let (a, b) = (cluster.add().await, cluster.add().await);
    a.transport.send(&b.peer(), Class::Quorum, "hello".into());
    b.engine.wait_for_requests(1).await;
}

#[tokio::test]
async fn a_wrong_key_another_cluster_and_another_node_are_refused_with_the_reason() {
    let cluster = Cluster::new();
    let (a, b) = (cluster.add().await, cluster.add().await);
    let stranger = Cluster::new().add().await;
    let neighbour = Cluster::with(cluster.keyring.clone(), Config::default()).add().await;
    let gone = Peer { id: Some(NodeId(1)), ..b.peer() };
    for (from, to, kind, reason) in [
        (&stranger, b.peer(), Unauthorized, "different cluster key"),
        (&neighbour, b.peer(), Unauthorized, "another cluster"),
        (&a, gone, Unavailable, "is now the address of"),
        (&b, b.peer(), Unavailable, "this node's own"),
    ] {
        let error = from.call(&to, Class::Quorum, "hello").await.unwrap_err();
        assert!(error.kind() == kind && error.message().contains(reason), "{error:?}");
    }
    assert_eq!(b.engine.entered.load(SeqCst), 0);
    let addr = format!("localhost:{}", b.transport.local_addr().port()).into();
    a.call(&Peer { id: None, addr }, Class::Quorum, "hello").await.unwrap();
}

#[tokio::test]
async fn a_call_ends_at_its_deadline_and_the_link_lives_on() {
    let cluster = Cluster::new();
    let (a, b) = (cluster.add().await, cluster.add().await);
    a.call(&b.peer(), Class::Gossip, "hello").await.unwrap();
    b.engine.gate.send_replace(false);
    let patient = tokio::spawn(a.transport.call(&b.peer(), Class::Quorum, "one".into(), soon()));
    let deadline = Instant::now() + Duration::from_millis(200);
    let error =
        a.transport.call(&b.peer(), Class::Quorum, "two".into(), deadline).await.unwrap_err();
    assert!(error.kind() == OutcomeUnknown && error.message().contains("before the deadline"));
    assert!(Instant::now() >= deadline);
    b.engine.gate.send_replace(true);
    assert_eq!(patient.await.unwrap().unwrap(), "one");
}

#[tokio::test]
async fn a_killed_peer_is_noticed_then_fails_fast_and_is_found_again_by_impatient_callers() {
    let cluster = Cluster::new();
    let (a, b) = (cluster.add().await, cluster.add().await);
    let to = b.peer();
    b.engine.gate.send_replace(false);
    let waiting = tokio::spawn(a.transport.call(&to, Class::Quorum, "hello".into(), soon()));
    b.engine.wait_for_requests(1).await;
    let b = b.kill().await;
    let error = waiting.await.unwrap().unwrap_err();
    assert!(error.kind() == OutcomeUnknown && error.message().contains("stopped answering"));
    let error = a.call(&to, Class::Quorum, "hello").await.unwrap_err();
    assert!(error.kind() == Unavailable && error.message().contains("is down"), "{error:?}");

    let _b = b.start().await;
    // No caller ever waits for the dial, and it completes all the same.
    eventually("the peer is reached", async || {
        let call = a.transport.call(&to, Class::Quorum, "hello".into(), Instant::now());
        call.await.unwrap_err().message().contains("before the request was sent")
    })
    .await;
    a.call(&to, Class::Quorum, "hello").await.unwrap();
}

#[tokio::test]
async fn a_restarted_peer_resets_its_old_connections_without_a_timeout() {
    let cluster = Cluster::new();
    let (a, b) = (cluster.add().await, cluster.add().await);
    a.call(&b.peer(), Class::Quorum, "hello").await.unwrap();
    let b = b.kill().await.start().await;
    // A keep-alive may have met the reset already.
    if let Err(error) = a.call(&b.peer(), Class::Quorum, "hello").await {
        assert!(error.message().contains("reset by peer"), "{error:?}");
    }
    a.call(&b.peer(), Class::Quorum, "hello").await.unwrap();
}

#[tokio::test]
async fn gossip_is_answered_while_every_other_class_is_full() {
    let config = Config { budget: crate::memory::Budget::of(1 << 30), ..Config::default() };
    let cluster = Cluster::with(crate::trust::Keyring::generate(), config);
    let (a, b) = (cluster.add().await, cluster.add().await);
    b.engine.gate.send_replace(false);
    let flood = CLASSES[1..].iter().cycle().take(7_500);
    let flood: Vec<_> = flood
        .map(|&class| tokio::spawn(a.transport.call(&b.peer(), class, "x".into(), soon())))
        .collect();
    b.engine.wait_for_requests(3 * 2047).await;
    a.call(&b.peer(), Class::Gossip, "ping").await.unwrap();
    b.call(&a.peer(), Class::Gossip, "ping").await.unwrap();
    assert_eq!(b.engine.entered.load(SeqCst), 3 * 2047, "the rest wait at the sender");
    b.engine.gate.send_replace(true);
    assert!(try_join_all(flood).await.unwrap().iter().all(Result::is_ok));
}

#[tokio::test]
async fn nodes_that_swap_addresses_are_both_reached() {
    let cluster = Cluster::new();
    let (a, b, c) = (cluster.add().await, cluster.add().await, cluster.add().await);
    a.call(&b.peer(), Class::Quorum, "hello").await.unwrap();
    let (mut b, mut c) = (b.stop().await, c.stop().await);
    std::mem::swap(&mut b.addr, &mut c.addr);
    let (b, c) = (b.start().await, c.start().await);
    b.call(&a.peer(), Class::Quorum, "hello").await.unwrap();
    a.call(&c.peer(), Class::Quorum, "hello").await.unwrap();
    assert_eq!((b.engine.entered.load(SeqCst), c.engine.entered.load(SeqCst)), (0, 1));
}
