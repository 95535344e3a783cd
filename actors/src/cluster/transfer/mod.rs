//! Moves records between replicas in bulk.
//!
//! There is one operation, the [pull](Pull): a node compares Merkle trees with a peer and fetches
//! what the peer holds in the leaves that differ. Repair, streaming and the replacement of a damaged
//! table differ only in whom they pull from, and in how they apply what arrives.

mod client;
mod erase;
pub(super) mod message;
mod meter;
pub(super) mod page;
mod pull;
mod puller;
mod source;
mod throttle;

use std::collections::BTreeMap;
use std::time::Duration;

use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::peer::NodeId;
use tokio::time::Instant;

use super::ring::ClusterMap;
pub(super) use client::{Client, name_node};
pub(super) use erase::Eraser;
pub(super) use meter::Meters;
pub(super) use pull::Pull;
pub(super) use puller::Puller;
pub(super) use source::Source;
pub(super) use throttle::Throttle;

/// The deadline for one step of background work whose size is bounded, such as a page.
pub(super) fn step_deadline() -> Instant {
    Instant::now() + Duration::from_secs(30)
}

/// Each owner of `partitions` but `except`, with those of them that it owns. Lost nodes are left out.
pub(super) fn owners_of(
    map: &ClusterMap,
    partitions: &PartitionSet,
    except: NodeId,
) -> BTreeMap<NodeId, PartitionSet> {
    let mut owners = BTreeMap::<_, PartitionSet>::new();
    for partition in partitions.iter() {
        for &owner in map.owners(partition).current {
            if owner != except && !map.is_lost(owner) {
                owners.entry(owner).or_default().insert(partition);
            }
        }
    }
    owners
}
