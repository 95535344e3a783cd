//! Everything at once: clients, ring changes, power cuts and tombstones that go within a second.

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::partition::PartitionId;
use clewdb_protocol::version::{HybridTime, UnixMillis};

use super::fixture::*;
use crate::cluster::tests::harness::{TestCluster, deadline};
use crate::cluster::tests::load::Load;
use crate::storage::Keyspace::Keys;

/// Waits until every delete made so far may be purged everywhere, and purges it.
async fn purge_all(cluster: &TestCluster) {
    let (now, deadline) = (HybridTime::at(UnixMillis::now()), deadline());
    for node in members(cluster) {
        let is_old_tombstone =
            |record: &crate::storage::Record| record.value.is_none() && record.version.time() < now;
        while let Some((key, _)) = contents(&node, Keys).iter().find(|(_, r)| is_old_tombstone(r)) {
            let floor = node.cluster.replica().floors().settled(PartitionId::of(key));
            let in_time = tokio::time::Instant::now() < deadline;
            assert!(in_time, "{} keeps {key:?} above {floor:?} at {now:?}", node.name);
            tokio::time::sleep(Duration::from_millis(200)).await;
            node.storage.compact(deadline).await.unwrap();
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn purging_through_power_cuts_and_ring_changes_undoes_no_delete_and_loses_no_write() {
    let cluster = cluster_with(3, |config| {
        eager(config);
        config.tombstone_grace = Duration::from_millis(200);
    });
    let cluster = Arc::new(cluster.await);
    let load = Load::start(&cluster);
    for step in 0..3 {
        load.progress(50).await;
        cluster.cut_power(step);
        load.progress(100).await;
        cluster.restart(step).await;
        match step {
            0 => cluster.join(cluster.add().await).await,
            1 => cluster.remove(1).await,
            _ => {}
        }
        purge_all(&cluster).await;
    }
    let totals = load.check().await;
    assert!(totals.acknowledged >= 450, "{totals:?}");

    purge_all(&cluster).await;
    repair(&cluster).await;
    let everything = contents(&cluster.node(0), Keys).into_iter().collect();
    until_placed(&cluster, Keys, &[everything]).await;
    assert_trees_equal(&cluster).await;
}
