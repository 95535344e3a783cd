//! Reads that are known to come from a time at which this node owned what it reads.

use std::sync::Arc;

use bytes::Bytes;
use clewdb_protocol::partition::{PartitionId, PartitionSet};
use clewdb_protocol::request::{PAGE_BYTES, PAGE_ITEMS};
use clewdb_protocol::{Error, Range, Result, blocking, limits, memory};

use super::message::NoVote;
use super::{Abstentions, Answer, Held, Listing, Ownership, Refusal, Replica, Scan, Want};
use super::{abstaining, check_owned, check_replicated, locate, not_owned};
use crate::cluster::packer::Packer;
use crate::cluster::ring::{ClusterMap, Epoch};
use crate::search::record;
use crate::storage::{Header, Keyspace, RecordRef, Snapshot};

/// More keys than this, and those after so many bytes of values, are looked up off the tokio workers.
const INLINE_KEYS: usize = 512;
const INLINE_BYTES: usize = 1 << 20;
/// A listing ends after this many records, however few of them were asked for.
const EXAMINED_PER_PAGE: usize = 4 * PAGE_ITEMS;

/// A snapshot, with the map and the abstentions that held when it was taken.
pub struct View {
    pub snapshot: Snapshot,
    pub map: Arc<ClusterMap>,
    pub abstentions: Arc<Abstentions>,
    ownership: Arc<Ownership>,
}

impl Replica {
    /// What this node holds, unless ownership has changed since `epoch`.
    pub fn view(&self, epoch: Epoch) -> Result<View, Refusal> {
        let before = self.abstentions();
        let map = self.map_for(epoch)?;
        let snapshot = self.0.storage.snapshot();
        // Data is erased only after a newer map or an abstention has been published.
        self.map_for(epoch)?;
        let mut abstentions = self.abstentions();
        if !Arc::ptr_eq(&before, &abstentions) {
            abstentions = Arc::new(before.ranges().chain(abstentions.ranges()).collect());
        }
        Ok(View { snapshot, abstentions, ownership: self.ownership(&map), map })
    }

    pub(super) async fn look_up(
        &self,
        view: View,
        keyspace: Keyspace,
        keys: Vec<(Bytes, Want)>,
    ) -> Result<Vec<Answer>> {
        if !view.abstentions.is_empty()
            && keys.iter().any(|(key, _)| view.abstentions.contains(keyspace, key))
        {
            self.0.abstained.increment(1);
        }
        let answer = move |(key, want): &(Bytes, Want), budget: &mut ReplyBudget| {
            Ok(view.answer(keyspace, key, *want, budget)?.map_err(NoVote))
        };
        Self::read_keys(keys, answer).await
    }

    /// Looks up each of `keys` with `read`, where that holds up no other task for long.
    pub(in crate::cluster) async fn read_keys<K: Send + 'static, T: Send + 'static>(
        keys: Vec<K>,
        read: impl Fn(&K, &mut ReplyBudget) -> Result<T> + Send + 'static,
    ) -> Result<Vec<T>> {
        memory::charge(keys.len() * size_of::<T>())?;
        let (mut found, mut budget) = (Vec::with_capacity(keys.len()), ReplyBudget::default());
        while keys.len() <= INLINE_KEYS && budget.examined <= INLINE_BYTES {
            let Some(key) = keys.get(found.len()) else { return Ok(found) };
            found.push(read(key, &mut budget)?);
        }
        if found.len() == keys.len() {
            return Ok(found);
        }
        Box::pin(blocking::run_for_request(move || {
            for key in &keys[found.len()..] {
                found.push(read(key, &mut budget)?);
            }
            Ok(found)
        }))
        .await
    }

    pub(super) fn list(&self, epoch: Epoch, scan: &Scan) -> Result<Listing, Refusal> {
        Ok(self.list_in(&self.view(epoch)?, scan)?)
    }

