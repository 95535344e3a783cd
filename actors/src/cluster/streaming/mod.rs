//! Keeps what a node holds in line with what it owns: it streams in the partitions that it gains,
//! erases those that it has lost, and replaces what damage has taken.

mod cleanup;
mod inbound;
mod mark;
mod plan;
mod rebuild;
mod streamer;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use clewdb_protocol::Result;
use parking_lot::Mutex;

use super::membership::Membership;
use super::merkle::Trees;
use super::replica::{Abstentions, Replica};
use super::transfer::Puller;
use crate::storage::Storage;
use crate::supervision::Supervisor;
pub(super) use rebuild::on_lost_writes;

/// Says how the `streamer` is getting on. Clones are the same.
#[derive(Clone)]
pub(super) struct Streaming(Arc<Parts>);

/// The parts of a node that the streamer's jobs work with, and what outlives the actor.
struct Parts {
    storage: Storage,
    membership: Membership,
    replica: Replica,
    trees: Arc<Trees>,
    puller: Arc<Puller>,
    /// The keys that have yet to be replaced, also those whose blocks are dropped already.
    lost: Mutex<Abstentions>,
    /// Whether the last job that ran to its end failed.
    is_failing: AtomicBool,
    is_working: AtomicBool,
}

impl Streaming {
    /// Adds the `streamer` actor. When this returns, the replica knows what it may not vote for.
    pub(super) async fn start(supervisor: &Supervisor, puller: Arc<Puller>) -> Result<Self> {
        let parts = Arc::new(Parts {
            storage: puller.storage.clone(),
            membership: puller.membership.clone(),
            replica: puller.replica.clone(),
            trees: Arc::clone(&puller.trees),
            lost: Mutex::new(mark::load(&puller.storage.meta())?),
            is_failing: AtomicBool::new(false),
            is_working: AtomicBool::new(false),
            puller,
        });
        streamer::start(supervisor, Arc::clone(&parts)).await.map(|()| Self(parts))
    }

    /// Whether damage to this node's keys and documents can be replaced from other copies.
    pub(super) fn can_mend(&self) -> bool {
        rebuild::is_possible(&self.0, &self.0.membership.map())
    }

    pub(super) fn is_failing(&self) -> bool {
        self.0.is_failing.load(Relaxed)
    }

    /// Whether a job is under way.
    pub(super) fn is_working(&self) -> bool {
        self.0.is_working.load(Relaxed)
    }
}
