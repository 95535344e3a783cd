//! Reports on one node's storage engine.

use serde::{Deserialize, Serialize};

/// One node's LSM tree.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct StorageStatus {
    /// Bytes in memtables.
    pub memtable_bytes: u64,
}

/// What a backup holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct BackupReport {
    /// How many files.
    pub files: u64,
    /// Their size.
    pub bytes: u64,
}
