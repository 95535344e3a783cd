//! The engine's interface over a map in memory.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use clewdb_protocol::admin::{BackupReport, SalvageReport, StorageStatus, VerifyReport};
use clewdb_protocol::{Durability, Error, Range, Result};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::*;
use crate::supervision::Supervisor;

type Map = BTreeMap<(Keyspace, Bytes), (SeqNo, Record)>;

#[derive(Clone)]
pub struct Storage(Arc<Inner>);

struct Inner {
    id: StoreId,
    now: Mutex<Snapshot>,
    observers: Mutex<Vec<Arc<dyn Observer>>>,
    damage: watch::Sender<()>,
}

impl Storage {
    pub async fn open(_root: &Supervisor, _dir: &Path, config: Config) -> Result<Self> {
        config.validate()?;
        let (id, damage) = (StoreId(rand::random()), watch::Sender::new(()));
        let now = Mutex::new(Snapshot(SeqNo(0), Arc::default()));
        Ok(Self(Arc::new(Inner { id, now, observers: Mutex::default(), damage })))
    }

    pub async fn write(
        &self,
        writes: Vec<Write>,
        condition: Condition,
        _: Durability,
        _: Instant,
    ) -> Result<Applied> {
        let observers = self.0.observers.lock();
        let mut now = self.0.now.lock();
        if let Condition::Unchanged { since, keys } = &condition
            && keys.iter().any(|key| now.1.get(key).is_some_and(|(seq, _)| *seq > since.0))
        {
            return Err(Error::conflict("another writer changed a key; run the transaction again"));
        }
        let compare = matches!(condition, Condition::IfNewer | Condition::IfNewerThanReadable);
        let mut changes = Vec::new();
        for Write { keyspace, key, record } in writes {
            let old = now.header(keyspace, &key)?;
            if compare && old.is_some_and(|old| old.version >= record.version) {
                continue;
            }
            now.0.0 += 1;
            let (seq, previous) = (now.0, old.map_or(Previous::Absent, Previous::Was));
            Arc::make_mut(&mut now.1).insert((keyspace, key.clone()), (seq, record.clone()));
            changes.push(Change { seq, keyspace, key, record, previous });
        }
        let applied = Applied { count: changes.len(), seq: now.0 };
        drop(now);
        observers.iter().for_each(|observer| observer.committed(&changes));
        Ok(applied)
    }

    pub fn get(&self, keyspace: Keyspace, key: &[u8]) -> Result<Option<Record>> {
        self.0.now.lock().get(keyspace, key)
    }

    pub fn header(&self, keyspace: Keyspace, key: &[u8]) -> Result<Option<Header>> {
        self.0.now.lock().header(keyspace, key)
    }

