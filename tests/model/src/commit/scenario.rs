//! What the clients of one run do, and which faults it has.

use super::oracle::Witness;
use super::record::{Intents, KEYS, Key, WRITES, WriteId};
use super::safeguard::Safeguard;
use super::state::CLIENTS;

/// A commit's condition on a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect {
    Anything,
    /// The version that the client last read, or the initial one if it has read none.
    Unchanged,
    /// A tombstone.
    Absent,
    /// The key lies in a range that the client scanned in its snapshot.
    Scanned,
}

/// What a commit does with a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Untouched,
    Check(Expect),
    Write(Expect),
}

impl Access {
    pub fn expect(self) -> Option<Expect> {
        match self {
            Self::Untouched => None,
            Self::Check(expect) | Self::Write(expect) => Some(expect),
        }
    }

    pub fn writes(self) -> bool {
        matches!(self, Self::Write(_))
    }

    pub fn only_checks(self) -> bool {
        matches!(self, Self::Check(_))
    }
}

/// One call by a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Get(Key),
    Put(Key),
    Delete(Key),
    /// A read in the run's one snapshot. Such reads come first in their script.
    SnapshotGet(Key),
    Commit([Access; 2]),
}

/// A configuration of the model.
#[derive(Clone, Debug)]
pub struct Scenario {
    /// Each client's calls, with the id that the call has if it writes.
    pub(super) scripts: Vec<Vec<(Op, WriteId)>>,
    pub(super) writes: Vec<Op>,
    /// The client that has the snapshot.
    pub(super) snapshot_client: Option<usize>,
    /// For each key, the intents that write or check it.
    pub(super) touching: [Intents; 2],
    /// For each key, the intents that write it.
    pub(super) writing: [Intents; 2],
    pub(super) crashes: u8,
    pub(super) attempts: u8,
    pub(super) strays: bool,
    pub(super) witnesses: Vec<Witness>,
    off: Option<Safeguard>,
}

impl Scenario {
    pub(super) fn new(scripts: &[&[Op]]) -> Self {
        let mut writes = Vec::new();
        let mut number = |&op: &Op| {
            let id = writes.len();
            if !matches!(op, Op::Get(_) | Op::SnapshotGet(_)) {
                writes.push(op);
            }
            (op, id)
        };
        let numbered = scripts.iter().map(|ops| ops.iter().map(&mut number).collect()).collect();
        assert!(scripts.len() <= CLIENTS && writes.len() <= WRITES, "the scenario is too large");
        let mut scenario = Self {
            scripts: numbered,
            writes,
            snapshot_client: scripts.iter().position(|ops| matches!(ops[0], Op::SnapshotGet(_))),
            touching: Default::default(),
            writing: Default::default(),
            crashes: 0,
            attempts: 1,
            strays: true,
            witnesses: Vec::new(),
            off: None,
        };
        for commit in 0..scenario.writes.len() {
            for key in KEYS {
                let access = scenario.access(commit, key);
                if access != Access::Untouched {
                    scenario.touching[key].add(Intents::of_commit(commit));
                }
                if access.writes() {
                    scenario.writing[key].add(Intents::of_commit(commit));
                }
            }
        }
        scenario
    }

    /// Lets one replica lose power and restart, at any moment.
    pub(super) fn with_crash(self) -> Self {
        Self { crashes: 1, ..self }
    }

    /// Lets a coordinator make a second attempt.
    pub(super) fn with_retry(self) -> Self {
        Self { attempts: 2, ..self }
    }

    /// Leaves out anti-entropy, and prepares whose answers the coordinator does not count.
    pub fn without_strays(self) -> Self {
        Self { strays: false, ..self }
    }

    /// Requires that some run reaches each of these.
    pub(super) fn reaching(self, witnesses: &[Witness]) -> Self {
        Self { witnesses: witnesses.to_vec(), ..self }
    }

    /// Turns one rule of the protocol off.
    pub fn without(self, safeguard: Safeguard) -> Self {
        Self { off: Some(safeguard), ..self }
    }

    pub(super) fn has(&self, safeguard: Safeguard) -> bool {
        self.off != Some(safeguard)
    }

    pub(super) fn access(&self, commit: WriteId, key: Key) -> Access {
        match self.writes[commit] {
            Op::Commit(accesses) => accesses[key],
            _ => Access::Untouched,
        }
    }

    /// The intents that a plain request for `key` waits for.
    pub(super) fn blocking(&self, key: Key) -> Intents {
        if self.has(Safeguard::ChecksBlock) { self.touching[key] } else { self.writing[key] }
    }
}
