//! Scans, merged from one bounded page of each replica asked.
//!
//! The merge goes only as far as the page that ends first, since that replica may hold more keys
//! beyond it. A key on which the replicas disagree is read again by itself, which repairs it.

use std::cmp::Ordering;
use std::iter::Peekable;
use std::sync::Arc;

use bytes::Bytes;
use clewdb_protocol::partition::{PartitionId, PartitionSet};
use clewdb_protocol::peer::{Class, NodeId};
use clewdb_protocol::request::{Options, PAGE_BYTES, PAGE_ITEMS};
use clewdb_protocol::version::UnixMillis;
use clewdb_protocol::{Error, Range, Result};
use tokio::time::Instant;

use super::cut_read::snapshot_failed;
use super::read::Values;
use super::{Coordinator, Cut};
use crate::cluster::quorum::{Call, Cost, Cover, Operation, Round, Spread, Tracker};
use crate::cluster::quorum::{deadline_of, unexpected_reply};
use crate::cluster::replica::{Held, Indexes, Listing, Request, Response, Scan, Step};
use crate::cluster::ring::ClusterMap;
use crate::search::record;
use crate::storage::{Keyspace, Record};

/// Part of a scan. It may be short or empty and still not be the last.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RecordPage {
    /// Live records only, in the scan's order.
    pub records: Vec<(Bytes, Record)>,
    /// The last key examined, unless the scan is complete.
    pub resume: Option<Bytes>,
}

/// Collects one page from each replica that is asked.
struct RangeRead<'a> {
    coordinator: &'a Coordinator,
    scan: &'a Scan,
    cut: Option<&'a Cut>,
    cover: Cover,
    /// Set once a page has brought the values of every partition.
    has_values: bool,
    pages: Vec<ReplicaPage>,
}

struct ReplicaPage {
    partitions: PartitionSet,
    records: Peekable<std::vec::IntoIter<(Bytes, Held)>>,
    resume: Option<Bytes>,
}

impl RangeRead<'_> {
    fn request(&self, tracker: &Tracker, node: NodeId, items: &[u32]) -> Request {
        let partitions = self.cover.partitions(items.iter().copied());
        let partitions = Some(partitions).filter(|set| !set.is_all()).map(Box::new);
        let serves = items.iter().all(|&item| tracker.serves_reads(node, item));
        let scan = Scan { partitions, values: serves && !self.has_values, ..self.scan.clone() };
        match self.cut {
            Some(cut) => Step::ScanAt(cut.id, scan).into(),
            None => Request::Scan(scan),
        }
    }
}

impl Operation for RangeRead<'_> {
    type Reply = Response;

    fn spread(&self) -> Spread {
        Spread::Fewest(Cost::Bulk)
    }

    fn call(&mut self, round: &Round<Response>, node: NodeId, items: &[u32]) -> Call<Response> {
        let (quorum, request) =
            (self.coordinator.quorum(), self.request(&round.tracker, node, items));
        quorum.call_replica(node, Class::Quorum, round.route(), request, round.deadline)
    }

    fn absorb(
        &mut self,
        round: &mut Round<Response>,
        node: NodeId,
        items: Indexes,
        outcome: Result<Response>,
    ) -> Result<()> {
        let Ok(Response::Listed(Listing { records, resume })) = outcome else {
            round.tracker.reject(node, &items, outcome.err().unwrap_or_else(unexpected_reply));
            return Ok(());
        };
        round.tracker.accept(node, &items);
        let partitions = self.cover.partitions(items);
        self.has_values |= partitions.is_all() && records.iter().all(|(_, held)| held.is_whole());
        let records = records.into_iter().peekable();
        self.pages.push(ReplicaPage { partitions, records, resume });
        Ok(())
    }

    /// If this node has every partition, the others then need to send no values.
    fn is_local_first(&self, _: &Round<Response>) -> bool {
        self.coordinator
            .0
            .replica
            .intents()
            .in_range(self.scan.keyspace, &self.scan.range)
            .is_empty()
    }

    fn answer_in_place(
        &mut self,
        round: &Round<Response>,
        node: NodeId,
        items: &[u32],
    ) -> impl Future<Output = Result<Result<Response>>> + Send {
        let request = self.request(&round.tracker, node, items);
        self.coordinator.read_in_place(round.route(), request, round.deadline)
    }
}

/// The keys of a page, each with its record unless that has to be read again.
type Merged = Vec<(Bytes, Option<Record>)>;

