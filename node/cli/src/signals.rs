//! The signals that ask the program to stop, or to reload its settings.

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

/// Catches SIGHUP from the moment it is made. Those that come before a wait count as one.
pub struct Hangup(Signal);

impl Hangup {
    /// Starts catching it.
    pub fn listen() -> Result<Self> {
        catch(SignalKind::hangup()).map(Self)
    }

    /// Waits for the next one.
    pub async fn received(&mut self) {
        if self.0.recv().await.is_none() {
            // The runtime is shutting down, so no more will come.
            std::future::pending().await
        }
    }
}

fn catch(kind: SignalKind) -> Result<Signal> {
    signal(kind).map_err(|cause| Error::unavailable(format!("cannot catch signals: {cause}")))
}
