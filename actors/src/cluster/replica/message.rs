//! What a coordinator asks of a replica, and the answers.
//!
//! A released variant never changes shape or position: append a new one.

use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::partition::{PartitionId, PartitionSet};
use clewdb_protocol::version::{HybridTime, Version};
use clewdb_protocol::wire::v1;
use clewdb_protocol::{Durability, Error, Range, codec};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::cluster::decrees::{Ballot, CommitId, Decree, Voted};
use crate::cluster::intents::{AttemptId, Claim, Fate};
use crate::cluster::ring::Epoch;
use crate::storage::{Header, Keyspace, Record};

/// Positions in a request's list of keys.
pub type Indexes = SmallVec<[u32; 4]>;

/// Where a record comes from, which decides the floor that it must clear.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Origin {
    /// Refused below the sealed floor.
    Client,
    /// Acknowledged and discarded below the sealed floor.
    Hint,
    /// From a read or from anti-entropy. Acknowledged and discarded below the settled floor.
    Repair,
    /// Part of a whole copy of a partition, which no floor applies to.
    Stream,
}

/// What became of a write.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    /// How many records were newer than the stored ones.
    pub applied: usize,
    /// The positions, ascending, of records left out because the replica abstains from their
    /// keys. All the others are acknowledged.
    pub abstained: Vec<u32>,
}

/// A request for the quorum service.
#[derive(Serialize, Deserialize)]
pub enum QuorumMessage {
    /// With the epoch of the map that it was routed by.
    Replica(Epoch, Request),
    /// Answered by a `ReplicaStatus`, as JSON.
    Status,
    /// From feature level 2 on, in place of `Replica`. Answered by a `Response` and the replica's
    /// time, by which snapshots keep every write behind what its writer had seen.
    Timed(Route, Request),
}

/// How a request was routed.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Route {
    /// That of the map.
    pub epoch: Epoch,
    /// Whether it waits for a majority of the owners. One that does not passes intents.
    pub is_majority: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    Write {
        origin: Origin,
        keyspace: Keyspace,
        records: Vec<(Bytes, Record)>,
        #[serde(with = "v1")]
        durability: Durability,
    },
    Read {
        keyspace: Keyspace,
        keys: Vec<(Bytes, Want)>,
    },
    Scan(Scan),
    Step(Box<Step>),
}

/// Names the cuts of one snapshot, on all its nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CutId(pub u64);

/// A step of a commit or a snapshot. Unless it says otherwise, it is answered by `Done`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Step {
    /// Answered by `Prepared`.
    Prepare(Prepare),
    /// Asks for a promise, or with a decree that it be accepted. Answered by `Voted`.
    Ballot {
        commit: CommitId,
        home: PartitionId,
        ballot: Ballot,
        decree: Option<Decree>,
    },
    Finish {
        attempt: AttemptId,
        fate: Fate,
        #[serde(with = "v1")]
        durability: Durability,
    },
    /// Asks for the promise never to need the outcome of a commit below this time.
    ReleaseOutcomes(HybridTime),
    /// Answered by `Time`.
    BeginCut(CutId),
    MakeCut(CutId, HybridTime),
    /// Answered by `Found`.
    ReadAt {
        cut: CutId,
        keyspace: Keyspace,
        keys: Vec<(Bytes, Want)>,
    },
    /// Answered by `Listed`.
    ScanAt(CutId, Scan),
    /// Asks whether a snapshot may show these versions, which this replica's cut lacks.
    Vouch {
        cut: CutId,
        keyspace: Keyspace,
        keys: Vec<(Bytes, Version)>,
    },
    LeaseCuts {
        renewed: Vec<CutId>,
        released: Vec<CutId>,
    },
}

impl From<Step> for Request {
    fn from(step: Step) -> Self {
        Self::Step(Box::new(step))
    }
}

