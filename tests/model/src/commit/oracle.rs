//! The guarantees, judged from what clients were told. No step of the protocol reads the oracle.
//!
//! Writes of a key take effect in the order of their versions, and a commit at its decree. A history
//! is then linearizable if no read returns less than had been acknowledged or read when it began,
//! and no commit is decided on less than has been acknowledged or read by then.

use super::record::{Intents, KEYS, Key, Record, WriteId};
use super::scenario::{Expect, Scenario};
use super::state::{MAJORITY, Replica, State, Status, Write};

/// A guarantee that is judged when a call returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guarantee {
    Linearizable,
    AtomicReads,
    FirstCommitterWins,
    Repeatable,
    Fresh,
}

/// Something that some run must reach, or a check would pass for want of cases.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Witness {
    TwoCommit,
    SecondAttemptCommits,
    ConditionFails,
    HolderAborts,
    RequestWaits,
    ReadSeesCommit,
    IntentComesBack,
    IntentIsLaidOver,
    SnapshotWritesBack,
    SnapshotFails,
    SnapshotReadsAgain,
    SnapshotSeesWrite,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Oracle {
    /// The highest record of each key that a client was told is written, or has read at a quorum.
    pub acknowledged: [Record; 2],
    /// The same, when the snapshot was opened.
    pub at_open: Option<[Record; 2]>,
    /// What the snapshot has returned.
    pub snapshot: [Option<Record>; 2],
    /// The run ends here. The run in which the reader stalls instead has all its continuations.
    pub snapshot_failed: bool,
    /// The guarantees that have been broken.
    pub broken: u8,
    /// The witnesses of the last step.
    pub witnessed: u16,
}

impl Oracle {
    pub fn witness(&mut self, witness: Witness) {
        self.witnessed |= 1 << witness as u16;
    }

    pub fn has_witnessed(&self, witness: Witness) -> bool {
        self.witnessed & 1 << witness as u16 != 0
    }

    fn require(&mut self, guarantee: Guarantee, holds: bool) {
        self.broken |= u8::from(!holds) << guarantee as u8;
    }

    pub fn holds(&self, guarantee: Guarantee) -> bool {
        self.broken & 1 << guarantee as u8 == 0
    }

    pub fn fail_snapshot(&mut self) {
        self.snapshot_failed = true;
        self.witness(Witness::SnapshotFails);
    }

    pub fn judge_snapshot_read(&mut self, key: Key, record: Record) {
        self.require(Guarantee::Fresh, self.at_open.is_some_and(|least| record >= least[key]));
        if let Some(earlier) = self.snapshot[key].replace(record) {
            self.require(Guarantee::Repeatable, earlier == record);
            self.witness(Witness::SnapshotReadsAgain);
        }
        if record.write().is_some() {
            self.witness(Witness::SnapshotSeesWrite);
        }
    }
}

impl State {
    fn commits(&self) -> impl Iterator<Item = (WriteId, &Write)> {
        self.writes
            .iter()
            .enumerate()
            .filter(|(_, write)| matches!(write.status, Status::Committed { .. }))
    }

    fn snapshot_reads(&self) -> impl Iterator<Item = (Key, Record)> {
        KEYS.into_iter().filter_map(|key| Some((key, self.oracle.snapshot[key]?)))
    }

    pub(super) fn versions_are_unique(&self) -> bool {
        KEYS.into_iter().all(|key| {
            let [a, b, c] = self.replicas.each_ref().map(|replica| replica.store.records[key]);
            [(a, b), (b, c), (a, c)].iter().all(|(a, b)| a == b || a.version() != b.version())
        })
    }

    /// With any write, the snapshot has all that its client had read or written before.
    pub(super) fn snapshot_is_causal(&self) -> bool {
        self.snapshot_reads().filter_map(|(_, record)| record.write()).all(|write| {
            self.snapshot_reads().all(|(key, record)| record >= self.writes[write].after[key])
        })
    }
}

impl Scenario {
    /// A quorum read, or a failed condition, is reported to the client.
    pub(super) fn judge_read(&self, state: &mut State, client: usize) {
        let (call, seen) = (state.clients[client].call, state.clients[client].seen);
        let key = usize::from(call.key);
        state.oracle.require(Guarantee::Linearizable, call.record >= call.least);
        for commit in seen.iter().filter_map(|record| record.write()) {
            if self.access(commit, key).writes() {
                let rest = state.writes[commit].records[key];
                state.oracle.require(Guarantee::AtomicReads, call.record >= rest);
            }
        }
        if !call.record.is_plain() {
            state.oracle.witness(Witness::ReadSeesCommit);
        }
        state.oracle.acknowledged[key].raise(call.record);
    }

    /// The client's commit is about to be decided, with these records.
    pub(super) fn judge_commit(&self, state: &mut State, client: usize, records: [Record; 2]) {
        let (intent, found) = (self.attempt(state, client), state.clients[client].call.highest);
        let mut oracle = state.oracle;
        for key in KEYS {
            let Some(expect) = self.access(intent.commit, key).expect() else { continue };
            oracle.require(Guarantee::Linearizable, found[key] >= oracle.acknowledged[key]);
            oracle.acknowledged[key].raise(records[key]);
            for (rival, write) in state.commits() {
                oracle.witness(Witness::TwoCommit);
                if self.access(rival, key).writes()
                    && matches!(expect, Expect::Unchanged | Expect::Scanned)
                {
                    let after_snapshot = write.late && self.snapshot_client == Some(client);
                    let was_read = write.records[key] <= state.writes[intent.commit].after[key];
                    oracle.require(Guarantee::FirstCommitterWins, was_read && !after_snapshot);
                }
            }
        }
        if intent.attempt > 0 {
            oracle.witness(Witness::SecondAttemptCommits);
        }
        state.oracle = oracle;
    }

    /// The snapshot has all of each commit up to t, and nothing that is or follows a later one.
    ///
    /// This is judged key by key, so it also holds beside keys with other owners.
    pub(super) fn snapshot_is_whole(&self, state: &State) -> bool {
        state.snapshot_reads().all(|(key, record)| {
            state.commits().all(|(commit, write)| {
                let access = self.access(commit, key);
                match (access.expect(), write.late) {
                    (None, _) => true,
                    (_, false) => record >= write.records[key],
                    (_, true) if access.writes() => record < write.records[key],
                    (_, true) => record <= write.records[key],
                }
            })
        })
    }

    /// A commit is on a majority, as an intent or as records, and nothing undecided is stored.
    pub(super) fn replicas_follow_decrees(&self, state: &State) -> bool {
        let mut stored = state.replicas.iter().flat_map(|replica| replica.store.records);
        let is_decided =
            |write: WriteId| !matches!(state.writes[write].status, Status::Open | Status::Aborted);
        stored.all(|record| record.write().is_none_or(is_decided))
            && state.commits().all(|(commit, write)| {
                let holders = state.replicas.iter().filter(|Replica { store, .. }| {
                    let has = |key| {
                        !self.access(commit, key).writes()
                            || store.records[key] >= write.records[key]
                    };
                    !store.intents.among(Intents::of_commit(commit)).is_empty()
                        || KEYS.into_iter().all(has)
                });
                holders.count() >= MAJORITY
            })
    }
}
