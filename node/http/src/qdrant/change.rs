//! Applying checked changes, which may take several writes.
//!
//! Each write has the time that it needs, however short the request's `timeout`. Once one is applied,
//! the later ones outlast overload and short outages, so that the request reaches its end.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use clewdb_protocol::completion::{LONG_STEP_TIMEOUT, PATIENCE, STEP_TIMEOUT, persist};
use clewdb_protocol::request::{CollectionRequest, MAX_TIMEOUT};
use clewdb_protocol::{
    Collection, Error, ErrorKind, Filter, Patch, RawDocument, Result, Selector, memory,
};
use futures_util::{StreamExt, stream};

use super::call::Call;

/// So few ids are rewritten in one step, which a missing one stops before it has changed any.
const IDS_PER_UPDATE: usize = 256;
const UPDATES_AT_ONCE: usize = 32;

/// An operation that has been checked.
pub(super) enum Change {
    Upsert(Vec<RawDocument>),
    Delete(Selector),
    Update(Vec<(Selector, Patch)>),
}

impl Change {
    fn is_one_write(&self) -> bool {
        match self {
            Self::Update(updates) => match &updates[..] {
                [(Selector::Ids(ids), _)] => ids.len() <= IDS_PER_UPDATE,
                updates => updates.len() <= 1,
            },
            Self::Upsert(_) | Self::Delete(_) => true,
        }
    }
}

/// Makes the writes of one request.
pub(super) struct Applier {
    by_id: Collection,
    /// It waits for as long as there are points to change.
    by_filter: Collection,
    has_begun: AtomicBool,
}

impl Applier {
    pub(super) fn new(call: &Call, changes: &[Change]) -> Self {
        // A write that outlasts its timeout goes on, but those after it would not follow.
        let least = if matches!(changes, [only] if only.is_one_write()) {
            STEP_TIMEOUT
        } else {
            LONG_STEP_TIMEOUT
        };
        let with = |timeout| call.database.with_timeout(timeout).collection(&call.collection);
        let (by_id, by_filter) = (with(call.timeout.max(least)), with(MAX_TIMEOUT));
        Self { by_id, by_filter, has_begun: false.into() }
    }

    pub(super) async fn apply(&self, change: Change) -> Result<()> {
        match change {
            Change::Upsert(documents) => self.write(CollectionRequest::Upsert(documents)).await,
            Change::Delete(selector) => self.write(CollectionRequest::Delete(selector)).await,
            Change::Update(updates) => {
                let each = |(selector, patch)| self.update(selector, patch);
                let mut progress = Progress { several: updates.len() > 1, missing: None };
                let mut outcomes = stream::iter(updates).map(each).buffered(UPDATES_AT_ONCE);
                while let Some(outcome) = outcomes.next().await {
                    progress.note(outcome)?;
                }
                progress.finish()
            }
        }
    }

    /// As in Qdrant, the points that exist are changed even if others that were named do not.
    async fn update(&self, selector: Selector, patch: Patch) -> Result<()> {
        let update = |selector| self.write(CollectionRequest::Update(selector, patch.clone()));
        let Selector::Ids(ids) = selector else { return update(selector).await };
        let mut progress = Progress { several: ids.len() > IDS_PER_UPDATE, missing: None };
        for ids in ids.chunks(IDS_PER_UPDATE) {
            if progress.note(update(Selector::Ids(ids.to_vec())).await)? && ids.len() > 1 {
                progress.note(update(Selector::Matching(Filter::has_id(ids))).await)?;
            }
        }
        progress.finish()
    }

    async fn write(&self, request: CollectionRequest) -> Result<()> {
        use CollectionRequest as C;
        let (collection, copied) = match &request {
            C::Delete(Selector::Matching(_)) | C::Update(Selector::Matching(_), _) => {
                (&self.by_filter, 0)
            }
            C::Upsert(documents) => (&self.by_id, documents.iter().map(size_of_copy).sum()),
            C::Delete(Selector::Ids(ids)) => {
                (&self.by_id, ids.iter().map(|id| 2 * size_of_val(id) + id.size()).sum())
            }
            _ => (&self.by_id, 0),
        };
        if self.has_begun.load(Relaxed) {
            let attempt = || async {
                memory::charge(copied)?;
                collection.call(request.clone()).await
            };
            persist(PATIENCE, Error::is_retryable, || memory::scoped(attempt())).await?;
        } else {
            memory::scoped(collection.call(request)).await?;
            self.has_begun.store(true, Relaxed);
        }
        Ok(())
    }
}

/// A copy of a document shares its payload.
fn size_of_copy(document: &RawDocument) -> usize {
    size_of_val(document) + document.size() - document.payload.text().len()
        + RawDocument::vectors_overhead(document.vectors.len())
}

/// An update that may take several writes, and goes on past missing points.
struct Progress {
    several: bool,
    missing: Option<Error>,
}

impl Progress {
    /// Whether the write met a missing point.
    fn note(&mut self, outcome: Result<()>) -> Result<bool> {
        match outcome {
            Ok(()) => Ok(false),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.missing.get_or_insert(error);
                Ok(true)
            }
            Err(error) if !self.several => Err(error),
            Err(error) => Err(partly(error).about("other points may have been changed")),
        }
    }

    fn finish(self) -> Result<()> {
        self.missing.map_or(Ok(()), Err)
    }
}

/// An error that invites a retry promises that nothing was applied, which no longer holds.
pub(super) fn partly(error: Error) -> Error {
    match error.is_retryable() {
        true => Error::outcome_unknown(format!("the request may be partly applied: {error}")),
        false => error,
    }
}
