//! The fan-out: how any request reaches a quorum of its owners.
//!
//! A request consists of items, such as keys or groups of partitions, and each item needs the
//! votes of enough of its owners. This module knows who the owners are, counts joint quorums while
//! the ring changes, sends each node one message for all its items, hedges against slow nodes, and
//! routes a request again when a replica has a newer ring. An `Operation` supplies only the
//! messages and the meaning of the replies.
//!
//! A request runs in its caller's task until it has its quorum, so requests run in parallel and
//! none passes through a mailbox on its way. What is still under way at that point goes to the
//! `coordinator` actor, which sees it to its end.

mod background;
mod calls;
mod config;
mod cover;
mod hedging;
mod level;
mod round;
mod steps;
#[cfg(test)]
mod tests;
mod tracker;
mod votes;
mod write;

use std::sync::Arc;

use arc_swap::ArcSwap;
use bytes::Bytes;
use clewdb_protocol::admin::Liveness;
use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::request::{MAX_TIMEOUT, Options};
use metrics::{Counter, counter};
use tokio::time::Instant;

use super::membership::Membership;
use super::replica::Replica;
use super::ring::{ClusterMap, Owners};
use crate::search::record;
use crate::storage::{Keyspace, Record};
use crate::supervision::{Capacity, Handle};
use background::REQUESTS;
pub(super) use calls::{Call, Reply, unexpected_reply};
pub use config::Config;
pub(super) use cover::Cover;
use cover::Groups;
pub(super) use hedging::Cost;
use hedging::Latencies;
pub(super) use level::Level;
pub(super) use round::{Attempt, Operation, Round, Spread};
pub(super) use steps::Steps;
pub(super) use tracker::Tracker;
pub(super) use votes::{Verdict, Votes};
pub(super) use write::{WriteBatch, part_length, partly_applied, record_size};

/// Takes the records that a node did not acknowledge, to deliver them later.
type HintSink = dyn Fn(NodeId, Keyspace, Vec<(Bytes, Record)>) + Send + Sync;

/// Sends this node's requests to their owners. Clones are the same.
#[derive(Clone)]
pub(super) struct Quorum(Arc<Inner>);

struct Inner {
    id: NodeId,
    config: Config,
    membership: Membership,
    replica: Replica,
    leave_hints: Box<HintSink>,
    background: Handle<background::Message>,
    latencies: Latencies,
    groups: ArcSwap<Groups>,
    hedges: Counter,
    reroutes: Counter,
}

impl Quorum {
    pub(super) fn new(
        config: Config,
        membership: Membership,
        replica: Replica,
        leave_hints: Box<HintSink>,
    ) -> Self {
        Self(Arc::new(Inner {
            id: membership.id(),
            latencies: Latencies::new(config.hedge_after),
            membership,
            replica,
            leave_hints,
            background: Handle::new(Capacity {
                messages: REQUESTS,
                bytes: config.background_bytes,
            }),
            config,
            groups: ArcSwap::default(),
            hedges: counter!("clewdb_hedged_reads_total"),
            reroutes: counter!("clewdb_rerouted_requests_total"),
        }))
    }

    pub(super) fn read_level(&self, options: &Options) -> Level {
        Level::choose(options.consistency, self.0.config.read_quorum)
    }

    /// Keeps records for a node that has missed them.
    pub(super) fn leave_hints(
        &self,
        node: NodeId,
        keyspace: Keyspace,
        records: Vec<(Bytes, Record)>,
    ) {
        (self.0.leave_hints)(node, keyspace, records);
    }

    pub(super) fn write_level(&self, options: &Options) -> Level {
        Level::choose(options.consistency, self.0.config.write_quorum)
    }

    /// The votes that a read of `key` needs.
    pub(super) fn read_votes(
        &self,
        map: &ClusterMap,
        keyspace: Keyspace,
        key: &[u8],
        level: Level,
    ) -> Votes {
        let (current, next) = owners(map, keyspace, key);
        self.without_down(map, Votes::read(current, next, level, map.replicas))
    }

    /// The votes that a write of `key` needs.
    pub(super) fn write_votes(
        &self,
        map: &ClusterMap,
        keyspace: Keyspace,
        key: &[u8],
        level: Level,
    ) -> Votes {
        let (current, next) = owners(map, keyspace, key);
        self.without_down(map, Votes::write(current, next, level))
    }

    /// The votes that a version of `key` needs before a read may return it. The `holders` have it.
    pub(super) fn write_back_votes(
        &self,
        map: &ClusterMap,
        keyspace: Keyspace,
        key: &[u8],
        level: Level,
        holders: impl Iterator<Item = NodeId>,
    ) -> Votes {
        let (current, next) = owners(map, keyspace, key);
        let mut votes = Votes::write_back(current, next, level);
        holders.for_each(|node| votes.record(node, true));
        self.without_down(map, votes)
    }

    /// The items of a read of all that lies in `wanted`, and the votes that they need.
    pub(super) fn cover(
        &self,
        map: &ClusterMap,
        wanted: &PartitionSet,
        level: Level,
    ) -> (Cover, Tracker) {
        let mut groups = self.0.groups.load_full();
        if groups.ring_epoch != map.ring_epoch {
            groups = Arc::new(Groups::of(map));
            self.0.groups.store(Arc::clone(&groups));
        }
        let cover = Cover::new(groups, wanted);
        let votes = cover.votes(level, map.replicas);
        let tracker = votes.map(|votes| self.without_down(map, votes)).collect();
        (cover, tracker)
    }

    /// Counts the owners that are dead or being removed by force as having failed, unasked.
    pub(super) fn without_down(&self, map: &ClusterMap, votes: Votes) -> Votes {
        votes.without(|node| {
            map.is_lost(node)
                || (node != self.0.id && self.0.membership.liveness(node) == Liveness::Dead)
        })
    }
}

/// The current owners of `key`, and the next ones if the ring is changing.
fn owners<'a>(map: &'a ClusterMap, keyspace: Keyspace, key: &[u8]) -> (&'a [NodeId], &'a [NodeId]) {
    let Owners { current, next } = map.owners(record::partition(keyspace, key));
    (current, next.unwrap_or_default())
}

/// When a request that begins now with these options must end.
pub(super) fn deadline_of(options: &Options) -> Instant {
    Instant::now() + options.timeout.min(MAX_TIMEOUT)
}
