//! Founding, admission, refusals and restarts.

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::admin::{Liveness, RingState};
use clewdb_protocol::version::{HybridTime, Stamp, Version, WriterId};
use clewdb_protocol::{Durability, ErrorKind};

use super::nodes::{Disk, Node, cluster, config, create, deadline, eventually, settled};
use crate::cluster::membership::{Config, recover};
use crate::cluster::ring::MapChange;
use crate::storage::{self, Condition, Keyspace, Record, Write};
use crate::testing::MemoryNetwork;

impl Disk {
    async fn write(&self, write: Write) {
        self.storage
            .write(vec![write], Condition::Always, Durability::Synced, deadline())
            .await
            .unwrap();
    }

    async fn put(&self, stamp: Stamp) {
        let record = Record::new(Version::of(stamp), "value");
        self.write(Write { keyspace: Keyspace::Keys, key: "key".into(), record }).await;
    }
}

#[test]
fn an_impossible_setting_is_named() {
    let default = Config::default;
    for (setting, config) in [
        ("probe_interval", Config { probe_interval: Duration::ZERO, ..default() }),
        ("suspicion_timeout", Config { suspicion_timeout: Duration::ZERO, ..default() }),
        ("seed_timeout", Config { seed_timeout: Duration::ZERO, ..default() }),
        ("replicas", Config { replicas: Some(0), ..default() }),
        ("name", Config { name: Some(String::new()), ..default() }),
        ("seeds", Config { seeds: vec!["a".into()], ..default() }),
    ] {
        assert!(config.validate().unwrap_err().message().starts_with(setting), "{setting}");
    }
    default().validate().unwrap();
}

#[tokio::test]
async fn an_embedded_node_reopened_with_an_address_can_be_joined() {
    let net = MemoryNetwork::new(0);
    let embedded = Node::start(&net, Disk::new().await, Config::default()).await.unwrap();
    embedded.make(create("c")).await.unwrap();
    let id = embedded.id();
    assert!(embedded.is_lone());

    let a = Node::start(&net, embedded.kill(), config("a", &[])).await.unwrap();
    let b = Node::fresh(&net, "b", &["a"]).await;
    assert_eq!((b.map().node_named("a"), &*b.peer(id).unwrap().addr), (Some(id), "a"));
    assert!(b.map().collection("c").is_ok());
    assert_eq!(a.sees("b").unwrap().1, RingState::None);
    assert!(a.is_lone() && !b.is_lone());

    a.make(MapChange::Join("b".into())).await.unwrap();
    assert!(!a.is_lone());
    let refusal = Node::start(&net, a.kill(), Config::default()).await.unwrap_err();
    assert!(refusal.message().contains("need an address"), "{refusal}");
}

#[tokio::test]
async fn a_node_that_is_ready_can_be_joined_through_a_member_that_missed_its_admission() {
    let (net, [a, _b, c]) = cluster().await;
    net.links().isolate(c.id());
    let _d = Node::fresh(&net, "d", &["nobody", "d", "a"]).await;
    assert_eq!((a.sees("d").unwrap().1, c.sees("d")), (RingState::None, None));
    net.links().heal();
    c.make(MapChange::Join("d".into())).await.unwrap();
    assert_eq!(c.sees("d").unwrap().1, RingState::Joining);
}

#[tokio::test]
async fn a_new_node_waits_for_its_seed_but_not_for_ever() {
    let net = MemoryNetwork::new(0);
    let impatient = Config { seed_timeout: Duration::from_millis(300), ..config("b", &["a"]) };
    let disk = Disk::new().await;
    let failure = Node::start(&net, disk.clone(), impatient).await.unwrap_err();
    assert!(failure.kind() == ErrorKind::Unavailable && failure.message().contains("no seed"));
    let (b, a) =
        tokio::join!(Node::start(&net, disk, config("b", &["a"])), Node::fresh(&net, "a", &["a"]));
    assert_eq!(b.unwrap().cluster(), a.cluster());
}

#[tokio::test]
async fn a_taken_name_another_n_or_a_node_with_data_is_refused_with_the_reason() {
    let (net, [a, b]) = cluster().await;
    let before = a.map();
    let with_data = Disk::new().await;
    with_data.put(Stamp { time: HybridTime(1), writer: WriterId(1) }).await;
    let founder = Node::fresh(&net, "x", &[]).await.kill();
    let joiner = || config("x", &["a"]);
    for (reason, disk, config) in [
        ("is taken", Disk::new().await, Config { name: Some("b".into()), ..joiner() }),
        ("founded with 3", Disk::new().await, Config { replicas: Some(2), ..joiner() }),
        ("only an empty node", with_data, joiner()),
        ("refuses a node of cluster", founder, joiner()),
    ] {
        let refusal = Node::start(&net, disk, config).await.unwrap_err();
        assert!(refusal.message().contains(reason), "{refusal}");
    }
    settled(&[&a, &b]).await;
    assert_eq!(a.map(), before);
}

