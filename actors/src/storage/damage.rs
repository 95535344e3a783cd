//! What the engine says of a table that fails its checksums.

use clewdb_protocol::{Error, Range};

use super::Keyspace;

/// The number in a table's file name. A store never gives it to another table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TableId(pub u64);

/// A table in which a read or a compaction has met damage.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Damage {
    pub table: TableId,
    pub keyspace: Keyspace,
    /// Holds every key of the table.
    pub range: Range,
    pub error: Error,
}
