//! What the engine says of a table that fails its checksums.

use std::path::Path;

use clewdb_protocol::admin::DamagedFile;
use clewdb_protocol::{Error, Range};

use super::table::Table;
use super::{Keyspace, TableId};

/// What was known, at one moment, of the damage in a table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Damage {
    pub table: TableId,
    pub keyspace: Keyspace,
    /// They hold every key of the unreadable blocks, or of the table if its index is lost.
    pub ranges: Vec<Range>,
    /// How many blocks that is. It grows when more damage is found.
    pub blocks: usize,
    /// The first fault, and the keys that all of them span.
    pub report: DamagedFile,
}

impl Damage {
    pub(super) fn of(table: &Table) -> Option<Self> {
        // The count is taken before the keys, so that it covers no block that they lack.
        let (error, blocks) = (table.damage()?, table.damaged_blocks());
        let (keys, keyspace) = (table.damaged_keys(), table.info.keyspace);
        let span = keys.first().zip(keys.last()).map(|(low, high)| (keyspace, [low[0], high[1]]));
        let range = |[first, last]: &[&[u8]; 2]| Range::all().starting_at(first).through(last);
        let (ranges, report) = (keys.iter().map(range).collect(), report(&table.path, error, span));
        Some(Self { table: table.info.id, keyspace, ranges, blocks, report })
    }
}

/// Damage as an operator sees it, with the first and last key affected where those are known.
pub(super) fn report(
    file: &Path,
    error: &Error,
    keys: Option<(Keyspace, [&[u8]; 2])>,
) -> DamagedFile {
    let mut report = DamagedFile::default();
    (report.file, report.problem) = (file.display().to_string(), error.to_string());
    if let Some((keyspace, bounds)) = keys {
        report.keyspace = Some(keyspace.name().into());
        [report.first_key, report.last_key] =
            bounds.map(|key| Some(key.escape_ascii().to_string()));
    }
    report
}
