//! Reports on hints, repair, streaming and scrubs.

use serde::{Deserialize, Serialize};

/// What a node reports of the data that it replicates.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ReplicaStatus {
    /// Writes that it holds for replicas that missed them.
    pub pending_hints: u64,
    /// The size of those writes.
    pub hint_bytes: u64,
    /// When it last finished a round of repair, in milliseconds since 1970.
    pub last_repair_ms: Option<u64>,
    /// Records that repair has brought to it since it started.
    pub records_repaired: u64,
    /// Bytes of hashes and records that its repairs have moved since it started.
    pub repair_bytes: u64,
    /// Records that ring changes have brought to it since it started.
    pub records_streamed: u64,
    /// Bytes that streaming to it has moved since it started.
    pub streamed_bytes: u64,
    /// Partitions in which it does not vote for some keys until it has replaced damaged data. A range
    /// of keys spans all partitions, so this is either 0 or all that it owns.
    pub damaged_partitions: u64,
    /// Documents that its indexes do without, counted once for each. Searches read their records.
    pub documents_set_aside: u64,
    /// Indexes that kept failing or did not fit in memory. Searches read all their records.
    pub indexes_set_aside: u64,
    /// When it last finished a scrub of all its tables, in milliseconds since 1970.
    pub last_scrub_ms: Option<u64>,
    /// Bytes that scrubs have read since it started.
    pub scrubbed_bytes: u64,
    /// Files found damaged since it started, by a scrub or otherwise, also those mended since.
    pub damaged_files_found: u64,
}

/// What a repair did.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RepairReport {
    /// Records written to a replica that lacked them.
    pub records_repaired: u64,
    /// Bytes of hashes and records that crossed the network.
    pub bytes_transferred: u64,
    /// Records whose versions were read from storage. Zero if the replicas were equal.
    pub records_scanned: u64,
    /// How many nodes took part.
    pub nodes: u64,
}
