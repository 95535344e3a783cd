//! Starts this node's pulls. They share one rate limit and one set of totals.

use std::sync::Arc;

use clewdb_protocol::Result;
use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::peer::NodeId;

use super::message::{Answer, Ask, Purpose};
use super::{Client, Eraser, Meters, Pull, Throttle, step_deadline};
use crate::cluster::membership::Membership;
use crate::cluster::merkle::Trees;
use crate::cluster::replica::Replica;
use crate::cluster::ring::ClusterMap;
use crate::cluster::tombstones::{FloorStore, floors};
use crate::storage::Storage;

pub struct Puller {
    pub storage: Storage,
    pub membership: Membership,
    pub replica: Replica,
    pub trees: Arc<Trees>,
    pub floors: Arc<FloorStore>,
    pub client: Client,
    pub eraser: Eraser,
    pub throttle: Throttle,
    pub meters: Meters,
}

impl Puller {
    /// Prepares a pull of `partitions` from `source`, which fails if the ring of `map` changes.
    pub fn pull(
        self: &Arc<Self>,
        map: &Arc<ClusterMap>,
        source: NodeId,
        partitions: &PartitionSet,
        purpose: Purpose,
    ) -> Pull {
        Pull::new(Arc::clone(self), Arc::clone(map), source, partitions, purpose)
    }

    /// Has `source` finish the writes of earlier rings, and takes over its floors for `partitions`.
    /// Returns whether the source has all of its data.
    pub async fn open_source(
        &self,
        map: &ClusterMap,
        source: NodeId,
        partitions: &PartitionSet,
    ) -> Result<bool> {
        let (opened, _) = self.client.ask(map, source, Ask::Open, step_deadline()).await?;
        let (floors, intact) = match opened {
            Answer::Opened { floors, intact } => (floors::decode(&floors)?, intact),
            other => return Err(other.unexpected()),
        };
        let theirs = |p| match partitions.contains(p) {
            true => (floors.sealed(p), floors.settled(p)),
            false => Default::default(),
        };
        self.floors.lock().await.raise(theirs, step_deadline()).await?;
        Ok(intact)
    }
}
