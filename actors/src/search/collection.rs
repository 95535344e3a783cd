//! Reads of one collection on this node.
//!
//! They are synchronous, may run on any number of threads, and do not pass through an actor. Each
//! reflects every write that was acknowledged before it began.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::version::{HybridTime, Version};
use clewdb_protocol::{DocId, Error, Filter, Result, Target, VectorSpec};

use super::index::Index;
use super::nearest::Nearest;
use super::record::{self, DocumentRef};
use super::scope::Scope;
use super::score::{Candidate, VectorScorer};
use super::stored::Stored;
use super::text::{TextIndex, TextScorer, TextStats};

/// What one ranking is asked for.
#[derive(Clone, Copy)]
pub struct RankRequest<'a> {
    pub target: &'a Target,
    pub filter: Option<&'a Filter>,
    pub k: usize,
    /// The breadth of the graph walk. Without it, the walk widens until the ranking settles.
    pub ef: Option<usize>,
    /// Scores every matching record instead of using the graph.
    pub exact: bool,
    pub partitions: &'a PartitionSet,
    /// The whole collection's statistics. Without them, BM25 uses this node's.
    pub stats: Option<&'a TextStats>,
}

/// Scores single documents exactly as [`LocalCollection::rank`] does.
pub enum Scorer {
    Vector(VectorScorer),
    Text(TextScorer),
}

impl Scorer {
    /// The score, unless the document has no place in the ranking.
    pub fn score(&self, document: &DocumentRef) -> Result<Option<f32>> {
        match self {
            Self::Vector(scorer) => Ok(scorer.score(document)),
            Self::Text(scorer) => scorer.score(document),
        }
    }
}

/// What this node has seen of a collection's documents.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sizes {
    pub documents: usize,
    /// The bytes of a record, on average and at most.
    pub mean: usize,
    pub largest: usize,
}

/// This node's share of a collection.
pub struct LocalCollection {
    pub(super) index: Arc<Index>,
    pub(super) text: TextIndex,
    pub(super) latest_write: Arc<AtomicU64>,
}

impl LocalCollection {
    /// Whether the indexes are those that `schema` asks for.
    pub fn follows(&self, schema: &clewdb_protocol::Schema) -> bool {
        **self.index.schema.load() == *schema
    }

    /// The best `k` matches, best first and ties by id, with exact scores.
    pub fn rank(&self, request: &RankRequest) -> Result<Vec<Candidate>> {
        let RankRequest { filter, k, ef, exact, partitions, .. } = *request;
        let (name, query) = match request.target {
            Target::Text { index, text } => return self.rank_text(index, text, request),
            Target::Vector { name, vector } => (name, vector),
        };
        let (scorer, spec) = self.vector_scorer(name, query)?;
        if k == 0 {
            return Ok(Vec::new());
        }
        let scope = Scope::new(&self.index, filter, partitions)?;
        let nearest = Nearest { scope: &scope, scorer: &scorer, k, ef };
        let indexed = scope.view.vectors.get(name).filter(|it| it.complete && it.spec == spec);
        if let Some(vector) = indexed.filter(|_| !exact)
            && let Some(point) = vector.codes.codec.space.point(bytemuck::cast_slice(query))
        {
            return nearest.through(vector, &point);
        }
        nearest.exactly()
    }

    fn rank_text(&self, index: &str, text: &str, request: &RankRequest) -> Result<Vec<Candidate>> {
        let RankRequest { filter, k, partitions, stats, .. } = *request;
        if filter.is_none() {
            return self.text.rank(index, text, k, partitions, stats, None);
        }
        // The text index reads later than the scope, so it may rank a newer version than the one
        // that was filtered. Such a hit is left out, and the later tries rank spare ones for it.
        for spare in [0, 16, 256, 4096] {
            let scope = Scope::new(&self.index, filter, partitions)?;
            let mut allows = |id: &[u8]| scope.wants_id(id);
            let depth = k.saturating_add(spare);
            let ranking =
                self.text.rank(index, text, depth, partitions, stats, Some(&mut allows))?;
            let (is_exhaustive, mut checked) = (ranking.len() < k, Vec::new());
            let stored = Stored::now(&self.index.resources.storage, self.index.collection);
            for hit in ranking {
                if checked.len() < k
                    && stored.get(&hit.id.to_bytes(), |found| scope.wants(&found))? == Some(true)
                {
                    checked.push(hit);
                }
            }
            if checked.len() == k || is_exhaustive {
                return Ok(checked);
            }
        }
        Err(Error::unavailable("the best documents keep changing under this search; retry"))
    }

