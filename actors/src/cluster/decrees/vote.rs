//! The outcome of a commit, and one acceptor's part in the Paxos that chooses it.

use std::sync::Arc;

use clewdb_protocol::partition::PartitionId;
use clewdb_protocol::version::{Stamp, UnixMillis, Version};
use serde::{Deserialize, Serialize};

/// Names a commit. It is used once, and an older one goes first where two meet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct CommitId(pub Stamp);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ballot {
    pub round: u32,
    /// Drawn at random for each ballot, since one node may run several.
    pub proposer: u64,
}

impl Ballot {
    /// Only the commit's coordinator uses it, once, so it needs no promises.
    pub const FIRST: Self = Self { round: 0, proposer: 0 };
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Decree {
    Abort,
    Commit(Arc<Committed>),
}

/// All that a commit leaves open until it is decided. No replica derives any of it from its own copy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Committed {
    /// The intents of any other attempt are void.
    pub attempt: u32,
    pub stamp: Stamp,
    /// One for each write. A write with none is left out.
    pub slots: Vec<Option<Slot>>,
}

/// Where a write goes among its key's versions, and when it expires.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slot {
    pub base: Stamp,
    pub expires_at: Option<UnixMillis>,
}

impl Committed {
    /// The version and the expiry of the write at `position`.
    pub fn written(&self, position: u32) -> Option<(Version, Option<UnixMillis>)> {
        let Slot { base, expires_at } = (*self.slots.get(position as usize)?)?;
        Some((Version { base, patch: self.stamp }, expires_at))
    }

    /// The new version, if the commit has exactly one write.
    pub fn sole_version(&self) -> Option<Version> {
        self.written(0).filter(|_| self.slots.len() == 1).map(|(version, _)| version)
    }
}

/// What an acceptor must remember of one commit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    pub home: PartitionId,
    pub promised: Ballot,
    pub accepted: Option<(Ballot, Decree)>,
}

impl Vote {
    pub fn blank(home: PartitionId) -> Self {
        Self { home, promised: Ballot::FIRST, accepted: None }
    }

    /// Promises `ballot`, and accepts `decree` under it if there is one. The error is a higher promise.
    pub fn cast(&mut self, ballot: Ballot, decree: Option<Decree>) -> Result<(), Ballot> {
        if ballot < self.promised {
            return Err(self.promised);
        }
        self.promised = ballot;
        self.accepted = decree.map(|decree| (ballot, decree)).or(self.accepted.take());
        Ok(())
    }

    /// Takes over what another acceptor has promised and accepted.
    pub fn merge(&mut self, other: Self) {
        self.promised = self.promised.max(other.promised);
        let ballot = |vote: &Self| vote.accepted.as_ref().map(|(ballot, _)| *ballot);
        if ballot(&other) > ballot(self) {
            self.accepted = other.accepted;
        }
    }

    /// The stamp of the commit that it has accepted.
    pub fn stamp(&self) -> Option<Stamp> {
        match &self.accepted {
            Some((_, Decree::Commit(committed))) => Some(committed.stamp),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn commit() -> Decree {
        Decree::Commit(Arc::new(Committed { attempt: 1, stamp: Stamp::ZERO, slots: Vec::new() }))
    }

    #[test]
    fn a_promise_keeps_what_was_accepted_and_shuts_out_the_first_ballot() {
        let (mut vote, later) =
            (Vote::blank(PartitionId::of(b"")), Ballot { round: 1, proposer: 7 });
        vote.cast(Ballot::FIRST, Some(commit())).unwrap();
        vote.cast(later, None).unwrap();
        assert_eq!(vote.accepted, Some((Ballot::FIRST, commit())));
        assert_eq!(vote.cast(Ballot::FIRST, Some(commit())), Err(later));
    }

    #[test]
    fn merging_keeps_the_highest_promise_and_the_latest_decree_in_either_order() {
        let [mut one, mut other] = [(); 2].map(|()| Vote::blank(PartitionId::of(b"")));
        let [first, second] = [1, 2].map(|round| Ballot { round, proposer: 0 });
        one.cast(Ballot::FIRST, Some(commit())).unwrap();
        one.cast(second, None).unwrap();
        other.cast(first, Some(Decree::Abort)).unwrap();
        for (mut into, from) in [(one.clone(), other.clone()), (other, one)] {
            into.merge(from);
            assert_eq!((into.promised, into.accepted), (second, Some((first, Decree::Abort))));
        }
    }
}
