//! Reading documents without ranking them: by id, page by page, and counted.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::admin::{Liveness, RingState};
use clewdb_protocol::partition::{PartitionId, PartitionSet};
use clewdb_protocol::request::{PAGE_BYTES, PAGE_ITEMS};
use clewdb_protocol::version::Version;
use clewdb_protocol::{DocId, Filter, RawDocument, Result, limits, memory};
use futures_util::future::join_all;

use super::job::Job;
use super::records::Records;
use super::shard::{Answer, Inquiry, Question};
use crate::cluster::ring::ClusterMap;

/// How long a node has to tell its backlog before it counts as unreachable.
const BACKLOG_TIMEOUT: Duration = Duration::from_secs(5);

/// The memory of one replica's report of one id, while the reports are merged.
const REPORT_BYTES: usize = 192;

/// Ids in order that some replica reports as matching.
pub(super) struct Listing {
    /// Each with whether a quorum reported it, and all at the same version.
    pub(super) ids: Vec<(DocId, bool)>,
    /// Where the next listing starts, unless this is the last.
    pub(super) next: Option<DocId>,
    pub(super) memory: memory::Reservation,
}

impl Job<'_> {
    pub(super) async fn get(
        &self,
        ids: Vec<DocId>,
        vectors: bool,
    ) -> Result<Vec<Option<RawDocument>>> {
        memory::charge(ids.len() * size_of::<RawDocument>())?;
        self.expect_documents(ids.len())?;
        let (mut documents, mut records) =
            (Vec::with_capacity(ids.len()), Records::new(ids, |id| id));
        while let Some((id, stored)) = records.next(self).await? {
            documents.push(stored.map(|stored| self.for_reply(id, &stored, vectors)).transpose()?);
        }
        Ok(documents)
    }

    /// Takes the memory that a reply of `count` documents is likely to need, as such and encoded.
    fn expect_documents(&self, count: usize) -> Result<()> {
        if count <= 1 {
            return Ok(());
        }
        memory::expect(0, (2 * count * self.sizes().mean).min(2 * limits::REQUEST_BYTES))
    }

    /// Lists between one and `limit` ids, unless there are none left.
    pub(super) async fn list(
        &self,
        partitions: &PartitionSet,
        filter: Option<&Filter>,
        from: Option<DocId>,
        limit: usize,
    ) -> Result<Listing> {
        let limit = limit.clamp(1, PAGE_ITEMS);
        let question = Question::Matching { filter: filter.cloned(), from, limit: limit + 1 };
        let memory = memory::payer().part();
        let mut reports = BTreeMap::<DocId, Vec<Version>>::new();
        let (copies, answers) =
            memory.clone().cover(self.scatter_to_quorum(partitions, question)).await?;
        for (_, answer) in answers {
            let Answer::Matching(matches) = answer else { return Err(answer.unexpected()) };
            memory.grow(matches.len() * REPORT_BYTES)?;
            for (id, version) in matches {
                reports.entry(id).or_default().push(version);
            }
        }
        // No replica can have held back any of the first `limit + 1` ids of the union.
        let agreed = |all: &[Version]| all.len() >= copies && all.iter().all(|one| *one == all[0]);
        let mut ids = reports.into_iter().map(|(id, versions)| (id, agreed(&versions)));
        let first = ids.by_ref().take(limit).collect();
        Ok(Listing { ids: first, next: ids.next().map(|(id, _)| id), memory })
    }

    pub(super) async fn browse(
        &self,
        from: Option<DocId>,
        filter: Option<Filter>,
        limit: usize,
        vectors: bool,
    ) -> Result<(Vec<RawDocument>, Option<DocId>)> {
        let Listing { ids, next, memory: _memory } =
            self.list(&PartitionSet::ALL, filter.as_ref(), from, limit).await?;
        let mut ids = ids.into_iter().map(|(id, _)| id).collect::<Vec<_>>().into_iter();
        let (mut page, mut bytes) = (Vec::new(), 0);
        while !ids.as_slice().is_empty() {
            let read = self.read_some(ids.as_slice().iter()).await?;
            for (stored, id) in read.into_iter().zip(&mut ids) {
                if bytes >= PAGE_BYTES {
                    return Ok((page, Some(id)));
                }
                if let Some(stored) = stored
                    && self.matches(&id, &stored, filter.as_ref()).await?
                {
                    bytes += stored.value.len();
                    page.push(self.for_reply(id, &stored, vectors)?);
                }
            }
        }
        Ok((page, next))
    }

    pub(super) async fn count(&self, filter: Option<Filter>) -> Result<u64> {
        if self.read_quorum() == 1
            && let question = Question::Count(filter.clone())
            && let (1, answers) = self.scatter_to_quorum(&PartitionSet::ALL, question).await?
        {
            return answers.iter().map(|(_, answer)| answer.number()).sum();
        }

        let mut first_reports = BTreeMap::<PartitionId, _>::new();
        let mut disputed = PartitionSet::EMPTY;
        let question = Question::CountByPartition(filter.clone());
        for (partitions, answer) in self.scatter_to_quorum(&PartitionSet::ALL, question).await?.1 {
            let Answer::PartitionCounts(counts) = answer else { return Err(answer.unexpected()) };
            for partition in partitions.iter() {
                let report = counts.get(&partition).copied().unwrap_or_default();
                if *first_reports.entry(partition).or_insert(report) != report {
                    disputed.insert(partition);
                }
            }
        }
        let agreed = first_reports.iter().filter(|(partition, _)| !disputed.contains(**partition));
        let agreed: u64 = agreed.map(|(_, report)| report.count).sum();
        Ok(agreed + self.count_one_by_one(&disputed, filter.as_ref()).await?)
    }

    async fn count_one_by_one(
        &self,
        partitions: &PartitionSet,
        filter: Option<&Filter>,
    ) -> Result<u64> {
        let (mut count, mut from) = (0, None);
        loop {
            let Listing { ids, next, memory: _memory } =
                self.list(partitions, filter, from, PAGE_ITEMS).await?;
            count += ids.iter().filter(|(_, agreed)| *agreed).count() as u64;
            let doubted = ids.into_iter().filter(|(_, agreed)| !agreed).collect();
            let mut doubted = Records::new(doubted, |(id, _)| id);
            while let Some(((id, _), stored)) = doubted.next(self).await? {
                if let Some(stored) = stored {
                    count += u64::from(self.matches(&id, &stored, filter).await?);
                }
            }
            if next.is_none() {
                return Ok(count);
            }
            from = next;
        }
    }

    /// The changes that the indexes of the nodes that answer have yet to absorb.
    pub(super) async fn backlog(&self, map: &ClusterMap) -> u64 {
        let question = Arc::new(Question::Backlog);
        let alive = |node: &_| self.node.membership.liveness(*node) == Liveness::Alive;
        let asked = map.in_state(RingState::Active).filter(alive).map(|node| {
            let (partitions, question) = (PartitionSet::EMPTY, Arc::clone(&question));
            let inquiry =
                Inquiry { epoch: map.epoch, collection: self.collection.id, partitions, question };
            tokio::time::timeout(BACKLOG_TIMEOUT, self.node.call(node, inquiry, self.deadline))
        });
        let answers = join_all(asked.collect::<Vec<_>>()).await;
        answers.into_iter().flatten().flatten().flat_map(|answer| answer.number()).sum()
    }
}