impl RangeRead<'_> {
    fn merge(mut self, now: Option<UnixMillis>) -> (Merged, Option<Bytes>) {
        let Scan { keyspace, reverse, limit, .. } = *self.scan;
        let order = |a: &Bytes, b: &Bytes| if reverse { b.cmp(a) } else { a.cmp(b) };
        let horizon = self.pages.iter_mut().filter_map(|page| page.resume.take()).min_by(order);
        let (mut merged, mut bytes) = (Merged::new(), 0);
        loop {
            let heads = self.pages.iter_mut().filter_map(|page| page.records.peek());
            let next = heads.map(|(key, _)| key).min_by(|a, b| order(a, b));
            let within = |key: &&Bytes| {
                horizon.as_ref().is_none_or(|horizon| order(key, horizon) != Ordering::Greater)
            };
            let Some(key) = next.filter(within).cloned() else { return (merged, horizon) };

            let agreed = self.take_agreed(record::partition(keyspace, &key), &key);
            if agreed.as_ref().is_some_and(|held| !held.header.is_live(now)) {
                continue;
            }
            let record = agreed.filter(Held::is_whole).map(Held::into_record);
            let value = record.as_ref().and_then(|record| record.value.as_ref());
            bytes += key.len() + value.map_or(0, Bytes::len);
            if merged.len() + 1 >= limit || bytes >= PAGE_BYTES {
                merged.push((key.clone(), record));
                return (merged, Some(key));
            }
            merged.push((key, record));
        }
    }

    /// Takes `key` off every page, and returns its record if all who vote on it have that version.
    fn take_agreed(&mut self, partition: PartitionId, key: &Bytes) -> Option<Held> {
        let (mut agreed, mut disputed) = (None::<Held>, false);
        for page in &mut self.pages {
            match (page.records.next_if(|(other, _)| other == key), &agreed) {
                (None, _) => disputed |= page.partitions.contains(partition),
                (Some((_, held)), Some(first)) if held.header.version != first.header.version => {
                    disputed = true;
                }
                (Some(_), Some(first)) if first.is_whole() => {}
                (Some((_, held)), _) => agreed = Some(held),
            }
        }
        let clock = &self.coordinator.0.clock;
        agreed.filter(|held| !disputed && clock.observe(held.header.version).is_ok())
    }
}

impl Coordinator {
    /// The next page of `range`, with at most `limit` records.
    pub async fn scan(
        &self,
        keyspace: Keyspace,
        range: Range,
        reverse: bool,
        limit: usize,
        options: &Options,
    ) -> Result<RecordPage> {
        self.scan_at(None, keyspace, range, reverse, limit, options).await
    }

    pub(super) async fn scan_at(
        &self,
        cut: Option<&Cut>,
        keyspace: Keyspace,
        range: Range,
        reverse: bool,
        limit: usize,
        options: &Options,
    ) -> Result<RecordPage> {
        let (deadline, limit) = (deadline_of(options), page_limit(limit)?);
        let scan = Scan { keyspace, range, reverse, limit, partitions: None, values: true };
        let (quorum, level) = (self.quorum(), self.quorum().read_level(options));
        let plan = |map: &ClusterMap| {
            let (cover, mut tracker) = quorum.cover(map, &PartitionSet::ALL, level);
            if let Some(cut) = cut {
                tracker = cover
                    .owners()
                    .map(|(owners, _)| quorum.without_down(map, cut.votes(owners)))
                    .collect();
            }
            let (coordinator, pages) = (self, Vec::new());
            (RangeRead { coordinator, scan: &scan, cut, cover, has_values: false, pages }, tracker)
        };
        let read = match cut {
            Some(cut) => {
                let (mut read, tracker) = plan(&cut.map);
                let mut round = Round::new(Arc::clone(&cut.map), tracker, deadline);
                Box::pin(quorum.attempt(&mut read, &mut round)).await.map_err(snapshot_failed)?;
                read
            }
            None => quorum.run(deadline, plan).await?.0,
        };
        let (merged, resume) = read.merge(Some(self.0.clock.now()));

        let disputed = merged.iter().filter(|(_, record)| record.is_none());
        let disputed = disputed.map(|(key, _)| key.clone()).collect();
        let timeout = deadline.saturating_duration_since(Instant::now());
        let reread = self
            .look_up(cut, keyspace, disputed, Values::One, &Options { timeout, ..*options })
            .await?;
        let mut reread = reread.into_iter();
        let live = |(key, record): (Bytes, Option<Record>)| {
            let record = record.or_else(|| reread.next().flatten().map(Held::into_record))?;
            record.value.is_some().then_some((key, record))
        };
        Ok(RecordPage { records: merged.into_iter().filter_map(live).collect(), resume })
    }
}

pub(super) fn page_limit(limit: usize) -> Result<usize> {
    if limit == 0 {
        return Err(Error::invalid("the limit of a scan's page is 0; ask for at least 1"));
    }
    Ok(limit.min(PAGE_ITEMS))
}
