//! One replica's share of one attempt at a commit.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::memory::Reservation;
use clewdb_protocol::partition::PartitionId;
use clewdb_protocol::version::{HybridTime, Stamp, Version};
use clewdb_protocol::{Error, Range, Result};
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, Notify};
use tokio::time::{Instant, timeout_at};

use crate::cluster::decrees::{CommitId, Committed, Decree};
use crate::storage::Keyspace;

/// An intent that nobody waits for is left to its coordinator for this many times its patience.
const UNWANTED_FACTOR: u32 = 4;

/// One of a coordinator's attempts to place a commit's intents.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct AttemptId {
    pub commit: CommitId,
    pub number: u32,
}

/// The state in which a commit needs a key to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expected {
    Unknown,
    Absent,
    Present,
    Version(Version),
}

/// A key that a commit writes or checks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub keyspace: Keyspace,
    pub key: Bytes,
    pub expected: Expected,
    /// Its position among the commit's writes, unless it is only checked.
    pub write: Option<u32>,
}

impl Claim {
    pub fn place(&self) -> (Keyspace, &[u8]) {
        (self.keyspace, &self.key)
    }

    /// Where a commit stands among the versions of this key, also if it has only checked it. For a key
    /// that it found absent, that is below every put.
    pub fn rank_in(&self, committed: &Committed) -> Option<Version> {
        let base = match (self.write, self.expected) {
            (Some(position), _) => committed.written(position)?.0.base,
            (None, Expected::Version(version)) => version.base,
            (None, Expected::Absent) => Stamp::ZERO,
            (None, _) => return None,
        };
        Some(Version { base, patch: committed.stamp })
    }

    /// Two checks may stand together only if they expect the same. A hint may change the key under
    /// the first, and the second must not build on that change while the first is undecided.
    pub(super) fn is_compatible(&self, other: &Self) -> bool {
        self.write.or(other.write).is_none()
            && self.expected == other.expected
            && self.expected != Expected::Unknown
    }

    /// Whether it may lie in a range that another commit checks. A version that it expects comes from
    /// a read, which has waited for that commit if it had to.
    pub(super) fn tolerates_ranges(&self) -> bool {
        self.write.is_none() && matches!(self.expected, Expected::Version(_))
    }
}

/// What became of an intent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Fate {
    Committed(Arc<Committed>),
    Void,
    /// Its commit's outcome is forgotten, so every owner that needed it has had it.
    Unknown,
}

impl Fate {
    pub fn of(attempt: AttemptId, decree: Option<Decree>) -> Self {
        match decree {
            Some(Decree::Commit(it)) if it.attempt == attempt.number => Self::Committed(it),
            Some(_) => Self::Void,
            None => Self::Unknown,
        }
    }
}

/// The values that it writes stay in storage.
pub struct Intent {
    pub attempt: AttemptId,
    pub home: PartitionId,
    /// In the order of their places, each place once.
    pub claims: Vec<Claim>,
    /// Ranges of keys that it checks.
    pub ranges: Vec<Range>,
    /// A time that this node had passed before the intent was placed.
    pub placed_after: HybridTime,
    /// Held while its rows are written or replaced.
    pub rows: Mutex<()>,
    since: Instant,
    patience: Duration,
    is_wanted: AtomicBool,
    fate: OnceLock<Fate>,
    settled: Notify,
    /// What it takes in memory, which is on its request's account until it is settled.
    pub bytes: usize,
    memory: Reservation,
}

impl Intent {
    pub fn new(
        (attempt, home): (AttemptId, PartitionId),
        (claims, ranges): (Vec<Claim>, Vec<Range>),
        placed_after: HybridTime,
        patience: Duration,
        memory: Reservation,
    ) -> Self {
        let bytes = Self::size_of(&claims, &ranges);
        Self {
            attempt,
            home,
            claims,
            ranges,
            placed_after,
            rows: Mutex::new(()),
            since: Instant::now(),
            patience,
            is_wanted: AtomicBool::new(false),
            fate: OnceLock::new(),
            settled: Notify::new(),
            bytes,
            memory,
        }
    }

    pub fn size_of(claims: &[Claim], ranges: &[Range]) -> usize {
        let keys = claims.iter().map(|claim| claim.key.len());
        let bounds =
            ranges.iter().map(|range| range.start().len() + range.end().map_or(0, <[u8]>::len));
        size_of::<Self>()
            + keys.chain(bounds).map(|bytes| bytes + size_of::<Claim>() + 64).sum::<usize>()
    }

    /// The position of its claim on a key.
    pub fn position_of(&self, keyspace: Keyspace, key: &[u8]) -> Option<usize> {
        self.claims.binary_search_by(|claim| claim.place().cmp(&(keyspace, key))).ok()
    }

    /// The positions of its claims in a range.
    pub fn positions_in(&self, keyspace: Keyspace, range: &Range) -> std::ops::Range<usize> {
        let start = self.claims.partition_point(|claim| claim.place() < (keyspace, range.start()));
        let is_within = |claim: &Claim| claim.keyspace == keyspace && range.contains(&claim.key);
        start..start + self.claims[start..].partition_point(is_within)
    }

    pub fn has_range_over(&self, keyspace: Keyspace, key: &[u8]) -> bool {
        keyspace == Keyspace::Keys && self.ranges.iter().any(|range| range.contains(key))
    }

    pub fn touches_range(&self, keyspace: Keyspace, range: &Range) -> bool {
        let ends_after = |one: &Range, other: &Range| one.end().is_none_or(|e| e > other.start());
        let overlaps = |own: &Range| ends_after(own, range) && ends_after(range, own);
        !self.positions_in(keyspace, range).is_empty()
            || (keyspace == Keyspace::Keys && self.ranges.iter().any(overlaps))
    }

    /// Whether the two may not stand together.
    pub(super) fn conflicts_with(&self, other: &Self) -> bool {
        let (few, many) =
            if self.claims.len() <= other.claims.len() { (self, other) } else { (other, self) };
        let collides = |claim: &Claim| {
            let rival = many.position_of(claim.keyspace, &claim.key);
            rival.is_some_and(|at| !claim.is_compatible(&many.claims[at]))
        };
        let intrudes = |one: &Self, other: &Self| {
            let within = |range| &one.claims[one.positions_in(Keyspace::Keys, range)];
            other.ranges.iter().flat_map(within).any(|claim| !claim.tolerates_ranges())
        };
        few.claims.iter().any(collides) || intrudes(few, many) || intrudes(many, few)
    }

    /// Whether its coordinator has had its time.
    pub fn is_overdue(&self, now: Instant) -> bool {
        let factor = if self.is_wanted.load(Relaxed) { 1 } else { UNWANTED_FACTOR };
        now >= self.since + self.patience * factor
    }

    pub fn fate(&self) -> Option<&Fate> {
        self.fate.get()
    }

    pub(super) fn seal_fate(&self, fate: Fate) {
        _ = self.fate.set(fate);
        self.memory.shrink_to(0);
        self.settled.notify_waiters();
    }

    /// Ends once it is settled on this node: applied, or dropped.
    pub async fn settled(&self) {
        let settled = self.settled.notified();
        if self.fate.get().is_none() {
            settled.await;
        }
    }

    /// The same for a request that it holds up.
    pub(super) async fn wait(&self, deadline: Instant) -> Result<()> {
        self.is_wanted.store(true, Relaxed);
        timeout_at(deadline, self.settled()).await.map_err(|_| {
            Error::unavailable("a transaction on that key was undecided until the deadline")
        })
    }
}
