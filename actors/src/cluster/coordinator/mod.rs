//! Reads, writes and scans of records: what to ask the replicas, and how to merge their answers.
//!
//! The [fan-out](super::quorum) takes each request to its quorum. The one exception is the fast path
//! of a ring of one node, which `fast_path` alone chooses.

mod fast_path;
mod keys;
mod memory;
mod read;
mod read_repair;
mod scan;
mod snapshot;
mod write;

use std::sync::Arc;

use clewdb_protocol::Result;
use clewdb_protocol::request::Options;
use clewdb_protocol::version::{Stamp, Version};
use metrics::{Counter, counter};
use tokio::sync::Semaphore;

use super::clock::Clock;
use super::membership::Membership;
use super::quorum::Quorum;
use super::replica::Replica;
use crate::storage::Storage;
pub use scan::RecordPage;

/// Performs requests on records, whichever nodes own them. Clones are the same coordinator.
#[derive(Clone)]
pub struct Coordinator(Arc<Inner>);

struct Inner {
    storage: Storage,
    membership: Membership,
    clock: Clock,
    replica: Replica,
    quorum: Quorum,
    read_memory: Semaphore,
    read_repairs: Counter,
    write_backs: Counter,
}

impl Coordinator {
    pub(super) fn new(
        storage: Storage,
        membership: Membership,
        replica: Replica,
        quorum: Quorum,
    ) -> Self {
        Self(Arc::new(Inner {
            storage,
            clock: membership.clock().clone(),
            membership,
            replica,
            quorum,
            read_memory: Semaphore::new(memory::READ_MEMORY_BYTES),
            read_repairs: counter!("clewdb_read_repairs_total"),
            write_backs: counter!("clewdb_read_write_backs_total"),
        }))
    }

    pub(super) fn quorum(&self) -> &Quorum {
        &self.0.quorum
    }

    /// The stamp for a write: the client's own if it gave one that is not too far ahead.
    pub fn stamp(&self, options: &Options) -> Result<Stamp> {
        let Some(stamp) = options.stamp else { return self.0.clock.stamp() };
        self.0.clock.observe(Version::of(stamp))?;
        Ok(stamp)
    }
}
