//! Applying a checked change, which may take several writes.

use clewdb_protocol::request::CollectionRequest;
use clewdb_protocol::{Collection, Document, Error, ErrorKind, Filter, Patch, Result, Selector};
use futures_util::{StreamExt, stream};

/// So few ids are rewritten in one step, which a missing one stops before it has changed any.
const IDS_PER_UPDATE: usize = 256;
const UPDATES_AT_ONCE: usize = 32;

/// An operation that has been checked.
pub(super) enum Change {
    Upsert(Vec<Document>),
    Delete(Selector),
    Update(Vec<(Selector, Patch)>),
}

impl Change {
    pub(super) async fn apply(self, collection: &Collection) -> Result<()> {
        match self {
            Self::Upsert(documents) => collection.upsert(documents).await,
            Self::Delete(selector) => {
                collection.call(CollectionRequest::Delete(selector)).await.map(drop)
            }
            Self::Update(updates) => {
                let each = |(selector, patch)| update(collection, selector, patch);
                let mut progress = Progress { several: updates.len() > 1, missing: None };
                let mut outcomes = stream::iter(updates).map(each).buffered(UPDATES_AT_ONCE);
                while let Some(outcome) = outcomes.next().await {
                    progress.note(outcome)?;
                }
                progress.finish()
            }
        }
    }
}

/// As in Qdrant, the points that exist are changed even if others that were named do not.
async fn update(collection: &Collection, selector: Selector, patch: Patch) -> Result<()> {
    let Selector::Ids(ids) = selector else { return collection.update_many(selector, patch).await };
    let mut progress = Progress { several: ids.len() > IDS_PER_UPDATE, missing: None };
    for ids in ids.chunks(IDS_PER_UPDATE) {
        let outcome = collection.update_many(Selector::Ids(ids.to_vec()), patch.clone()).await;
        if progress.note(outcome)? && ids.len() > 1 {
            let present = Selector::Matching(Filter::has_id(ids));
            progress.note(collection.update_many(present, patch.clone()).await)?;
        }
    }
    progress.finish()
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
            Err(error) => Err(if self.several { partly(error) } else { error }),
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
