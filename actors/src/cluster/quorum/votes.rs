//! The votes of one item's owners in one request.
//!
//! While the ring changes an item needs a joint quorum: one among its current owners and one among
//! the next. A node counts only where it is an owner.

use clewdb_protocol::peer::NodeId;
use smallvec::SmallVec;

use super::Level;

/// Whether a request has its quorum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Open,
    Reached,
    /// Too many owners have failed for the others to make a quorum.
    Lost,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Vote {
    Unasked,
    Awaited,
    /// Still awaited, but no longer relied on.
    Overdue,
    Yes,
    No,
}

#[derive(Clone, Copy, Debug)]
struct Voter {
    node: NodeId,
    /// Whether it is among the current owners, and among the next.
    owns: [bool; 2],
    vote: Vote,
}

/// The votes of one item's owners.
#[derive(Clone, Debug)]
pub struct Votes {
    voters: SmallVec<[Voter; 4]>,
    /// The votes needed of the current owners, and of the next.
    needed: [usize; 2],
}

impl Votes {
    /// For a write. `next` is empty unless the ring is changing.
    pub fn write(current: &[NodeId], next: &[NodeId], level: Level) -> Self {
        Self::new(current, next, [level.of(current.len()), level.of(next.len())])
    }

    /// For every one of `current`, and a majority of `next`.
    pub fn of_all(current: &[NodeId], next: &[NodeId]) -> Self {
        Self::new(current, next, [current.len(), Level::Majority.of(next.len())])
    }

    /// For a read, in a cluster that keeps this many `replicas`.
    ///
    /// The next owners supply no data. Their votes show that the ring change is still under way.
    pub fn read(current: &[NodeId], next: &[NodeId], level: Level, replicas: usize) -> Self {
        Self::new(current, next, [level.of(current.len()), level.witnesses(next.len(), replicas)])
    }

    /// For the owners that must hold a version before a read at `level` may return it, so that no
    /// later read at that level or at a majority returns an older one.
    pub fn write_back(current: &[NodeId], next: &[NodeId], level: Level) -> Self {
        if level == Level::Count(1) {
            return Self::new(current, next, [1, 0]);
        }
        // Half of an even number would meet every majority, but not outlive a forced removal.
        let of_current = level.of(current.len()).min(Level::Majority.of(current.len()));
        let of_next = level.of(next.len()).min(next.len() + 1 - Level::Majority.of(next.len()));
        Self::new(current, next, [of_current, of_next])
    }

    fn new(current: &[NodeId], next: &[NodeId], [of_current, of_next]: [usize; 2]) -> Self {
        let newcomers = next.iter().filter(|node| !current.contains(node));
        let voters = current.iter().chain(newcomers).map(|&node| Voter {
            node,
            owns: [current.contains(&node), next.contains(&node)],
            vote: Vote::Unasked,
        });
        // An item with no owners has no quorum, rather than an empty one.
        Self { voters: voters.collect(), needed: [of_current.max(1), of_next] }
    }

    /// Whether it needs at least a majority of its current owners.
    pub fn is_majority(&self) -> bool {
        2 * self.needed[0] > self.voters.iter().filter(|voter| voter.owns[0]).count()
    }

    /// Every owner, current or next.
    pub fn nodes(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.voters.iter().map(|voter| voter.node)
    }

    /// The owners that have failed or are down.
    pub fn failed(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.voters.iter().filter(|voter| voter.vote == Vote::No).map(|voter| voter.node)
    }

    /// Whether `node` is a current owner, whose records a read may return.
    pub fn serves_reads(&self, node: NodeId) -> bool {
        self.voters.iter().any(|voter| voter.node == node && voter.owns[0])
    }

    /// Counts the answer of `node`. Only an owner's first answer counts.
    pub fn record(&mut self, node: NodeId, yes: bool) {
        if let Some(voter) = self.undecided(node) {
            voter.vote = if yes { Vote::Yes } else { Vote::No };
        }
    }

    /// Counts against the quorum the owners that are not worth asking.
    #[must_use]
    pub fn without(mut self, is_down: impl Fn(NodeId) -> bool) -> Self {
        for voter in &mut self.voters {
            if voter.vote == Vote::Unasked && is_down(voter.node) {
                voter.vote = Vote::No;
            }
        }
        self
    }

    pub fn verdict(&self) -> Verdict {
        if self.short_of(|vote| vote == Vote::Yes) == [false; 2] {
            Verdict::Reached
        } else if self.short_of(|vote| vote != Vote::No) == [false; 2] {
            Verdict::Open
        } else {
            Verdict::Lost
        }
    }

    /// Picks the owner of least `rank` to ask, unless those asked already would make a quorum.
    pub fn ask<R: Ord>(&mut self, rank: impl Fn(NodeId) -> R) -> Option<NodeId> {
        let short = self.short_of(|vote| matches!(vote, Vote::Yes | Vote::Awaited));
        let helps = |voter: &Voter| (short[0] && voter.owns[0]) || (short[1] && voter.owns[1]);
        let unasked = self.voters.iter_mut().filter(|voter| voter.vote == Vote::Unasked);
        let voter = unasked.filter(|voter| helps(voter)).min_by_key(|voter| rank(voter.node))?;
        voter.vote = Vote::Awaited;
        Some(voter.node)
    }

    /// Picks any owner that has neither been asked nor ruled out.
    pub(super) fn ask_any(&mut self) -> Option<NodeId> {
        let voter = self.voters.iter_mut().find(|voter| voter.vote == Vote::Unasked)?;
        voter.vote = Vote::Awaited;
        Some(voter.node)
    }

    /// Treats `node` as if it had never been asked, unless its vote has been counted.
    pub(super) fn forget_asking(&mut self, node: NodeId) {
        if let Some(voter) = self.undecided(node) {
            voter.vote = Vote::Unasked;
        }
    }

    /// Whether some current owner has answered, and so has supplied the item's data.
    pub(super) fn is_served(&self) -> bool {
        self.voters.iter().any(|voter| voter.owns[0] && voter.vote == Vote::Yes)
    }

    /// Stops relying on the owners asked so far, so that [`ask`](Self::ask) offers others. Their
    /// answers still count.
    pub fn hedge(&mut self) {
        for voter in self.voters.iter_mut().filter(|voter| voter.vote == Vote::Awaited) {
            voter.vote = Vote::Overdue;
        }
    }

    fn undecided(&mut self, node: NodeId) -> Option<&mut Voter> {
        let voter = self.voters.iter_mut().find(|voter| voter.node == node)?;
        (!matches!(voter.vote, Vote::Yes | Vote::No)).then_some(voter)
    }

    /// Whether the votes that `count` fall short among the current owners, and among the next.
    fn short_of(&self, counts: impl Fn(Vote) -> bool) -> [bool; 2] {
        let mut votes = [0; 2];
        for voter in self.voters.iter().filter(|voter| counts(voter.vote)) {
            votes[0] += usize::from(voter.owns[0]);
            votes[1] += usize::from(voter.owns[1]);
        }
        [votes[0] < self.needed[0], votes[1] < self.needed[1]]
    }
}
