//! What a coordinator asks of a replica, and the answers.
//!
//! A released variant never changes shape or position: append a new one.

use bytes::Bytes;
use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::version::Version;
use clewdb_protocol::wire::v1;
use clewdb_protocol::{Durability, Error, Range, codec};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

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
        }
    }
}

impl Response {
    pub fn encode(&self) -> Result<Bytes, Error> {
        codec::encode(self).map_err(|error| match self {
            // A refusal would tell the coordinator that nothing was applied.
            Self::Written(_) => Error::outcome_unknown(error.message()),
            _ => error,
        })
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
