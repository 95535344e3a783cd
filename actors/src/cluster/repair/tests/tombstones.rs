//! Tombstones go on evidence, and nothing that they deleted comes back.

use clewdb_protocol::peer::Class;
use clewdb_protocol::request::{CollectionRequest, Options};
use clewdb_protocol::version::Version;
use clewdb_protocol::{Consistency, Durability, ErrorKind, Filter, Result, Selector};

use super::fixture::*;
use crate::cluster::documents;
use crate::cluster::replica::Origin;
use crate::cluster::ring::MapChange;
use crate::cluster::tests::harness::{Reception, TestNode, at, deadline, eventually, name_of};
use crate::storage::Keyspace::{Documents, Keys};

/// Offers records to one replica, and says how many it took.
async fn offer(node: &TestNode, origin: Origin, records: Records) -> Result<usize> {
    let (replica, epoch) = (node.cluster.replica(), node.cluster.membership().map().epoch);
    let receipt = replica.apply(epoch, origin, Keys, records, Durability::Synced, deadline());
    Ok(receipt.await?.applied)
}

#[tokio::test]
async fn a_delete_that_a_replica_missed_holds_however_late_it_returns() {
    let cluster = cluster(3).await;
    let records = values(0..200, aged(9));
    load(&cluster, records.clone()).await;
    cluster.kill(2).await;
    let deletes = tombstones(0..100, aged(8));
    write(&cluster.node(0), Keys, deletes.clone(), Consistency::Quorum).await;

    collect(&cluster).await;
    until_placed(&cluster, Keys, &[records.clone(), deletes]).await;

    cluster.restart(2).await;
    assert_eq!(
        contents(&cluster.node(2), Keys).values().filter_map(|r| r.value.as_ref()).count(),
        200
    );
    let sees_all = |node: &TestNode| {
        cluster
            .running()
            .iter()
            .all(|other| !node.cluster.repair().0.puller.client.is_dead(other.id))
    };
    cluster.until_all("saw each other", sees_all).await;
    assert!(collect(&cluster).await);
    until_placed(&cluster, Keys, &[records[100..].to_vec()]).await;
    assert_trees_equal(&cluster).await;
}

#[tokio::test]
async fn old_tombstones_and_expired_records_go_unasked_and_recent_ones_stay() {
    let cluster = cluster_with(3, eager).await;
    // Nothing may be sealed while the old versions are still on their way.
    cluster.running().iter().for_each(|node| node.receive(Class::Bulk, Reception::Stalled));
    let mut expiring = values(0..200, aged(9));
    for (number, (_, record)) in expiring.iter_mut().enumerate() {
        record.expires_at = Some(if number < 100 { hours_ago(8) } else { hours_ago(0) });
    }
    let (old, recent) = (tombstones(200..300, aged(8)), tombstones(300..400, aged(0)));
    for node in cluster.running() {
        plant(&node, Keys, [&expiring[..], &old, &recent].concat()).await;
    }
    cluster.running().iter().for_each(|node| node.receive(Class::Bulk, Reception::Open));

    let deadline = deadline();
    for node in cluster.running() {
        while contents(&node, Keys).len() > 200 {
            assert!(tokio::time::Instant::now() < deadline, "{} kept them", node.name);
            node.storage.compact(deadline).await.unwrap();
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        }
        assert!(contents(&node, Keys).into_keys().eq((100..200).chain(300..400).map(key)));
    }
    assert_trees_equal(&cluster).await;
}

#[tokio::test]
async fn nothing_late_brings_a_purged_key_back_also_after_a_restart() {
    let cluster = cluster(3).await;
    let written = aged(9);
    let old = values(0..1, written);
    load(&cluster, old.clone()).await;
    load(&cluster, tombstones(0..1, aged(8))).await;
    assert!(collect(&cluster).await);
    cluster.cut_power(1);
    cluster.restart(1).await;

    let node = cluster.node(1);
    assert!(contents(&node, Keys).is_empty());
    let retry = offer(&node, Origin::Client, old.clone()).await;
    assert_eq!(retry.unwrap_err().kind(), ErrorKind::Invalid);
    let patch = values(0..1, Version { patch: aged(0).base, ..written });
    for origin in [Origin::Hint, Origin::Repair] {
        assert_eq!(offer(&node, origin, old.clone()).await, Ok(0));
        assert_eq!(offer(&node, origin, patch.clone()).await, Ok(0));
    }
    assert_eq!(offer(&node, Origin::Client, patch).await, Ok(0));
    assert_eq!(offer(&node, Origin::Client, values(0..1, aged(0))).await, Ok(1));
}

