//! The hybrid logical clock, which issues versions and judges those of others.
//!
//! Every stamp is above all that this node has issued or observed. Its wall time is the one on which
//! the nodes in touch agree, so a wrong clock loses no write. A version further ahead than the skew
//! bound advances nothing. While most peers are that far from this node's own wall clock, it issues
//! no stamps and drops no expired record.

mod skew;
mod source;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::Duration;

use clewdb_protocol::peer::NodeId;
use clewdb_protocol::version::{HybridTime, SKEW_BOUND, Stamp, UnixMillis, Version, WriterId};
use clewdb_protocol::{Error, Result};
use parking_lot::Mutex;

use skew::{PeerClocks, Skewed};
pub(super) use skew::{TOLERANCE, distance};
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
    /// The milliseconds from this node's wall time to the agreed one, as of `trusted_at`.
    correction: AtomicI64,
    peers: Mutex<PeerClocks>,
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
            correction: AtomicI64::new(0),
            peers: Mutex::default(),
        }))
    }

    /// The agreed wall time. A node that is far from most peers gives theirs instead.
    pub fn now(&self) -> UnixMillis {
        self.trusted_wall().unwrap_or_else(|skewed| skewed.likeliest)
    }

    /// The time by which expired records may be dropped for good, or `None` while none may.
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

    /// The same, unless this node's wall clock is far from those of most peers.
    pub fn trusted_cluster_time(&self) -> Option<HybridTime> {
        self.trusted_wall().ok().map(|now| self.latest().max(HybridTime::at(now)))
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

    /// How far most peers' wall clocks are from this node's, if that is more than is tolerated in
    /// silence, and the words for it.
    pub fn skew(&self) -> Option<(Duration, Error)> {
        let (ours, steady) = (self.0.source.wall(), self.0.source.steady());
        let skewed = self.0.peers.lock().objection(ours, steady, TOLERANCE)?;
        let warning = self.check().err().unwrap_or_else(|| {
            Error::unavailable(format!(
                "{}, so it goes by their time; correct its clock",
                self.describe(&skewed)
            ))
        });
        Some((distance(skewed.ours, skewed.theirs), warning))
    }

    /// Notes what a voter's wall clock has just said.
    pub(super) fn witness(&self, peer: NodeId, wall: UnixMillis) {
        let mut peers = self.0.peers.lock();
        peers.record(peer, wall, self.0.source.steady());
        self.0.trusted_at.store(0, Relaxed);
    }

    /// What this node knows of the voters' wall clocks, for a peer that has not heard them all.
    pub(super) fn readings(&self) -> Vec<(NodeId, UnixMillis)> {
        self.0.peers.lock().readings(self.0.source.steady())
    }

    /// Takes in a peer's [`readings`](Self::readings) of voters.
    pub(super) fn adopt(&self, readings: impl IntoIterator<Item = (NodeId, UnixMillis)>) {
        let (mut peers, steady) = (self.0.peers.lock(), self.0.source.steady());
        readings.into_iter().for_each(|(peer, wall)| peers.adopt(peer, wall, steady));
        self.0.trusted_at.store(0, Relaxed);
    }

    /// Gives a say in the time to the voters only. `own` is this node.
    pub(super) fn set_voters(&self, own: NodeId, is_voter: impl Fn(NodeId) -> bool) {
        let mut peers = self.0.peers.lock();
        peers.is_outside_ring = !is_voter(own);
        peers.retain(is_voter);
        self.0.trusted_at.store(0, Relaxed);
    }

    fn trusted_wall(&self) -> Result<UnixMillis, Skewed> {
        let (ours, trusted_at) = (self.0.source.wall(), self.0.trusted_at.load(Acquire));
        if trusted_at != 0 && distance(ours, UnixMillis(trusted_at)) <= RECHECK_AFTER {
            return Ok(UnixMillis(ours.0.saturating_add_signed(self.0.correction.load(Relaxed))));
        }
        let peers = self.0.peers.lock();
        // The two clocks are read together, and in this order, so that no peer seems to be ahead.
        let (steady, ours) = (self.0.source.steady(), self.0.source.wall());
        if let Some(skewed) = peers.objection(ours, steady, SKEW_BOUND) {
            self.0.trusted_at.store(0, Relaxed);
            return Err(skewed);
        }
        let agreed = Some(peers.agreed_time(ours, steady));
        let agreed = agreed.filter(|&time| distance(time, ours) <= SKEW_BOUND).unwrap_or(ours);
        self.0.correction.store(agreed.0.wrapping_sub(ours.0) as i64, Relaxed);
        self.0.trusted_at.store(ours.0, Release);
        Ok(agreed)
    }

    fn refusal(&self, skewed: &Skewed) -> Error {
        Error::unavailable(format!(
            "{}, past the skew bound of {} s, so it issues no versions; correct its clock, or \
             write through another node",
            self.describe(skewed),
            SKEW_BOUND.as_secs()
        ))
    }

    fn describe(&self, &Skewed { ours, theirs, .. }: &Skewed) -> String {
        format!(
            "the clock of node {:?} is {:.1} s {} most of its peers",
            self.0.node,
            distance(ours, theirs).as_secs_f64(),
            if ours > theirs { "ahead of" } else { "behind" },
        )
    }
}
