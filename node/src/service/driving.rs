//! How a request is driven: on whose account, on which threads, and whether it outlasts its caller.

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::completion::RunToEnd;
use clewdb_protocol::memory::{self, Reservation};
use clewdb_protocol::request::{CollectionRequest, Options, Request, Response};
use clewdb_protocol::{Error, Result, Selector, blocking};
use futures_util::future::BoxFuture;
use tokio::time::timeout;

use super::{EMBEDDED, Parts};
use crate::edge::SessionId;

/// A request with more keys or documents than this starts off the tokio workers.
const LIGHT_ITEMS: usize = 4096;
/// How long after its deadline a write may still give its own account of what went wrong.
const LAST_WORD: Duration = Duration::from_millis(20);

pub(super) fn drive(
    parts: Arc<Parts>,
    session: SessionId,
    request: Request,
    options: Options,
) -> BoxFuture<'static, Result<Response>> {
    use CollectionRequest as C;
    let is_shared = || !parts.cluster.coordinator().is_lone();
    let (items, outlasts_caller) = match &request {
        // A commit that is left halfway keeps others waiting for its keys.
        Request::Write { mutations, atomic: true } => (mutations.len(), is_shared()),
        Request::Commit { reads, mutations, .. } => (reads.len() + mutations.len(), is_shared()),
        Request::Atomic(it) => {
            (it.checks.len() + it.mutations.len() + it.documents.len(), is_shared())
        }
        // A lone node stores a batch in one step.
        Request::Write { mutations, .. } if mutations.len() > 1 => (mutations.len(), is_shared()),
        Request::Collection(_, C::Upsert(documents)) => (documents.len(), true),
        Request::Collection(_, C::Delete(selector) | C::Update(selector, _)) => {
            (if let Selector::Ids(ids) = selector { ids.len() } else { 0 }, true)
        }
        Request::Collection(..) => (0, false),
        Request::GetMany { keys, .. } | Request::GetVersioned { keys, .. } => (keys.len(), false),
        Request::GetDocuments { ids, .. } => (ids.len(), false),
        Request::Get { .. } | Request::Scan { .. } => {
            let memory = parts.account();
            return Box::pin(memory.cover(parts.timed(session, request, options)));
        }
        _ => return Box::pin(parts.timed(session, request, options)),
    };
    // An embedding program's write takes its version before the call first returns to it.
    let is_heavy = items > LIGHT_ITEMS && session != EMBEDDED;
    let (memory, coordinator) = (parts.account(), parts.cluster.coordinator().clone());
    let work = Box::pin(memory.cover(parts.timed(session, request, options)));
    let work = async move { blocking::spare_workers(work, is_heavy).await? };
    if !outlasts_caller {
        return Box::pin(work);
    }
    let hand_over = move |rest: BoxFuture<'static, Result<Response>>| {
        coordinator.finish_unheard(async { rest.await.map(drop) });
    };
    Box::pin(async move {
        let finished = timeout(options.timeout + LAST_WORD, RunToEnd::new(work, hand_over)).await;
        finished.unwrap_or_else(|_| Err(Error::still_running()))
    })
}

impl Parts {
    /// The account of the request that the caller is part of, or else a new one.
    fn account(&self) -> Reservation {
        match memory::is_counted() {
            true => memory::current(),
            false => Reservation::open(self.budget.clients.empty_grant(), 0),
        }
    }

    async fn timed(
        self: Arc<Self>,
        session: SessionId,
        request: Request,
        options: Options,
    ) -> Result<Response> {
        let timer = self.latencies.start(&request);
        let outcome = self.perform(session, request, options).await;
        timer.finish(&outcome);
        outcome
    }
}
