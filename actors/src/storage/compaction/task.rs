//! One compaction.

use std::sync::Arc;

use clewdb_protocol::Result;
use tokio_util::sync::CancellationToken;

use crate::storage::Keyspace;
use crate::storage::levels::{Levels, Run};
use crate::storage::manifest::{Edit, Replacement};
use crate::storage::output::{CompactionIterator, GcPolicy, Split};
use crate::storage::read::Source;
use crate::storage::table::{OnDamage, Table};

pub(super) struct Task {
    pub keyspace: Keyspace,
    pub inputs: Vec<Run>,
    /// Where the output goes.
    pub level: usize,
    pub method: Method,
}

pub(super) enum Method {
    /// Changes the tables' level, and nothing else.
    Move,
    /// Merges into a level below 0 of this tree. Only the deeper levels hold older entries.
    Merge(Levels),
    /// Merges into one table that takes the inputs' place, and keeps every tombstone.
    Rewrite(OnDamage),
}

impl Task {
    pub fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.inputs.iter().flat_map(Run::tables)
    }

    pub fn run(self, edit: &mut Edit, policy: &GcPolicy, ended: &CancellationToken) -> Result<()> {
        let Self { keyspace, level, .. } = self;
        let entries = |on_damage| {
            let sources = self.inputs.iter().map(|run| Source::once(run.clone(), on_damage));
            CompactionIterator::new(keyspace, sources.collect(), policy)
        };
        let mut write = |entries, split| edit.new_tables.write(entries, split, ended);
        let added = match &self.method {
            Method::Move => self.tables().cloned().collect(),
            Method::Merge(tree) => {
                write(entries(OnDamage::Fail).purging_at(tree, level), Split::BySize)?
            }
            Method::Rewrite(on_damage) => write(entries(*on_damage), Split::Never)?,
        };
        edit.new_tables.sync_names()?;
        let removed = self.tables().map(|table| table.info.id).collect();
        edit.replacements.push(Replacement { keyspace, removed, level, added });
        Ok(())
    }
}
