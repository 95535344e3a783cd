//! Reads, writes and scans of records: what to ask the replicas, and how to merge their answers.
//!
//! The [fan-out](super::quorum) takes each request to its quorum. The one exception is the fast path
//! of a ring of one node, which `fast_path` alone chooses.

mod cut;
mod cut_read;
mod fast_path;
mod keys;
mod read;
mod read_repair;
mod scan;
mod snapshot;
mod write;

use std::sync::Arc;

use clewdb_protocol::completion::{self, PATIENCE};
use clewdb_protocol::request::Options;
use clewdb_protocol::version::{Stamp, Version};
use clewdb_protocol::{Error, ErrorKind, Result};
use metrics::{Counter, counter};
use tokio::time::Instant;

use super::clock::Clock;
use super::membership::Membership;
use super::quorum::Quorum;
use super::replica::{Replica, Request, Response, Route};
use crate::storage::Storage;
pub use cut::Cut;
use cut::Cuts;
pub use scan::RecordPage;
pub use snapshot::Snapshot;

/// Performs requests on records, whichever nodes own them. Clones are the same coordinator.
#[derive(Clone)]
pub struct Coordinator(Arc<Inner>);

struct Inner {
    storage: Storage,
    membership: Membership,
    clock: Clock,
    replica: Replica,
    quorum: Quorum,
    cuts: Cuts,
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
        completion::unfinished_writes().increment(0);
        Self(Arc::new(Inner {
            storage,
            clock: membership.clock().clone(),
            membership,
            replica,
            quorum,
            cuts: Cuts::default(),
            read_repairs: counter!("clewdb_read_repairs_total"),
            write_backs: counter!("clewdb_read_write_backs_total"),
        }))
    }

    pub(super) fn quorum(&self) -> &Quorum {
        &self.0.quorum
    }

    /// Has the `coordinator` actor run the rest of a write whose caller has stopped waiting.
    pub fn finish_unheard(&self, rest: impl Future<Output = Result<()>> + Send + 'static) {
        self.0.quorum.finish_unheard(rest);
    }

    /// Repeats a step of a write that has begun, which must be safe to repeat, until it passes or the
    /// node stops or has tried for long.
    pub(super) async fn persist<T, F: Future<Output = Result<T>>>(
        &self,
        attempt: impl FnMut() -> F,
    ) -> Result<T> {
        let may_pass = |error: &Error| {
            (error.is_retryable() || error.kind() == ErrorKind::OutcomeUnknown)
                && !self.0.quorum.has_stopped()
        };
        Box::pin(completion::persist(PATIENCE, may_pass, attempt)).await
    }

    /// Reads from this node's replica. Its lack of memory ends the request, with the outer error,
    /// since the other replicas' answers would need the same.
    async fn read_in_place(
        &self,
        route: Route,
        request: Request,
        deadline: Instant,
    ) -> Result<Result<Response>> {
        match self.0.replica.serve(self.0.membership.id(), route, request, deadline).await {
            Err(error) if error.kind() == ErrorKind::Overloaded => Err(error),
            outcome => Ok(outcome),
        }
    }

    /// The stamp for a write: the client's own if it gave one that is not too far ahead.
    pub fn stamp(&self, options: &Options) -> Result<Stamp> {
        let Some(stamp) = options.stamp else { return self.0.clock.stamp() };
        self.0.clock.observe(Version::of(stamp))?;
        Ok(stamp)
    }
}
