//! How many hints wait for whom, and whose are being replayed. No disk or clock is involved.
//!
//! A write or an erasure whose outcome is unknown leaves the count too high, never too low, and a
//! replay that reaches its end sets it right.

use std::collections::BTreeMap;
use std::iter::Sum;
use std::ops::{Add, Sub};

use clewdb_protocol::peer::NodeId;

/// A number of hints, and their size on disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Amount {
    pub hints: u64,
    pub bytes: u64,
}

impl Amount {
    pub(super) fn one(bytes: usize) -> Self {
        Self { hints: 1, bytes: bytes as u64 }
    }
}

impl Add for Amount {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { hints: self.hints + other.hints, bytes: self.bytes + other.bytes }
    }
}

impl Sub for Amount {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        let hints = self.hints.saturating_sub(other.hints);
        Self { hints, bytes: self.bytes.saturating_sub(other.bytes) }
    }
}

impl Sum for Amount {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        amounts.fold(Self::default(), Add::add)
    }
}

#[derive(Default)]
struct Backlog {
    waiting: Amount,
    /// What the replay under way has yet to hand over.
    replaying: Option<Amount>,
}

#[derive(Default)]
pub(super) struct Backlogs(BTreeMap<NodeId, Backlog>);

impl Backlogs {
    pub(super) fn total(&self) -> Amount {
        self.0.values().map(|backlog| backlog.waiting + backlog.replaying.unwrap_or_default()).sum()
    }

    pub(super) fn stored(&mut self, target: NodeId, amount: Amount) {
        let backlog = self.0.entry(target).or_default();
        backlog.waiting = backlog.waiting + amount;
    }

    /// Begins a replay of all that is stored for each target that is `ready` and has none running.
    pub(super) fn begin_replays(&mut self, ready: impl Fn(NodeId) -> bool) -> Vec<NodeId> {
        let due = |(target, backlog): &(&NodeId, &mut Backlog)| {
            backlog.replaying.is_none() && ready(**target)
        };
        let begin = |(&target, backlog): (&NodeId, &mut Backlog)| {
            backlog.replaying = Some(std::mem::take(&mut backlog.waiting));
            target
        };
        self.0.iter_mut().filter(due).map(begin).collect()
    }

    pub(super) fn handed_over(&mut self, target: NodeId, amount: Amount) {
        if let Some(Backlog { replaying: Some(left), .. }) = self.0.get_mut(&target) {
            *left = *left - amount;
        }
    }

    pub(super) fn end_replay(&mut self, target: NodeId, complete: bool) {
        let Some(backlog) = self.0.get_mut(&target) else { return };
        let left = backlog.replaying.take().unwrap_or_default();
        if !complete {
            backlog.waiting = backlog.waiting + left;
        } else if backlog.waiting == Amount::default() {
            self.0.remove(&target);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_complete_replay_clears_what_it_covered_and_nothing_that_came_later() {
        let (mut backlogs, target, hint) = (Backlogs::default(), NodeId(1), Amount::one(10));
        backlogs.stored(target, hint + hint + hint);
        assert_eq!(backlogs.begin_replays(|_| false), []);
        assert_eq!(backlogs.begin_replays(|_| true), [target]);
        assert_eq!(backlogs.begin_replays(|_| true), []);
        backlogs.handed_over(target, hint);
        backlogs.end_replay(target, false);
        assert_eq!(backlogs.total(), hint + hint);

        backlogs.begin_replays(|_| true);
        backlogs.stored(target, hint);
        backlogs.end_replay(target, true);
        assert_eq!(backlogs.total(), hint);
        backlogs.begin_replays(|_| true);
        backlogs.end_replay(target, true);
        assert_eq!(backlogs.begin_replays(|_| true), []);
    }
}
