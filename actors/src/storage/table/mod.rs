//! Immutable sorted files: blocks of entries, then a bloom filter, an index, a summary and a footer.
//!
//! Every byte is under a checksum. A block's is checked each time it is read from the file, and the
//! others' when the table is opened or read back.

mod block;
mod bloom;
mod builder;
mod cache;
mod cursor;
mod damage;
mod footer;
mod frame;
mod index;
mod reader;
mod summary;

pub(super) use builder::TableBuilder;
pub(super) use cache::BlockCache;
pub(crate) use cache::weighted_cache;
pub(super) use cursor::{OnDamage, RunCursor};
#[cfg(any(test, fuzzing, feature = "testing"))]
pub(crate) use footer::data_blocks;
pub(super) use reader::{Found, Table, TableInfo};
pub(super) use summary::{EntryTotals, Summary};
