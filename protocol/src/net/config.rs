//! The transport's settings.

use crate::{Error, Result};

const LEAST_IN_FLIGHT_BYTES: usize = 1 << 20;

/// How much a node takes on from the network.
#[derive(Clone, Debug)]
pub struct Config {
    /// Client connections. One more is refused with `Overloaded`. Other nodes do not count.
    pub max_connections: usize,
    /// The memory for clients' requests that are under way and replies that are not yet sent.
    pub in_flight_bytes: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self { max_connections: 1024, in_flight_bytes: 256 << 20 }
    }
}

impl Config {
    pub fn validate(&self) -> Result<()> {
        if self.max_connections == 0 {
            return Err(Error::invalid("max-connections must be at least 1"));
        }
        if self.in_flight_bytes < LEAST_IN_FLIGHT_BYTES {
            return Err(Error::invalid("in-flight-bytes must be at least 1 MiB"));
        }
        Ok(())
    }
}
