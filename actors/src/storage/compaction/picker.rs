//! Choosing the next compaction of one keyspace. No file and no actor is involved here.
//!
//! Level 0 merges into the first level in use. Nothing is picked that would read a table known to
//! be damaged.

use std::sync::Arc;

use super::targets::Targets;
use super::task::{Method, Task};
use super::tombstone_density::is_tombstone_dense;
use crate::storage::levels::{LAST_LEVEL, LEVELS, Levels, Run, bytes_of};
use crate::storage::output::GcPolicy;
use crate::storage::table::Table;
use crate::storage::{Config, Keyspace, MetaRecords, TableId};

pub(super) struct Picker<'a> {
    keyspace: Keyspace,
    tree: &'a Levels,
    config: &'a Config,
    targets: Targets,
}

impl<'a> Picker<'a> {
    pub fn new(keyspace: Keyspace, tree: &'a Levels, config: &'a Config) -> Self {
        let targets = Targets {
            last_level_bytes: bytes_of(&tree.0[LAST_LEVEL]),
            level0_bytes: (config.level0_tables * config.memtable_bytes()) as u64,
        };
        Self { keyspace, tree, config, targets }
    }

    fn task(&self, inputs: Vec<Run>, level: usize, method: Method) -> Task {
        Task { keyspace: self.keyspace, inputs, level, method }
    }

    pub fn everything(&self) -> Option<Task> {
        let (inputs, method) = (Vec::from_iter(self.tree.runs()), Method::Merge(self.tree.clone()));
        (!inputs.is_empty()).then(|| self.task(inputs, LAST_LEVEL, method))
    }

    pub fn without_damage(&self, id: TableId, replaced: usize) -> Option<Task> {
        (0..LEVELS).find_map(|level| {
            let index = self.tree.0[level].iter().position(|table| table.info.id == id)?;
            let inputs = vec![self.tree.run(level, index..index + 1)];
            Some(self.task(inputs, level, Method::DropDamaged(replaced)))
        })
    }

    /// A task for the first damaged table, if its keyspace can do without the other replicas.
    /// Repair carries what lost hints did, and postings are built again from their documents.
    pub fn local_damage(&self, meta: &Arc<MetaRecords>) -> Option<Task> {
        let mut tables = self.tree.tables().filter(|_| !self.keyspace.is_mended_by_peers());
        let (_, damaged) = tables.find(|(_, table)| table.damage().is_some())?;
        if self.keyspace != Keyspace::Meta {
            return self.without_damage(damaged.info.id, usize::MAX);
        }
        Some(self.task(self.tree.runs().collect(), LAST_LEVEL, Method::Rebuild(Arc::clone(meta))))
    }

    /// The task for the level that is furthest over its target, and by what factor it is.
    pub fn overfull(&self) -> Option<(f64, Task)> {
        let fullness = |level: usize| match &self.tree.0[level] {
            tables if level == 0 => tables.len() as f64 / self.config.level0_tables as f64,
            tables => self.targets.fullness(level, bytes_of(tables)),
        };
        let mut levels: Vec<_> = (0..LAST_LEVEL).map(|level| (fullness(level), level)).collect();
        levels.retain(|(fullness, _)| *fullness >= 1.0);
        levels.sort_by(|a, b| b.0.total_cmp(&a.0));
        levels.into_iter().find_map(|(fullness, level)| {
            let task = match level {
                0 => self.level0().or_else(|| self.within_level0()),
                _ => self.cheapest(level),
            };
            Some((fullness, task?))
        })
    }

    /// A task for the first table that is dense enough with tombstones and other dead entries.
    pub fn tombstone_dense(&self, policy: &GcPolicy) -> Option<Task> {
        (0..LEVELS).find_map(|level| {
            self.tree.0[level].iter().enumerate().find_map(|(index, table)| {
                let below =
                    (level < LAST_LEVEL).then(|| self.overlap(table, self.level_below(level)));
                match level {
                    _ if !is_tombstone_dense(table, below, policy) => None,
                    0 => self.level0(),
                    LAST_LEVEL => self.merge(vec![self.tree.run(level, index..index + 1)], level),
                    _ => self.push_down(vec![self.tree.run(level, index..index + 1)], level + 1),
                }
            })
        })
    }

    fn level_below(&self, level: usize) -> usize {
        let in_use =
            |&level: &usize| !self.tree.0[level].is_empty() || self.targets.is_in_use(level);
        if level > 0 { level + 1 } else { (1..LAST_LEVEL).find(in_use).unwrap_or(LAST_LEVEL) }
    }

    fn overlap(&self, table: &Table, level: usize) -> &[Arc<Table>] {
        &self.tree.0[level][self.tree.overlapping(level, &table.info.smallest, &table.info.largest)]
    }

    fn level0(&self) -> Option<Task> {
        self.push_down(self.tree.level0_runs().collect(), self.level_below(0))
    }

    /// While damage blocks the way down, this keeps level 0 short, so that writes go on.
    fn within_level0(&self) -> Option<Task> {
        let mut start = 0;
        self.tree.0[0].split(|table| table.damage().is_some()).find_map(|sound| {
            let span = start..start + sound.len();
            start = span.end + 1;
            let inputs = span.map(|index| self.tree.run(0, index..index + 1));
            (sound.len() >= self.config.level0_tables)
                .then(|| self.task(inputs.collect(), 0, Method::Rewrite))
        })
    }

    /// Pushes down the table that has the least to rewrite below it, for its size.
    fn cheapest(&self, level: usize) -> Option<Task> {
        let cost = |table: &Table| {
            bytes_of(self.overlap(table, level + 1)) as f64 / table.info.bytes as f64
        };
        let mut costs: Vec<_> =
            self.tree.0[level].iter().map(|table| cost(table)).zip(0..).collect();
        costs.sort_by(|a, b| a.0.total_cmp(&b.0));
        costs.into_iter().find_map(|(_, index)| {
            self.push_down(vec![self.tree.run(level, index..index + 1)], level + 1)
        })
    }

    fn push_down(&self, mut inputs: Vec<Run>, level: usize) -> Option<Task> {
        let mut upper: Vec<_> = inputs.iter().flat_map(Run::tables).collect();
        upper.sort_by_key(|table| &table.info.smallest);
        let last = upper.iter().map(|table| &table.info.largest).max()?;
        let mut span = self.tree.overlapping(level, &upper[0].info.smallest, last);

        let is_small = |table: &Table| table.info.bytes < self.config.table_bytes as u64 / 8;
        if span.is_empty()
            && upper.is_sorted_by(|a, b| a.info.largest < b.info.smallest)
            && !upper.iter().any(|table| is_small(table))
        {
            return Some(self.task(inputs, level, Method::Move));
        }
        // Small neighbours are taken along, or ascending keys would leave ever more small tables.
        let takes = |index: usize| {
            self.tree.0[level].get(index).is_some_and(|t| is_small(t) && t.damage().is_none())
        };
        span.start -= usize::from(takes(span.start.wrapping_sub(1)));
        span.end += usize::from(takes(span.end));
        inputs.push(self.tree.run(level, span));
        self.merge(inputs, level)
    }

    fn merge(&self, inputs: Vec<Run>, level: usize) -> Option<Task> {
        let task = self.task(inputs, level, Method::Merge(self.tree.clone()));
        let sound = task.tables().all(|table| table.damage().is_none());
        sound.then_some(task)
    }
}
