//! What must hold for a batch to be applied, and what became of it.

use bytes::Bytes;
use clewdb_protocol::Range;

use super::{Keyspace, SeqNo, Snapshot};

/// Checked by the writer, in the same step that applies the batch.
#[derive(Clone, Debug)]
pub enum Condition {
    Always,
    /// Leaves out each write whose version is not above the stored one. Of a batch's writes to one
    /// key with one version, the first is therefore applied.
    IfNewer,
    /// [`IfNewer`](Self::IfNewer), compared as if damaged blocks were already dropped. This is how
    /// their replacement gets in.
    IfNewerThanReadable,
    /// Fails with `Conflict` if one of `keys`, or a key of [`Keyspace::Keys`] in one of `ranges`, was
    /// written after `since` was taken. Nothing else is checked, not even what the batch writes.
    Unchanged {
        since: Snapshot,
        keys: Vec<(Keyspace, Bytes)>,
        ranges: Vec<Range>,
    },
}

impl Condition {
    pub fn unchanged(since: Snapshot, keys: Vec<(Keyspace, Bytes)>) -> Self {
        Self::Unchanged { since, keys, ranges: Vec::new() }
    }
}

/// What a batch did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Applied {
    /// How many of its writes met the condition.
    pub count: usize,
    /// A position at which the whole batch is visible.
    pub seq: SeqNo,
}