#[tokio::test]
async fn a_partial_update_of_a_record_below_the_floor_is_stored_and_repaired() {
    let cluster = cluster(2).await;
    let base = aged(9);
    load(&cluster, tombstones(0..1, aged(10))).await;
    load(&cluster, values(0..1, base)).await;
    assert!(collect(&cluster).await);
    assert!(settled(&cluster.node(0), 0) > base.time());

    let patch = values(0..1, Version { patch: aged(0).base, ..base });
    assert_eq!(offer(&cluster.node(0), Origin::Client, patch.clone()).await, Ok(1));
    assert_eq!(repair(&cluster).await.records_repaired, 1);
    until_placed(&cluster, Keys, &[patch]).await;
}

#[tokio::test]
async fn a_delete_by_filter_takes_documents_that_are_older_than_the_floor() {
    let cluster = cluster(2).await;
    let (node, written) = (cluster.node(0), aged(9));
    let papers = documents(create_collection(&cluster).await, 0..10, written);
    write(&node, Documents, papers, Consistency::All).await;
    cluster.remove(1).await;
    assert!(collect(&cluster).await);
    assert!(settled(&node, 0) > written.time());

    let service = documents::Documents::start(&node.cluster, node.search.clone()).await.unwrap();
    let delete = CollectionRequest::Delete(Selector::Matching(Filter::range("number", ..4)));
    service.perform("c".into(), delete, Options::default()).await.unwrap();
    assert_eq!(contents(&node, Documents).values().filter(|r| r.value.is_some()).count(), 6);
}

#[tokio::test]
async fn a_partial_update_read_before_a_purge_revives_nothing_on_a_joining_node() {
    let cluster = cluster(2).await;
    let (node, base) = (cluster.node(0), aged(9));
    load(&cluster, values(0..2, base)).await;
    let read_under = node.cluster.membership().map().ring_epoch;
    load(&cluster, tombstones(0..1, aged(8))).await;
    assert!(collect(&cluster).await);
    let joiner = cluster.add().await;
    cluster.change(MapChange::Join(name_of(joiner))).await;
    let ready = || node.cluster.membership().status().change.is_some_and(|change| change.ready);
    eventually("the joining node had its data", ready).await;

    let (patches, all) =
        (values(0..2, Version { patch: aged(0).base, ..base }), at(Consistency::All));
    node.coordinator().write_derived(Keys, patches.clone(), read_under, &all).await.unwrap();
    for node in cluster.running() {
        assert_eq!(Vec::from_iter(contents(&node, Keys)), patches[1..], "on {}", node.name);
    }
}

#[tokio::test]
async fn a_lone_node_purges_at_once_and_stays_safe_when_it_grows() {
    let cluster = cluster(1).await;
    let records = values(0..200, aged(2));
    load(&cluster, records.clone()).await;
    load(&cluster, tombstones(0..100, aged(0))).await;
    cluster.node(0).storage.compact(deadline()).await.unwrap();
    assert_eq!(contents(&cluster.node(0), Keys).len(), 100);

    cluster.join(cluster.add().await).await;
    for node in cluster.running() {
        assert!(offer(&node, Origin::Client, records[..1].to_vec()).await.is_err());
    }
    let deletes = tombstones(100..150, aged(0));
    load(&cluster, deletes.clone()).await;
    assert!(collect(&cluster).await);
    until_placed(&cluster, Keys, &[records[100..].to_vec(), deletes]).await;
    assert_trees_equal(&cluster).await;
}

#[tokio::test]
async fn a_node_that_is_left_alone_purges_only_what_no_late_write_can_undo() {
    let cluster = cluster(2).await;
    let recent = tombstones(10..20, aged(0));
    load(&cluster, [tombstones(0..10, aged(8)), recent.clone()].concat()).await;
    cluster.remove(1).await;
    assert!(collect(&cluster).await);
    until_placed(&cluster, Keys, &[recent]).await;
    assert_eq!(offer(&cluster.node(0), Origin::Hint, values(0..20, aged(9))).await, Ok(0));
}
