//! Reports on hints, repair and streaming.

use serde::{Deserialize, Serialize};

/// What a node reports of the data that it replicates.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ReplicaStatus {
    /// Writes that it holds for replicas that missed them.
    pub pending_hints: u64,
    /// When it last finished a round of repair, in milliseconds since 1970.
    pub last_repair_ms: Option<u64>,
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
}
