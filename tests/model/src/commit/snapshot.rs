//! The run's one snapshot: round two, and reads from the cuts.
//!
//! Round one is not a step. It only makes t at least as high as the clocks of the snapshot's nodes
//! and of an acceptor of each decree. So the snapshot opens at the last moment at which none of
//! them is late, which is when it must have the most.

use super::oracle::Witness;
use super::record::{Intent, Key, Record};
use super::safeguard::Safeguard::*;
use super::scenario::Scenario;
use super::state::{History, Phase, Replica, Request, Stage, State};

impl Replica {
    fn has_confirmed(&self) -> bool {
        matches!(self.history, History::Cut(cut) if cut.confirmed)
    }

    pub fn may_confirm(&self) -> bool {
        self.history != History::None && !self.has_confirmed()
    }
}

impl State {
    /// Opens the snapshot just before this step, if the step made one of its clocks late.
    pub(super) fn open_snapshot(&mut self, before: &Self) {
        let is_cut = |replica: &Replica| replica.in_snapshot && replica.history != History::Kept;
        if self.oracle.at_open.is_none()
            && (self.acceptors_late || self.replicas.iter().any(is_cut))
        {
            self.oracle.at_open = Some(before.oracle.acknowledged);
        }
        self.acceptors_late = false;
    }

    /// Whether the client's read needs a node that has restarted, and so will fail.
    pub(super) fn has_lost_cut(&self, client: usize) -> bool {
        matches!(self.clients[client].phase, Phase::SnapshotRead | Phase::SnapshotWriteBack)
            && self.replicas.iter().any(|replica| {
                replica.in_snapshot
                    && replica.history == History::None
                    && replica.requests[client].stage != Stage::Answered
            })
    }
}

impl Scenario {
    /// Round two, at one node.
    pub(super) fn confirm(&self, state: &mut State, at: usize) {
        let replica = &mut state.replicas[at];
        replica.take_cut();
        if let History::Cut(cut) = &mut replica.history {
            cut.confirmed = true;
        }
        replica.late |= self.has(RoundTwoPasses);
        if self.has(HorizonIsDurable) && state.crashes < self.crashes {
            replica.store.horizon = true;
            if let Some(synced) = &mut replica.synced {
                synced.horizon = true;
            }
        }
    }

    pub(super) fn may_read_cut(&self, state: &State, client: usize, at: usize) -> bool {
        let (replica, key) = (&state.replicas[at], usize::from(state.clients[client].call.key));
        let History::Cut(cut) = replica.history else { return false };
        let unsettled = cut.intents.among(replica.store.intents).among(self.touching[key]);
        (replica.in_snapshot || !self.has(SnapshotKeepsItsNodes))
            && replica.requests[client].stage == Stage::Unserved
            && !state.replicas.iter().any(|replica| replica.in_snapshot && replica.may_confirm())
            && (unsettled.is_empty() || !self.has(CutKeepsIntents))
    }

    /// One node's answer: the cut's record, with the cut's intents that committed by t laid over it.
    pub(super) fn read_cut(&self, state: &mut State, client: usize, at: usize) {
        let key = usize::from(state.clients[client].call.key);
        let History::Cut(cut) = state.replicas[at].history else { return };
        let mut record = cut.records[key];
        for intent in
            cut.intents.among(self.touching[key]).iter().filter(|_| self.has(CutKeepsIntents))
        {
            let write = state.writes[intent.commit];
            if write.late {
                if state.is_below(intent, key, cut.records[key]) && self.has(CutIntentFailsRead) {
                    state.oracle.fail_snapshot();
                }
            } else if self.writing[key].contains(intent) && write.records[key] > record {
                record = write.records[key];
                state.oracle.witness(Witness::IntentIsLaidOver);
            }
        }
        state.replicas[at].requests[client] =
            Request { stage: Stage::Answered, record, ..Request::default() };
    }

    /// Both nodes have answered a snapshot read.
    pub(super) fn merge_cuts(&self, state: &mut State, client: usize) {
        state.start_write_back(client, Phase::SnapshotWriteBack);
        if !state.clients[client].call.record.is_plain() || !self.has(SnapshotWritesBack) {
            self.end_snapshot_read(state, client);
        }
    }

    /// A laggard has answered the write-back. The sooner it is asked, the less it has to report.
    pub(super) fn ask_laggard(&self, state: &mut State, client: usize, at: usize) {
        let call = state.clients[client].call;
        let key = usize::from(call.key);
        let History::Cut(cut) = state.replicas[at].history else {
            return state.oracle.fail_snapshot();
        };
        let reported = if self.has(LaggardsReportChecks) { self.touching } else { self.writing };
        let mut finished = cut.finished.among(reported[key]).iter();
        if self.has(LaggardsAreAsked)
            && finished.any(|intent| state.is_below(intent, key, call.record))
        {
            state.oracle.fail_snapshot();
        } else {
            state.oracle.witness(Witness::SnapshotWritesBack);
        }
    }

    pub(super) fn end_snapshot_read(&self, state: &mut State, client: usize) {
        let call = state.clients[client].call;
        if !state.oracle.snapshot_failed {
            state.oracle.judge_snapshot_read(call.key.into(), call.record);
            state.clients[client].seen[usize::from(call.key)] = call.record;
            state.clients[client].late = true;
            self.end_call(state, client);
        }
    }
}

impl State {
    fn is_below(&self, intent: Intent, key: Key, record: Record) -> bool {
        self.writes[intent.commit].records[key] < record
    }
}
