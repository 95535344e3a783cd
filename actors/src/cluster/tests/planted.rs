//! The history checker against nodes into which a bug has been planted.
//!
//! Each story runs twice, and only the run with the bug may be reported.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::peer::Class;
use clewdb_protocol::request::Options;
use clewdb_protocol::version::UnixMillis;
use clewdb_protocol::{Consistency, Durability, Result, codec};

use super::harness::{Reception, TestCluster, TestNode, at, deadline, eventually};
use super::harness::{without_anti_entropy, without_healing};
use crate::cluster::replica::{QuorumMessage, Request};
use crate::cluster::wire::{self, Service};
use crate::storage::{Condition, Header, Keyspace, Retention, Storage, Write};
use crate::testing::history::{Breach, ClientId, History};

/// If `message` is a write, stores its records whatever their versions.
pub(super) async fn overwrite(storage: &Storage, message: &Bytes) -> Result<()> {
    if let (Service::Quorum, message) = wire::split(message.clone())?
        && let QuorumMessage::Timed(_, request) = codec::decode(&message)?
        && let Request::Write { keyspace, records, .. } = request
    {
        let writes = records.into_iter().map(|(key, record)| Write { keyspace, key, record });
        storage.write(writes.collect(), Condition::Always, Durability::Synced, deadline()).await?;
    }
    Ok(())
}

struct PurgeAtOnce;

impl Retention for PurgeAtOnce {
    fn expiry_time(&self) -> Option<UnixMillis> {
        None
    }

    fn may_purge(&self, _: Keyspace, _: &[u8], _: &Header) -> bool {
        true
    }
}

/// One client of one key.
#[derive(Default)]
struct Witness(History);

impl Witness {
    async fn write(&self, node: &TestNode, value: Option<&str>, options: Options) {
        let write = node.write("k", value, &options);
        _ = self.0.write(ClientId(0), "k", value.map(str::as_bytes), write).await;
    }

    /// Reads through the last two nodes alone, and judges all that it has seen.
    async fn verdict(&self, cluster: &TestCluster) -> Option<Breach> {
        cluster.node(0).receive(Class::Quorum, Reception::Refused);
        cluster.node(1).receive(Class::Quorum, Reception::Open);
        let read = async { Ok(cluster.node(2).get("k").await?.map(Bytes::from)) };
        self.0.read("k", read).await.unwrap();
        self.0.check(Duration::ZERO).err().map(|violation| violation.breach)
    }
}

fn receive(cluster: &TestCluster, nodes: &[usize], class: Class, reception: Reception) {
    nodes.iter().for_each(|&index| cluster.node(index).receive(class, reception));
}

#[tokio::test]
async fn acknowledging_before_the_quorum_is_caught() {
    for planted in [false, true] {
        let cluster = TestCluster::with(3, move |config| {
            without_healing(config);
            config.quorum.write_quorum = planted.then_some(1);
        });
        let (cluster, witness) = (cluster.await, Witness::default());
        let received = || [1, 2].map(|index| cluster.node(index).received(Class::Quorum));
        let before = received();
        receive(&cluster, &[1, 2], Class::Quorum, Reception::Refused);
        witness.write(&cluster.node(0), Some("v"), Options::default()).await;
        eventually("both were turned away", || received() == before.map(|count| count + 1)).await;
        assert_eq!(witness.verdict(&cluster).await, planted.then_some(Breach::Lost));
    }
}

#[tokio::test]
async fn applying_without_comparing_versions_is_caught() {
    for planted in [false, true] {
        let cluster = TestCluster::with(3, without_anti_entropy).await;
        let (node, witness) = (cluster.node(0), Witness::default());
        receive(&cluster, &[1, 2], Class::Bulk, Reception::Refused);
        receive(&cluster, &[1, 2], Class::Quorum, Reception::Refused);
        witness.write(&node, Some("old"), at(Consistency::One)).await;
        eventually("the hints were kept", || node.pending_hints() == 2).await;
        receive(&cluster, &[1, 2], Class::Quorum, Reception::Open);
        witness.write(&node, Some("new"), at(Consistency::All)).await;

        let replay = if planted { Reception::Careless } else { Reception::Open };
        receive(&cluster, &[1, 2], Class::Bulk, replay);
        eventually("the hints were replayed", || node.pending_hints() == 0).await;
        assert_eq!(witness.verdict(&cluster).await, planted.then_some(Breach::Stale));
    }
}

#[tokio::test]
async fn dropping_tombstones_early_is_caught() {
    for planted in [false, true] {
        let (cluster, witness) = (TestCluster::with(3, without_healing).await, Witness::default());
        witness.write(&cluster.node(0), Some("v"), at(Consistency::All)).await;
        cluster.kill(2).await;
        witness.write(&cluster.node(0), None, Options::default()).await;

        let retention = Arc::new(PurgeAtOnce);
        for node in cluster.running() {
            if planted {
                node.storage.set_retention(retention.clone());
            }
            node.storage.compact(deadline()).await.unwrap();
        }
        cluster.restart(2).await;
        assert_eq!(witness.verdict(&cluster).await, planted.then_some(Breach::Undeleted));
    }
}
