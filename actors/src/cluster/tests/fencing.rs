//! What a replica lets in: epochs, ownership, floors and collections.

use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::peer::{Class, PeerHandler};
use clewdb_protocol::request::Options;
use clewdb_protocol::version::{Stamp, Version};
use clewdb_protocol::{DocId, Document, Durability, ErrorKind, Schema};
use futures_util::FutureExt;
use tokio::time::Instant;

use super::harness::{Reception, TestCluster, deadline, name_of, puts, without_healing};
use crate::cluster::replica::{Floors, Origin, Refusal};
use crate::cluster::ring::MapChange;
use crate::search::record;
use crate::storage::{Keyspace, Record, SyncPoint};

#[tokio::test]
async fn a_coordinator_that_missed_a_ring_change_routes_again_unseen() {
    let cluster = TestCluster::with(3, without_healing).await;
    let (writer, reader) = (cluster.node(cluster.add().await), cluster.node(cluster.add().await));
    let joiner = cluster.add().await;
    let first = cluster.node(0);
    first.put("k0", "old").await.unwrap();
    // With gossip held up, these two learn of the change only from a replica's refusal.
    writer.receive(Class::Gossip, Reception::Stalled);
    reader.receive(Class::Gossip, Reception::Stalled);
    let before = first.cluster.membership().map();
    let join = first.cluster.membership().change(MapChange::Join(name_of(joiner)), deadline());
    let after = join.await.unwrap();
    assert!(writer.cluster.membership().map().epoch < after.ring_epoch);
    let stale = first.cluster.replica().view(before.epoch).map(drop);
    assert!(matches!(stale, Err(Refusal::Stale(epoch)) if epoch == after.epoch));

    let options = Options::default();
    let mut write = pin!(writer.coordinator().write_keys(puts(50, "new"), &options));
    let mut read = pin!(reader.get("k0"));
    assert!(write.as_mut().now_or_never().is_none() && read.as_mut().now_or_never().is_none());
    writer.receive(Class::Gossip, Reception::Open);
    reader.receive(Class::Gossip, Reception::Open);
    write.await.unwrap();
    assert!(read.await.unwrap().is_some());

    let gains = |key: &String| {
        after
            .owners(record::partition(Keyspace::Keys, key.as_bytes()))
            .contains(cluster.node(joiner).id)
    };
    let gained: Vec<_> = (0..50).map(|n| format!("k{n}")).filter(gains).collect();
    let arrived =
        || gained.iter().all(|key| cluster.node(joiner).stored(key).as_deref() == Some("new"));
    super::harness::eventually("the joining node had the write", arrived).await;
}

