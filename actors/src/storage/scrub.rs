//! Scrubbing: reading the tables of a running store back from their files, a step at a time.
//!
//! Tables are taken in the order of their numbers, which outlive a restart. Damage is noted in its
//! table, just as if a read had met it.

use clewdb_protocol::Result;

use super::shared::Shared;
use super::table::Table;
use super::{Damage, TableId};

/// How far a pass over the tables has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ScrubPosition {
    pub table: TableId,
    pub block: u64,
    /// Tables from this number on were written after the pass began, and are left to the next.
    pub end: TableId,
}

/// What one step has read.
#[derive(Debug)]
pub struct ScrubStep {
    pub next: ScrubPosition,
    pub bytes: u64,
    /// All that is known of the table that it read in.
    pub damage: Option<Damage>,
}

/// Reads about `bytes` from `at` on, or returns `None` if the pass is over. Blocks.
pub(super) fn step(shared: &Shared, at: ScrubPosition, bytes: usize) -> Result<Option<ScrubStep>> {
    let view = shared.published.view.load_full();
    let tables = view.trees.tables().map(|(_, table)| table);
    let left = tables.filter(|table| (at.table..at.end).contains(&table.info.id));
    let Some(table) = left.min_by_key(|table| table.info.id).cloned() else { return Ok(None) };
    drop(view);

    let id = table.info.id;
    let first = if id == at.table { at.block as usize } else { 0 };
    let (bytes, next) = read(shared, &table, first, bytes)?;
    let next = match next {
        Some(block) => ScrubPosition { table: id, block: block as u64, ..at },
        None => ScrubPosition { table: TableId(id.0 + 1), block: 0, ..at },
    };
    Ok(Some(ScrubStep { next, bytes, damage: Damage::of(&table) }))
}

/// Returns how many bytes it read, and the block at which to go on.
pub(super) fn read(
    shared: &Shared,
    table: &Table,
    first: usize,
    bytes: usize,
) -> Result<(u64, Option<usize>)> {
    let read = table.read_back(shared.dir(), first, bytes)?;
    // A table leaves the view before its file is removed, so a file that is missing for that reason
    // is not taken for damage.
    let view = shared.published.view.load();
    if view.trees[table.info.keyspace].tables().any(|(_, live)| live.info.id == table.info.id) {
        read.faults.iter().for_each(|(block, error)| table.note_damage(*block, error));
    }
    Ok((read.bytes, read.next))
}
