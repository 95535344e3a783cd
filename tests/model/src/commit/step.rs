//! The steps that a state allows, and the order of a client's calls.
//!
//! A request and its answer are one step at one replica, unless the replica waits in between. What a
//! coordinator does without a message follows in the same step.

use super::record::{Intent, KEYS, Key, Record, WriteId};
use super::safeguard::Safeguard::ReleaseNamesAttempt;
use super::scenario::{Op, Scenario};
use super::state::{Call, History, MAJORITY, Phase, REPLICAS, Stage, State, Status};

/// One step. `at` is a replica, and `late` says whether a new stamp is above the snapshot's time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// A get or a plain write begins.
    Begin {
        client: usize,
        late: bool,
    },
    /// A replica serves a plain read, a plain write or a write-back.
    Serve {
        client: usize,
        at: usize,
    },
    /// A replica places an intent, and its answer counts.
    Prepare {
        client: usize,
        at: usize,
    },
    /// A prepare is late, is repeated, or loses its answer.
    StrayPrepare {
        intent: Intent,
        at: usize,
    },
    Decide {
        client: usize,
        late: bool,
    },
    /// `lost` says that the write is buffered, and that a power cut will take it.
    Settle {
        intent: Intent,
        at: usize,
        lost: bool,
    },
    /// A hint or anti-entropy carries a record past any intents.
    Repair {
        key: Key,
        record: Record,
        at: usize,
    },
    /// Round two of the snapshot.
    Confirm {
        at: usize,
    },
    ReadCut {
        client: usize,
        at: usize,
    },
    Restart {
        at: usize,
    },
}

impl Scenario {
    /// The call that the client is making, or will make next.
    pub(super) fn op(&self, state: &State, client: usize) -> Option<(Op, WriteId)> {
        self.scripts[client].get(usize::from(state.clients[client].next)).copied()
    }

    pub(super) fn client_steps(&self, state: &State, client: usize, mut add: impl FnMut(Step)) {
        let stamps = |must_be_late: bool| {
            let allowed = move |&late: &bool| {
                if late { self.snapshot_client.is_some() } else { !must_be_late }
            };
            [false, true].into_iter().filter(allowed)
        };
        let replicas = 0..REPLICAS;
        match (state.clients[client].phase, self.op(state, client)) {
            (_, None) => {}
            (Phase::Idle, Some((Op::Get(_), _))) => add(Step::Begin { client, late: false }),
            (Phase::Idle, _) => stamps(state.clients[client].late)
                .for_each(|late| add(Step::Begin { client, late })),
            (Phase::Decide, _) => stamps(self.must_commit_late(state, client))
                .for_each(|late| add(Step::Decide { client, late })),
            (Phase::Prepare, _) => replicas
                .filter(|&at| self.may_prepare(state, client, at))
                .for_each(|at| add(Step::Prepare { client, at })),
            (Phase::SnapshotRead, _) => replicas.for_each(|at| {
                if state.replicas[at].may_confirm() {
                    add(Step::Confirm { at });
                } else if self.may_read_cut(state, client, at) {
                    add(Step::ReadCut { client, at });
                }
            }),
            _ => replicas
                .filter(|&at| self.may_serve(state, client, at))
                .for_each(|at| add(Step::Serve { client, at })),
        }
    }

    pub(super) fn replica_steps(&self, state: &State, at: usize, steps: &mut Vec<Step>) {
        let replica = &state.replicas[at];
        // Only the replica whose buffered writes are to be lost may be the one that crashes.
        let mut others = (0..REPLICAS).filter(|&other| other != at);
        let may_crash =
            state.crashes < self.crashes && others.all(|other| state.replicas[other].may_sync());
        if may_crash {
            steps.push(Step::Restart { at });
        }
        let mut held = replica.store.intents;
        if !self.has(ReleaseNamesAttempt) {
            held.add(state.released);
        }
        for intent in held.iter().filter(|&intent| self.may_settle(state, intent)) {
            steps.push(Step::Settle { intent, at, lost: false });
            // A dropped intent that comes back is a stray prepare.
            let finishes = matches!(state.writes[intent.commit].status, Status::Committed { .. });
            if may_crash && finishes && replica.may_sync() {
                steps.push(Step::Settle { intent, at, lost: true });
            }
        }
        if !replica.may_sync() {
            return;
        }
        let mut repair = |key: Key, record: Record| {
            if record > replica.store.records[key] {
                steps.push(Step::Repair { key, record, at });
            }
        };
        for (write, op) in self.writes.iter().enumerate() {
            if let (Op::Put(key) | Op::Delete(key), Status::Sent) = (op, state.writes[write].status)
            {
                repair(*key, Record::plain(write));
            }
        }
        if self.strays {
            for key in KEYS {
                let records = state.replicas.iter().map(|source| source.store.records[key]);
                records.filter(|record| !record.is_plain()).for_each(|record| repair(key, record));
            }
            let mut absent = state.sent;
            absent.remove(replica.store.intents);
            let placeable = absent.iter().filter(|&intent| self.may_place(state, at, intent));
            steps.extend(placeable.map(|intent| Step::StrayPrepare { intent, at }));
        }
    }