#[tokio::test]
async fn a_removed_node_that_returns_is_refused_and_its_name_is_free() {
    let (net, [a, b, c]) = cluster().await;
    let (id, disk) = (c.id(), c.kill());
    a.make(MapChange::ForceRemove("c".into())).await.unwrap();
    a.finish_streaming(&a);
    b.finish_streaming(&a);
    eventually("c is gone", || a.sees("c").is_none() && b.sees("c").is_none()).await;
    assert!(a.check_peer(id).is_err());

    // With no peer in reach it starts, and hears as deadline as one is.
    net.links().isolate(id);
    let c = Node::start(&net, disk, config("c", &[])).await.unwrap();
    net.links().heal();
    eventually("it knows", || c.standing().is_err()).await;
    assert!(c.make(create("c")).await.unwrap_err().message().contains("has been removed"));
    let refusal = Node::start(&net, c.kill(), config("c", &["a"])).await.unwrap_err();
    assert!(refusal.message().contains("has been removed"), "{refusal}");
    settled(&[&a, &b, &Node::fresh(&net, "c", &["a"]).await]).await;
}

#[tokio::test]
async fn all_nodes_restart_at_once_into_the_same_ring_with_every_seed_down() {
    let (net, nodes) = cluster::<3>().await;
    let before = nodes[0].map();
    let [a, b, c] = nodes.map(Node::kill);
    let start = async |disk: Arc<Disk>, name| {
        Node::start(&net, disk.power_cut().await, config(name, &["gone", name])).await
    };
    let (a, b, c) = tokio::try_join!(start(a, "a"), start(b, "b"), start(c, "c")).unwrap();
    settled(&[&a, &b, &c]).await;
    assert_eq!(c.map(), before);
}

#[tokio::test]
async fn a_member_comes_back_at_another_address() {
    let (net, [a, b, c]) = cluster().await;
    let ring_epoch = a.map().ring_epoch;
    let moved = Config { name: None, ..config("elsewhere", &[]) };
    let c = Node::start(&net, c.kill(), moved).await.unwrap();
    eventually("the map has the address", || &*b.map().members[&c.id()].addr == "elsewhere").await;
    eventually("a sends there", || &*a.peer(c.id()).unwrap().addr == "elsewhere").await;
    eventually("it is alive", || a.sees("c") == Some((Liveness::Alive, RingState::Active))).await;
    assert_eq!(a.map().ring_epoch, ring_epoch);
}

#[tokio::test]
async fn a_survivor_is_recovered_into_a_cluster_that_refuses_the_old_one() {
    let (net, [a, b, c]) = cluster().await;
    a.make(create("kept")).await.unwrap();
    a.make(MapChange::RevokeToken("t".into())).await.unwrap();
    let (old, [a, b, _]) = (a.map(), [a, b, c].map(Node::kill));
    let report = recover(&a.storage).await.unwrap();
    assert_eq!((&*report.name, report.coverage), ("a", 1.0));
    assert_eq!(report.left_behind, ["b", "c"]);

    let a = Node::start(&net, a, config("a", &[])).await.unwrap();
    assert!(a.is_lone() && a.cluster() != old.cluster && a.map().ring_epoch > old.epoch);
    assert_eq!((&a.map().catalog, &a.map().revoked_tokens), (&old.catalog, &old.revoked_tokens));
    let b = Node::start(&net, b, config("b", &["a"])).await.unwrap();
    b.sees_dead(old.node_named("a").unwrap()).await;
    a.make(create("new")).await.unwrap();
    assert_eq!((a.map().members.len(), b.cluster()), (1, old.cluster));
    assert!(recover(&Disk::new().await.storage).await.is_err());
}

#[tokio::test]
async fn a_restored_directory_founds_a_new_cluster_and_cannot_join_the_live_one() {
    let (net, scratch) = (MemoryNetwork::new(0), tempfile::tempdir().unwrap());
    let [live, backup, restored] = ["live", "backup", "restored"].map(|d| scratch.path().join(d));
    let a = Node::start(&net, Disk::at(&live).await, config("a", &[])).await.unwrap();
    let _b = Node::fresh(&net, "b", &["a"]).await;
    a.make(create("kept")).await.unwrap();
    a.disk.storage.backup(&backup, deadline()).await.unwrap();
    storage::restore(&backup, &restored).unwrap();

    let disk = Disk::at(&restored).await;
    let refusal = Node::start(&net, disk.clone(), config("x", &["a"])).await.unwrap_err();
    assert!(refusal.message().contains("was restored"), "{refusal}");
    let copy = Node::start(&net, disk, config("x", &[])).await.unwrap();
    assert!(copy.id() != a.id() && copy.cluster() != a.cluster());
    assert_eq!((copy.map().members.len(), &copy.map().catalog), (1, &a.map().catalog));
}

#[tokio::test]
async fn the_clock_stays_above_every_stored_version_after_a_power_cut() {
    let (net, [a]) = cluster().await;
    let stamp = a.clock().stamp().unwrap();
    a.disk.put(stamp).await;
    let disk = a.kill().power_cut().await;
    let a = Node::start_shifted(&net, disk, config("a", &[]), -3_600_000).await.unwrap();
    assert!(a.clock().stamp().unwrap().time > stamp.time);
}

#[tokio::test]
async fn a_record_of_a_newer_format_is_refused_by_name() {
    for key in ["ring/identity", "ring/ledger", "clock/latest", "ring/peer/0000000000000001"] {
        for (value, kind) in
            [(&[200u8][..], ErrorKind::Unsupported), (&[1, 0], ErrorKind::Corruption)]
        {
            let disk = Disk::new().await;
            disk.write(Write::local(Keyspace::Meta, key, value)).await;
            let error =
                Node::start(&MemoryNetwork::new(0), disk, config("a", &[])).await.unwrap_err();
            assert!(error.kind() == kind && error.message().contains(key), "{error}");
        }
    }
}
