//! Snapshots of either kind, and the reads and scans of one of this node's storage.

use std::sync::Arc;

use bytes::Bytes;
use clewdb_protocol::request::{Options, PAGE_BYTES, PAGE_ITEMS, Page};
use clewdb_protocol::{Entry, Range, Result};

use super::read::Values;
use super::{Coordinator, Cut};
use crate::cluster::clock::Clock;
use crate::cluster::packer::Packer;
use crate::cluster::replica::{Replica, ReplyBudget};
use crate::storage::{self, Header, Keyspace, Record, RecordRef};

/// A page ends after passing this many dead records, so that no scan holds its thread for long.
const SKIPPED_PER_PAGE: usize = 4 * PAGE_ITEMS;

/// All keys and documents as they were at one moment. Clones share it.
#[derive(Clone)]
pub enum Snapshot {
    /// Of a node that was alone. It stays true to its moment if a second node joins later.
    Local(storage::Snapshot),
    Ring(Arc<Cut>),
}

impl Coordinator {
    /// The live record of each key.
    pub(super) async fn read_from(
        &self,
        snapshot: storage::Snapshot,
        keyspace: Keyspace,
        keys: Vec<Bytes>,
    ) -> Result<Vec<Option<Record>>> {
        let clock = self.0.clock.clone();
        let get = move |key: &Bytes, budget: &mut ReplyBudget| {
            let copy = |record @ RecordRef { version, expires_at, .. }: RecordRef<'_>| {
                let value = budget.copy(record.value, is_live(&clock, record))?;
                Ok(value.is_some().then_some(Record { version, expires_at, value }))
            };
            snapshot.get_with(keyspace, key, copy)?.unwrap_or(Ok(None))
        };
        Replica::read_keys(keys, get).await
    }

    /// The header that each key has in `snapshot`.
    pub(in crate::cluster) async fn versions_at(
        &self,
        snapshot: &Snapshot,
        keyspace: Keyspace,
        keys: Vec<Bytes>,
        options: &Options,
    ) -> Result<Vec<Option<Header>>> {
        match snapshot.clone() {
            Snapshot::Local(it) => {
                Replica::read_keys(keys, move |key, _| it.header(keyspace, key)).await
            }
            Snapshot::Ring(cut) => self.versions_in(&cut, keyspace, keys, options).await,
        }
    }

    /// The same. It asks the replicas only for the keys that have not been read.
    pub(in crate::cluster) async fn versions_in(
        &self,
        cut: &Cut,
        keyspace: Keyspace,
        keys: Vec<Bytes>,
        options: &Options,
    ) -> Result<Vec<Option<Header>>> {
        let recalled = Vec::from_iter(keys.iter().map(|key| cut.recall(keyspace, key)));
        let unread =
            keys.into_iter().zip(&recalled).filter(|(_, it)| it.is_none()).map(|(key, _)| key);
        let read =
            Box::pin(self.look_up(Some(cut), keyspace, unread.collect(), Values::None, options))
                .await?;
        let mut read = read.into_iter().map(|held| held.map(|held| held.header));
        Ok(recalled.into_iter().map(|it| it.or_else(|| read.next()).flatten()).collect())
    }

    pub(super) fn scan_from(
        &self,
        snapshot: &storage::Snapshot,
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
