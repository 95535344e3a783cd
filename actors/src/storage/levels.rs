//! The tables of one keyspace, by level.
//!
//! Level 0 is newest first, and its tables may overlap. Each deeper level is one run: in key order,
//! with no key in two tables. For any key, a shallower table holds newer entries than a deeper one.

use std::ops::Range;
use std::sync::Arc;

use super::TableId;
use super::encoding::compare_keys;
use super::record::PerKeyspace;
use super::table::Table;

pub(super) const LEVELS: usize = 7;
pub(super) const LAST_LEVEL: usize = LEVELS - 1;

pub(super) type Level = Arc<[Arc<Table>]>;
pub(super) type Trees = PerKeyspace<Levels>;

#[derive(Clone, Default)]
pub(super) struct Levels(pub [Level; LEVELS]);

/// Some neighbouring tables of a run.
#[derive(Clone)]
pub(super) struct Run {
    pub level: Level,
    pub span: Range<usize>,
}

impl Run {
    pub fn tables(&self) -> &[Arc<Table>] {
        &self.level[self.span.clone()]
    }
}

pub(super) fn bytes_of(tables: &[Arc<Table>]) -> u64 {
    tables.iter().map(|table| table.info.bytes).sum()
}

impl Levels {
    pub fn run(&self, level: usize, span: Range<usize>) -> Run {
        Run { level: Arc::clone(&self.0[level]), span }
    }

    /// Each table of level 0 as a run of its own.
    pub fn level0_runs(&self) -> impl Iterator<Item = Run> {
        (0..self.0[0].len()).map(|index| self.run(0, index..index + 1))
    }

    /// Every run that has a table, newest first.
    pub fn runs(&self) -> impl Iterator<Item = Run> {
        let filled = (1..LEVELS).filter(|&level| !self.0[level].is_empty());
        self.level0_runs().chain(filled.map(|level| self.run(level, 0..self.0[level].len())))
    }

    /// The tables of a level below 0 that may hold keys from `first` through `last`.
    pub fn overlapping(&self, level: usize, first: &[u8], last: &[u8]) -> Range<usize> {
        let tables = &self.0[level];
        let start = tables.partition_point(|table| *table.info.largest < *first);
        start..start + tables[start..].partition_point(|table| *table.info.smallest <= *last)
    }

    /// The only table of a level below 0 that may hold `key`.
    #[inline]
    pub fn candidate(&self, level: usize, key: &[u8]) -> Option<&Arc<Table>> {
        let tables = &self.0[level];
        tables.get(tables.partition_point(|table| compare_keys(&table.info.largest, key).is_lt()))
    }

    /// Each table with its level.
    pub fn tables(&self) -> impl Iterator<Item = (usize, &Arc<Table>)> {
        self.0.iter().enumerate().flat_map(|(level, all)| all.iter().map(move |one| (level, one)))
    }

    /// Takes `removed` out, and puts `added` into `level`. In level 0 they take the place of the
    /// removed tables, or come first if there are none.
    pub fn replace(&mut self, removed: &[TableId], level: usize, added: &[Arc<Table>]) {
        let stays = |table: &Arc<Table>| !removed.contains(&table.info.id);
        for (number, tables) in self.0.iter_mut().enumerate() {
            let mut kept: Vec<_> = tables.iter().filter(|table| stays(table)).cloned().collect();
            if number == level {
                let at = tables.iter().position(|table| !stays(table)).unwrap_or(0);
                kept.splice(at..at, added.iter().cloned());
            }
            if number > 0 {
                kept.sort_by(|a, b| a.info.smallest.cmp(&b.info.smallest));
                let apart = kept.is_sorted_by(|a, b| a.info.largest < b.info.smallest);
                assert!(apart, "the tables of level {number} overlap");
            }
            *tables = kept.into();
        }
    }
}

impl Trees {
    /// Each table of each keyspace, with its level.
    pub fn tables(&self) -> impl Iterator<Item = (usize, &Arc<Table>)> {
        super::Keyspace::ALL.into_iter().flat_map(|keyspace| self[keyspace].tables())
    }
}
