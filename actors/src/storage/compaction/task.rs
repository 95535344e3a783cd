//! One compaction.

use std::sync::Arc;

use clewdb_protocol::{Error, Result};
use tokio_util::sync::CancellationToken;

use crate::storage::levels::{Levels, Run};
use crate::storage::manifest::{Edit, Replacement};
use crate::storage::memtable::Memtable;
use crate::storage::output::{CompactionIterator, GcPolicy, Split};
use crate::storage::read::Source;
use crate::storage::table::{OnDamage, Table};
use crate::storage::{Keyspace, MetaRecords, SeqNo};

/// The size that a memtable of `Meta` records is laid out for. It may outgrow that.
const REBUILD_BYTES: usize = 64 << 10;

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
    Rewrite,
    /// Rewrites a table without its unreadable blocks. It fails if there are more than this many,
    /// because the replacement of the others is not in hand.
    DropDamaged(usize),
    /// Writes these records in place of all tables of the `Meta` keyspace, without reading those.
    Rebuild(Arc<MetaRecords>),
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
            Method::Rewrite => write(entries(OnDamage::Fail), Split::Never)?,
            Method::DropDamaged(replaced) => {
                let added = write(entries(OnDamage::Skip), Split::Never)?;
                if self.tables().any(|table| table.damaged_blocks() > *replaced) {
                    return Err(Error::unavailable(
                        "more of the table is damaged than was replaced",
                    ));
                }
                added
            }
            Method::Rebuild(records) => {
                // At position 0 they lie below every write that has yet to be flushed.
                let memtable = Memtable::new(REBUILD_BYTES);
                records.restore(&MetaRecords::default(), &memtable, SeqNo(0));
                let sources = Vec::from_iter(memtable.cursor(keyspace).map(Source::Memtable));
                write(CompactionIterator::new(keyspace, sources, policy), Split::BySize)?
            }
        };
        edit.new_tables.sync_names()?;
        let removed = self.tables().map(|table| table.info.id).collect();
        edit.replacements.push(Replacement { keyspace, removed, level, added });
        Ok(())
    }
}
