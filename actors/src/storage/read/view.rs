//! The memtables and tables that make up the store at one moment.

use std::sync::Arc;

use clewdb_protocol::Result;

use crate::storage::disk::LogNumber;
use crate::storage::levels::{LEVELS, Trees};
use crate::storage::memtable::Memtable;
use crate::storage::probe::Probe;
use crate::storage::record::HighWaterMark;
use crate::storage::table::{Found, OnDamage, Table};
use crate::storage::{Keyspace, SeqNo};

#[derive(Clone)]
pub(in crate::storage) struct View {
    pub active: Arc<Memtable>,
    /// Newest first.
    pub frozen: Vec<Frozen>,
    pub trees: Trees,
    /// Covers every write that has been flushed, also those that compaction has dropped since.
    pub flushed: HighWaterMark,
}

/// A memtable that takes no more writes, and waits for its flush.
#[derive(Clone)]
pub(in crate::storage) struct Frozen {
    pub memtable: Arc<Memtable>,
    pub last_seq: SeqNo,
    /// The log of the memtable after it.
    pub next_log: LogNumber,
    /// Whether it filled up, so that its log's space is likely to be wanted again.
    pub full: bool,
}

impl View {
    /// Newest first.
    #[inline]
    pub fn memtables(&self) -> impl Iterator<Item = &Memtable> {
        std::iter::once(&*self.active).chain(self.frozen.iter().map(|frozen| &*frozen.memtable))
    }

    /// The most tables that any keyspace has in level 0.
    #[inline]
    pub fn level0_tables(&self) -> usize {
        Keyspace::ALL.iter().fold(0, |most, &keyspace| most.max(self.trees[keyspace].0[0].len()))
    }

    /// The most level-0 tables of one keyspace that a compaction can merge. None merges across a
    /// damaged table.
    pub fn mergeable_level0_tables(&self) -> usize {
        let level0 = Keyspace::ALL.into_iter().map(|keyspace| &self.trees[keyspace].0[0]);
        let sound = level0.flat_map(|tables| tables.split(|table| table.damage().is_some()));
        sound.map(<[_]>::len).max().unwrap_or(0)
    }

    /// The newest entry that `probe` can see, erasures included.
    #[inline]
    pub fn find(&self, probe: &Probe<'_>, on_damage: OnDamage) -> Result<Option<Found<'_>>> {
        if let Some((seq, record)) = self.memtables().find_map(|memtable| memtable.get(probe)) {
            return Ok(Some(Found::new(seq, record)));
        }
        for table in self.candidates(probe) {
            match table.get(probe) {
                Ok(None) => {}
                Err(_) if on_damage == OnDamage::Skip => {}
                found => return found,
            }
        }
        Ok(None)
    }

    /// The tables that may hold the key, newest first.
    #[inline]
    pub(super) fn candidates(&self, probe: &Probe<'_>) -> impl Iterator<Item = &Table> {
        let levels = &self.trees[probe.keyspace];
        let deeper = (1..LEVELS).filter_map(|level| levels.candidate(level, probe.key));
        levels.0[0].iter().chain(deeper).map(|table| &**table)
    }
}
