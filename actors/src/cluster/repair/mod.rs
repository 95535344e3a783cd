//! Anti-entropy and tombstone collection: the `merkle-repairer` actor, and the repair service that
//! peers call.

mod config;
mod purge;
mod repairer;
mod round;
mod server;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use bytes::Bytes;
use clewdb_protocol::admin::ReplicaStatus;
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::version::UnixMillis;
use clewdb_protocol::{Result, codec};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::membership::Membership;
use super::merkle::Trees;
use super::replica::Replica;
use super::tombstones::FloorStore;
use super::transfer::{Puller, Source};
use crate::storage::Storage;
use crate::supervision::{Capacity, Handle, Supervisor};
pub use config::Config;

/// Keeps this node's replica equal to the others. Clones are the same.
#[derive(Clone)]
pub struct Repair(Arc<Inner>);

/// The parts of a node that repair works with.
pub(super) struct Parts {
    pub(super) storage: Storage,
    pub(super) membership: Membership,
    pub(super) replica: Replica,
    pub(super) trees: Arc<Trees>,
    pub(super) floors: Arc<FloorStore>,
    pub(super) puller: Arc<Puller>,
}

struct Inner {
    config: Config,
    storage: Storage,
    membership: Membership,
    replica: Replica,
    trees: Arc<Trees>,
    floors: Arc<FloorStore>,
    puller: Arc<Puller>,
    source: Source,
    repairer: Handle<repairer::Message>,
    last_success: Mutex<Option<UnixMillis>>,
}

impl Repair {
    /// Adds the `merkle-repairer` actor.
    pub(super) async fn start(
        supervisor: &Supervisor,
        Parts { storage, membership, replica, trees, floors, puller }: Parts,
        config: Config,
    ) -> Result<Self> {
        let source = Source {
            storage: storage.clone(),
            membership: membership.clone(),
            replica: replica.clone(),
            trees: Arc::clone(&trees),
            floors: Arc::clone(&floors),
        };
        let repair = Self(Arc::new(Inner {
            config,
            storage,
            membership,
            replica,
            trees,
            floors,
            puller,
            source,
            repairer: Handle::new(Capacity::messages(64)),
            last_success: Mutex::new(None),
        }));
        repairer::start(supervisor, &repair).await?;
        Ok(repair)
    }

    /// Answers a peer's message to the repair service.
    pub async fn handle(&self, from: NodeId, message: Bytes, deadline: Instant) -> Result<Bytes> {
        codec::encode(&self.answer(from, codec::decode(&message)?, deadline).await?)
    }

    /// This node's totals. The hint store and the scrubber fill in their own.
    pub fn status(&self) -> ReplicaStatus {
        let Inner { membership, replica, puller, last_success, .. } = &*self.0;
        let (repaired, streamed) = (puller.meters.repair.total(), puller.meters.streaming.total());
        let owned = membership.map().partitions_of(membership.id());
        let mut status = ReplicaStatus::default();
        status.last_repair_ms = last_success.lock().map(|time| time.0);
        (status.records_repaired, status.repair_bytes) = (repaired.records, repaired.bytes);
        (status.records_streamed, status.streamed_bytes) = (streamed.records, streamed.bytes);
        status.damaged_partitions = if replica.is_intact() { 0 } else { owned.len() as u64 };
        status
    }
}
