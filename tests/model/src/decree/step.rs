//! The steps of the decree's model. A request and its answer are one step, and any request that has
//! been sent may arrive at any later time.

use super::Safeguard::*;
use super::state::*;
use super::{Decree, Event};

/// One step. `at` and `from` are nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// A prepare for ballot 0, and a request for a promise for any other. The answer may be lost.
    Ask {
        ballot: u8,
        at: usize,
        heard: bool,
    },
    Accept {
        ballot: u8,
        at: usize,
    },
    /// A proposer learns of the present epoch, and begins its round again.
    Reroute {
        ballot: u8,
    },
    Settle {
        at: usize,
        outcome: Option<Outcome>,
    },
    PowerCut {
        at: usize,
    },
    RaiseFloor {
        at: usize,
    },
    /// Node 0 loses its disk.
    LoseData,
    NextEpoch,
    Stream {
        from: usize,
    },
}

impl Decree {
    /// The sets of owners of which a quorum needs a majority each.
    pub(super) fn owners(&self, epoch: Epoch) -> [Nodes; 2] {
        match (self.event, epoch) {
            (Event::Replacement, Epoch::Streaming) if self.has(JointQuorums) => {
                [OLD_OWNERS, NEW_OWNERS]
            }
            (Event::Replacement, Epoch::New) => [NEW_OWNERS; 2],
            _ => [OLD_OWNERS; 2],
        }
    }

    pub(super) fn is_quorum(&self, nodes: Nodes, epoch: Epoch) -> bool {
        self.owners(epoch).iter().all(|&owners| is_majority(nodes, owners))
    }

    /// Takes a step, if the state allows it.
    pub(super) fn take(&self, state: &mut State, step: Step) -> Option<()> {
        match step {
            Step::Ask { ballot, at, heard } => self.ask(state, ballot, at, heard),
            Step::Accept { ballot, at } => self.accept(state, ballot, at),
            Step::Reroute { ballot } => {
                let proposer = &mut state.proposers[usize::from(ballot)];
                require(proposer.epoch < state.epoch)?;
                proposer.epoch = state.epoch;
                if self.has(RoundsKeepToOneEpoch) {
                    (proposer.answers, proposer.highest) = (0, None);
                }
                Some(())
            }
            Step::Settle { at, outcome } => self.settle(state, at, outcome),
            Step::PowerCut { at } => self.power_cut(state, at),
            Step::RaiseFloor { at } => self.raise_floor(state, at),
            Step::LoseData => {
                require(self.event == Event::DataLoss && !state.crashed)?;
                state.crashed = true;
                state.nodes[0] =
                    Node { abstains: self.has(LostReplicaAbstains), ..Node::default() };
                Some(())
            }
            Step::NextEpoch => self.next_epoch(state),
            Step::Stream { from } => self.stream(state, from),
        }
    }

