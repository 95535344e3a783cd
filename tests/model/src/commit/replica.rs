//! What an owner does: it stores records, places and settles intents, and restarts.
//!
//! A replica's clock passes a time before anything with that time is stored, and the cut is taken
//! as the clock passes t. So a cut holds nothing late.

use super::oracle::Witness;
use super::record::{Intent, Intents, KEYS, Key, Record};
use super::safeguard::Safeguard::*;
use super::scenario::{Access, Scenario};
use super::state::{Cut, History, Phase, Replica, Request, Stage, State, Status};

impl Replica {
    pub fn take_cut(&mut self) {
        if self.history == History::Kept {
            self.history = History::Cut(Cut {
                records: self.store.records,
                intents: self.store.intents,
                finished: Intents::default(),
                confirmed: false,
            });
        }
    }

    pub fn pass_cut_time(&mut self) {
        self.take_cut();
        self.late = true;
    }

    /// A synced write makes all before it durable, so none comes between a buffered write and the
    /// power cut that takes it.
    pub fn may_sync(&self) -> bool {
        self.synced.is_none()
    }

    pub fn buffer(&mut self) {
        self.synced.get_or_insert(self.store);
    }
}

impl State {
    /// Stores `record` if it is newer, whatever intents there are.
    pub(super) fn store(&mut self, at: usize, key: Key, record: Record) {
        let late = self.is_late(record);
        let replica = &mut self.replicas[at];
        if record.version() > replica.store.records[key].version() {
            if late {
                replica.pass_cut_time();
            }
            replica.store.records[key] = record;
        }
    }
}

impl Scenario {
    pub(super) fn may_place(&self, state: &State, at: usize, intent: Intent) -> bool {
        let shares = |rival: Intent, key| {
            let (ours, theirs) = (self.access(intent.commit, key), self.access(rival.commit, key));
            let expected = |intent: Intent| state.writes[intent.commit].after[key];
            ours == Access::Untouched
                || theirs == Access::Untouched
                || (ours.only_checks() && ours == theirs && expected(intent) == expected(rival))
        };
        let replica = &state.replicas[at];
        let mut rivals = replica.store.intents.iter().filter(|&rival| rival != intent);
        replica.may_sync()
            && (!self.has(RivalsExclude)
                || rivals.all(|rival| KEYS.iter().all(|&key| shares(rival, key))))
    }

    pub(super) fn place(&self, state: &mut State, at: usize, intent: Intent) {
        let replica = &mut state.replicas[at];
        if !self.has(IntentsAreSynced) && state.crashes < self.crashes {
            replica.buffer();
        }
        replica.store.intents.add(Intents::of(intent));
    }

    pub(super) fn may_settle(&self, state: &State, intent: Intent) -> bool {
        self.has(HoldersRecover)
            || state.released.contains(intent)
            || state.writes[intent.commit].status != Status::Open
    }

    /// Applies or drops an intent. A holder that finds the decree open aborts the commit.
    pub(super) fn settle(&self, state: &mut State, at: usize, intent: Intent) {
        let released = state.released.contains(intent);
        let status = &mut state.writes[intent.commit].status;
        let committed = *status == Status::Committed { attempt: intent.attempt };
        if committed {
            self.finish(state, at, intent);
        } else if *status == Status::Open && !released {
            *status = Status::Aborted;
            // More intents of an aborted commit could only delay others.
            state.sent.remove(Intents::of_commit(intent.commit));
            state.oracle.witness(Witness::HolderAborts);
        }
        let settled = if released && !self.has(ReleaseNamesAttempt) {
            Intents::of_commit(intent.commit)
        } else {
            Intents::of(intent)
        };
        let replica = &mut state.replicas[at];
        replica.store.intents.remove(settled);
        for request in &mut replica.requests {
            request.blockers.remove(settled);
        }
        if let (History::Cut(cut), false) = (&mut replica.history, committed) {
            cut.intents.remove(settled);
        }
    }

    fn finish(&self, state: &mut State, at: usize, intent: Intent) {
        let write = state.writes[intent.commit];
        if write.late && self.has(FinishPasses) {
            state.replicas[at].pass_cut_time();
            state.replicas[at].store.horizon |=
                self.has(FinishTimeIsDurable) && state.crashes < self.crashes;
        }
        for key in KEYS.into_iter().filter(|&key| self.access(intent.commit, key).writes()) {
            let own = state.replicas[at].store.records[key];
            let fixed = self.has(DecreeFixesVersions) || own.write() == Some(intent.commit);
            state.store(
                at,
                key,
                if fixed { write.records[key] } else { own.patched(intent.commit) },
            );
        }
        if let (History::Cut(cut), true) = (&mut state.replicas[at].history, write.late) {
            cut.finished.add(Intents::of(intent));
        }
    }

    /// A power cut, and a restart with the earliest clock that the disk allows.
    pub(super) fn restart(&self, state: &mut State, at: usize) {
        state.crashes += 1;
        let mut replica = state.replicas[at];
        if let Some(synced) = replica.synced.take() {
            replica.store = synced;
            state.oracle.witness(Witness::IntentComesBack);
        }
        replica.late = replica.store.horizon
            || replica.store.records.iter().any(|&record| state.is_late(record));
        if state.oracle.at_open.is_some() {
            replica.history = History::None;
        }
        // Coordinators send again what had not been answered.
        for (request, client) in replica.requests.iter_mut().zip(&state.clients) {
            if request.stage != Stage::Answered {
                *request = Request::default();
                if client.phase == Phase::Read {
                    request.blockers =
                        self.first_wait(replica.store.intents, client.call.key.into());
                }
            }
        }
        state.replicas[at] = replica;
        if state.crashes == self.crashes {
            // Nothing reads a horizon any more, so states that differ only in one are the same.
            for replica in &mut state.replicas {
                replica.store.horizon = false;
            }
        }
    }
}