/// One replica's share of an attempt at a commit.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Prepare {
    pub attempt: AttemptId,
    pub home: PartitionId,
    /// How long those who meet the intent wait for the coordinator.
    pub patience: Duration,
    pub claims: Vec<Claim>,
    /// One for each claim, which only a put has.
    pub values: Vec<Option<Bytes>>,
    #[serde(with = "v1")]
    pub ranges: Vec<Range>,
    /// The cut since which the changes in `ranges` are wanted.
    pub cut: Option<CutId>,
    /// Whether one outdated claim fails the whole commit.
    pub may_refuse: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Prepared {
    Placed {
        /// One for each claim.
        seen: Vec<Seen>,
        /// `None` if there are too many to list.
        changes: Option<Changes>,
        time: HybridTime,
    },
    /// Another commit holds one of the keys.
    Busy,
    /// The replica has a version above the one that the claim at this position expects.
    Outdated { claim: u32 },
    /// The commit's id is below those that the replica takes.
    TooOld,
}

/// Keys, each with its newest record.
pub type Changes = Vec<(Bytes, Header)>;

/// What a replica holds of a key.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Seen {
    pub header: Option<Header>,
    /// The sealed floor of its partition, which is above any tombstone that has been purged.
    pub floor: HybridTime,
}

/// The memory that a replica takes for each record or key of a request, beside its bytes.
pub const ITEM_BYTES: usize = 384;

impl Request {
    /// The memory that it takes once it is decoded from `length` bytes, and while it is applied.
    pub fn working_bytes(&self, length: usize) -> usize {
        match self {
            Self::Write { records, .. } => 2 * length + records.len() * ITEM_BYTES,
            Self::Read { keys, .. } => length + keys.len() * ITEM_BYTES / 2,
            Self::Scan(_) => length,
            Self::Step(step) => match &**step {
                Step::Prepare(prepare) => 3 * length + prepare.claims.len() * ITEM_BYTES,
                Step::ReadAt { keys, .. } => length + keys.len() * ITEM_BYTES / 2,
                _ => 2 * length,
            },
        }
    }
}

impl Response {
    /// With a `time`, as the answer to [`QuorumMessage::Timed`].
    pub fn encode(&self, time: Option<HybridTime>) -> Result<Bytes, Error> {
        time.map_or_else(|| codec::encode(self), |time| codec::encode(&(self, time))).map_err(
            |error| match self {
                // A refusal would tell the coordinator that nothing was applied.
                Self::Written(_) => Error::outcome_unknown(error.message()),
                _ => error,
            },
        )
    }
}

/// How much of a record to send.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Want {
    /// The header alone. A version names one value, so no hash is needed.
    Digest,
    /// The value too, if it is newer than the version that the coordinator has.
    ValueAbove(Version),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Scan {
    pub keyspace: Keyspace,
    #[serde(with = "v1")]
    pub range: Range,
    pub reverse: bool,
    /// The most live records to list. Tombstones come on top.
    pub limit: usize,
    /// `None` is all of them.
    pub partitions: Option<Box<PartitionSet>>,
    pub values: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Response {
    /// Ownership has changed since the request's epoch; the replica is at this one.
    Stale(Epoch),
    Written(Receipt),
    /// One answer for each key.
    Found(Vec<Answer>),
    Listed(Listing),
    Done,
    Prepared(Prepared),
    Voted(Voted),
    Time(HybridTime),
}

/// A replica's record of a key, if it has one, or the reason why it does not vote on that key.
pub type Answer = Result<Option<Held>, NoVote>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NoVote(#[serde(with = "v1")] pub Error);

/// A record, whose value may have been left out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Held {
    pub header: Header,
    pub value: Option<Bytes>,
}

impl Held {
    /// Whether it is a tombstone or came with its value.
    pub fn is_whole(&self) -> bool {
        self.header.tombstone || self.value.is_some()
    }

    /// Only for one that [is whole](Self::is_whole).
    pub fn into_record(self) -> Record {
        let Header { version, expires_at, .. } = self.header;
        Record { version, expires_at, value: self.value }
    }
}

/// One replica's records in a stretch of a range, tombstones included, in the scan's order.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Listing {
    pub records: Vec<(Bytes, Held)>,
    /// The last key examined, unless the range is exhausted.
    pub resume: Option<Bytes>,
}

impl Listing {
    /// The part of the range of `scan` that this covers.
    pub fn span(&self, scan: &Scan) -> Range {
        match &self.resume {
            Some(last) if scan.reverse => scan.range.clone().starting_at(last),
            Some(last) => scan.range.clone().through(last),
            None => scan.range.clone(),
        }
    }
}
