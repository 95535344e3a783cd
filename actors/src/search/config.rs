//! The settings of a node's indexes.

use std::num::NonZero;
use std::time::Duration;

use clewdb_protocol::{Error, Result, blocking};

/// The settings of a node's indexes. None of them changes what a search may return.
#[derive(Clone, Debug)]
pub struct Config {
    /// The threads that build graphs, shared by all collections.
    pub index_threads: usize,
    /// How many short searches, and how many long ones, may run on blocking threads at a time.
    /// Further ones wait.
    pub heavy_searches: usize,
    /// How many changed documents an index may be behind before writes to its collection wait.
    pub backlog_limit: usize,
    /// How often a vector index that has changed is saved.
    pub save_interval: Duration,
    /// The bytes of postings kept in memory, for all collections.
    pub text_cache_bytes: usize,
    /// The memory for graphs and payload indexes, for all collections.
    pub memory_bytes: usize,
    /// Whether memory counts once it is mapped, as under an rlimit, and not only once it is written.
    pub counts_mapped: bool,
}

impl Default for Config {
    fn default() -> Self {
        let cores = match blocking::is_simulated() {
            true => 1,
            false => std::thread::available_parallelism().map_or(1, NonZero::get),
        };
        Self {
            index_threads: cores,
            // Twice the cores, so that a few long scans leave room for the short ones.
            heavy_searches: 2 * cores,
            backlog_limit: 4096,
            save_interval: Duration::from_secs(300),
            text_cache_bytes: 64 << 20,
            memory_bytes: usize::MAX,
            counts_mapped: false,
        }
    }
}

impl Config {
    /// Refuses a setting that is out of range, by name.
    pub fn validate(&self) -> Result<()> {
        let fault = if !(1..=1024).contains(&self.index_threads) {
            "index_threads must be from 1 to 1024"
        } else if self.heavy_searches == 0 {
            "heavy_searches must be at least 1"
        } else if self.backlog_limit == 0 {
            "backlog_limit must be at least 1"
        } else if self.save_interval.is_zero() {
            "save_interval must be longer than zero"
        } else {
            return Ok(());
        };
        Err(Error::invalid(fault))
    }
}
