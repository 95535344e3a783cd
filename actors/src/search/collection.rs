//! Reads of one collection on this node.

use std::ops::ControlFlow;
use std::sync::Arc;

use clewdb_protocol::partition::{PartitionId, PartitionSet};
use clewdb_protocol::version::Version;
use clewdb_protocol::{DocId, Error, Filter, Result, Schema, Target};

use super::TextStats;
use super::kernels::Kernels;
use super::record::{self, CollectionId, DocumentRef};
use super::score::{Best, Candidate, VectorScorer};
use super::stored::{Found, Stored};
use crate::storage::Storage;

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
pub struct Scorer(VectorScorer);

impl Scorer {
    /// The score, unless the document has no place in the ranking.
    pub fn score(&self, document: &DocumentRef) -> Result<Option<f32>> {
        Ok(self.0.score(document))
    }
}

/// This node's share of a collection.
pub struct LocalCollection {
    pub(super) id: CollectionId,
    pub(super) schema: Arc<Schema>,
    pub(super) storage: Storage,
}

impl LocalCollection {
    pub fn rank(&self, request: &RankRequest) -> Result<Vec<Candidate>> {
        let scorer = self.scorer(request.target, request.stats)?;
        let mut best = Best::new(request.k);
        self.each(request.filter, request.partitions, &[], |found| {
            if let Some(score) = scorer.score(&found.document)? {
                best.offer(found.id, found.version, score)?;
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(best.into_ranking())
    }

    pub fn text_stats(&self, _index: &str, _text: &str, _: &PartitionSet) -> Result<TextStats> {
        Ok(TextStats::default())
    }

    pub fn scorer(&self, target: &Target, _stats: Option<&TextStats>) -> Result<Scorer> {
        let Target::Vector { name, vector } = target else {
            return Err(Error::unsupported("text search is not connected"));
        };
        let spec = record::check_vector(&self.schema, name, vector)?;
        Ok(Scorer(VectorScorer::new(Kernels::detect(), name, spec.metric, vector)))
    }

    pub fn count(&self, filter: Option<&Filter>, partitions: &PartitionSet) -> Result<u64> {
        Ok(self.matching(filter, partitions, None, usize::MAX)?.len() as u64)
    }

    /// The first `limit` matches in id order, starting at `from` itself.
    pub fn matching(
        &self,
        filter: Option<&Filter>,
        partitions: &PartitionSet,
        from: Option<&DocId>,
        limit: usize,
    ) -> Result<Vec<(DocId, Version)>> {
        let mut all = Vec::new();
        self.each(filter, partitions, &from.map(DocId::to_bytes).unwrap_or_default(), |found| {
            if all.len() == limit {
                return Ok(ControlFlow::Break(()));
            }
            all.push((record::parse_id(found.id)?, found.version));
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(all)
    }

    pub fn backlog(&self) -> u64 {
        0
    }

    fn each(
        &self,
        _filter: Option<&Filter>,
        partitions: &PartitionSet,
        from: &[u8],
        mut visit: impl FnMut(Found) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        Stored::now(&self.storage, self.id).scan(from, |found| {
            let wanted = partitions.contains(PartitionId::of(found.id));
            if wanted { visit(found) } else { Ok(ControlFlow::Continue(())) }
        })
    }
}
