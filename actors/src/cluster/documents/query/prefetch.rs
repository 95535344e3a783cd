//! A stage whose candidates are what its prefetches found.

use std::collections::{BTreeMap, BTreeSet};

use clewdb_protocol::version::Version;
use clewdb_protocol::{DocId, Filter, Result, limits, memory};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::Found;
use super::attempt::{Attempt, Halt};
use super::fusion::fuse;
use super::stage::Stage;
use crate::cluster::documents::records::Records;

/// How many prefetches of one query are under way at a time. Each may hold a page of documents.
const STAGES_AT_ONCE: usize = 4;

/// The documents that a stage's prefetches found, each with the oldest version that one of them saw.
pub(super) struct Prefetched(pub(super) BTreeMap<DocId, Version>);

impl Prefetched {
    fn union(lists: Vec<Vec<Found>>) -> Self {
        let mut versions = BTreeMap::<DocId, Version>::new();
        for Found { hit, version } in lists.into_iter().flatten() {
            let oldest = versions.entry(hit.id).or_insert(version);
            *oldest = version.min(*oldest);
        }
        Self(versions)
    }

    /// The filter that keeps a shard's ranking to these documents.
    pub(super) fn filter(&self) -> Result<Filter> {
        let bytes = self.0.keys().map(DocId::size).sum();
        limits::check_bytes("the list of prefetched ids", bytes, limits::REQUEST_BYTES)?;
        memory::charge(bytes + self.0.len() * 2 * size_of::<serde_json::Value>())?;
        Ok(Filter::has_id(self.0.keys()))
    }
}

impl Attempt<'_> {
    /// The hits of each of `top`'s prefetches.
    ///
    /// The stages run a level at a time, the deepest first. Futures nested as deep as a query may
    /// be would take much of a worker's stack.
    pub(super) async fn prefetch(&self, top: &Stage<'_>) -> Result<Vec<Vec<Found>>, Halt> {
        let (mut levels, mut level) = (Vec::new(), Vec::from_iter(&top.prefetches));
        while !level.is_empty() {
            let below = level.iter().flat_map(|stage| &stage.prefetches).collect();
            levels.push(std::mem::replace(&mut level, below));
        }
        let mut lists = Vec::new();
        while let Some(level) = levels.pop() {
            let (mut below, mut runs) = (lists.into_iter(), Vec::new());
            for stage in level {
                runs.push(self.run(stage, below.by_ref().take(stage.prefetches.len()).collect()));
            }
            lists = stream::iter(runs).buffered(STAGES_AT_ONCE).try_collect().await?;
        }
        Ok(lists)
    }

    /// Orders what the stage's prefetches found.
    pub(super) async fn order_prefetched(
        &self,
        stage: &Stage<'_>,
        lists: Vec<Vec<Found>>,
    ) -> Result<Vec<Found>, Halt> {
        let query = stage.query;
        if query.rankings.is_empty() && query.sort.is_none() {
            let weights = query.prefetches.iter().map(|prefetch| prefetch.weight);
            return Ok(fuse(query.fusion, weights.zip(lists)));
        }
        let among = Prefetched::union(lists);
        let mut found = self.order(stage, Some(&among)).await?;
        for Found { hit, version } in &mut found {
            *version = among.0.get(&hit.id).map_or(*version, |&seen| seen.min(*version));
        }
        if found.len() < stage.query.depth() {
            let placed: BTreeSet<_> = found.iter().map(Found::id).collect();
            let left_out = among.0.into_iter().filter(|(id, _)| !placed.contains(id)).collect();
            self.check_left_out(stage, left_out).await?;
        }
        Ok(found)
    }

    /// A stage may be short because candidates lack its vector, its words or its field. It may not
    /// be short because they changed after they were prefetched.
    async fn check_left_out(
        &self,
        stage: &Stage<'_>,
        left_out: Vec<(DocId, Version)>,
    ) -> Result<(), Halt> {
        let job = self.executor.job;
        let mut records = Records::new(left_out, |(id, _)| id);
        while let Some(((id, version), stored)) = records.next(job).await? {
            let stored = stored.ok_or(Halt::Outdated)?;
            // A change is harmless if the document is still a candidate and still has no place.
            if stored.version != version
                && (!stage.prefetch_admits(job, &id, &stored).await?
                    || stage.admits(job, &id, &stored).await?)
            {
                return Err(Halt::Outdated);
            }
        }
        Ok(())
    }
}