#[tokio::test]
async fn a_joining_node_makes_up_no_quorum_and_serves_no_reads() {
    let cluster = TestCluster::with(3, without_healing).await;
    let joiner = cluster.node(cluster.add().await);
    cluster.change(MapChange::Join(joiner.name.clone())).await;
    let map = joiner.cluster.membership().map();
    let owners = |key: &str| map.owners(record::partition(Keyspace::Keys, key.as_bytes()));
    let shared = |key: &String| {
        [joiner.id, cluster.node(0).id].iter().all(|id| owners(key).next.unwrap().contains(id))
    };
    let key = (0..).map(|n| format!("k{n}")).find(shared).unwrap();

    joiner.put(&key, "on all").await.unwrap();
    joiner.plant(&key, Record::new(joiner.version(), "only on the joiner")).await.unwrap();
    assert_eq!(joiner.get(&key).await.unwrap().as_deref(), Some("on all"));

    for index in [1, 2] {
        cluster.node(index).receive(Class::Quorum, Reception::Refused);
    }
    assert_eq!(joiner.put(&key, "v").await.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
    assert_eq!(joiner.get(&key).await.unwrap_err().kind(), ErrorKind::Unavailable);
}

#[tokio::test]
async fn a_drain_waits_for_a_write_in_flight_even_if_its_caller_has_gone() {
    let cluster = TestCluster::start(1).await;
    let node = cluster.node(0);
    let (replica, disk) = (node.cluster.replica(), cluster.disk(0));
    let soon = || Instant::now() + Duration::from_millis(50);
    disk.stall(Some(SyncPoint::LogFrames));
    assert!(node.put("dropped", "v").now_or_never().is_none());
    let behind_dropped = replica.drain(soon()).await;
    let mut held = pin!(node.put("held", "v"));
    assert!(held.as_mut().now_or_never().is_none());
    disk.stall(None);
    assert!(behind_dropped.is_err());
    assert!(replica.drain(soon()).await.is_err());

    held.await.unwrap();
    replica.drain(deadline()).await.unwrap();
    assert!(node.stored("held").is_some() && node.stored("dropped").is_some());
}

#[tokio::test]
async fn no_compared_write_overtakes_one_that_a_lone_node_let_in() {
    let cluster = TestCluster::start(1).await;
    let (node, second) = (cluster.node(0), cluster.add().await);
    let mut blind = pin!(node.put("k", "stamped alone"));
    assert!(blind.as_mut().now_or_never().is_none());
    cluster.change(MapChange::Join(name_of(second))).await;

    let hurried = Options { timeout: Duration::from_millis(50), ..Options::default() };
    assert!(node.write("other", Some("v"), &hurried).await.is_err());
    assert_eq!(node.record("other"), None);
    blind.await.unwrap();
    node.put("k", "newer").await.unwrap();
    assert_eq!(node.stored("k").as_deref(), Some("newer"));
}

#[tokio::test]
async fn each_origin_meets_its_own_floor() {
    let cluster = TestCluster::with(2, without_healing).await;
    let node = cluster.node(0);
    let [low, settled, middle, sealed] = [(); 4].map(|()| node.version());
    let mut floors = Floors::default();
    floors.settled.fill(settled.time());
    floors.sealed.fill(sealed.time());
    for node in cluster.running() {
        node.cluster.replica().set_floors(floors.clone());
    }
    let applied = async |origin, key, version| {
        node.apply(origin, key, Record::new(version, "v")).await.unwrap().applied == 1
    };

    let late = Options { stamp: Some(middle.base), ..Options::default() };
    let error = node.write("client", Some("v"), &late).await.unwrap_err();
    assert!(error.kind() == ErrorKind::Invalid && error.message().contains("floor"), "{error}");
    assert!(applied(Origin::Client, "client", sealed).await);
    assert!(
        !applied(Origin::Hint, "hint", middle).await && applied(Origin::Hint, "hint", sealed).await
    );
    assert!(!applied(Origin::Repair, "repair", low).await);
    assert!(applied(Origin::Repair, "repair", middle).await);
    assert!(applied(Origin::Stream, "stream", low).await);

    let patch = Version { patch: node.version().base, ..low };
    assert!(!applied(Origin::Client, "purged", patch).await);
    assert!(applied(Origin::Client, "stream", patch).await);
}

#[tokio::test]
async fn records_of_a_dropped_collection_are_refused_from_clients_and_discarded_from_peers() {
    let cluster = TestCluster::start(2).await;
    let (node, options) = (cluster.node(0), Options::default());
    cluster.change(MapChange::CreateCollection { name: "c".into(), schema: Schema::new() }).await;
    let id = node.cluster.membership().map().collection("c").unwrap().id;
    let records = |n: u64| {
        let value = record::encode(&Document::new(n));
        vec![(record::key(id, &DocId::from(n)), Record::new(node.version(), value))]
    };
    node.coordinator().write(Keyspace::Documents, records(1), &options).await.unwrap();
    cluster.change(MapChange::DropCollection("c".into())).await;

    let refused = node.coordinator().write(Keyspace::Documents, records(2), &options).await;
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::NotFound);
    let (replica, epoch) = (node.cluster.replica(), node.cluster.membership().map().epoch);
    for origin in [Origin::Hint, Origin::Repair, Origin::Stream] {
        let (keyspace, durability) = (Keyspace::Documents, Durability::Synced);
        let receipt = replica.apply(epoch, origin, keyspace, records(3), durability, deadline());
        assert_eq!(receipt.await.unwrap().applied, 0);
    }
}

#[tokio::test]
async fn a_replica_refuses_what_no_coordinator_should_send() {
    let cluster = TestCluster::start(1).await;
    let (node, outsider) = (cluster.node(0), cluster.node(cluster.add().await));
    assert!(outsider.plant("not owned", Record::new(node.version(), "v")).await.is_err());
    assert!(node.plant("erasure", Record::tombstone(Version::of(Stamp::ZERO))).await.is_err());
    for (keyspace, key) in [(Keyspace::Meta, "ring/x"), (Keyspace::Documents, "short")] {
        let records = vec![(key.into(), Record::new(node.version(), "v"))];
        let refused = outsider.coordinator().write(keyspace, records, &Options::default()).await;
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::Invalid);
    }
    for garbage in [&[][..], &[9], &[1], &[1, 0, 255, 255], &[3, 1]] {
        let message = Bytes::copy_from_slice(garbage);
        assert!(
            node.cluster.handle(outsider.id, Class::Quorum, message, deadline()).await.is_err()
        );
    }
    cluster.assert_no_restarts();
}
