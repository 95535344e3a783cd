//! Bounds the memory of the reads that hold this node's answer while they wait for the others'.
//!
//! A request is admitted by its own size, which says nothing of the values that it will find.

use bytes::Bytes;
use clewdb_protocol::{Error, Result, limits};
use tokio::sync::SemaphorePermit;
use tokio::time::{Instant, timeout_at};

use super::Coordinator;
use crate::cluster::replica::{Held, Request, Response};
use crate::cluster::ring::Epoch;

/// For all reads together. It takes the largest reply.
pub(super) const ROOM_BYTES: usize = limits::REQUEST_BYTES;
/// An answer up to this size takes no room, since the number of requests is bounded.
const FREE_BYTES: usize = 16 << 10;

impl Coordinator {
    /// This node's own response to a read, for which it takes `room`. If there is none, the
    /// response is dropped while the read waits, and made again afterwards.
    pub(super) async fn ask_self<'a>(
        &'a self,
        epoch: Epoch,
        request: Request,
        deadline: Instant,
        room: &mut Option<SemaphorePermit<'a>>,
    ) -> Result<Result<Response>> {
        loop {
            let outcome = self.0.replica.serve(self.0.id, epoch, request.clone(), deadline).await;
            let bytes = outcome.as_ref().map_or(0, value_bytes).min(ROOM_BYTES);
            if bytes <= FREE_BYTES || room.is_some() {
                return Ok(outcome);
            }
            *room = self.0.room.try_acquire_many(bytes as u32).ok();
            if room.is_some() {
                return Ok(outcome);
            }
            drop(outcome);
            let wait = Box::pin(timeout_at(deadline, self.0.room.acquire_many(bytes as u32)));
            *room = Some(wait.await.ok().and_then(Result::ok).ok_or_else(|| {
                Error::overloaded("too many large reads are under way; slow down and retry")
            })?);
        }
    }
}

fn value_bytes(response: &Response) -> usize {
    let size = |held: &Held| held.value.as_ref().map_or(0, Bytes::len);
    match response {
        Response::Found(answers) => answers.iter().flatten().flatten().map(size).sum(),
        Response::Listed(listing) => listing.records.iter().map(|(_, held)| size(held)).sum(),
        _ => 0,
    }
}
