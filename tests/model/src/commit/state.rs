//! The state of the whole cluster. Whatever concerns one replica is inside its [`Replica`], so
//! sorting the replicas gives one state for all that differ only in their names.
//!
//! Time is one bit. The run's snapshot has some time t, and a clock or a stamp is *late* if it is
//! above t. A stamp must be late if its issuer has heard a late time, and may be late otherwise,
//! which covers every skew.

use super::oracle::Oracle;
use super::record::{Intents, Record, WRITES};

pub const REPLICAS: usize = 3;
pub const MAJORITY: usize = 2;
pub const CLIENTS: usize = 4;

/// Everything that a step can change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct State {
    pub(super) replicas: [Replica; REPLICAS],
    pub(super) clients: [Client; CLIENTS],
    pub(super) writes: [Write; WRITES],
    /// Attempts whose prepares have been sent, and may arrive at any time, any number of times.
    pub(super) sent: Intents,
    /// Attempts that their coordinator has given up.
    pub(super) released: Intents,
    /// This step has made the clocks of a decree's acceptors late.
    pub(super) acceptors_late: bool,
    pub(super) crashes: u8,
    pub(super) oracle: Oracle,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Replica {
    /// It is one of the majority that the snapshot reads from.
    pub in_snapshot: bool,
    pub store: Store,
    /// What the disk holds, if the coming power cut is to take the writes since.
    pub synced: Option<Store>,
    pub late: bool,
    pub history: History,
    /// Each client's present request to this replica.
    pub requests: [Request; CLIENTS],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Store {
    pub records: [Record; 2],
    pub intents: Intents,
    /// The clock restarts late, whatever the records.
    pub horizon: bool,
}

/// What a replica keeps in memory for the snapshot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum History {
    #[default]
    None,
    /// The clock has not passed t.
    Kept,
    Cut(Cut),
}

/// A replica as it was when its clock passed t.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cut {
    pub records: [Record; 2],
    /// The intents that were present, less those that have been dropped.
    pub intents: Intents,
    /// The commits with a late time that the replica has finished since.
    pub finished: Intents,
    /// Round two has been answered.
    pub confirmed: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Request {
    pub stage: Stage,
    /// The intents that it waits for.
    pub blockers: Intents,
    /// What a read found.
    pub record: Record,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    #[default]
    Unserved,
    Served,
    Answered,
}

/// A client, together with the coordinator of its present call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Client {
    /// The position in its script.
    pub next: u8,
    pub phase: Phase,
    /// It has heard a late time.
    pub late: bool,
    /// The last record of each key that it has read or written, for as long as that matters.
    pub seen: [Record; 2],
    pub call: Call,
}

/// What a coordinator holds for one call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Call {
    pub attempt: u8,
    /// The highest record of each key that the prepares answered.
    pub highest: [Record; 2],
    /// The prepares differed on a key that is only checked.
    pub split: [bool; 2],
    /// A prepare answered with a late time.
    pub late: bool,
    /// The key and record of the plain round in progress.
    pub key: u8,
    pub record: Record,
    /// The least that the read in progress may return. Only the oracle uses it.
    pub least: Record,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Idle,
    /// A quorum read, for a get or to confirm a failed condition.
    Read,
    /// A plain write, or the write-back of a quorum read.
    Write,
    SnapshotRead,
    SnapshotWriteBack,
    Prepare,
    /// A majority has prepared, and the conditions hold.
    Decide,
    /// The write-back between two attempts.
    Retry,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Write {
    pub status: Status,
    /// Its stamp is late.
    pub late: bool,
    /// What its client had read or written before it. A commit expects these versions.
    pub after: [Record; 2],
    /// What a commit wrote to each key, or found in a key that it only checked.
    pub records: [Record; 2],
}

/// A commit's decree is a register that is set once. The `decree` model shows that it acts as one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Status {
    #[default]
    Open,
    /// A plain write that has been stamped and sent.
    Sent,
    Aborted,
    Committed {
        attempt: u8,
    },
}

impl State {
    pub(super) fn is_late(&self, record: Record) -> bool {
        record.write().is_some_and(|write| self.writes[write].late)
    }

    /// The replicas that have reached `stage` of the client's present request.
    pub(super) fn count(&self, client: usize, stage: Stage) -> usize {
        self.replicas.iter().filter(|replica| replica.requests[client].stage >= stage).count()
    }

    pub(super) fn start_round(&mut self, client: usize, phase: Phase) {
        self.clients[client].phase = phase;
        for replica in &mut self.replicas {
            replica.requests[client] = Request::default();
        }
    }
}
