//! The seam through which the time comes in.

use std::fmt::Debug;
use std::time::Duration;

use clewdb_protocol::version::UnixMillis;
use tokio::time::Instant;

/// A machine's two clocks.
pub trait TimeSource: Debug + Send + Sync + 'static {
    /// The time of day, which may be wrong and may jump either way.
    fn wall(&self) -> UnixMillis;

    /// The time since some fixed moment, which never jumps.
    fn steady(&self) -> Duration;
}

/// The clocks of this machine.
#[derive(Clone, Copy, Debug)]
pub struct SystemTime {
    origin: Instant,
}

impl Default for SystemTime {
    fn default() -> Self {
        Self { origin: Instant::now() }
    }
}

impl TimeSource for SystemTime {
    fn wall(&self) -> UnixMillis {
        UnixMillis::now()
    }

    fn steady(&self) -> Duration {
        self.origin.elapsed()
    }
}