    pub(super) fn take(&self, before: &State, step: Step) -> State {
        let mut after = *before;
        let state = &mut after;
        state.oracle.witnessed = 0;
        match step {
            Step::Begin { client, late } => self.begin(state, client, late),
            Step::Serve { client, at } => self.serve(state, client, at),
            Step::Prepare { client, at } => self.prepare(state, client, at),
            Step::StrayPrepare { intent, at } => self.place(state, at, intent),
            Step::Decide { client, late } => self.decide(state, client, late),
            Step::Settle { intent, at, lost } => {
                if lost {
                    state.replicas[at].buffer();
                }
                self.settle(state, at, intent);
            }
            Step::Repair { key, record, at } => state.store(at, key, record),
            Step::Confirm { at } => self.confirm(state, at),
            Step::ReadCut { client, at } => self.read_cut(state, client, at),
            Step::Restart { at } => self.restart(state, at),
        }
        state.open_snapshot(before);
        self.advance(state);
        after
    }

    /// Takes every coordinator as far as it can go without another message.
    pub(super) fn advance(&self, state: &mut State) {
        for client in 0..self.scripts.len() {
            while !state.oracle.snapshot_failed && self.advance_once(state, client) {}
        }
    }

    fn advance_once(&self, state: &mut State, client: usize) -> bool {
        let Some((op, id)) = self.op(state, client) else { return false };
        self.deliver_answers(state, client);
        match (state.clients[client].phase, op) {
            (_, Op::Commit(_)) if state.writes[id].status == Status::Aborted => {
                self.end_call(state, client)
            }
            (Phase::Idle, Op::Commit(_)) => {
                self.start_attempt(state, client, Intent { commit: id, attempt: 0 })
            }
            (Phase::Idle, Op::SnapshotGet(key)) => {
                state.start_round(client, Phase::SnapshotRead);
                state.clients[client].call.key = key as u8;
            }
            _ if state.has_lost_cut(client) => state.oracle.fail_snapshot(),
            _ if state.count(client, Stage::Answered) < MAJORITY => return false,
            (Phase::Read, _) => state.start_write_back(client, Phase::Write),
            (Phase::Write, _) => self.end_plain_round(state, client),
            (Phase::SnapshotRead, _) => self.merge_cuts(state, client),
            (Phase::SnapshotWriteBack, _) => self.end_snapshot_read(state, client),
            (Phase::Prepare, _) => self.judge_conditions(state, client),
            (Phase::Retry, _) => self.retry(state, client),
            (Phase::Idle | Phase::Decide, _) => unreachable!("no request is out"),
        }
        true
    }

    pub(super) fn end_call(&self, state: &mut State, client: usize) {
        state.start_round(client, Phase::Idle);
        state.clients[client].call = Call::default();
        state.clients[client].next += 1;
        if self.op(state, client).is_none() {
            // What nothing will read again is cleared, so that it tells no states apart.
            (state.clients[client].seen, state.clients[client].late) = Default::default();
            if self.snapshot_client == Some(client) {
                state.oracle.at_open = Some(Default::default());
                state.replicas.iter_mut().for_each(|replica| replica.history = History::None);
            }
        }
    }

    /// With no help from any coordinator, the replicas can settle every intent. Each call that has
    /// not returned can then take a step.
    pub(super) fn can_unblock(&self, state: &State) -> bool {
        let mut state = *state;
        for at in 0..REPLICAS {
            state.replicas[at].synced = None;
            for intent in state.replicas[at].store.intents.iter() {
                if !self.may_settle(&state, intent) {
                    return false;
                }
                self.settle(&mut state, at, intent);
            }
        }
        self.advance(&mut state);
        state.oracle.snapshot_failed
            || (0..self.scripts.len()).all(|client| {
                let mut moves = self.op(&state, client).is_none();
                self.client_steps(&state, client, |_| moves = true);
                moves
            })
    }
}
