//! Reports on one node's storage engine.

use serde::{Deserialize, Serialize};

/// One node's LSM trees.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct StorageStatus {
    /// The position of the last write.
    pub sequence: u64,
    /// Bytes in memtables.
    pub memtable_bytes: u64,
    /// Full memtables that wait to be flushed.
    pub frozen_memtables: u64,
    /// Bytes in the cache of decompressed blocks.
    pub cache_bytes: u64,
    /// The budget that memtables and the cache share.
    pub memory_budget_bytes: u64,
    /// Bytes in tables.
    pub table_bytes: u64,
    /// The levels that hold tables.
    pub levels: Vec<LevelStatus>,
    /// Open snapshots.
    pub snapshots: u64,
    /// How hard writers are held back: 0 is not at all, and at 1 they wait.
    pub backpressure: f64,
    /// Flushes since the node started.
    pub flushes: u64,
    /// Compactions since the node started.
    pub compactions: u64,
    /// Bytes written to logs and tables since the node started.
    pub bytes_written: u64,
    /// Why the log, flushing or compaction is failing. Empty when all is well.
    pub failures: Vec<String>,
    /// The tables in which damage has been met.
    pub damage: Vec<DamagedFile>,
    /// Files found damaged since the node started, also those that have been mended since.
    pub damaged_files_found: u64,
}

/// One level of one keyspace.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct LevelStatus {
    /// `keys`, `documents`, `postings`, `hints` or `meta`.
    pub keyspace: String,
    /// From 0, the newest, to 6.
    pub level: u8,
    /// How many tables.
    pub tables: u64,
    /// Their size.
    pub bytes: u64,
    /// Their records, old versions and tombstones included.
    pub records: u64,
    /// Their tombstones.
    pub tombstones: u64,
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
    /// How many of them are hard links, and so share their disk blocks with the node's.
    pub linked: u64,
}

/// A damaged part of a file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct DamagedFile {
    /// The file's path.
    pub file: String,
    /// What is wrong, and where. It names the file too.
    pub problem: String,
    /// The keyspace affected, where that is known.
    pub keyspace: Option<String>,
    /// No key below this one is affected. Bytes outside printable ASCII are escaped.
    pub first_key: Option<String>,
    /// No key above this one is affected.
    pub last_key: Option<String>,
}

/// The result of checking every checksum of a stopped node or a backup.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct VerifyReport {
    /// How many files were checked.
    pub files: u64,
    /// Their size.
    pub bytes: u64,
    /// The readable records in them, old versions and tombstones included.
    pub records: u64,
    /// What is damaged. Empty if the store is sound.
    pub damage: Vec<DamagedFile>,
}

/// What a salvage kept and what it could not.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct SalvageReport {
    /// The records in the store now, old versions and tombstones included.
    pub records: u64,
    /// What could not be read. Keys there may be missing, or back at an older value. If this is
    /// empty, the store was sound and has not been changed.
    pub lost: Vec<DamagedFile>,
    /// The directory that holds the damaged originals.
    pub originals: Option<String>,
}
