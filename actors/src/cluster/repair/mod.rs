//! Anti-entropy and tombstone collection.
//!
//! All data moves by one operation, the [pull](pull): a node compares Merkle trees with a peer and
//! fetches what the peer holds in the leaves that differ. Repair, streaming and the replacement of
//! a damaged table differ only in whom they pull from, and in how they apply what arrives.

mod config;
mod descent;
pub(super) mod digest;
mod forest;
pub(super) mod ledger;
pub(super) mod message;
pub(super) mod page;
pub(super) mod pull;
mod purge;
mod repairer;
mod retention;
pub(super) mod round;
mod server;
pub(super) mod site;
#[cfg(test)]
mod tests;
mod throttle;
mod trees;

use std::sync::Arc;

use bytes::Bytes;
use clewdb_protocol::admin::{RepairReport, ReplicaStatus};
use clewdb_protocol::peer::{Network, NodeId};
use clewdb_protocol::{Result, codec};
use tokio::time::Instant;

use super::replica::Replica;
use super::ring::Membership;
use super::streaming;
use crate::search::Search;
use crate::storage::Storage;
use crate::supervision::Supervisor;
pub use config::Config;
use site::Site;

/// The parts of a node that repair works with.
pub struct Parts {
    pub storage: Storage,
    pub membership: Membership,
    pub search: Search,
    pub replica: Replica,
    pub network: Arc<dyn Network>,
}

/// Everything that moves or drops a node's records in the background. Clones are the same.
#[derive(Clone)]
pub struct Repair(Arc<Site>);

impl Repair {
    /// Adds the `merkle-repairer` and `streamer` actors. When it returns, the replica knows its
    /// floors and the partitions that it may not vote for.
    pub async fn start(supervisor: &Supervisor, parts: Parts, config: Config) -> Result<Self> {
        config.validate()?;
        let site = Arc::new(Site::open(parts, config)?);
        repairer::start(supervisor, &site).await?;
        streaming::start(supervisor, &site).await?;
        Ok(Self(site))
    }

    /// Answers a peer's message to the repair service.
    pub async fn handle(&self, from: NodeId, message: Bytes, deadline: Instant) -> Result<Bytes> {
        codec::encode(&server::answer(&self.0, from, codec::decode(&message)?, deadline).await?)
    }

    /// Gives every replica in the cluster each record that another held when this was called.
    /// If a node cannot be reached, the others are still repaired and the error names it.
    pub async fn run(&self, deadline: Instant) -> Result<RepairReport> {
        round::everywhere(&self.0, deadline).await
    }

    /// This node's totals. The hint store fills in its own.
    pub fn status(&self) -> ReplicaStatus {
        self.0.status()
    }
}
