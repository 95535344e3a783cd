//! Keys through the embedded node, a client of one node, and a client of three.

use std::time::Duration;

use clewdb::admin::Liveness;
use clewdb::{Batch, Consistency, Database, Durability, ErrorKind, Node, Range, Scan, limits};

use crate::rings::{Ring, embedded_and_remote, eventually};

pub async fn keys_of(scan: Scan) -> Vec<String> {
    let entries = scan.into_vec().await.unwrap();
    entries.iter().map(|entry| String::from_utf8_lossy(&entry.key).into_owned()).collect()
}

async fn everywhere(check: impl AsyncFn(&Database)) {
    embedded_and_remote(&check).await;
    let ring = Ring::of(3).await;
    check(&*ring.client().await).await;
}

#[tokio::test]
async fn values_come_back_as_they_were_put() {
    everywhere(async |db| {
        let largest = vec![0xa5; limits::VALUE_BYTES];
        db.put("empty", "").await.unwrap();
        db.put("", "no key").await.unwrap();
        db.put("largest", &largest).await.unwrap();
        db.with_durability(Durability::Buffered).put("gone", "soon").await.unwrap();
        db.delete("gone").await.unwrap();
        db.write_many(Batch::new().put("twice", "1").put("twice", "2")).await.unwrap();

        let values = db.get_many(["empty", "", "gone", "twice", "never"]).await.unwrap();
        let expected = [Some(""), Some("no key"), None, Some("2"), None];
        assert_eq!(values, expected.map(|value| value.map(Into::into)));
        assert!(db.get("largest").await.unwrap().unwrap() == largest);
    })
    .await;
}

#[tokio::test]
async fn scans_cross_pages_in_both_directions() {
    everywhere(async |db| {
        let all: Vec<_> = (0..3000).map(|n| format!("k{n:04}")).collect();
        db.put_many(all.iter().map(|key| (key, "v")).chain([(&"l".to_owned(), "v")]))
            .await
            .unwrap();
        let doomed = all[200..2700].iter().fold(Batch::new(), |batch, key| batch.delete(key));
        db.write_many(doomed).await.unwrap();

        let mut live = [&all[..200], &all[2700..]].concat();
        assert_eq!(keys_of(db.scan(Range::prefix("k"))).await, live);
        live.reverse();
        assert_eq!(keys_of(db.scan(Range::prefix("k")).reverse().limit(301)).await, live[..301]);
        let bounded = Range::all().after("k0198").through("k2700");
        assert_eq!(keys_of(db.scan(bounded)).await, ["k0199", "k2700"]);
    })
    .await;
}

#[tokio::test]
async fn a_key_expires_and_does_not_uncover_an_older_value() {
    everywhere(async |db| {
        db.put("brief", "old").await.unwrap();
        db.put_with_ttl("brief", "new", Duration::from_millis(200)).await.unwrap();
        db.put_with_ttl("lasting", "v", Duration::from_secs(3600)).await.unwrap();
        eventually("the key expires", || async { db.get("brief").await.unwrap().is_none() }).await;
        assert_eq!(keys_of(db.scan(Range::all())).await, ["lasting"]);
    })
    .await;
}

#[tokio::test]
async fn an_embedded_node_reopens_with_its_data_whether_shut_down_or_dropped() {
    let directory = tempfile::tempdir().unwrap();
    let node = Node::open(directory.path()).await.unwrap();
    assert_eq!(node.addr(), None);
    node.put("a", "1").await.unwrap();
    let stale = Database::clone(&node);
    node.shutdown().await.unwrap();
    assert_eq!(stale.get("a").await.unwrap_err().kind(), ErrorKind::Unavailable);

    let node = Node::open(directory.path()).await.unwrap();
    node.put("b", "2").await.unwrap();
    drop(node);

    let node = Node::open(directory.path()).await.unwrap();
    assert_eq!(keys_of(node.scan(Range::all())).await, ["a", "b"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn consistency_decides_how_many_nodes_may_be_down() {
    let mut ring = Ring::of(3).await;
    ring.node(0).with_consistency(Consistency::All).put("k", "v").await.unwrap();
    let read = async |ring: &Ring, consistency| {
        let value = ring.node(0).with_consistency(consistency).get("k").await;
        value.map(Option::unwrap).map_err(|error| error.kind())
    };

    ring.stop(2).await;
    assert_eq!(read(&ring, Consistency::Quorum).await, Ok("v".into()));
    assert_eq!(read(&ring, Consistency::All).await, Err(ErrorKind::Unavailable));
    ring.stop(1).await;
    assert_eq!(read(&ring, Consistency::One).await, Ok("v".into()));
    assert_eq!(read(&ring, Consistency::Quorum).await, Err(ErrorKind::Unavailable));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_sees_no_error_while_three_nodes_restart_in_turn() {
    let mut ring = Ring::of(3).await;
    let client = ring.client().await;
    let (progress, mut rounds) = tokio::sync::watch::channel(0u32);
    let load = tokio::spawn(async move {
        for round in 1..1_000_000u32 {
            client.put("counter", round.to_string()).await.unwrap();
            assert_eq!(client.get("counter").await.unwrap().unwrap(), round.to_string());
            if progress.send(round).is_err() {
                break;
            }
        }
    });
    let mut let_load_run = async || {
        let goal = *rounds.borrow() + 20;
        rounds.wait_for(|round| *round >= goal).await.expect("the load failed");
    };
    for index in 0..3 {
        ring.stop(index).await;
        let_load_run().await;
        ring.restart(index).await;
        let_load_run().await;
    }
    drop(rounds);
    load.await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_of_a_node_that_takes_the_others_for_dead_still_finds_them() {
    let mut ring = Ring::with(3, &[("probe-interval", "50ms"), ("suspicion-timeout", "1s")]).await;
    ring.stop(1).await;
    ring.stop(2).await;
    eventually("the first node is on its own", || async {
        let nodes = ring.node(0).admin().status().await.unwrap().nodes;
        nodes.iter().filter(|node| node.liveness == Liveness::Dead).count() == 2
    })
    .await;
    let client = ring.client().await;

    ring.stop(0).await;
    ring.restart(1).await;
    ring.restart(2).await;
    eventually("the client writes", || async { client.put("k", "v").await.is_ok() }).await;
}
