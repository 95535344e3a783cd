//! Bounds the memory of the reads that hold this node's answer while they wait for the others'.
//!
//! A request is admitted by its own size, which says nothing of the values that it will find.

use bytes::Bytes;
use clewdb_protocol::{Error, Result, limits};
use tokio::sync::SemaphorePermit;
use tokio::time::{Instant, timeout_at};

use super::read::FEW_KEYS;
use super::{Coordinator, Inner};
use crate::cluster::replica::{Held, Request, Response, Want};
use crate::cluster::ring::Epoch;

/// The budget of all reads together. The largest reply fits in it.
pub(super) const READ_MEMORY_BYTES: usize = limits::REQUEST_BYTES;
/// An answer up to this size is not charged, since the number of requests is bounded.
const UNCHARGED_BYTES: usize = 16 << 10;

/// Asks this node's replica for one read, and holds the memory of its answer until it is dropped.
pub(super) struct LocalReader<'a> {
    coordinator: &'a Coordinator,
    reserved: Option<SemaphorePermit<'a>>,
}

impl<'a> LocalReader<'a> {
    pub(super) fn new(coordinator: &'a Coordinator) -> Self {
        Self { coordinator, reserved: None }
    }

    /// The replica's response. If the budget cannot take it, it is dropped while the read waits, and
    /// made again afterwards. The outer error says that no memory came free in time.
    pub(super) async fn read(
        &mut self,
        epoch: Epoch,
        request: Request,
        deadline: Instant,
    ) -> Result<Result<Response>> {
        let Inner { membership, replica, read_memory, .. } = &*self.coordinator.0;
        let serve = |request| replica.serve(membership.id(), epoch, request, deadline);
        if self.reserved.is_some() {
            return Ok(serve(request).await);
        }
        let mut bytes = self.size_if_exhausted(&request);
        if bytes <= UNCHARGED_BYTES {
            let outcome = serve(request.clone()).await;
            bytes = outcome.as_ref().map_or(0, value_bytes);
            if bytes > UNCHARGED_BYTES {
                self.reserved = read_memory.try_acquire_many(permits(bytes)).ok();
            }
            if bytes <= UNCHARGED_BYTES || self.reserved.is_some() {
                return Ok(outcome);
            }
        }
        let wait = Box::pin(timeout_at(deadline, read_memory.acquire_many(permits(bytes))));
        self.reserved = Some(wait.await.ok().and_then(Result::ok).ok_or_else(|| {
            Error::overloaded("too many large reads are under way; slow down and retry")
        })?);
        Ok(Box::pin(serve(request)).await)
    }

    /// While the budget is used up, the size of the values that a read of a few keys would find. A
    /// burst of reads that each copied a large value only to drop it would keep gossip waiting.
    fn size_if_exhausted(&self, request: &Request) -> usize {
        let Inner { storage, read_memory, .. } = &*self.coordinator.0;
        let Request::Read { keyspace, keys } = request else { return 0 };
        if keys.len() > FEW_KEYS || read_memory.available_permits() > 0 {
            return 0;
        }
        let snapshot = storage.snapshot();
        let size = |key| snapshot.get_with(*keyspace, key, |it| it.value.map_or(0, <[u8]>::len));
        let wanted = keys.iter().filter(|(_, want)| *want != Want::Digest);
        wanted.filter_map(|(key, _)| size(key).ok().flatten()).sum()
    }
}

fn permits(bytes: usize) -> u32 {
    bytes.min(READ_MEMORY_BYTES) as u32
}

fn value_bytes(response: &Response) -> usize {
    let size = |held: &Held| held.value.as_ref().map_or(0, Bytes::len);
    match response {
        Response::Found(answers) => answers.iter().flatten().flatten().map(size).sum(),
        Response::Listed(listing) => listing.records.iter().map(|(_, held)| size(held)).sum(),
        _ => 0,
    }
}
