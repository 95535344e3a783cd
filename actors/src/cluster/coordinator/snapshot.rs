//! Reads and scans of a snapshot of this node's storage.

use bytes::Bytes;
use clewdb_protocol::request::{PAGE_BYTES, PAGE_ITEMS, Page};
use clewdb_protocol::{Entry, Range, Result};

use super::Coordinator;
use crate::cluster::clock::Clock;
use crate::cluster::packer::Packer;
use crate::cluster::replica::{Replica, ReplyBudget};
use crate::storage::{Keyspace, RecordRef, Snapshot};

/// A page ends after passing this many dead records, so that no scan holds its thread for long.
const SKIPPED_PER_PAGE: usize = 4 * PAGE_ITEMS;

impl Coordinator {
    pub(super) async fn get_from(
        &self,
        snapshot: Snapshot,
        keys: Vec<Bytes>,
    ) -> Result<Vec<Option<Bytes>>> {
        let clock = self.0.clock.clone();
        let get = move |key: &Bytes, budget: &mut ReplyBudget| {
            let copy = |record: RecordRef<'_>| budget.copy(record.value, is_live(&clock, record));
            snapshot.get_with(Keyspace::Keys, key, copy)?.unwrap_or(Ok(None))
        };
        Replica::read_keys(keys, get).await
    }

    pub(super) fn scan_from(
        &self,
        snapshot: &Snapshot,
        range: &Range,
        reverse: bool,
        limit: usize,
    ) -> Result<Page> {
        let mut cursor = snapshot.cursor(Keyspace::Keys, range, reverse);
        let (mut page, mut resume) = (Packer::new(limit, Entry::new), None);
        let (now, mut items, mut bytes, mut skipped) = (Some(self.0.clock.now()), 0, 0, 0);
        while let Some(entry) = cursor.next()? {
            match entry.record.value.filter(|_| entry.record.header().is_live(now)) {
                Some(value) => {
                    (items, bytes) = (items + 1, bytes + entry.key.len() + value.len());
                    page.push(entry.key, value, entry.record.expires_at.map(|at| at.0))?;
                }
                None => skipped += 1,
            }
            if items >= limit || bytes >= PAGE_BYTES || skipped >= SKIPPED_PER_PAGE {
                resume = Some(Bytes::copy_from_slice(entry.key));
                break;
            }
        }
        Ok(Page { entries: page.finish(), resume, pinned: None })
    }
}

/// Reads the clock only for a record that can expire.
#[inline]
fn is_live(clock: &Clock, record: RecordRef<'_>) -> bool {
    record.header().is_live(record.expires_at.map(|_| clock.now()))
}

#[inline]
pub(super) fn live_value(clock: &Clock, record: RecordRef<'_>) -> Option<Bytes> {
    record.value.filter(|_| is_live(clock, record)).map(Bytes::copy_from_slice)
}