    /// BM25's statistics for `text`, over the documents in `partitions`.
    pub fn text_stats(
        &self,
        index: &str,
        text: &str,
        partitions: &PartitionSet,
    ) -> Result<TextStats> {
        self.text.stats(index, text, partitions)
    }

    pub fn scorer(&self, target: &Target, stats: Option<&TextStats>) -> Result<Scorer> {
        Ok(match target {
            Target::Text { index, text } => Scorer::Text(self.text.scorer(index, text, stats)?),
            Target::Vector { name, vector } => Scorer::Vector(self.vector_scorer(name, vector)?.0),
        })
    }

    pub fn count(&self, filter: Option<&Filter>, partitions: &PartitionSet) -> Result<u64> {
        Scope::new(&self.index, filter, partitions)?.count()
    }

    /// Visits the byte form of each match's id, and its version, in no order.
    pub fn each_match(
        &self,
        filter: Option<&Filter>,
        partitions: &PartitionSet,
        mut visit: impl FnMut(&[u8], Version),
    ) -> Result<()> {
        let scope = Scope::new(&self.index, filter, partitions)?;
        scope.each_record(|found| {
            if scope.wants(&found)? {
                visit(found.id, found.version);
            }
            Ok(())
        })
    }

    /// The first `limit` matches in id order, starting at `from` itself.
    pub fn matching(
        &self,
        filter: Option<&Filter>,
        partitions: &PartitionSet,
        from: Option<&DocId>,
        limit: usize,
    ) -> Result<Vec<(DocId, Version)>> {
        let from = from.map(DocId::to_bytes).unwrap_or_default();
        Scope::new(&self.index, filter, partitions)?.matching(&from, limit)
    }

    /// The changes that the indexes have yet to absorb. It is not zero while they catch up after a
    /// start or a change of schema, or consolidate a graph or retrain its codes.
    pub fn backlog(&self) -> u64 {
        let changes = self.index.backlog.len() as u64;
        let view = self.index.view.load();
        let is_busy = view.is_busy || !Arc::ptr_eq(&view.schema, &self.index.schema.load());
        changes.max(self.text.unindexed()).max(is_busy.into())
    }

    /// The time of the newest version, a delete's too, that has been stored since the indexes
    /// started. Reads that begin later reflect it.
    pub fn latest_write(&self) -> HybridTime {
        HybridTime(self.latest_write.load(Ordering::Acquire))
    }

    /// How many distinct vectors the graph called `name` has, if it covers all but the backlog. Until
    /// then, as just after a start, a search by that vector may read every record.
    pub fn indexed_vectors(&self, name: &str) -> Option<usize> {
        let view = self.index.view.load();
        let graph = view.vectors.get(name).filter(|it| it.complete && view.unswept.is_none());
        graph.map(|graph| graph.live_nodes)
    }

    /// How many documents the text index called `name` has, unless a search must read some records.
    pub fn indexed_texts(&self, name: &str) -> Option<u64> {
        let is_whole = self.text.unindexed() == 0 && self.text.aside().documents == 0;
        self.text.documents(name).filter(|_| is_whole)
    }

    pub fn sizes(&self) -> Sizes {
        let view = self.index.view.load();
        let (count, bytes, largest) = view.records_seen;
        Sizes { documents: view.documents, mean: bytes / count.max(1), largest }
    }

    fn vector_scorer(&self, name: &str, query: &[f32]) -> Result<(VectorScorer, VectorSpec)> {
        let schema = self.index.schema.load();
        let spec = record::check_vector(&schema, name, query).map_err(|e| e.about("the query"))?;
        Ok((
            VectorScorer::new(self.index.resources.kernels, name, spec.metric, query),
            spec.clone(),
        ))
    }
}
