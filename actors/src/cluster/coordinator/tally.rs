//! Quorum counting. No socket, clock or task is involved, so a simulation can drive it.
//!
//! A [`Tally`] follows one record's owners through one request. While the ring changes it needs a
//! quorum of the current owners and one of the next, and a node counts only where it is an owner.

use clewdb_protocol::Consistency;
use clewdb_protocol::peer::NodeId;
use smallvec::SmallVec;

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
}

/// Where a tally stands.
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
struct Seat {
    node: NodeId,
    /// Whether it is among the current owners, and among the next.
    owns: [bool; 2],
    vote: Vote,
}

/// The votes of one record's owners.
#[derive(Clone, Debug)]
pub struct Tally {
    seats: SmallVec<[Seat; 4]>,
    /// The votes needed of the current owners, and of the next.
    needed: [usize; 2],
}

impl Tally {
    /// For a write. `next` is empty unless the ring is changing.
    pub fn write(current: &[NodeId], next: &[NodeId], level: Level) -> Self {
        Self::new(current, next, [level.of(current.len()), level.of(next.len())])
    }

    /// For a read that must see the writes made at the level `written`.
    ///
    /// The next owners' votes supply no data. They show that the change has not been completed
    /// behind this node's back, after which writes would go to them alone.
    pub fn read(current: &[NodeId], next: &[NodeId], level: Level, written: Level) -> Self {
        let least_written = written.of(next.len()).min(Level::Majority.of(next.len()));
        let overlap = next.len() + 1 - least_written;
        let witnesses = match level {
            Level::Count(1) if overlap > 1 => 0,
            Level::All => next.len(),
            _ => level.of(next.len()).min(overlap),
        };
        Self::new(current, next, [level.of(current.len()), witnesses])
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
        let seats = current.iter().chain(newcomers).map(|&node| Seat {
            node,
            owns: [current.contains(&node), next.contains(&node)],
            vote: Vote::Unasked,
        });
        // A record with no owners has no quorum, rather than an empty one.
        Self { seats: seats.collect(), needed: [of_current.max(1), of_next] }
    }

    /// Every owner, current or next.
    pub fn nodes(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.seats.iter().map(|seat| seat.node)
    }

    /// The owners that have neither been asked nor ruled out.
    pub fn unasked(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.with(Vote::Unasked)
    }

    /// The owners that have failed or are down.
    pub fn against(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.with(Vote::No)
    }

