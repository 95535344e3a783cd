//! Hints: writes kept for a replica that missed them.
//!
//! A hint never counts toward a quorum, so losing one loses no acknowledged write: it only leaves
//! more for anti-entropy to do. That is why nothing ever waits for this module.

mod backlog;
pub(super) mod layout;
mod replay;
mod store;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::{Error, Result};
use metrics::{Counter, counter};
use parking_lot::Mutex;

use crate::storage::{Keyspace, Record};
use crate::supervision::{Capacity, Handle, Supervisor};
pub use backlog::Amount;
pub(super) use replay::Replayer;
use store::{HintStore, Message};

/// How many messages may wait for the actor.
const MESSAGES: u32 = 65_536;

/// Whether and how hints are kept.
#[derive(Clone, Debug)]
pub struct Config {
    /// With this off no new hints are kept. Those from before are still replayed.
    pub enabled: bool,
    /// The most bytes of hints that this node keeps, for all replicas together.
    pub max_bytes: u64,
    /// The bytes that may wait for the actor, and also those it may hold that are not yet on disk.
    pub memory_bytes: u32,
    /// How often it tries to hand them over.
    pub replay_interval: Duration,
}

impl Default for Config {
    fn default() -> Self {
        let replay_interval = Duration::from_secs(1);
        Self { enabled: true, max_bytes: 256 << 20, memory_bytes: 64 << 20, replay_interval }
    }
}

impl Config {
    /// Names the first setting that cannot work.
    pub fn validate(&self) -> Result<()> {
        if self.max_bytes == 0 {
            return Err(Error::invalid("hint-space is 0; raise it, or turn hints off"));
        }
        let allowed = Duration::from_millis(5)..=Duration::from_secs(86_400);
        if !allowed.contains(&self.replay_interval) {
            return Err(Error::invalid(format!(
                "the hints' replay_interval is {:?}; set it between 5 ms and a day",
                self.replay_interval
            )));
        }
        Ok(())
    }
}

/// Reaches the `hint-store` actor.
#[derive(Clone)]
pub struct Hints {
    config: Config,
    handle: Handle<Message>,
    pending: Arc<Mutex<Amount>>,
    dropped: Counter,
}

impl Hints {
    pub(super) fn new(config: Config) -> Self {
        let dropped = counter!("clewdb_hints_dropped_total");
        let handle = Handle::new(Capacity { messages: MESSAGES, bytes: config.memory_bytes });
        Self { config, handle, pending: Arc::default(), dropped }
    }

    /// Adds the `hint-store` actor.
    pub(super) async fn start(&self, branch: &Supervisor, replayer: Replayer) -> Result<()> {
        let hints = self.clone();
        let recover = move |context| HintStore::recover(hints.clone(), replayer.clone(), context);
        branch.add("hint-store", &self.handle, recover).await
    }

    /// Keeps `records` for `target` if there is room.
    pub(super) fn leave(&self, target: NodeId, keyspace: Keyspace, records: Vec<(Bytes, Record)>) {
        if !self.config.enabled {
            return;
        }
        let (count, bytes) = (records.len(), records.iter().map(layout::size).sum());
        if !self.handle.try_send(bytes, Message::Leave { target, keyspace, records }) {
            self.dropped.increment(count as u64);
        }
    }

    /// The hints that are on disk and not yet handed over.
    pub fn pending(&self) -> Amount {
        *self.pending.lock()
    }
}
