//! The messages of the repair service. Released variants never change shape.

use bytes::Bytes;
use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::version::HybridTime;
use clewdb_protocol::wire::v1;
use clewdb_protocol::{Error, Range};
use serde::{Deserialize, Serialize};

use crate::cluster::decrees::{CommitId, VotePage};
use crate::cluster::ring::Epoch;
use crate::storage::{Keyspace, Record};

/// A question, and the map under which it is asked. It is refused under any other ring.
#[derive(Debug, Serialize, Deserialize)]
pub struct Request {
    pub epoch: Epoch,
    pub ring_epoch: Epoch,
    pub ask: Ask,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Ask {
    /// Finish every write of earlier rings. Answered by [`Answer::Opened`].
    Open,
    /// Answered by [`Answer::Digests`] or [`Answer::Building`].
    Digests { purpose: Purpose, partitions: Box<PartitionSet>, depth: u8, nodes: Vec<u16> },
    /// How many records? Answered by [`Answer::Count`] or [`Answer::Building`].
    Count(Box<PartitionSet>),
    /// Answered by [`Answer::Page`].
    Page(PageRequest),
    /// Pull from every other owner. Answered by [`Answer::Pulled`].
    Round,
    /// Pull from `source`, durably. Answered by [`Answer::Pulled`].
    Pull { source: NodeId, partitions: Box<PartitionSet> },
    /// Refuse writes and hints below `floor` from now on. Answered by [`Answer::Done`].
    Seal { partitions: Box<PartitionSet>, floor: HybridTime },
    /// Every owner holds the same records below `floor`. Answered by [`Answer::Done`].
    Settle { partitions: Box<PartitionSet>, floor: HybridTime },
    /// Turn the intents that are there now into records, or drop them. Answered by [`Answer::Done`].
    /// This and the next need feature level 2.
    SettleIntents,
    /// The votes on commits after this one. Answered by [`Answer::Votes`].
    Votes { purpose: Purpose, partitions: Box<PartitionSet>, after: Option<CommitId> },
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Answer {
    Done,
    /// The trees are not ready; ask again.
    Building,
    Opened {
        /// In the layout that they have on disk.
        floors: Bytes,
        /// Whether the node has lost nothing.
        intact: bool,
    },
    Digests(Vec<u64>),
    Count(u64),
    Page(Page),
    Pulled(Traffic),
    Votes(VotePage),
}

impl Answer {
    pub fn unexpected(&self) -> Error {
        Error::unsupported("its answer does not fit the request; run one release on every node")
    }
}

/// Why a node pulls.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    /// It is an owner, and may have missed writes.
    Repair,
    /// It is becoming an owner.
    Stream,
    /// It has lost data. Only for this does a peer that has lost data too give what it has left.
    Replace,
}

/// Asks for the records in `range` and `leaves` that are not `held`.
#[derive(Debug, Serialize, Deserialize)]
pub struct PageRequest {
    pub purpose: Purpose,
    pub keyspace: Keyspace,
    #[serde(with = "v1")]
    pub range: Range,
    /// A Roaring bitmap in its portable form.
    pub leaves: Bytes,
    pub held: Vec<Held>,
    /// The page ends with the record that reaches this size.
    pub bytes: u32,
}

/// A record that the puller has.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Held {
    pub key_hash: u64,
    pub base: HybridTime,
    pub fingerprint: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Page {
    /// The map by which dropped collections were left out.
    pub epoch: Epoch,
    pub records: Vec<(Bytes, Record)>,
    /// The first key that was not looked at, if the range is not finished.
    pub resume: Option<Bytes>,
    /// The positions in `held` for which the peer met nothing as new. Empty for a plain repair,
    /// and from a peer that has lost data.
    pub unmatched: Vec<u32>,
    pub scanned: u64,
}

/// What pulls have cost and brought.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    /// Records that were newer than the local ones.
    pub records: u64,
    /// Bytes of requests and answers.
    pub bytes: u64,
    /// Records read from storage, on both sides.
    pub scanned: u64,
}

impl std::ops::AddAssign for Traffic {
    fn add_assign(&mut self, other: Self) {
        self.records = self.records.saturating_add(other.records);
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.scanned = self.scanned.saturating_add(other.scanned);
    }
}
