//! The engine's settings, and the sizes that follow from them.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::{Error, Result};

use super::disk::{FileSystem, SystemDisk};

/// How many full memtables may wait for their flush before writers do.
pub(super) const FROZEN_MEMTABLES: usize = 2;

/// Settings of the storage engine. Any of them may change between one open and the next.
#[derive(Clone, Debug)]
pub struct Config {
    /// The one budget for memtables and the block cache.
    pub memory_bytes: usize,
    /// The size at which compaction starts another table.
    pub table_bytes: usize,
    /// The size of a table's blocks before compression.
    pub block_bytes: usize,
    /// How many level-0 tables of one keyspace start a compaction.
    pub level0_tables: usize,
    /// Whether blocks are stored as LZ4 where that saves an eighth or more.
    pub compression: bool,
    /// How often the engine looks for tombstones and expired records to clear away.
    pub cleanup_interval: Duration,
    /// The operating system's, except in tests.
    pub file_system: Arc<dyn FileSystem>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            memory_bytes: 256 << 20,
            table_bytes: 64 << 20,
            block_bytes: 4 << 10,
            level0_tables: 4,
            compression: true,
            cleanup_interval: Duration::from_secs(2),
            file_system: Arc::new(SystemDisk),
        }
    }
}

impl Config {
    /// The size at which a memtable is frozen.
    pub(super) fn memtable_bytes(&self) -> usize {
        (self.memory_bytes / 4).min(64 << 20)
    }

    /// What the memtables leave of the budget.
    pub(super) fn cache_bytes(&self) -> usize {
        self.memory_bytes - (1 + FROZEN_MEMTABLES) * self.memtable_bytes()
    }

    /// Refuses a setting that is out of range, by name.
    pub fn validate(&self) -> Result<()> {
        let interval = usize::try_from(self.cleanup_interval.as_millis()).unwrap_or(usize::MAX);
        check("memory_bytes", self.memory_bytes, 4 << 10..=usize::MAX >> 1)?;
        check("table_bytes", self.table_bytes, 256..=1 << 30)?;
        check("block_bytes", self.block_bytes, 32..=32 << 10)?;
        check("level0_tables", self.level0_tables, 2..=64)?;
        check("cleanup_interval, in milliseconds,", interval, 1..=86_400_000)
    }
}

fn check(name: &str, value: usize, allowed: RangeInclusive<usize>) -> Result<()> {
    let (limit, side) = match value {
        _ if allowed.contains(&value) => return Ok(()),
        _ if value < *allowed.start() => (allowed.start(), "least"),
        _ => (allowed.end(), "most"),
    };
    Err(Error::invalid(format!("the storage setting {name} is {value}; make it at {side} {limit}")))
}