    pub fn get_with<T>(
        &self,
        keyspace: Keyspace,
        key: &[u8],
        read: impl FnOnce(RecordRef<'_>) -> T,
    ) -> Result<Option<T>> {
        self.snapshot().get_with(keyspace, key, read)
    }

    pub fn seq(&self) -> SeqNo {
        self.0.now.lock().0
    }

    pub fn snapshot(&self) -> Snapshot {
        self.0.now.lock().clone()
    }

    /// The observer hears of exactly the writes that the returned snapshot does not see.
    pub fn observe(&self, observer: Arc<dyn Observer>) -> Snapshot {
        let mut observers = self.0.observers.lock();
        observers.push(observer);
        self.snapshot()
    }

    pub fn set_retention(&self, _retention: Arc<dyn Retention>) {}

    pub async fn erase_range(
        &self,
        keyspace: Keyspace,
        range: Range,
        deadline: Instant,
    ) -> Result<()> {
        let keys = self.snapshot().cursor(keyspace, &range, false).rest;
        let writes = keys.into_iter().map(|(key, ..)| Write::erase(keyspace, key)).collect();
        self.write(writes, Condition::Always, Durability::Synced, deadline).await.map(drop)
    }

    pub fn store_id(&self) -> StoreId {
        self.0.id
    }

    /// Makes every write acknowledged so far survive a power cut.
    pub async fn sync(&self, _deadline: Instant) -> Result<()> {
        Ok(())
    }

    pub async fn flush(&self, _deadline: Instant) -> Result<()> {
        Ok(())
    }

    pub async fn compact(&self, _deadline: Instant) -> Result<()> {
        Ok(())
    }

    pub async fn backup(&self, _to: &Path, _deadline: Instant) -> Result<BackupReport> {
        Err(unsupported())
    }

    pub fn status(&self) -> StorageStatus {
        StorageStatus::default()
    }

    /// The tables known to be damaged.
    pub fn damage(&self) -> Vec<Damage> {
        Vec::new()
    }

    /// Changes whenever a table is found to be damaged.
    pub fn watch_damage(&self) -> watch::Receiver<()> {
        self.0.damage.subscribe()
    }

    /// Drops the unreadable blocks of a damaged table, and keeps the rest.
    pub async fn drop_damaged(&self, _table: TableId, _deadline: Instant) -> Result<()> {
        Ok(())
    }
}

fn unsupported() -> Error {
    Error::unsupported("the store is in memory")
}

pub fn verify(_dir: &Path) -> Result<VerifyReport> {
    Err(unsupported())
}

pub fn restore(_backup: &Path, _dir: &Path) -> Result<BackupReport> {
    Err(unsupported())
}

pub fn salvage(_dir: &Path) -> Result<SalvageReport> {
    Err(unsupported())
}

#[derive(Clone, Debug)]
pub struct Snapshot(SeqNo, Arc<Map>);

impl Snapshot {
    pub fn seq(&self) -> SeqNo {
        self.0
    }

    pub fn get(&self, keyspace: Keyspace, key: &[u8]) -> Result<Option<Record>> {
        self.get_with(keyspace, key, |record| record.to_record())
    }

    pub fn header(&self, keyspace: Keyspace, key: &[u8]) -> Result<Option<Header>> {
        self.get_with(keyspace, key, |record| record.header())
    }

    pub fn get_with<T>(
        &self,
        keyspace: Keyspace,
        key: &[u8],
        read: impl FnOnce(RecordRef<'_>) -> T,
    ) -> Result<Option<T>> {
        let found = self.1.get(&(keyspace, Bytes::copy_from_slice(key))).map(|(_, record)| record);
        Ok(found
            .filter(|record| !record.header().is_erasure())
            .map(|record| read(record.borrowed())))
    }

    pub fn cursor(&self, keyspace: Keyspace, range: &Range, reverse: bool) -> Cursor {
        let mut rest: Vec<_> = (self.1.range((keyspace, Bytes::copy_from_slice(range.start()))..))
            .take_while(|((space, key), _)| *space == keyspace && range.contains(key))
            .filter(|(_, (_, record))| !record.header().is_erasure())
            .map(|((_, key), (seq, record))| (key.clone(), *seq, record.clone()))
            .collect();
        if reverse {
            rest.reverse();
        }
        Cursor { rest, at: 0, reverse }
    }

    /// Like `cursor`, but as if damaged blocks were already dropped.
    pub fn readable_cursor(&self, keyspace: Keyspace, range: &Range) -> Cursor {
        self.cursor(keyspace, range, false)
    }
}

/// A key with its record, lent by a [`Cursor`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    pub key: &'a [u8],
    pub seq: SeqNo,
    pub record: RecordRef<'a>,
}

pub struct Cursor {
    rest: Vec<(Bytes, SeqNo, Record)>,
    at: usize,
    reverse: bool,
}

impl Cursor {
    /// `while let Some(entry) = cursor.next()? { … }`
    #[expect(clippy::should_implement_trait, reason = "an iterator cannot lend")]
    pub fn next(&mut self) -> Result<Option<Entry<'_>>> {
        self.at += 1;
        let found = self.rest.get(self.at - 1);
        Ok(found.map(|(key, seq, record)| Entry { key, seq: *seq, record: record.borrowed() }))
    }

    /// Makes `next` go on from `key` itself, or from the first key past it in the cursor's direction.
    pub fn seek(&mut self, key: &[u8]) {
        self.at =
            self.rest.partition_point(
                |(other, ..)| if self.reverse { **other > *key } else { **other < *key },
            );
    }
}
