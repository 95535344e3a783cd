//! The copy of the `Meta` keyspace that a store keeps in memory.
//!
//! No other replica has these records, so they are read from this copy, which damage to a table
//! cannot reach. The control file saves it, and a damaged table is rebuilt from it.

use std::collections::BTreeMap;

use bytes::Bytes;
use clewdb_protocol::Result;

use super::memtable::Memtable;
use super::probe::Probe;
use super::{Change, Cursor, Keyspace, Record, SeqNo, Write};

/// The value of each key in the `Meta` keyspace.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MetaRecords(pub(super) BTreeMap<Bytes, Bytes>);

impl MetaRecords {
    pub fn get(&self, key: impl AsRef<[u8]>) -> Option<&Bytes> {
        self.0.get(key.as_ref())
    }

    /// The keys that start with `prefix` and their values, in order.
    pub fn with_prefix(&self, prefix: &str) -> impl Iterator<Item = (&Bytes, &Bytes)> {
        self.0.iter().filter(move |(key, _)| key.starts_with(prefix.as_bytes()))
    }

    pub(super) fn read(mut cursor: Cursor) -> Result<Self> {
        let mut records = Self::default();
        while let Some(entry) = cursor.next()? {
            records.set(entry.key, entry.record.value);
        }
        Ok(records)
    }

    /// The records after `changes`, unless none of those is in this keyspace.
    pub(super) fn after(&self, changes: &[Change]) -> Option<Self> {
        let mut after = None;
        for change in changes.iter().filter(|change| change.keyspace == Keyspace::Meta) {
            let records = after.get_or_insert_with(|| self.clone());
            records.set(&change.key, change.record.value.as_deref());
        }
        after
    }

    pub(super) fn set(&mut self, key: &[u8], value: Option<&[u8]>) {
        match value.map(Bytes::copy_from_slice) {
            Some(value) => self.0.insert(Bytes::copy_from_slice(key), value),
            None => self.0.remove(key),
        };
    }

    /// Puts into `memtable` what makes a keyspace that reads as `stale` read as these records. The
    /// entries take the position `seq`, at which the memtable must have none yet.
    pub(super) fn restore(&self, stale: &Self, memtable: &Memtable, seq: SeqNo) {
        let insert = |key: &[u8], record: &Record| {
            memtable.insert(&Probe::new(Keyspace::Meta, key, seq), record.borrowed());
        };
        for (key, value) in &self.0 {
            insert(key, &Write::local(Keyspace::Meta, key.clone(), value.clone()).record);
        }
        let extra = stale.0.keys().filter(|key| !self.0.contains_key(*key));
        extra.for_each(|key| insert(key, &Record::ERASED));
    }
}
