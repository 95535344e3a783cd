//! What a node does while it is the whole ring: direct reads and writes, snapshots, transactions.

use bytes::Bytes;
use clewdb_protocol::request::{Options, PAGE_BYTES, PAGE_ITEMS, Page};
use clewdb_protocol::{Entry, Error, Mutation, Range, Result};

use super::keys::stamped;
use super::{Coordinator, deadline_of};
use crate::cluster::clock::Clock;
use crate::cluster::packer::Packer;
use crate::cluster::replica::{Replica, ReplyBudget};
use crate::storage::{Condition, Keyspace, RecordRef, Snapshot, Write};

/// A page ends after passing this many dead records, so that no scan holds its thread for long.
const SKIPPED_PER_PAGE: usize = 4 * PAGE_ITEMS;

impl Coordinator {
    /// The value of `key`, or `None` if this node is not alone and the read needs a quorum.
    #[inline]
    pub fn try_get(&self, key: &[u8]) -> Option<Result<Option<Bytes>>> {
        let Self(inner) = self;
        self.while_lone(|| {
            let found =
                inner.storage.get_with(Keyspace::Keys, key, |r| live_value(&inner.clock, r));
            found.map(Option::flatten)
        })
    }

    /// A snapshot, or `Unsupported` unless this node is alone. It stays true to its moment if a
    /// second node joins later.
    pub fn snapshot(&self) -> Result<Snapshot> {
        self.lone_snapshot().ok_or_else(|| self.needs_lone_node("a snapshot or a transaction"))
    }

    /// Applies `mutations` together, unless one of their keys or of `reads` has been written since
    /// `snapshot` was taken.
    pub async fn commit(
        &self,
        snapshot: &Snapshot,
        reads: Vec<Bytes>,
        mut mutations: Vec<Mutation>,
        options: &Options,
    ) -> Result<()> {
        let written = mutations.iter().map(|mutation| mutation.key.clone());
        let keys = reads.into_iter().chain(written).map(|key| (Keyspace::Keys, key)).collect();
        let condition = Condition::Unchanged { since: snapshot.clone(), keys };
        let outcome = self.write_alone(&mut mutations, condition, options).await;
        outcome.unwrap_or_else(|| Err(self.needs_lone_node("a transaction")))
    }

    /// `None`, with `mutations` untouched, unless this node is alone.
    pub(super) async fn write_alone(
        &self,
        mutations: &mut Vec<Mutation>,
        condition: Condition,
        options: &Options,
    ) -> Option<Result<()>> {
        let build = |stamp| {
            let write = |mutation| {
                let (key, record) = stamped(mutation, stamp);
                Write { keyspace: Keyspace::Keys, key, record }
            };
            (mutations.drain(..).map(write).collect(), condition)
        };
        self.0.replica.apply_alone(build, options.durability, deadline_of(options)).await
    }

    pub(super) fn lone_snapshot(&self) -> Option<Snapshot> {
        self.while_lone(|| self.0.storage.snapshot())
    }

    /// Looks on both sides of `read`: before, this node may not have had all the data yet, and
    /// after, it may have given some away.
    #[inline]
    fn while_lone<T>(&self, read: impl FnOnce() -> T) -> Option<T> {
        self.0.membership.is_lone().then(read).filter(|_| self.0.membership.is_lone())
    }

    pub(super) async fn get_from(
        &self,
        snapshot: Snapshot,
        keys: Vec<Bytes>,
    ) -> Result<Vec<Option<Bytes>>> {
        let clock = self.0.clock.clone();
        let reading = Replica::read_keys(keys.len(), move || {
            let mut budget = ReplyBudget::default();
            let get = |key: &Bytes| {
                let value = snapshot.get_with(Keyspace::Keys, key, |r| live_value(&clock, r))?;
                let value = value.flatten();
                budget.spend(value.as_ref()).map(|()| value)
            };
            keys.iter().map(get).collect()
        });
        reading.await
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
        let (now, mut items, mut bytes, mut skipped) = (self.0.clock.expiry_time(), 0, 0, 0);
        while let Some(entry) = cursor.next()? {
            match entry.record.value.filter(|_| entry.record.header().is_live(now)) {
                Some(value) => {
                    (items, bytes) = (items + 1, bytes + entry.key.len() + value.len());
                    page.push(entry.key, value, entry.record.expires_at.map(|at| at.0));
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

    pub(super) fn needs_lone_node(&self, what: &str) -> Error {
        let map = self.0.membership.map();
        Error::unsupported(match map.lone_owner().filter(|&owner| owner != self.0.id) {
            Some(owner) => format!(
                "{what} needs the node that holds the data; connect to {:?}",
                map.name_of(owner)
            ),
            None => format!(
                "{what} needs a ring of one node, and this ring has more; use put_many, which is \
                 atomic for each key"
            ),
        })
    }
}

/// Reads the clock only for a record that can expire.
#[inline]
fn live_value(clock: &Clock, record: RecordRef<'_>) -> Option<Bytes> {
    let now = record.expires_at.and_then(|_| clock.expiry_time());
    record.value.filter(|_| record.header().is_live(now)).map(Bytes::copy_from_slice)
}
