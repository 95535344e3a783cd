//! The coordinator of a commit: it prepares, judges the conditions, and proposes the decree.
//!
//! It counts the answers of any two replicas. It dies by taking no more steps, so every state is
//! also one in which it has died.

use super::oracle::Witness;
use super::record::{Intent, Intents, KEYS, Key, Record, WriteId};
use super::safeguard::Safeguard::*;
use super::scenario::{Access, Expect, Op, Scenario};
use super::state::{Call, History, Phase, Stage, State, Status};

impl Scenario {
    pub(super) fn start_attempt(&self, state: &mut State, client: usize, intent: Intent) {
        state.start_round(client, Phase::Prepare);
        state.clients[client].call = Call { attempt: intent.attempt, ..Call::default() };
        state.writes[intent.commit].after = state.clients[client].seen;
        state.sent.add(Intents::of(intent));
    }

    /// The attempt that the client's coordinator is making.
    pub(super) fn attempt(&self, state: &State, client: usize) -> Intent {
        let (_, commit) = self.scripts[client][usize::from(state.clients[client].next)];
        Intent { commit, attempt: state.clients[client].call.attempt }
    }

    fn scans(&self, commit: WriteId, key: Key) -> bool {
        self.access(commit, key) == Access::Check(Expect::Scanned)
    }

    pub(super) fn may_prepare(&self, state: &State, client: usize, at: usize) -> bool {
        let (intent, replica) = (self.attempt(state, client), &state.replicas[at]);
        let has_cut = matches!(replica.history, History::Cut(_));
        replica.requests[client].stage == Stage::Unserved
            && self.may_place(state, at, intent)
            && (has_cut || !KEYS.iter().any(|&key| self.scans(intent.commit, key)))
    }

    /// A replica places the intent, and the coordinator counts its answer.
    pub(super) fn prepare(&self, state: &mut State, client: usize, at: usize) {
        let intent = self.attempt(state, client);
        self.place(state, at, intent);
        let first = state.count(client, Stage::Answered) == 0;
        let (replica, call) = (&mut state.replicas[at], &mut state.clients[client].call);
        replica.requests[client].stage = Stage::Answered;
        call.late |= replica.late;
        for key in KEYS {
            let (access, record) = (self.access(intent.commit, key), replica.store.records[key]);
            if self.scans(intent.commit, key) {
                // For a range, a replica lists only what it has stored since its cut.
                let listed =
                    !matches!(replica.history, History::Cut(cut) if cut.records[key] == record);
                call.highest[key].raise(state.writes[intent.commit].after[key]);
                call.highest[key].raise(if listed { record } else { Record::default() });
            } else if access != Access::Untouched {
                call.split[key] = access.only_checks() && !first && call.highest[key] != record;
                call.highest[key].raise(record);
            }
        }
    }

    fn meets(&self, state: &State, commit: WriteId, key: Key, record: Record) -> bool {
        match self.access(commit, key).expect() {
            None | Some(Expect::Anything) => true,
            Some(Expect::Unchanged | Expect::Scanned) => {
                record.version() == state.writes[commit].after[key].version()
            }
            Some(Expect::Absent) => {
                record.write().is_some_and(|write| matches!(self.writes[write], Op::Delete(_)))
            }
        }
    }

    /// A majority has answered the prepare.
    pub(super) fn judge_conditions(&self, state: &mut State, client: usize) {
        let (intent, call) = (self.attempt(state, client), state.clients[client].call);
        let failed =
            KEYS.into_iter().find(|&key| !self.meets(state, intent.commit, key, call.highest[key]));
        let split = KEYS.into_iter().find(|&key| call.split[key] && self.has(CheckNeedsMajority));
        let Some(key) = failed.or(split) else {
            return state.start_round(client, Phase::Decide);
        };
        state.released.add(Intents::of(intent));
        state.clients[client].call = Call { attempt: call.attempt, ..Call::default() };
        if failed.is_none() {
            state.start_write(client, Phase::Retry, key, call.highest[key]);
        } else if self.has(FailureIsConfirmed) {
            state.clients[client].call.highest[key] = call.highest[key];
            self.start_read(state, client, key);
        } else {
            state.oracle.acknowledged[key].raise(call.highest[key]);
            self.end_call(state, client);
        }
    }

    /// The quorum read that follows a failed condition has returned.
    pub(super) fn confirm_failure(&self, state: &mut State, client: usize, commit: WriteId) {
        let call = state.clients[client].call;
        let key = usize::from(call.key);
        if self.meets(state, commit, key, call.record) {
            state.clients[client].call = Call { attempt: call.attempt, ..Call::default() };
            state.start_write(client, Phase::Retry, key, call.highest[key]);
        } else {
            self.judge_read(state, client);
            state.oracle.witness(Witness::ConditionFails);
            self.end_call(state, client);
        }
    }

    /// The write-back after a released attempt has reached a majority.
    pub(super) fn retry(&self, state: &mut State, client: usize) {
        let Intent { commit, attempt } = self.attempt(state, client);
        if attempt + 1 < self.attempts {
            self.start_attempt(state, client, Intent { commit, attempt: attempt + 1 });
        } else {
            self.end_call(state, client);
        }
    }

    pub(super) fn must_commit_late(&self, state: &State, client: usize) -> bool {
        let client = &state.clients[client];
        client.call.late || (client.late && self.has(CommitAboveId))
    }

    /// The decree is chosen, and the client hears of it at once.
    pub(super) fn decide(&self, state: &mut State, client: usize, late: bool) {
        let (Intent { commit, attempt }, call) =
            (self.attempt(state, client), state.clients[client].call);
        let mut records = call.highest;
        for key in KEYS.into_iter().filter(|&key| self.access(commit, key).writes()) {
            records[key] = records[key].patched(commit);
            state.clients[client].seen[key] = records[key];
        }
        self.judge_commit(state, client, records);
        let write = &mut state.writes[commit];
        (write.status, write.late, write.records) = (Status::Committed { attempt }, late, records);
        state.acceptors_late |= late && self.has(AcceptorsPass);
        state.clients[client].late |= late;
        self.end_call(state, client);
    }
}