    /// The node, if it takes this proposer's requests.
    fn reach<'a>(&self, state: &'a mut State, ballot: u8, at: usize) -> Option<&'a mut Node> {
        let (epoch, node) = (state.proposers[usize::from(ballot)].epoch, &mut state.nodes[at]);
        let [old, new] = self.owners(epoch);
        require((old | new) & 1 << at != 0 && !node.abstains)?;
        require(!node.fenced || epoch > Epoch::Old || !self.has(OldEpochIsRefused))?;
        require(node.floor < Floor::Forgotten || !self.has(ForgottenRefusesBallots))?;
        node.unsynced = None;
        Some(node)
    }

    fn ask(&self, state: &mut State, ballot: u8, at: usize, heard: bool) -> Option<()> {
        let epoch = state.proposers[usize::from(ballot)].epoch;
        let node = self.reach(state, ballot, at)?;
        if ballot == 0 {
            require(node.floor == Floor::Below || !self.has(SealRefusesPrepares))?;
            node.intent.get_or_insert(epoch.min(Epoch::Streaming));
        } else {
            require(node.promised <= ballot)?;
            node.promised = ballot;
        }
        let accepted = node.accepted;
        let proposer = &mut state.proposers[usize::from(ballot)];
        if heard {
            require(proposer.value.is_none())?;
            proposer.answers |= 1 << at;
            proposer.highest = proposer.highest.max(accepted).filter(|_| ballot > 0);
            if self.is_quorum(proposer.answers, proposer.epoch) {
                let own = if ballot == 0 { Outcome::Commit } else { Outcome::Abort };
                proposer.value = Some(proposer.highest.take().map_or(own, |(_, value)| value));
                proposer.answers = 0;
                state.committed |= ballot == 0 && !self.has(AnswerAwaitsDecree);
            }
        }
        Some(())
    }

    fn accept(&self, state: &mut State, ballot: u8, at: usize) -> Option<()> {
        let value = state.proposers[usize::from(ballot)].value?;
        let node = self.reach(state, ballot, at)?;
        require(node.promised <= ballot)?;
        (node.promised, node.accepted) = (ballot, Some((ballot, value)));
        let proposer = &mut state.proposers[usize::from(ballot)];
        proposer.answers |= 1 << at;
        if self.is_quorum(proposer.answers, proposer.epoch) {
            state.committed |= value == Outcome::Commit;
            state.aborted |= value == Outcome::Abort;
        }
        Some(())
    }

    /// A holder hears an outcome, or with `None` that some acceptor has forgotten it.
    fn settle(&self, state: &mut State, at: usize, outcome: Option<Outcome>) -> Option<()> {
        require(match outcome {
            Some(Outcome::Commit) => state.committed,
            Some(Outcome::Abort) => state.aborted,
            None => state.nodes.iter().any(|node| node.floor == Floor::Forgotten),
        })?;
        let node = &mut state.nodes[at];
        let placed = node.intent.take()?;
        if outcome == Some(Outcome::Commit) && !node.applied {
            node.applied = true;
            node.unsynced = (self.event == Event::Forgetting && !state.crashed).then_some(placed);
        }
        Some(())
    }

    fn power_cut(&self, state: &mut State, at: usize) -> Option<()> {
        require(self.event == Event::Forgetting && !state.crashed && at < 3)?;
        state.crashed = true;
        let node = &mut state.nodes[at];
        if let Some(placed) = node.unsynced.take() {
            (node.intent, node.applied) = (Some(placed), false);
        }
        if !self.has(DecreesAreSynced) {
            (node.promised, node.accepted) = (0, None);
        }
        Some(())
    }

    fn raise_floor(&self, state: &mut State, at: usize) -> Option<()> {
        require(self.event == Event::Forgetting && at < 3)?;
        let all_confirmed = state.nodes[..3].iter().all(|node| node.floor >= Floor::Confirmed);
        let node = &mut state.nodes[at];
        match node.floor {
            Floor::Below => node.floor = Floor::Sealed,
            Floor::Sealed => {
                require(node.intent.is_none() || !self.has(ForgettingAwaitsIntents))?;
                node.unsynced = node.unsynced.filter(|_| !self.has(ForgettingAwaitsSync));
                node.floor = Floor::Confirmed;
            }
            Floor::Confirmed | Floor::Forgotten => {
                require(all_confirmed)?;
                (node.floor, node.promised, node.accepted) = (Floor::Forgotten, 0, None);
            }
        }
        Some(())
    }

    fn next_epoch(&self, state: &mut State) -> Option<()> {
        if state.epoch == Epoch::Old {
            require(self.event == Event::Replacement || state.nodes[0].abstains)?;
            state.epoch = Epoch::Streaming;
        } else {
            require(is_majority(state.streamed, OLD_OWNERS))?;
            (state.epoch, state.streamed) = (Epoch::New, 0);
            state.nodes[0].abstains = false;
        }
        Some(())
    }

    /// The new owner, or the one that lost its data, copies a source's record and decree.
    fn stream(&self, state: &mut State, from: usize) -> Option<()> {
        let (source, to) = (state.nodes[from], if self.event == Event::DataLoss { 0 } else { 3 });
        require(
            state.epoch == Epoch::Streaming
                && state.streamed & 1 << from == 0
                && from != to
                && from < 3,
        )?;
        require(source.intent != Some(Epoch::Old) || !self.has(SourcesSettleIntents))?;
        state.streamed |= 1 << from;
        state.nodes[from].fenced = true;
        let node = &mut state.nodes[to];
        node.fenced = true;
        node.applied |= source.applied;
        if self.has(DecreesAreStreamed) {
            node.accepted = node.accepted.max(source.accepted);
            let accepted = source.accepted.map_or(0, |(ballot, _)| ballot);
            node.promised = node.promised.max(if self.has(PromisesAreStreamed) {
                source.promised
            } else {
                accepted
            });
        }
        Some(())
    }
}

fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}
