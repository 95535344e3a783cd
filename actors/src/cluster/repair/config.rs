//! The settings of repair, streaming and tombstone collection.

use std::time::Duration;

use clewdb_protocol::{Error, Result};

const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// Whether rounds of repair start by themselves. Without them a cluster keeps its tombstones.
    pub background: bool,
    /// The least pause between two rounds.
    pub interval: Duration,
    /// How late a write, a retry or a hint may arrive. A tombstone is kept at least this long.
    pub tombstone_grace: Duration,
    /// How fast this node fetches, for streaming and repair together.
    pub bytes_per_second: u64,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            background: true,
            interval: Duration::from_secs(10),
            tombstone_grace: Duration::from_secs(3600),
            bytes_per_second: 64 << 20,
        }
    }
}

impl Config {
    pub fn validate(&self) -> Result<()> {
        for (name, span) in
            [("repair-interval", self.interval), ("tombstone-grace", self.tombstone_grace)]
        {
            if !(Duration::from_millis(1)..=YEAR).contains(&span) {
                return Err(Error::invalid(format!(
                    "{name} is {span:?}; set it between a millisecond and a year"
                )));
            }
        }
        if self.bytes_per_second < 1024 {
            return Err(Error::invalid(format!(
                "transfer-rate is {} bytes a second; set it to 1KiB or more",
                self.bytes_per_second
            )));
        }
        Ok(())
    }
}
