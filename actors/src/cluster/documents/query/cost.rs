//! What searches take in memory: a guess before they start, and the cost of what they find.

use clewdb_protocol::memory::{self, ALLOCATION_OVERHEAD};
use clewdb_protocol::{Contribution, Query, Ranking, RawHit, Result, Target};

use super::Found;
use crate::cluster::documents::job::Job;

/// How many queries of a batch are under way at a time. Deep ones keep the processors full with
/// fewer, down to two.
const QUERIES_AT_ONCE: usize = 16;
const CANDIDATES_AT_ONCE: usize = 16_384;
/// Up to so many candidates, a request is charged only as it goes.
const FEW_CANDIDATES: usize = 256;
const FEW_RANKINGS: usize = 4;
/// A candidate while it is ranked: on each replica that is asked, merged, and as a hit.
const CANDIDATE_BYTES: usize = 640;

/// Takes the memory that `queries` are likely to need, and says how many should run at a time.
pub(super) fn admit(job: &Job<'_>, queries: &[Query]) -> Result<usize> {
    let deepest = queries.iter().map(|query| candidates(query, usize::MAX)).max().unwrap_or(0);
    let at_once = (CANDIDATES_AT_ONCE / deepest.max(1)).clamp(2, QUERIES_AT_ONCE);
    if deepest * queries.len() <= FEW_CANDIDATES || !memory::is_counted() {
        return Ok(at_once);
    }
    let sizes = job.sizes();
    // This node may hold only some of the collection.
    let documents = 2 * sizes.documents;
    let ranked = queries.iter().map(|query| candidates(query, documents)).max().unwrap_or(0);
    // Each hit is in the reply twice: as a document, and encoded.
    let reply = queries.iter().map(|query| {
        let content = if query.with_payload || query.with_vectors { sizes.mean } else { 0 };
        query.limit.min(documents) * 2 * (size_of::<RawHit>() + content)
    });
    let likely = ranked * CANDIDATE_BYTES * at_once.min(queries.len()) + reply.sum::<usize>();
    let sure: usize = queries.iter().map(|query| sure_hits(job, query)).sum();
    memory::expect(sure * size_of::<RawHit>(), likely).map(|()| at_once)
}

/// Whether they ask for so many rankings that those must not go ahead of other callers' searches.
pub(super) fn is_batch(queries: &[Query]) -> bool {
    fn rankings(query: &Query) -> usize {
        let below = query.prefetches.iter().map(|prefetch| rankings(&prefetch.query));
        query.rankings.len() + below.sum::<usize>()
    }

    !matches!(queries, [query] if rankings(query) <= FEW_RANKINGS)
}

/// How many candidates a query and its prefetches rank, in a collection of `documents`.
fn candidates(query: &Query, documents: usize) -> usize {
    let below = query.prefetches.iter().map(|prefetch| candidates(&prefetch.query, documents));
    query.depth().min(documents) * query.rankings.len().max(1) + below.sum::<usize>()
}

/// How many hits a query has at the least, going by the vectors on this node.
fn sure_hits(job: &Job<'_>, query: &Query) -> usize {
    let [Ranking { target: Target::Vector { name, .. }, .. }] = &query.rankings[..] else {
        return 0;
    };
    let is_unnarrowed = query.filter.is_none() && query.keeps_all_matches();
    let local = job.node.shard.collection(job.collection.id).ok().filter(|_| is_unnarrowed);
    let vectors = local.and_then(|local| local.indexed_vectors(name)).unwrap_or(0);
    vectors.saturating_sub(query.offset).min(query.limit)
}

/// The memory of a hit that has no part of its document yet.
pub(super) fn of_hit(hit: &RawHit) -> usize {
    let contributions = hit.contributions.capacity() * size_of::<Contribution>();
    size_of::<Found>() + hit.id.size() + contributions + ALLOCATION_OVERHEAD
}

/// Charges for a list of hits, and for the one that fusion or a union makes of it.
pub(super) fn charge(found: &[Found]) -> Result<()> {
    memory::charge(found.iter().map(|found| 2 * of_hit(&found.hit) + size_of::<Found>()).sum())
}
