//! Bounds the memory of the reads that hold this node's answer while they wait for the others'.
//!
//! A request is admitted by its own size, which says nothing of the values that it will find.

use bytes::Bytes;
use clewdb_protocol::{Error, Result, limits};
use tokio::sync::SemaphorePermit;
use tokio::time::{Instant, timeout_at};

use super::Coordinator;
use super::read::FEW_KEYS;
use crate::cluster::replica::{Held, Request, Response, Want};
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
        let serve = |request| self.0.replica.serve(self.0.id, epoch, request, deadline);
        if room.is_some() {
            return Ok(serve(request).await);
        }
        let mut bytes = self.foresee(&request);
        if bytes <= FREE_BYTES {
            let outcome = serve(request.clone()).await;
            bytes = outcome.as_ref().map_or(0, value_bytes);
            if bytes > FREE_BYTES {
                *room = self.0.room.try_acquire_many(permits(bytes)).ok();
            }
            if bytes <= FREE_BYTES || room.is_some() {
                return Ok(outcome);
            }
        }
        let wait = Box::pin(timeout_at(deadline, self.0.room.acquire_many(permits(bytes))));
        *room = Some(wait.await.ok().and_then(Result::ok).ok_or_else(|| {
            Error::overloaded("too many large reads are under way; slow down and retry")
        })?);
        Ok(Box::pin(serve(request)).await)
    }

    /// While the room is full, the size of the values that a read of a few keys would find. A burst
    /// of reads that each copied a large value only to drop it would keep gossip waiting.
    fn foresee(&self, request: &Request) -> usize {
        let Request::Read { keyspace, keys } = request else { return 0 };
        if keys.len() > FEW_KEYS || self.0.room.available_permits() > 0 {
            return 0;
        }
        let snapshot = self.0.storage.snapshot();
        let size = |key| snapshot.get_with(*keyspace, key, |it| it.value.map_or(0, <[u8]>::len));
        let wanted = keys.iter().filter(|(_, want)| *want != Want::Digest);
        wanted.filter_map(|(key, _)| size(key).ok().flatten()).sum()
    }
}

fn permits(bytes: usize) -> u32 {
    bytes.min(ROOM_BYTES) as u32
}

fn value_bytes(response: &Response) -> usize {
    let size = |held: &Held| held.value.as_ref().map_or(0, Bytes::len);
    match response {
        Response::Found(answers) => answers.iter().flatten().flatten().map(size).sum(),
        Response::Listed(listing) => listing.records.iter().map(|(_, held)| size(held)).sum(),
        _ => 0,
    }
}
