//! Reads that are known to come from a time at which this node owned what it reads.

use std::sync::Arc;

use bytes::Bytes;
use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::request::{PAGE_BYTES, PAGE_ITEMS};
use clewdb_protocol::{Error, Result, blocking, limits};

use super::message::NoVote;
use super::{Answer, Held, Listing, Ownership, Refusal, Replica, Scan, Want};
use super::{abstaining, check_replicated, locate, not_owned};
use crate::cluster::packer::Packer;
use crate::cluster::ring::{ClusterMap, Epoch};
use crate::search::record;
use crate::storage::{Header, Keyspace, Snapshot};

/// More keys than this are looked up off the tokio workers.
const INLINE_KEYS: usize = 512;
/// A listing ends after this many records, however few of them were asked for.
const EXAMINED_PER_PAGE: usize = 4 * PAGE_ITEMS;

/// A snapshot, with the map and the abstentions that held when it was taken.
pub struct View {
    pub snapshot: Snapshot,
    pub map: Arc<ClusterMap>,
    pub abstentions: Arc<PartitionSet>,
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
            abstentions = Arc::new(before.union(&abstentions));
        }
        Ok(View { snapshot, abstentions, ownership: self.ownership(&map), map })
    }

    pub(super) async fn look_up(
        &self,
        epoch: Epoch,
        keyspace: Keyspace,
        keys: Vec<(Bytes, Want)>,
    ) -> Result<Vec<Answer>, Refusal> {
        let view = self.view(epoch)?;
        let is_lost = |key| locate(keyspace, key).is_ok_and(|it| view.abstentions.contains(it));
        if !view.abstentions.is_empty() && keys.iter().any(|(key, _)| is_lost(key)) {
            self.0.abstained.increment(1);
        }
        let answers = Self::read_keys(keys.len(), move || {
            let mut budget = ReplyBudget::default();
            let answer = |(key, want): &(Bytes, Want)| {
                let answer = view.answer(keyspace, key, *want);
                budget.spend(answer.iter().flatten().find_map(|held| held.value.as_ref()))?;
                Ok(answer.map_err(NoVote))
            };
            keys.iter().map(answer).collect()
        });
        Ok(answers.await?)
    }

    /// Runs `read`, which looks up `keys` keys, where it holds up no other task for long.
    pub(in crate::cluster) async fn read_keys<T: Send + 'static>(
        keys: usize,
        read: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if keys <= INLINE_KEYS {
            return read();
        }
        let done = blocking::spawn(read).await;
        done.map_err(|cause| Error::unavailable(format!("a read was cut short: {cause}")))?
    }

    pub(super) fn list(&self, epoch: Epoch, scan: &Scan) -> Result<Listing, Refusal> {
        check_replicated(scan.keyspace)?;
        let view = self.view(epoch)?;
        let wanted = scan.partitions.as_deref().unwrap_or(&PartitionSet::ALL);
        self.check_serves(wanted, view.readable(scan.values), &view.abstentions)?;

        let mut cursor = view.snapshot.cursor(scan.keyspace, &scan.range, scan.reverse);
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
                page.push(entry.key, value.unwrap_or_default(), (header, value.is_some()));
                listed += 1;
            }
            let full = live >= scan.limit || listed >= PAGE_ITEMS;
            if full || bytes >= PAGE_BYTES || examined >= EXAMINED_PER_PAGE {
                resume = Some(Bytes::copy_from_slice(entry.key));
                break;
            }
        }
        Ok(Listing { records: page.finish(), resume })
    }
}

impl View {
    /// A node shows the versions of partitions that it is gaining, but never their values.
    fn readable(&self, values: bool) -> &PartitionSet {
        if values { &self.ownership.current } else { &self.ownership.current_or_next }
    }

    fn answer(&self, keyspace: Keyspace, key: &[u8], want: Want) -> Result<Option<Held>> {
        let partition = locate(keyspace, key)?;
        if !self.readable(want != Want::Digest).contains(partition) {
            return Err(not_owned(partition));
        }
        if self.abstentions.contains(partition) {
            return Err(abstaining(partition));
        }
        self.snapshot.get_with(keyspace, key, |record| {
            let wanted = matches!(want, Want::ValueAbove(known) if record.version > known);
            let value = record.value.filter(|_| wanted).map(Bytes::copy_from_slice);
            Held { header: record.header(), value }
        })
    }
}

/// Refuses a read whose values outgrow one reply.
#[derive(Default)]
pub struct ReplyBudget(usize);

impl ReplyBudget {
    pub fn spend(&mut self, value: Option<&Bytes>) -> Result<()> {
        self.0 += value.map_or(0, Bytes::len);
        if self.0 <= limits::REQUEST_BYTES {
            return Ok(());
        }
        Err(Error::invalid(format!(
            "the reply would be over the limit of {} MiB; ask for fewer at a time",
            limits::REQUEST_BYTES >> 20
        )))
    }
}
