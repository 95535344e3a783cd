//! BM25 search over a collection's text indexes.
//!
//! An index is a list of immutable segments in the `Postings` keyspace. Each entry of a segment
//! names the version of the record it was made from, so nothing else needs saving: at start, an
//! entry is live if that is still the record's version. Two things stay true of every published
//! view, and make answers exact at all times:
//!
//! - a live entry is current, unless its id is in the backlog;
//! - a document has a live entry, is in the backlog, or lies in the index's unbuilt range.
//!
//! A search reads the backlog and the unbuilt range from the records themselves.

mod actor;
mod analyzer;
mod bm25;
mod dictionary;
mod doc_table;
mod floor;
mod fold;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod ingest;
mod job;
mod layout;
mod lexicon;
mod mask;
mod maxscore;
mod merge;
mod postings;
mod query;
mod recovery;
mod segment;
#[cfg(test)]
mod tests;
mod view;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
pub use bm25::{TextScorer, TextStats};
use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::{Result, TextSpec, blocking};
use tokio::sync::{Notify, Semaphore};
use tokio::time::Instant;

use self::actor::{Indexer, Message};
use self::dictionary::PageCache;
use self::lexicon::Definition;
use self::query::Reading;
use self::view::View;
use super::containment::{Containment, isolate};
use super::meters::AsideGauges;
use super::{Backlog, Candidate, CollectionId, Config, IndexMemory, SetAside};
use crate::storage::Storage;
use crate::supervision::{CallError, Capacity, Handle, Supervisor};

/// Says whether the document whose id has this byte form may be a hit.
pub type Predicate<'a> = &'a mut dyn FnMut(&[u8]) -> Result<bool>;

/// How long the actor waits for storage, and its callers for the actor.
const TIMEOUT: Duration = Duration::from_secs(60);

/// What all of a node's text indexes share.
#[derive(Clone)]
pub struct Resources {
    storage: Storage,
    cache: PageCache,
    /// One permit for each ingest job that may run, since each has memory of its own.
    ingests: Arc<Semaphore>,
    /// The most memory that the terms of one document may take in such a job.
    document_bytes: usize,
}

impl Resources {
    pub fn new(storage: Storage, config: &Config, memory: &IndexMemory) -> Self {
        let (cache, ingests) = (PageCache::new(config.text_cache_bytes), config.index_threads);
        let (ingests, document_bytes) =
            (Semaphore::new(ingests).into(), 2 * memory.for_one_document());
        Self { storage, cache, ingests, document_bytes }
    }
}

/// All the text indexes of one collection. Clones are the same indexes.
#[derive(Clone)]
pub struct TextIndex {
    shared: Arc<Shared>,
    handle: Handle<Message>,
}

/// What outlives each incarnation of the actor.
struct Shared {
    storage: Storage,
    collection: CollectionId,
    cache: PageCache,
    ingests: Arc<Semaphore>,
    document_bytes: usize,
    containment: Containment,
    gauges: AsideGauges,
    backlog: Arc<Backlog>,
    view: ArcSwap<View>,
    /// Tells the actor that a search has met a damaged segment.
    damaged: Notify,
}

impl Shared {
    fn aside(&self) -> SetAside {
        SetAside { documents: self.backlog.aside().0, indexes: self.backlog.is_suspended().into() }
    }
}

impl TextIndex {
    /// Loads the saved indexes and starts their actor. `backlog` must already hear of every write.
    pub async fn start(
        supervisor: &Supervisor,
        path: &str,
        name: &str,
        Resources { storage, cache, ingests, document_bytes }: Resources,
        collection: CollectionId,
        specs: &BTreeMap<String, TextSpec>,
        backlog: Arc<Backlog>,
    ) -> Result<Self> {
        let shared = Arc::new(Shared {
            storage,
            collection,
            cache,
            ingests,
            document_bytes,
            containment: Containment::new(),
            gauges: AsideGauges::new(name, "text-index"),
            backlog,
            view: ArcSwap::default(),
            damaged: Notify::new(),
        });
        let (loading, definitions) = (Arc::clone(&shared), Definition::all(specs));
        let view = blocking::run(move || isolate(|| recovery::load(&loading, definitions))).await?;
        shared.view.store(Arc::new(view));

        let (handle, state) = (Handle::new(Capacity::messages(16)), Arc::clone(&shared));
        let recover = move |context| Indexer::recover(Arc::clone(&state), context);
        supervisor.add(path, &handle, recover).await?;
        Ok(Self { shared, handle })
    }

    /// Adds, replaces and drops indexes to match `specs`. A new index answers at once.
    pub async fn alter(&self, specs: &BTreeMap<String, TextSpec>) -> Result<()> {
        let alter = |reply| Message::Alter(Definition::all(specs), reply);
        let altered = self.handle.call_retrying(0, Instant::now() + TIMEOUT, alter).await;
        altered.map_err(CallError::of_read)
    }

    /// The length of the backlog, plus one for each index that is still being built.
    pub fn unindexed(&self) -> u64 {
        let waiting = self.shared.backlog.len();
        let view = self.shared.view.load();
        (waiting + view.values().filter(|index| index.unbuilt.is_some()).count()) as u64
    }

    pub fn aside(&self) -> SetAside {
        self.shared.aside()
    }

    /// The live entries of an index, if it exists and is sound.
    pub fn documents(&self, index: &str) -> Option<u64> {
        let view = self.shared.view.load();
        let parts = &view.get(index).filter(|index| !index.is_damaged())?.parts;
        Some(parts.iter().map(|part| u64::from(part.count())).sum())
    }

    /// The statistics that `text` is scored by, over the documents in `partitions`.
    pub fn stats(&self, index: &str, text: &str, partitions: &PartitionSet) -> Result<TextStats> {
        Reading::run(&self.shared, index, |reading| reading.stats(text, partitions))
    }

    /// The best `k` documents in `partitions` that `allows` accepts. Without `stats`, those of
    /// `partitions` are used. The predicate is asked only about documents that score high enough.
    pub fn rank(
        &self,
        index: &str,
        text: &str,
        k: usize,
        partitions: &PartitionSet,
        stats: Option<&TextStats>,
        mut allows: Option<Predicate<'_>>,
    ) -> Result<Vec<Candidate>> {
        Reading::run(&self.shared, index, |reading| {
            let allows = allows.as_mut().map(|allows| &mut **allows as Predicate<'_>);
            reading.rank(text, k, partitions, stats, allows)
        })
    }

    /// Scores single documents as [`rank`](Self::rank) does. Without `stats`, this node's are used.
    pub fn scorer(&self, index: &str, text: &str, stats: Option<&TextStats>) -> Result<TextScorer> {
        Reading::run(&self.shared, index, |reading| {
            let definition = Arc::clone(reading.definition());
            Ok(match stats {
                Some(stats) => TextScorer::new(definition, text, stats),
                None => {
                    TextScorer::new(definition, text, &reading.stats(text, &PartitionSet::ALL)?)
                }
            })
        })
    }
}
