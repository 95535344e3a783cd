//! The executor of query plans. It runs on the coordinating node, in the request's own task.
//!
//! It asks the shards only to rank by one target and to list ids, which every release can do.
//! Fusion, rescoring among prefetches, maximal marginal relevance and sorting all happen here, so a
//! new step needs no new message between nodes.
//!
//! The steps of a query see no common snapshot. When a stage would come out short because documents
//! changed between two steps, the whole query runs again, and in the end it fails. It never returns
//! fewer hits in silence.

mod attempt;
mod cost;
mod fusion;
mod mmr;
mod prefetch;
mod reply;
mod sort;
mod stage;

use std::sync::atomic::AtomicUsize;

use clewdb_protocol::version::Version;
use clewdb_protocol::{DocId, Error, Query, RawHit, Result, memory};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::Semaphore;

use self::attempt::{Attempt, Halt};
use self::stage::Stage;
use super::job::Job;

/// How many stages of one request may hold vectors for MMR at a time.
const MMR_AT_ONCE: usize = 4;
/// For each attempt at a query, how many more documents it ranks than it needs. The spare ones take
/// the places of those that change before they are read.
const SPARES: [usize; 4] = [0, 16, 256, 4096];

/// A hit, and the oldest version of its document on which its place rests.
struct Found {
    hit: RawHit,
    version: Version,
}

impl Found {
    fn id(&self) -> &DocId {
        &self.hit.id
    }
}

/// What the queries of one request share.
struct Executor<'a> {
    job: &'a Job<'a>,
    /// There are several queries, so their rankings should spread over the cores.
    batched: bool,
    reply_bytes: AtomicUsize,
    mmr_slots: Semaphore,
}

impl Job<'_> {
    pub(super) async fn search_all(&self, queries: &[Query]) -> Result<Vec<Vec<RawHit>>> {
        queries
            .iter()
            .try_for_each(|query| stage::check_vectors(&self.collection.schema, query))?;
        let at_once = cost::admit(self, queries)?;
        let executor = Executor::new(self, cost::is_batch(queries));
        if let [query] = queries {
            return Ok(vec![memory::scoped(executor.search(query)).await?]);
        }
        let searches =
            stream::iter(0..queries.len()).map(|at| memory::scoped(executor.search(&queries[at])));
        searches.buffered(at_once).try_collect().await
    }
}

impl<'a> Executor<'a> {
    fn new(job: &'a Job<'a>, batched: bool) -> Self {
        let mmr_slots = Semaphore::new(MMR_AT_ONCE);
        Self { job, batched, reply_bytes: AtomicUsize::new(0), mmr_slots }
    }

    async fn search(&self, query: &Query) -> Result<Vec<RawHit>> {
        if query.limit == 0 {
            return Ok(Vec::new());
        }
        let stage = Stage::prepare(self.job, query, None).await?;
        for spare in SPARES {
            let attempt = Attempt::new(self, spare);
            match attempt.answer(&stage).await {
                Ok(hits) => {
                    return self.job.reply.grow(hits.iter().map(cost::of_hit).sum()).map(|()| hits);
                }
                Err(Halt::Failed(error)) => return Err(error),
                Err(Halt::Outdated) => attempt.reply.discard(),
            }
        }
        Err(kept_changing())
    }
}

fn kept_changing() -> Error {
    Error::unavailable(format!(
        "the best documents changed under this request {} times running, or the replicas differ in \
         them; retry",
        SPARES.len()
    ))
}
