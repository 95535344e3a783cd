//! The signals that ask the program to stop.

use clewdb_protocol::{Error, Result};
use tokio::signal::unix::{Signal, SignalKind, signal};

/// Catches SIGTERM and SIGINT from the moment it is made.
pub struct Stop {
    terminate: Signal,
    interrupt: Signal,
}

impl Stop {
    /// Starts catching them.
    pub fn listen() -> Result<Self> {
        let catch = |kind: SignalKind| {
            signal(kind)
                .map_err(|cause| Error::unavailable(format!("cannot catch signals: {cause}")))
        };
        Ok(Self {
            terminate: catch(SignalKind::terminate())?,
            interrupt: catch(SignalKind::interrupt())?,
        })
    }

    /// Waits for the next one.
    pub async fn requested(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}
