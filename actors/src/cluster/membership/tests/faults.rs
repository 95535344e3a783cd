//! Partitions, crashed actors, failing disks and wrong clocks.

use clewdb_protocol::version::Version;

use super::nodes::{Disk, Node, cluster, config, create, eventually, settled};
use crate::storage::SyncPoint;
use crate::supervision::Fault;

const YEAR_MS: i64 = 365 * 86_400_000;

#[tokio::test]
async fn an_isolated_node_is_declared_dead_and_rejoins_unaided_with_the_ring_unchanged() {
    let (net, [a, b, c]) = cluster().await;
    let before = a.map();
    net.links().isolate(c.id());
    for (seer, seen) in [(&a, &c), (&b, &c), (&c, &a), (&c, &b)] {
        seer.sees_dead(seen.id()).await;
    }
    net.links().heal();
    settled(&[&a, &b, &c]).await;
    assert_eq!(c.map(), before);
}

#[tokio::test]
async fn a_restarted_prober_still_finds_the_dead_and_the_living() {
    let (net, [a, b, c]) = cluster().await;
    a.tree.inject("swim-prober", Fault::Kill).unwrap();
    let (id, disk) = (c.id(), c.kill());
    a.sees_dead(id).await;
    a.tree.inject("swim-prober", Fault::Panic).unwrap();
    let c = Node::start(&net, disk, config("c", &[])).await.unwrap();
    settled(&[&a, &b, &c]).await;
    assert!(a.tree.status().iter().all(|actor| actor.crashes == 0));
}

#[tokio::test]
async fn a_node_that_cannot_save_keeps_its_map_and_catches_up_when_it_can() {
    let (_net, [a, b, c]) = cluster().await;
    let before = c.map();
    c.disk.device.fail(Some(SyncPoint::LogFrames));
    assert!(c.make(create("x")).await.unwrap_err().message().contains("cannot save"));
    a.make(create("y")).await.unwrap();
    assert_eq!(c.map(), before);
    c.disk.device.fail(None);
    settled(&[&a, &b, &c]).await;
    assert!(c.tree.status().iter().all(|actor| actor.crashes == 0));
}

#[tokio::test]
async fn a_clock_a_year_ahead_is_refused_by_name_and_the_others_go_on() {
    let (net, [a, b, c]) = cluster().await;
    let c = Node::start_shifted(&net, c.kill(), config("c", &[]), YEAR_MS).await.unwrap();
    let refusal = c.clock().stamp().unwrap_err();
    assert!(refusal.message().contains("clock of node \"c\""), "{refusal}");
    assert_eq!(c.clock().expiry_time(), None);

    settled(&[&a, &b, &c]).await;
    eventually("a has heard b", || a.clock().check().is_ok()).await;
    let stamp = a.clock().stamp().unwrap();
    c.clock().observe(Version::of(stamp)).unwrap();
    c.time.set_shift_ms(0);
    let corrected = c.clock().stamp().unwrap();
    assert!(corrected > stamp);
    a.clock().observe(Version::of(corrected)).unwrap();
}

#[tokio::test]
async fn a_node_outside_the_ring_has_no_say_on_the_time() {
    let (net, [a]) = cluster().await;
    let disk = Disk::new().await;
    let b = Node::start_shifted(&net, disk, config("b", &["a"]), YEAR_MS).await.unwrap();
    b.make(create("heard")).await.unwrap();
    assert!(a.clock().stamp().is_ok() && b.clock().stamp().is_err());
}

#[tokio::test]
async fn a_write_through_a_slow_clock_beats_the_version_that_it_has_seen() {
    let (_net, [a, b]) = cluster().await;
    b.time.set_shift_ms(-5_000);
    let first = Version::of(a.clock().stamp().unwrap());
    b.clock().observe(first).unwrap();
    assert!(Version::of(b.clock().stamp().unwrap()) > first);
}

#[tokio::test]
async fn the_clock_does_not_run_backwards_across_a_clean_restart() {
    let (net, [a]) = cluster().await;
    let before = a.clock().stamp().unwrap();
    a.tree.shutdown().await.unwrap();
    let a = Node::start_shifted(&net, a.kill(), config("a", &[]), -YEAR_MS).await.unwrap();
    assert!(a.clock().stamp().unwrap().time > before.time);
}
