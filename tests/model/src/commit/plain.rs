//! Plain reads and writes at a majority, and the write-backs that share their path.
//!
//! Each wait is for the intents that were present at the earliest moment at which it could begin,
//! which lets through everything that a later one would. A write does not wait before it stores,
//! since a hint may store the same record at any time.

use super::oracle::Witness;
use super::record::{Intents, Key, Record};
use super::safeguard::Safeguard::*;
use super::scenario::{Op, Scenario};
use super::state::{MAJORITY, Phase, Request, Stage, State, Status};

impl Scenario {
    pub(super) fn first_wait(&self, present: Intents, key: Key) -> Intents {
        if self.has(ReadsWaitBefore) {
            present.among(self.blocking(key))
        } else {
            Intents::default()
        }
    }

    pub(super) fn start_read(&self, state: &mut State, client: usize, key: Key) {
        state.start_round(client, Phase::Read);
        let call = &mut state.clients[client].call;
        (call.key, call.least) = (key as u8, state.oracle.acknowledged[key]);
        for replica in &mut state.replicas {
            replica.requests[client].blockers = self.first_wait(replica.store.intents, key);
        }
    }

    /// The client begins a get, or stamps and sends a plain write.
    pub(super) fn begin(&self, state: &mut State, client: usize, late: bool) {
        match self.op(state, client) {
            Some((Op::Get(key), _)) => self.start_read(state, client, key),
            Some((Op::Put(key) | Op::Delete(key), id)) => {
                let write = &mut state.writes[id];
                (write.status, write.late, write.after) =
                    (Status::Sent, late, state.clients[client].seen);
                state.clients[client].late |= late;
                state.start_write(client, Phase::Write, key, Record::plain(id));
            }
            op => unreachable!("{op:?} begins by itself"),
        }
    }

    pub(super) fn may_serve(&self, state: &State, client: usize, at: usize) -> bool {
        let (replica, call) = (&state.replicas[at], &state.clients[client].call);
        let request = replica.requests[client];
        let may_store =
            || replica.may_sync() || replica.store.records[usize::from(call.key)] >= call.record;
        let allowed = match state.clients[client].phase {
            Phase::Read => request.blockers.is_empty(),
            Phase::Write | Phase::Retry => may_store(),
            Phase::SnapshotWriteBack => replica.in_snapshot && may_store(),
            _ => false,
        };
        allowed && request.stage == Stage::Unserved && state.count(client, Stage::Served) < MAJORITY
    }

    /// A replica reads or stores, and begins the wait that comes before its answer.
    pub(super) fn serve(&self, state: &mut State, client: usize, at: usize) {
        let call = state.clients[client].call;
        let key = usize::from(call.key);
        let mut request = Request { stage: Stage::Served, ..Request::default() };
        let waits = if state.clients[client].phase == Phase::Read {
            request.record = state.replicas[at].store.records[key];
            self.has(ReadsWaitAfter)
        } else {
            state.store(at, key, call.record);
            self.has(WritesWait)
        };
        if waits {
            request.blockers = state.replicas[at].store.intents.among(self.blocking(key));
        }
        if !request.blockers.is_empty() {
            state.oracle.witness(Witness::RequestWaits);
        }
        state.replicas[at].requests[client] = request;
    }

    /// Delivers the answers whose waits are over.
    pub(super) fn deliver_answers(&self, state: &mut State, client: usize) {
        for at in 0..state.replicas.len() {
            let replica = &mut state.replicas[at];
            let request = &mut replica.requests[client];
            if request.stage == Stage::Served && request.blockers.is_empty() {
                request.stage = Stage::Answered;
                state.clients[client].late |= replica.late;
                if state.clients[client].phase == Phase::SnapshotWriteBack {
                    self.ask_laggard(state, client, at);
                }
            }
        }
    }

    /// A majority has the record of a plain round.
    pub(super) fn end_plain_round(&self, state: &mut State, client: usize) {
        let call = state.clients[client].call;
        let key = usize::from(call.key);
        match self.op(state, client) {
            Some((Op::Commit(_), commit)) => return self.confirm_failure(state, client, commit),
            Some((Op::Get(_), _)) => self.judge_read(state, client),
            _ => state.oracle.acknowledged[key].raise(call.record),
        }
        state.clients[client].seen[key].raise(call.record);
        self.end_call(state, client);
    }
}

impl State {
    pub(super) fn start_write(&mut self, client: usize, phase: Phase, key: Key, record: Record) {
        self.start_round(client, phase);
        let call = &mut self.clients[client].call;
        (call.key, call.record) = (key as u8, record);
    }

    /// Takes the highest answer to a read. The replicas that gave it count towards its write-back.
    pub(super) fn start_write_back(&mut self, client: usize, phase: Phase) {
        let answers = self.replicas.map(|replica| replica.requests[client]);
        let highest = answers.iter().map(|answer| answer.record).max().unwrap_or_default();
        self.start_write(client, phase, self.clients[client].call.key.into(), highest);
        for (replica, answer) in self.replicas.iter_mut().zip(answers) {
            if answer.stage == Stage::Answered && answer.record == highest {
                replica.requests[client].stage = Stage::Answered;
            }
        }
    }
}
