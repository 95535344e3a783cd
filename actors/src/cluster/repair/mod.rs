//! The cluster's repair.

use std::sync::Arc;

use bytes::Bytes;
use clewdb_protocol::admin::ReplicaStatus;
use clewdb_protocol::peer::{Network, NodeId};
use clewdb_protocol::{Error, Result};
use tokio::time::Instant;

use super::clock::Clock;
use super::replica::Replica;
use super::ring::Membership;
use crate::storage::Storage;
use crate::supervision::Supervisor;

#[derive(Clone, Debug, Default)]
pub struct Config {}

impl Config {
    pub fn validate(&self) -> Result<()> {
        Ok(())
    }
}

pub struct Parts {
    pub storage: Storage,
    pub membership: Membership,
    pub clock: Clock,
    pub replica: Replica,
    pub network: Arc<dyn Network>,
}

#[derive(Clone)]
pub struct Repair;

impl Repair {
    pub async fn start(_: &Supervisor, parts: Parts, _: Config) -> Result<Self> {
        let (membership, mut maps) = (parts.membership.clone(), parts.membership.maps());
        tokio::spawn(async move {
            loop {
                membership.report_streaming(maps.borrow_and_update().ring_epoch, 1.0, true);
                _ = maps.changed().await;
            }
        });
        Ok(Self)
    }

    pub async fn handle(&self, _: NodeId, _: Bytes, _: Instant) -> Result<Bytes> {
        Err(Error::unsupported("this node does not repair"))
    }

    pub fn status(&self) -> ReplicaStatus {
        ReplicaStatus::default()
    }
}
