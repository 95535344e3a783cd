//! The settings of the fan-out.

use std::time::Duration;

use clewdb_protocol::{Error, Result};

/// How many replicas a request waits for unless it chooses, and how long for a slow one.
#[derive(Clone, Debug)]
pub struct Config {
    /// R. `None` is a majority.
    pub read_quorum: Option<usize>,
    /// W. `None` is a majority.
    pub write_quorum: Option<usize>,
    /// The least time that a read of keys gives a replica before it asks another too.
    pub hedge_after: Duration,
    /// The memory for requests that wait for their last replicas after their callers have an answer.
    pub background_bytes: u32,
}

impl Default for Config {
    fn default() -> Self {
        let (hedge_after, background_bytes) = (Duration::from_millis(2), 128 << 20);
        Self { read_quorum: None, write_quorum: None, hedge_after, background_bytes }
    }
}

impl Config {
    /// Names the first setting that cannot work with N `replicas`.
    pub fn validate(&self, replicas: usize) -> Result<()> {
        let quorums = [("read-quorum", self.read_quorum), ("write-quorum", self.write_quorum)];
        for (setting, quorum) in quorums {
            if let Some(quorum) = quorum.filter(|quorum| !(1..=replicas).contains(quorum)) {
                return Err(Error::invalid(format!(
                    "{setting} is {quorum}; set it between 1 and replicas, which is {replicas}"
                )));
            }
        }
        if self.hedge_after.is_zero() || self.hedge_after > Duration::from_secs(60) {
            return Err(Error::invalid(format!(
                "hedge_after is {:?}; set it above zero and to at most a minute",
                self.hedge_after
            )));
        }
        Ok(())
    }
}