    pub(super) fn list_in(&self, view: &View, scan: &Scan) -> Result<Listing> {
        check_replicated(scan.keyspace)?;
        let wanted = scan.partitions.as_deref().unwrap_or(&PartitionSet::ALL);
        check_owned(wanted, view.readable(scan.values))?;

        // A page ends short of the lost keys, so a scan that stops before them never misses a vote.
        let intact = view.abstentions.until_lost(scan.keyspace, &scan.range, scan.reverse);
        if intact.as_ref().is_some_and(Range::is_empty) {
            return Err(self.abstain());
        }
        let range = intact.as_ref().unwrap_or(&scan.range);
        let (mut cursor, mut last) =
            (view.snapshot.cursor(scan.keyspace, range, scan.reverse), None);
        let hold = |key, value, (header, has_value): (Header, bool)| {
            (key, Held { header, value: has_value.then_some(value) })
        };
        let (mut page, mut listed, mut resume) = (Packer::new(scan.limit, hold), 0, None);
        let (now, mut examined, mut live, mut bytes) = (Some(self.0.clock.now()), 0, 0, 0);
        while let Some(entry) = cursor.next()? {
            examined += 1;
            if scan.partitions.is_none()
                || wanted.contains(record::partition(scan.keyspace, entry.key))
            {
                let (header, value) = (entry.record.header(), entry.record.value);
                live += usize::from(header.is_live(now));
                // Values that are left out count too: the coordinator may have to fetch them.
                bytes += entry.key.len() + value.map_or(0, <[u8]>::len);
                let value = value.filter(|_| scan.values);
                page.push(entry.key, value.unwrap_or_default(), (header, value.is_some()))?;
                listed += 1;
            }
            let full = live >= scan.limit || listed >= PAGE_ITEMS;
            if full || bytes >= PAGE_BYTES || examined >= EXAMINED_PER_PAGE {
                resume = Some(Bytes::copy_from_slice(entry.key));
                break;
            }
            if intact.is_some() {
                last = Some(Bytes::copy_from_slice(entry.key));
            }
        }
        if intact.is_some() {
            resume = Some(resume.or(last).ok_or_else(|| self.abstain())?);
        }
        Ok(Listing { records: page.finish(), resume })
    }
}

impl View {
    /// The same view of an earlier state, from a time when this node had the same ring.
    pub(super) fn at(self, snapshot: Snapshot) -> Self {
        Self { snapshot, ..self }
    }

    pub(super) fn serves(&self, partition: PartitionId) -> bool {
        self.ownership.current.contains(partition)
    }

    /// A node shows the versions of partitions that it is gaining, but never their values.
    fn readable(&self, values: bool) -> &PartitionSet {
        if values { &self.ownership.current } else { &self.ownership.current_or_next }
    }

    /// The outer error is the whole request's, and the inner one a reason not to vote on this key.
    pub(super) fn answer(
        &self,
        keyspace: Keyspace,
        key: &[u8],
        want: Want,
        budget: &mut ReplyBudget,
    ) -> Result<Result<Option<Held>>> {
        let hold = |record: RecordRef<'_>| {
            let wanted = matches!(want, Want::ValueAbove(known) if record.version > known);
            Ok(Held { header: record.header(), value: budget.copy(record.value, wanted)? })
        };
        match self
            .check(keyspace, key, want)
            .and_then(|()| self.snapshot.get_with(keyspace, key, hold))
        {
            Ok(held) => held.transpose().map(Ok),
            Err(no_vote) => Ok(Err(no_vote)),
        }
    }

    fn check(&self, keyspace: Keyspace, key: &[u8], want: Want) -> Result<()> {
        let partition = locate(keyspace, key)?;
        if !self.readable(want != Want::Digest).contains(partition) {
            return Err(not_owned(partition));
        }
        if self.abstentions.contains(keyspace, key) {
            return Err(abstaining(partition));
        }
        Ok(())
    }
}

/// Refuses a read whose values outgrow one reply.
#[derive(Default)]
pub struct ReplyBudget {
    spent: usize,
    /// The bytes of all values that were found, wanted or not.
    examined: usize,
}

impl ReplyBudget {
    /// Copies a value out of storage if it is `wanted`, on the account of the caller's request.
    pub fn copy(&mut self, value: Option<&[u8]>, wanted: bool) -> Result<Option<Bytes>> {
        self.examined += value.map_or(0, <[u8]>::len);
        let Some(value) = value.filter(|_| wanted) else { return Ok(None) };
        self.spend(value.len())?;
        memory::charge(value.len() + memory::ALLOCATION_OVERHEAD)?;
        Ok(Some(Bytes::copy_from_slice(value)))
    }

    pub(super) fn examined(&self) -> usize {
        self.examined
    }

    pub fn spend(&mut self, bytes: usize) -> Result<()> {
        self.spent += bytes;
        if self.spent <= limits::REQUEST_BYTES {
            return Ok(());
        }
        Err(Error::invalid(format!(
            "the reply would be over the limit of {} MiB; ask for fewer at a time",
            limits::REQUEST_BYTES >> 20
        )))
    }
}
