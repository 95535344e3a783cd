//! The way from an embedding program's `Database` to its node.

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use clewdb_protocol::request::{Options, Request, Response, SnapshotId};
use clewdb_protocol::{Backend, Error, Result};
use futures_util::future::BoxFuture;

use super::{Dispatcher, EMBEDDED, Parts};
use crate::edge::Service;

/// Lets go of the node when that stops, so that a handle left over keeps no files open.
pub(crate) struct Embedded(ArcSwapOption<Parts>);

impl Embedded {
    pub(crate) fn new(Dispatcher(parts): Dispatcher) -> Self {
        Self(ArcSwapOption::new(Some(parts)))
    }

    pub(crate) fn detach(&self) {
        if let Some(parts) = self.0.swap(None) {
            parts.leases.end_session(EMBEDDED);
        }
    }
}

impl Backend for Embedded {
    fn call(&self, request: Request, options: Options) -> BoxFuture<'_, Result<Response>> {
        match self.0.load_full() {
            Some(parts) => Dispatcher(parts).call(EMBEDDED, request, options),
            None => Box::pin(async { Err(Error::unavailable("the node has shut down")) }),
        }
    }

    fn release(&self, snapshot: SnapshotId) {
        if let Some(parts) = &*self.0.load() {
            parts.leases.release(EMBEDDED, snapshot);
        }
    }

    fn try_get(&self, key: &[u8]) -> Option<Result<Option<Bytes>>> {
        self.0.load().as_ref()?.cluster.coordinator().try_get(key)
    }
}
