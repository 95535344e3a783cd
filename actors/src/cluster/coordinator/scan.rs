//! Scans, merged from one bounded page of each replica asked.
//!
//! The merge goes only as far as the page that ends first, since beyond it some replica has not
//! spoken. A key on which the replicas disagree is read again by itself, which repairs it.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::iter::Peekable;
use std::sync::Arc;

use bytes::Bytes;
use clewdb_protocol::partition::{PartitionId, PartitionSet};
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::request::{Options, PAGE_BYTES, PAGE_ITEMS};
use clewdb_protocol::version::UnixMillis;
use clewdb_protocol::{Error, Range, Result};
use tokio::time::Instant;

use super::canvass::Question;
use super::pace::Weight;
use super::{Coordinator, Tally, deadline_of, unexpected_reply};
use crate::cluster::clock::Clock;
use crate::cluster::replica::{Held, Listing, Request, Response, Scan};
use crate::cluster::ring::{ClusterMap, Epoch};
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

/// The partitions of one ring epoch, grouped by their owners so that each group needs one tally.
#[derive(Default)]
pub(super) struct Groups {
    ring_epoch: Epoch,
    groups: Vec<([Vec<NodeId>; 2], PartitionSet)>,
}

impl Groups {
    fn of(map: &ClusterMap) -> Self {
        let mut groups = BTreeMap::<_, PartitionSet>::new();
        for partition in PartitionId::all() {
            let owners = map.owners(partition);
            let mut owners = [owners.current, owners.next.unwrap_or_default()].map(<[_]>::to_vec);
            owners.iter_mut().for_each(|nodes| nodes.sort_unstable());
            groups.entry(owners).or_default().insert(partition);
        }
        Self { ring_epoch: map.ring_epoch, groups: groups.into_iter().collect() }
    }
}

struct Survey<'a> {
    scan: &'a Scan,
    groups: &'a Groups,
    clock: &'a Clock,
    /// Set once a page has brought the values of every partition.
    has_values: bool,
    pages: Vec<ReplicaPage>,
}

struct ReplicaPage {
    partitions: PartitionSet,
    records: Peekable<std::vec::IntoIter<(Bytes, Held)>>,
    resume: Option<Bytes>,
}

impl Survey<'_> {
    fn partitions(&self, items: &[u32]) -> PartitionSet {
        let sets = items.iter().map(|&item| &self.groups.groups[item as usize].1);
        sets.fold(PartitionSet::EMPTY, |all, set| all.union(set))
    }
}

impl Question for Survey<'_> {
    fn weight(&self) -> Weight {
        Weight::Bulk
    }

    fn request(&mut self, node: NodeId, items: &[u32], tallies: &[Tally]) -> Request {
        let partitions = Some(self.partitions(items)).filter(|set| !set.is_all()).map(Box::new);
        let serves = items.iter().all(|&item| tallies[item as usize].serves_reads(node));
        Request::Scan(Scan { partitions, values: serves && !self.has_values, ..self.scan.clone() })
    }

    fn absorb(
        &mut self,
        _: NodeId,
        items: &[u32],
        response: Response,
        _: &[Tally],
    ) -> Result<Vec<(u32, Error)>> {
        let Response::Listed(Listing { records, resume }) = response else {
            return Err(unexpected_reply());
        };
        let partitions = self.partitions(items);
        self.has_values |= partitions.is_all() && records.iter().all(|(_, held)| held.is_whole());
        self.pages.push(ReplicaPage {
            partitions,
            records: records.into_iter().peekable(),
            resume,
        });
        Ok(Vec::new())
    }
}

/// The keys of a page, each with its record unless that has to be read again.
type Merged = Vec<(Bytes, Option<Record>)>;

impl Survey<'_> {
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
        agreed.filter(|held| !disputed && self.clock.observe(held.header.version).is_ok())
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
        let (deadline, limit) = (deadline_of(options), page_limit(limit)?);
        let scan = Scan { keyspace, range, reverse, limit, partitions: None, values: true };
        let (merged, resume) = loop {
            let map = self.0.membership.map();
            let groups = self.groups(&map);
            let tally = |([current, next], _): &([Vec<NodeId>; 2], _)| {
                self.read_tally(current, next, options).without(|node| self.is_down(&map, node))
            };
            let mut tallies: Vec<_> = groups.groups.iter().map(tally).collect();
            let (clock, pages) = (&self.0.clock, Vec::new());
            let mut survey =
                Survey { scan: &scan, groups: &groups, clock, has_values: false, pages };
            if self.canvass(&map, &mut survey, &mut tallies, deadline).await?.is_some() {
                break survey.merge(clock.expiry_time());
            }
        };

        let disputed = merged.iter().filter(|(_, record)| record.is_none());
        let disputed = disputed.map(|(key, _)| key.clone()).collect();
        let timeout = deadline.saturating_duration_since(Instant::now());
        let reread = self.read(keyspace, disputed, &Options { timeout, ..*options }).await?;
        let mut reread = reread.into_iter();
        let live = |(key, record): (Bytes, Option<Record>)| {
            let record = record.or_else(|| reread.next().flatten())?;
            record.value.is_some().then_some((key, record))
        };
        Ok(RecordPage { records: merged.into_iter().filter_map(live).collect(), resume })
    }

    fn groups(&self, map: &ClusterMap) -> Arc<Groups> {
        let mut groups = self.0.groups.load_full();
        if groups.ring_epoch != map.ring_epoch {
            groups = Arc::new(Groups::of(map));
            self.0.groups.store(Arc::clone(&groups));
        }
        groups
    }
}

pub(super) fn page_limit(limit: usize) -> Result<usize> {
    if limit == 0 {
        return Err(Error::invalid("the limit of a scan's page is 0; ask for at least 1"));
    }
    Ok(limit.min(PAGE_ITEMS))
}
