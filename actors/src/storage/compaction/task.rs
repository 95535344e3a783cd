//! One compaction.

use std::sync::Arc;

use clewdb_protocol::Result;
use tokio_util::sync::CancellationToken;

use super::{Sieve, Split};
use crate::storage::Keyspace;
use crate::storage::engine::Engine;
use crate::storage::levels::{Levels, Run};
use crate::storage::manifest::{Edit, Replacement};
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

    pub fn run(self, engine: &Arc<Engine>, ended: &CancellationToken) -> Result<Edit> {
        let Self { keyspace, level, .. } = self;
        let (mut edit, sieve) = (Edit::new(engine), Sieve::of(engine, keyspace));
        let mut write = |on_damage, sieve, split| {
            let sources = self.inputs.iter().map(|run| Source::once(run.clone(), on_damage));
            edit.new_tables.write(sources.collect(), sieve, split, ended)
        };
        let added = match &self.method {
            Method::Move => self.tables().cloned().collect(),
            Method::Merge(tree) => write(OnDamage::Fail, sieve.above(tree, level), Split::BySize)?,
            Method::Rewrite(on_damage) => write(*on_damage, sieve, Split::Never)?,
        };
        edit.new_tables.sync_names()?;
        let removed = self.tables().map(|table| table.info.id).collect();
        edit.replacements.push(Replacement { keyspace, removed, level, added });
        Ok(edit)
    }
}
