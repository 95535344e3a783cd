//! A copy of a node's directory never speaks as that node beside it, or in its place.

use clewdb_protocol::peer::Class;
use clewdb_protocol::{Error, ErrorKind};

use super::harness::{Reception, TestCluster, eventually, puts, without_healing};
use crate::storage::{Keyspace, SyncPoint};

#[track_caller]
fn assert_outdated(refusal: &Error) {
    assert_eq!(refusal.kind(), ErrorKind::Unauthorized, "{refusal}");
    assert!(refusal.message().contains("is an outdated copy of node \"n"), "{refusal}");
}

#[tokio::test]
async fn a_copy_of_a_running_node_is_refused_by_name_and_the_node_goes_on() {
    let cluster = TestCluster::start(3).await;
    let refusal = cluster.try_add_on(cluster.disk(2).copy()).await.unwrap_err();
    assert!(refusal.message().contains("a copy of node \"n2\", which was found"), "{refusal}");

    cluster.stop(1).await;
    cluster.node(2).put("k", "v").await.unwrap();
}

#[tokio::test]
async fn of_two_copies_that_start_together_one_is_refused_and_the_other_serves() {
    let cluster = TestCluster::start(3).await;
    cluster.stop(2).await;
    let copy = cluster.disk(2).copy();
    let (original, twin) = tokio::join!(cluster.try_restart(2), cluster.try_add_on(copy));
    let (survivor, refusal) = match (original, twin) {
        (Ok(()), Err(refusal)) => (2, refusal),
        (Err(refusal), Ok(twin)) => (twin, refusal),
        outcomes => panic!("not exactly one was refused: {outcomes:?}"),
    };
    assert!(refusal.message().contains("copy of node"), "{refusal}");

    cluster.stop(1).await;
    cluster.node(survivor).put("k", "v").await.unwrap();
}

#[tokio::test]
async fn an_older_copy_is_refused_for_good_once_a_peer_has_seen_a_later_start() {
    let cluster = TestCluster::start(3).await;
    cluster.stop(2).await;
    let older = cluster.disk(2).copy();
    cluster.restart(2).await;
    cluster.until_met().await;
    (0..3).for_each(|index| cluster.cut_power(index));
    cluster.restart(1).await;

    cluster.replace_disk(2, older);
    assert_outdated(&cluster.try_restart(2).await.unwrap_err());
    cluster.stop(1).await;
    cluster.replace_disk(2, cluster.disk(2).power_cut());
    assert_outdated(&cluster.try_restart(2).await.unwrap_err());
}

#[tokio::test]
async fn an_older_copy_that_started_unseen_is_in_no_quorum_with_a_peer_that_knows_better() {
    for coordinator in [1, 2] {
        let cluster = TestCluster::with(3, without_healing).await;
        let options = Default::default();
        cluster.node(0).coordinator().write_keys(puts(1, "old"), &options).await.unwrap();
        cluster.stop(2).await;
        let older = cluster.disk(2).copy();
        cluster.restart(2).await;
        cluster.until_met().await;
        cluster.stop(1).await;
        cluster.node(0).put("k0", "new").await.unwrap();
        cluster.stop(0).await;
        cluster.stop(2).await;

        // The introductions that it makes unasked do not get through, so only the read is left.
        cluster.replace_disk(2, older);
        cluster.restart(2).await;
        cluster.node(2).receive(Class::Gossip, Reception::Refused);
        cluster.restart(1).await;
        cluster.node(1).receive(Class::Gossip, Reception::Refused);
        let read = cluster.node(coordinator).get("k0").await;
        assert_eq!(read.unwrap_err().kind(), ErrorKind::Unavailable);
        cluster.node(1).receive(Class::Gossip, Reception::Open);
        cluster.node(2).receive(Class::Gossip, Reception::Open);
        assert_outdated(&cluster.node(2).tree.stopped().await.unwrap_err());
    }
}

#[tokio::test]
async fn a_start_that_reaches_the_disk_late_is_still_shown_to_every_peer() {
    let cluster = TestCluster::start(3).await;
    cluster.stop(2).await;
    let older = cluster.disk(2).copy();
    let seen = |peer| {
        let key = format!("ring/peer/{}", cluster.node(2).id);
        cluster.node(peer).storage.get(Keyspace::Meta, key.as_bytes()).unwrap()
    };
    cluster.disk(2).fail(Some(SyncPoint::LogFrames));
    cluster.restart(2).await;
    cluster.until_met().await;
    let before = [seen(0), seen(1)];
    cluster.disk(2).fail(None);
    eventually("both saw the start", || seen(0) != before[0] && seen(1) != before[1]).await;

    cluster.kill(2).await;
    cluster.replace_disk(2, older);
    assert_outdated(&cluster.try_restart(2).await.unwrap_err());
}
