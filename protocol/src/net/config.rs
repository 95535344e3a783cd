//! The transport's settings.

use crate::memory::Budget;
use crate::{Error, Result};

/// How much a node takes on from the network.
#[derive(Clone, Debug)]
pub struct Config {
    /// Client connections. One more is refused with `Overloaded`. Other nodes do not count.
    pub max_connections: usize,
    /// The memory for requests that are under way and replies that are not yet sent.
    pub budget: Budget,
}

impl Default for Config {
    fn default() -> Self {
        Self { max_connections: 1024, budget: Budget::of(256 << 20) }
    }
}

impl Config {
    pub fn validate(&self) -> Result<()> {
        if self.max_connections == 0 {
            return Err(Error::invalid("max-connections must be at least 1"));
        }
        Ok(())
    }
}
