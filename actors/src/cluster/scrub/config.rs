//! The settings of the scrubber.

use std::time::Duration;

use clewdb_protocol::{Error, Result};

const DAY: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// The pause between the end of one pass and the start of the next.
    pub interval: Duration,
    /// How fast a pass reads.
    pub bytes_per_second: u64,
}

impl Default for Config {
    fn default() -> Self {
        Self { interval: 7 * DAY, bytes_per_second: 32 << 20 }
    }
}

impl Config {
    /// Names the first setting that cannot work.
    pub fn validate(&self) -> Result<()> {
        let Self { interval, bytes_per_second } = self;
        if !(Duration::from_millis(1)..=365 * DAY).contains(interval) {
            return Err(Error::invalid(format!(
                "scrub-interval is {interval:?}; set it between a millisecond and 365 days"
            )));
        }
        if *bytes_per_second < 1024 {
            return Err(Error::invalid(format!(
                "scrub-rate is {bytes_per_second} bytes a second; set it to 1KiB or more"
            )));
        }
        Ok(())
    }
}
