//! The tables that a flush, a compaction or a salvage writes, and which entries go into them.

mod iterator;
mod tables;

pub(super) use iterator::{CompactionIterator, GcPolicy};
pub(super) use tables::{NewTables, Split, TableMaker};
