//! Quorum reads, writes and scans, and the operations that only a lone node offers.
//!
//! A request runs in its caller's task until it has its quorum, so requests run in parallel and
//! none passes through a mailbox on its way. What is still under way at that point goes to the
//! `coordinator` actor, which sees it to its end.
//!
//! `Unavailable` and the other refusals mean that no replica has applied the write or ever will.

mod calls;
mod canvass;
mod config;
mod follower;
mod keys;
mod lone;
mod pace;
mod read;
mod room;
mod scan;
mod tally;
mod write;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use clewdb_protocol::admin::Liveness;
use clewdb_protocol::peer::{Network, NodeId};
use clewdb_protocol::request::{MAX_TIMEOUT, Options};
use clewdb_protocol::version::{Stamp, Version};
use clewdb_protocol::{Error, ErrorKind, Result};
use metrics::{Counter, counter};
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::clock::Clock;
use super::hints::Hints;
use super::replica::Replica;
use super::ring::{ClusterMap, Epoch, Membership};
use crate::storage::Storage;
use crate::supervision::{Handle, Supervisor};
pub use config::Config;
use follower::Follower;
use pace::Pace;
pub use scan::RecordPage;
pub use tally::{Level, Tally, Verdict};

/// How long to wait for the map of a replica that has called a request stale.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(2);

/// Routes requests to their replicas. Clones are the same coordinator.
#[derive(Clone)]
pub struct Coordinator(Arc<Inner>);

struct Inner {
    id: NodeId,
    config: Config,
    storage: Storage,
    membership: Membership,
    clock: Clock,
    replica: Replica,
    network: Arc<dyn Network>,
    hints: Hints,
    follower: Handle<follower::Message>,
    pace: Pace,
    room: Semaphore,
    groups: ArcSwap<scan::Groups>,
    hedges: Counter,
    read_repairs: Counter,
    reroutes: Counter,
}

impl Coordinator {
    pub(super) fn new(
        config: Config,
        storage: Storage,
        membership: Membership,
        replica: Replica,
        network: Arc<dyn Network>,
        hints: Hints,
    ) -> Self {
        Self(Arc::new(Inner {
            id: membership.id(),
            pace: Pace::new(config.hedge_after),
            config,
            storage,
            clock: membership.clock().clone(),
            membership,
            replica,
            network,
            hints,
            follower: Handle::new(follower::CAPACITY),
            room: Semaphore::new(room::ROOM_BYTES),
            groups: ArcSwap::default(),
            hedges: counter!("clewdb_hedged_reads_total"),
            read_repairs: counter!("clewdb_read_repairs_total"),
            reroutes: counter!("clewdb_rerouted_requests_total"),
        }))
    }

    /// Adds the `coordinator` actor.
    pub(super) async fn start(&self, branch: &Supervisor) -> Result<()> {
        let recover = |context| async move { Ok(Follower::new(context)) };
        branch.add("coordinator", &self.0.follower, recover).await
    }

    /// The stamp for a write: the client's own if it gave one that is not too far ahead.
    pub fn stamp(&self, options: &Options) -> Result<Stamp> {
        let Some(stamp) = options.stamp else { return self.0.clock.stamp() };
        self.0.clock.observe(Version::of(stamp))?;
        Ok(stamp)
    }

    /// How many of a record's current owners a read with these options hears from.
    pub fn read_quorum(&self, options: &Options) -> usize {
        self.read_level(options).of(self.0.membership.map().ring().copies())
    }

    /// The votes that a read with these options needs of a record with these owners.
    pub fn read_tally(&self, current: &[NodeId], next: &[NodeId], options: &Options) -> Tally {
        let written = Level::choose(None, self.0.config.write_quorum);
        Tally::read(current, next, self.read_level(options), written)
    }

    fn read_level(&self, options: &Options) -> Level {
        Level::choose(options.consistency, self.0.config.read_quorum)
    }

    /// Whether `node` is not worth asking.
    fn is_down(&self, map: &ClusterMap, node: NodeId) -> bool {
        map.is_lost(node)
            || (node != self.0.id && self.0.membership.liveness(node) == Liveness::Dead)
    }

    /// Learns the map by which `from` has called a request stale, so that it can be routed again.
    async fn catch_up(&self, epoch: Epoch, from: NodeId, deadline: Instant) -> Result<()> {
        self.0.reroutes.increment(1);
        let now = Instant::now();
        if now >= deadline {
            return Err(Error::unavailable("the ring kept changing until the deadline"));
        }
        let deadline = deadline.min(now + CATCH_UP_TIMEOUT);
        let caught_up = Box::pin(self.0.membership.catch_up(epoch, from, deadline)).await;
        caught_up.map(drop).map_err(|cause| Error::unavailable(cause.message()))
    }
}

fn deadline_of(options: &Options) -> Instant {
    Instant::now() + options.timeout.min(MAX_TIMEOUT)
}

/// The latest reason that each replica gave for not voting.
#[derive(Default)]
struct Failures(Vec<(NodeId, Error)>);

impl Failures {
    fn note(&mut self, node: NodeId, error: Error) {
        self.0.retain(|&(other, _)| other != node);
        self.0.push((node, error));
    }

    /// The error for a request that changed nothing, and whose `tally` is lost.
    fn explain(&self, map: &ClusterMap, tally: &Tally) -> Error {
        let causes = || self.0.iter().filter(|(node, _)| tally.nodes().any(|n| n == *node));
        if let (Some((_, error)), 1) = (causes().next(), tally.nodes().count())
            && error.kind() != ErrorKind::OutcomeUnknown
        {
            return error.clone();
        }
        // The request itself is at fault, and asking again would not help.
        let objection = |kind| matches!(kind, ErrorKind::Invalid | ErrorKind::NotFound);
        if let Some((_, error)) = causes().find(|(_, error)| objection(error.kind())) {
            return error.clone();
        }
        Error::unavailable(format!(
            "{}; retry once they are back, or ask for a lower consistency",
            self.describe(map, tally)
        ))
    }

    fn describe(&self, map: &ClusterMap, tally: &Tally) -> String {
        let reasons = tally.against().map(|node| {
            let cause = self.0.iter().find(|(other, _)| *other == node);
            let cause = cause.map_or("it is down", |(_, error)| error.message());
            format!("{:?}: {cause}", map.name_of(node))
        });
        let (owners, reasons) = (tally.nodes().count(), Vec::from_iter(reasons).join("; "));
        format!("too few of the {owners} replicas answered ({reasons})")
    }
}

fn unexpected_reply() -> Error {
    Error::outcome_unknown("it sent a reply that does not fit the request")
}