    fn with(&self, vote: Vote) -> impl Iterator<Item = NodeId> + '_ {
        self.seats.iter().filter(move |seat| seat.vote == vote).map(|seat| seat.node)
    }

    /// Whether `node` is a current owner, whose records a read may return.
    pub fn serves_reads(&self, node: NodeId) -> bool {
        self.seats.iter().any(|seat| seat.node == node && seat.owns[0])
    }

    /// Counts the answer of `node`. Only an owner's first answer counts.
    pub fn record(&mut self, node: NodeId, yes: bool) {
        let undecided = |seat: &&mut Seat| !matches!(seat.vote, Vote::Yes | Vote::No);
        if let Some(seat) = self.seats.iter_mut().filter(undecided).find(|seat| seat.node == node) {
            seat.vote = if yes { Vote::Yes } else { Vote::No };
        }
    }

    /// Counts against the quorum the owners that are not worth asking.
    #[must_use]
    pub fn without(mut self, is_down: impl Fn(NodeId) -> bool) -> Self {
        for seat in &mut self.seats {
            if seat.vote == Vote::Unasked && is_down(seat.node) {
                seat.vote = Vote::No;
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
        let helps = |seat: &Seat| (short[0] && seat.owns[0]) || (short[1] && seat.owns[1]);
        let unasked = self.seats.iter_mut().filter(|seat| seat.vote == Vote::Unasked);
        let seat = unasked.filter(|seat| helps(seat)).min_by_key(|seat| rank(seat.node))?;
        seat.vote = Vote::Awaited;
        Some(seat.node)
    }

    /// Stops relying on the owners asked so far, so that [`ask`](Self::ask) offers others. Their
    /// answers still count.
    pub fn hedge(&mut self) {
        for seat in self.seats.iter_mut().filter(|seat| seat.vote == Vote::Awaited) {
            seat.vote = Vote::Overdue;
        }
    }

    /// Whether the votes that `count` fall short among the current owners, and among the next.
    fn short_of(&self, counts: impl Fn(Vote) -> bool) -> [bool; 2] {
        let mut votes = [0; 2];
        for seat in self.seats.iter().filter(|seat| counts(seat.vote)) {
            votes[0] += usize::from(seat.owns[0]);
            votes[1] += usize::from(seat.owns[1]);
        }
        [votes[0] < self.needed[0], votes[1] < self.needed[1]]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: NodeId = NodeId(1);
    const B: NodeId = NodeId(2);
    const C: NodeId = NodeId(3);
    const D: NodeId = NodeId(4);

    fn after(mut tally: Tally, yes: &[NodeId]) -> Verdict {
        yes.iter().for_each(|&node| tally.record(node, true));
        tally.verdict()
    }

    #[test]
    fn a_joining_node_never_makes_up_the_old_quorum() {
        let tally = Tally::write(&[A, B, C], &[A, B, D], Level::Majority);
        assert_eq!(after(tally.clone(), &[A, D]), Verdict::Open);
        assert_eq!(after(tally.clone(), &[A, C]), Verdict::Open);
        assert_eq!(after(tally.clone(), &[A, C, D]), Verdict::Reached);
        assert_eq!(after(tally.clone(), &[A, B]), Verdict::Reached);
        assert!(!tally.serves_reads(D));
        assert_eq!(tally.without(|node| node == B || node == C).verdict(), Verdict::Lost);
    }

    #[test]
    fn a_version_on_one_of_two_owners_is_written_back() {
        let tally = Tally::write_back(&[A, B], &[], Level::Majority);
        assert_eq!(after(tally, &[A]), Verdict::Open);
    }

    #[test]
    fn repeated_answers_and_strangers_do_not_count() {
        let tally = Tally::write(&[A, B, C], &[], Level::Majority);
        assert_eq!(after(tally, &[A, A, D]), Verdict::Open);
        assert_eq!(Tally::write(&[], &[], Level::Majority).verdict(), Verdict::Lost);
    }

    #[test]
    fn a_read_asks_no_more_than_it_needs_until_one_fails_or_is_slow() {
        let mut tally = Tally::read(&[A, B, C, D], &[], Level::Count(2), Level::Majority);
        let asked = |tally: &mut Tally| -> Vec<_> {
            std::iter::from_fn(|| tally.ask(|node| node)).collect()
        };
        assert_eq!(asked(&mut tally), [A, B]);
        tally.record(A, true);
        tally.record(B, false);
        assert_eq!(asked(&mut tally), [C]);
        tally.hedge();
        assert_eq!(asked(&mut tally), [D]);
        assert_eq!(after(tally, &[C]), Verdict::Reached);
    }

    /// Every set of nodes that satisfies `tally`, as a bit mask.
    fn quorums(tally: &Tally) -> Vec<u64> {
        let nodes = |set: u64| (0..6).filter(move |n| set >> n & 1 == 1).map(NodeId);
        let reaches = |&set: &u64| after(tally.clone(), &Vec::from_iter(nodes(set)));
        (0..64).filter(|set| reaches(set) == Verdict::Reached).collect()
    }

    #[test]
    fn reads_meet_writes_and_write_backs_on_either_side_of_a_change() {
        let level = Level::Majority;
        let ids = |range: std::ops::Range<u64>| Vec::from_iter(range.map(NodeId));
        for n in 1..=5 {
            for next in [ids(0..n + 1), ids(1..n + 1), ids(1..n)] {
                let (old, next) = (&ids(0..n)[..], &next[..]);
                let during = Tally::read(old, next, level, level);
                let completed = Tally::read(next, &[], level, level);
                let meets = |read: &Tally, write: &Tally, among: &[NodeId]| {
                    let among: u64 = among.iter().map(|node| 1 << node.0).sum();
                    let writes = quorums(write);
                    quorums(read).iter().all(|r| writes.iter().all(|w| r & w & among != 0))
                };
                for write in [Tally::write(old, next, level), Tally::write_back(old, next, level)] {
                    assert!(meets(&during, &write, old), "{old:?} to {next:?}");
                    assert!(meets(&completed, &write, next), "{old:?} to {next:?}");
                }
                assert!(meets(&during, &Tally::write(next, &[], level), next));
            }
        }
    }
}
