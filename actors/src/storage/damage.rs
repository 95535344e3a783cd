//! What the engine says of a table that fails its checksums.

use std::path::Path;

use clewdb_protocol::admin::DamagedFile;
use clewdb_protocol::{Error, Range};

use super::table::Table;
use super::{Keyspace, TableId};

/// A table in which a read or a compaction has met damage.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Damage {
    pub table: TableId,
    pub keyspace: Keyspace,
    /// Holds every key of the table.
    pub range: Range,
    pub error: Error,
}

impl Damage {
    pub(super) fn of(table: &Table) -> Option<Self> {
        let (error, info) = (table.damage()?.clone(), &table.info);
        let range = Range::all().starting_at(&info.smallest).through(&info.largest);
        Some(Self { table: info.id, keyspace: info.keyspace, range, error })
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
