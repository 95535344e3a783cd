//! The hybrid logical clock, which issues versions and judges those of others.
//!
//! Every stamp is above all that this node has issued or observed. A version further ahead than the
//! skew bound advances nothing. While most peers are that far from this node's wall clock, it issues
//! no stamps and expires nothing.

mod skew;
mod source;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use clewdb_protocol::peer::NodeId;
use clewdb_protocol::version::{HybridTime, SKEW_BOUND, Stamp, UnixMillis, Version, WriterId};
use clewdb_protocol::{Error, Result};
use parking_lot::Mutex;

use skew::{Skewed, Witnesses, distance};
pub use source::{SystemTime, TimeSource};

/// How far the wall clock may move before it is held against the peers' again.
const RECHECK_AFTER: Duration = Duration::from_millis(250);

/// A node's clock. Clones are the same clock.
#[derive(Clone)]
pub struct Clock(Arc<Inner>);

struct Inner {
    source: Arc<dyn TimeSource>,
    node: Arc<str>,
    writer: WriterId,
    latest: AtomicU64,
    /// The wall time at which the peers last had no objection, or zero while they have one.
    trusted_at: AtomicU64,
    witnesses: Mutex<Witnesses>,
}

impl Clock {
    /// A clock whose stamps are all above `floor`. `node` is the name that its refusals give.
    pub fn new(
        source: Arc<dyn TimeSource>,
        node: &str,
        writer: WriterId,
        floor: HybridTime,
    ) -> Self {
        Self(Arc::new(Inner {
            source,
            node: node.into(),
            writer,
            latest: AtomicU64::new(floor.0),
            trusted_at: AtomicU64::new(0),
            witnesses: Mutex::default(),
        }))
    }

    /// The wall time. A node that is far from most peers gives theirs instead.
    pub fn now(&self) -> UnixMillis {
        self.trusted_wall().unwrap_or_else(|skewed| skewed.likeliest)
    }

    /// The time by which records expire, or `None` while nothing may.
    pub fn expiry_time(&self) -> Option<UnixMillis> {
        self.trusted_wall().ok()
    }

    /// The highest time issued or observed.
    pub fn latest(&self) -> HybridTime {
        HybridTime(self.0.latest.load(Relaxed))
    }

    /// The time from which a client's stamps start: not before any that this node has seen.
    pub fn cluster_time(&self) -> HybridTime {
        self.latest().max(HybridTime::at(self.now()))
    }

    /// Issues a stamp, unless this node's wall clock is far from those of most peers.
    pub fn stamp(&self) -> Result<Stamp> {
        let now = self.trusted_wall().map_err(|skewed| self.refusal(&skewed))?;
        let tick = |latest| HybridTime(latest).tick(now);
        let before = self.0.latest.update(Relaxed, Relaxed, |latest| tick(latest).0);
        Ok(Stamp { time: tick(before), writer: self.0.writer })
    }

    /// Moves the clock past `version`, or refuses one that is too far ahead with `Invalid`.
    pub fn observe(&self, version: Version) -> Result<()> {
        self.observe_time(version.time())
    }

    /// Fails, as [`stamp`](Self::stamp) would, while this node's wall clock is not to be trusted.
    pub fn check(&self) -> Result<()> {
        self.trusted_wall().map(drop).map_err(|skewed| self.refusal(&skewed))
    }

    pub(super) fn observe_time(&self, time: HybridTime) -> Result<()> {
        if time <= self.latest() {
            return Ok(());
        }
        let lead = time.wall().since(self.now());
        if lead > SKEW_BOUND {
            return Err(Error::invalid(format!(
                "a version is {} s ahead of the clock of node {:?}, past the skew bound of {} s; \
                 correct the clock of the writer or of that node",
                lead.as_secs(),
                self.0.node,
                SKEW_BOUND.as_secs()
            )));
        }
        self.0.latest.fetch_max(time.0, Relaxed);
        Ok(())
    }

    /// Notes what a peer's wall clock has just said.
    pub(super) fn witness(&self, peer: NodeId, wall: UnixMillis) {
        let mut witnesses = self.0.witnesses.lock();
        witnesses.record(peer, wall, self.0.source.steady());
        self.0.trusted_at.store(0, Relaxed);
    }

    /// Forgets the peers that no longer have a say.
    pub(super) fn retain_witnesses(&self, keep: impl Fn(NodeId) -> bool) {
        let mut witnesses = self.0.witnesses.lock();
        witnesses.retain(keep);
        self.0.trusted_at.store(0, Relaxed);
    }

    fn trusted_wall(&self) -> Result<UnixMillis, Skewed> {
        let ours = self.0.source.wall();
        let trusted_at = self.0.trusted_at.load(Relaxed);
        if trusted_at != 0 && distance(ours, UnixMillis(trusted_at)) <= RECHECK_AFTER {
            return Ok(ours);
        }
        let witnesses = self.0.witnesses.lock();
        let objection = witnesses.objection(ours, self.0.source.steady());
        self.0.trusted_at.store(if objection.is_none() { ours.0 } else { 0 }, Relaxed);
        objection.map_or(Ok(ours), Err)
    }

    fn refusal(&self, &Skewed { ours, theirs, .. }: &Skewed) -> Error {
        Error::unavailable(format!(
            "the clock of node {:?} is {} s {} most of its peers, past the skew bound of {} s, so \
             it issues no versions; correct its clock, or write through another node",
            self.0.node,
            distance(ours, theirs).as_secs(),
            if ours > theirs { "ahead of" } else { "behind" },
            SKEW_BOUND.as_secs()
        ))
    }
}
