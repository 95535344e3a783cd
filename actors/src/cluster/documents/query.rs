//! A whole search: its global rankings, their fusion, and the hits' documents.

use std::collections::HashMap;

use clewdb_protocol::version::Version;
use clewdb_protocol::{DocId, FUSION_CONSTANT, Hit, Query, Result, Target};
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::fusion::fuse;
use super::job::Job;
use super::ranking::Measure;
use crate::search::record;

/// Fusion looks at least this far down each ranking.
const FUSION_DEPTH: usize = 100;
/// How many queries of a batch are under way at a time.
const QUERIES_AT_ONCE: usize = 16;
/// How often a search is run if hits are deleted between their ranking and their reading.
const ATTEMPTS: usize = 4;

/// A hit, and the version of its document that earned it.
type Found = (Hit, Version);

impl Job<'_> {
    pub(super) async fn search_all(&self, queries: &[Query]) -> Result<Vec<Vec<Hit>>> {
        for ranking in queries.iter().flat_map(|query| &query.rankings) {
            if let Target::Vector { name, vector } = &ranking.target {
                record::check_vector(&self.collection.schema, name, vector)
                    .map_err(|error| error.about("the query"))?;
            }
        }
        if let [query] = queries {
            return Ok(vec![self.search(query, false).await?]);
        }
        let searches = stream::iter(0..queries.len()).map(|at| self.search(&queries[at], true));
        searches.buffered(QUERIES_AT_ONCE).try_collect().await
    }

    async fn search(&self, query: &Query, batched: bool) -> Result<Vec<Hit>> {
        if query.limit == 0 {
            return Ok(Vec::new());
        }
        let mut measures = Vec::with_capacity(query.rankings.len());
        for ranking in &query.rankings {
            measures.push(self.measure(&ranking.target).await?);
        }
        let mut hits = Vec::new();
        for _ in 0..ATTEMPTS {
            let mut found = match &measures[..] {
                [measure] => {
                    let ranked =
                        self.rank(measure, query, query.offset + query.limit, batched).await?;
                    ranked.into_iter().map(|c| (Hit::new(c.id, c.score), c.version)).collect()
                }
                several => Box::pin(self.rank_fused(several, query, batched)).await?,
            };
            found.drain(..query.offset.min(found.len()));
            found.truncate(query.limit);
            let ranked = found.len();
            hits = self.attach_documents(found, &measures, query).await?;
            if hits.len() == ranked {
                break;
            }
        }
        hits.retain(|hit| query.min_score.is_none_or(|least| hit.score >= least));
        Ok(hits)
    }

    async fn rank_fused(
        &self,
        measures: &[Measure<'_>],
        query: &Query,
        batched: bool,
    ) -> Result<Vec<Found>> {
        let depth = FUSION_DEPTH.max(query.offset + query.limit);
        let ranked =
            try_join_all(measures.iter().map(|m| self.rank(m, query, depth, batched))).await?;
        let mut versions = HashMap::<DocId, Version>::new();
        for candidate in ranked.iter().flatten() {
            let oldest = versions.entry(candidate.id.clone()).or_insert(candidate.version);
            *oldest = candidate.version.min(*oldest);
        }
        let scores = ranked.into_iter().map(|list| list.into_iter().map(|c| (c.id, c.score)));
        let weights = query.rankings.iter().map(|ranking| ranking.weight);
        let with_version = |hit: Hit| {
            let version = versions[&hit.id];
            (hit, version)
        };
        Ok(fuse(weights.zip(scores), FUSION_CONSTANT).into_iter().map(with_version).collect())
    }

    /// Reads what the query asks for of each hit. One that has changed since it was ranked is
    /// filtered and scored again, so that a hit never disagrees with the document shown for it.
    async fn attach_documents(
        &self,
        mut found: Vec<Found>,
        measures: &[Measure<'_>],
        query: &Query,
    ) -> Result<Vec<Hit>> {
        if !query.with_payload && !query.with_vectors {
            return Ok(found.into_iter().map(|(hit, _)| hit).collect());
        }
        let mut hits = Vec::with_capacity(found.len());
        while !found.is_empty() {
            let read = self.read_some(found.iter().map(id_of)).await?;
            for ((mut hit, version), stored) in found.drain(..read.len()).zip(read) {
                let Some(stored) = stored else { continue };
                if stored.version != version {
                    if !stored.matches(&hit.id, query.filter.as_ref())? {
                        continue;
                    }
                    if let [measure] = measures {
                        let Some(score) = self.score(measure, &stored).await? else { continue };
                        hit.score = score;
                    }
                }
                let document = self.for_reply(hit.id, &stored, query.with_vectors)?;
                (hit.id, hit.vectors) = (document.id, document.vectors);
                if query.with_payload {
                    hit.payload = document.payload;
                }
                hits.push(hit);
            }
        }
        hits.sort_by(|a, b| b.score.total_cmp(&a.score).then_with(|| a.id.cmp(&b.id)));
        Ok(hits)
    }
}

fn id_of((hit, _): &Found) -> &DocId {
    &hit.id
}
