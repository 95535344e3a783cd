//! The nodes and proposers of one commit's decree, and the rings that they may have.

use std::hash::{Hash, Hasher};

/// Nodes 0 to 2 own the key at first. Node 3 may replace node 0.
pub const NODES: usize = 4;

/// A set of nodes.
pub type Nodes = u8;
pub const OLD_OWNERS: Nodes = 0b0111;
pub const NEW_OWNERS: Nodes = 0b1110;

/// Ballot 0 is the coordinator's. Two holders of intents, or clients, may run 1 and 2.
pub const BALLOTS: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Outcome {
    Abort,
    Commit,
}

/// The epochs of a ring change, or of the return of a node that lost its data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Epoch {
    #[default]
    Old,
    Streaming,
    New,
}

/// How far a node has come towards forgetting the decree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Floor {
    #[default]
    Below,
    Sealed,
    Confirmed,
    Forgotten,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Node {
    /// It refuses what the old epoch routed. It learns of the change as late as it can, by streaming.
    pub fenced: bool,
    /// The epoch in which its intent was placed.
    pub intent: Option<Epoch>,
    pub applied: bool,
    /// The intent that a power cut would bring back, in place of the record.
    pub unsynced: Option<Epoch>,
    pub promised: u8,
    pub accepted: Option<(u8, Outcome)>,
    pub floor: Floor,
    pub abstains: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Proposer {
    /// The epoch by which its present round was routed.
    pub epoch: Epoch,
    /// The nodes that have answered that round. The coordinator's first round is the prepare.
    pub answers: Nodes,
    pub highest: Option<(u8, Outcome)>,
    /// What it proposes, once its first round is over.
    pub value: Option<Outcome>,
}

/// Everything that a step can change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct State {
    pub(super) nodes: [Node; NODES],
    /// The last is used only to show that a decision can still be reached.
    pub(super) proposers: [Proposer; BALLOTS as usize + 1],
    pub(super) epoch: Epoch,
    /// The sources that have been streamed from.
    pub(super) streamed: Nodes,
    /// Somebody has learned this outcome, and may tell a client or an owner at any time.
    pub(super) committed: bool,
    pub(super) aborted: bool,
    pub(super) crashed: bool,
}

impl State {
    /// Clears what nothing will read again, so that it tells no states apart.
    pub(super) fn clear_unused(&mut self) {
        for proposer in &mut self.proposers {
            match proposer.value {
                Some(Outcome::Commit) if self.committed => proposer.answers = 0,
                Some(Outcome::Abort) if self.aborted => proposer.answers = 0,
                _ => {}
            }
        }
        for (at, node) in self.nodes.iter_mut().enumerate() {
            if self.aborted || (node.applied && node.unsynced.is_none()) {
                // Such an intent can be settled at once, to no effect.
                node.intent = None;
            } else if self.epoch == Epoch::New || node.fenced || at == 3 {
                // The node will not be streamed from, so the epoch of its intent has no use.
                node.intent = node.intent.and(Some(Epoch::Streaming));
            }
        }
    }
}

/// Nodes 1 and 2 have the same part in every event, so states that swap them hash alike.
impl Hash for State {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let Self { nodes, proposers, epoch, streamed, committed, aborted, crashed } = *self;
        let view = |at: usize| {
            let sets = proposers
                .iter()
                .fold(streamed >> at & 1, |sets, proposer| sets << 1 | proposer.answers >> at & 1);
            (nodes[at], sets)
        };
        let (one, two) = (view(1), view(2));
        (view(0), one.min(two), one.max(two), view(3), epoch, committed, aborted, crashed)
            .hash(hasher);
        for Proposer { epoch, answers: _, highest, value } in proposers {
            (epoch, highest, value).hash(hasher);
        }
    }
}

pub fn is_majority(nodes: Nodes, of: Nodes) -> bool {
    (nodes & of).count_ones() >= 2
}
