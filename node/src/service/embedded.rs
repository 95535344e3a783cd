//! The way from an embedding program's `Database` to its node.

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use clewdb_protocol::completion::persist;
use clewdb_protocol::request::{Options, Request, Response, SnapshotId};
use clewdb_protocol::{Backend, Error, ErrorKind, Result, memory};
use futures_util::future::BoxFuture;
use tokio::time::Instant;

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
        let Some(node) = self.0.load_full().map(Dispatcher) else {
            return Box::pin(async { Err(Error::unavailable("the node has shut down")) });
        };
        let may_be_large = matches!(
            request,
            Request::Get { .. }
                | Request::GetMany { .. }
                | Request::GetVersioned { .. }
                | Request::GetDocuments { .. }
        ) || matches!(&request, Request::Collection(_, request) if request.is_read());
        // An HTTP request has an account already, and its caller is to hear of a refusal at once.
        if !may_be_large || memory::is_counted() {
            return node.call(EMBEDDED, request, options);
        }
        // The program's own reads wait for memory, as a client's do.
        let deadline = Instant::now() + options.timeout;
        let is_full = |error: &Error| error.kind() == ErrorKind::Overloaded;
        Box::pin(persist(options.timeout, is_full, move || {
            let timeout = deadline.saturating_duration_since(Instant::now());
            node.call(EMBEDDED, request.clone(), Options { timeout, ..options })
        }))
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
