//! What a failure detector is started with.

use std::sync::Arc;
use std::time::Duration;

pub struct Settings {
    /// Where this node listens.
    pub addr: Arc<str>,
    /// Addresses to try while any peer is dead, in case all known addresses are out of date.
    pub seeds: Vec<Arc<str>>,
    pub timing: Timing,
}

#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub probe_interval: Duration,
    pub suspicion_timeout: Duration,
}

impl Timing {
    /// How often the detector is to be given the time.
    pub fn tick(self) -> Duration {
        self.probe_interval / 5
    }
}
