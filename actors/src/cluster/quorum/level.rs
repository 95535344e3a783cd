//! Consistency levels, as numbers of owners.

use clewdb_protocol::Consistency;

/// How many of a record's owners make a quorum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Majority,
    All,
    /// This many, or all where there are fewer.
    Count(usize),
}

impl Level {
    /// The level that a request chose, or else the configured one.
    pub fn choose(requested: Option<Consistency>, configured: Option<usize>) -> Self {
        match (requested, configured) {
            (Some(Consistency::One), _) => Self::Count(1),
            (Some(Consistency::All), _) => Self::All,
            (None, Some(count)) => Self::Count(count),
            _ => Self::Majority,
        }
    }

    /// The size of a quorum among `owners`.
    pub fn of(self, owners: usize) -> usize {
        match self {
            Self::Majority => (owners / 2 + 1).min(owners),
            Self::All => owners,
            Self::Count(count) => count.min(owners),
        }
    }

    /// How many of the `next` owners a read at this level must hear from while the ring changes.
    ///
    /// The change may be complete without the reader knowing, and writes then go to the next owners
    /// alone. So the read must meet every such write whose level overlaps its own in a cluster with
    /// this many `replicas`. The owner that it meets refuses the read as stale.
    pub(super) fn witnesses(self, next: usize, replicas: usize) -> usize {
        let weakest_overlapping = replicas + 1 - self.of(replicas);
        let mut least_written = Self::Count(weakest_overlapping).of(next);
        // A majority shrinks with a ring that has fewer nodes than `replicas`, and a count does not.
        if Self::Majority.of(replicas) >= weakest_overlapping {
            least_written = least_written.min(Self::Majority.of(next));
        }
        self.of(next).min(next + 1 - least_written)
    }
}
