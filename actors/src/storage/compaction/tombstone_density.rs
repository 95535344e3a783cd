//! Whether a table is so dense with tombstones and other dead entries that it is compacted for that
//! reason alone.
//!
//! An entry counts only if compacting the table now would drop it, shrink it or move it down. So
//! tombstones that must stay cause no work, and count again as soon as they may go.

use std::sync::Arc;

use crate::storage::Header;
use crate::storage::output::GcPolicy;
use crate::storage::table::{EntryTotals, Table};

/// A compaction must clear away one part in this many of what it reads.
const SHARE: u64 = 5;
/// This many dead entries slow a scan, so they are merged down whatever lies below them.
const SLOW_RUN: u64 = 1_000;
/// This many are merged down even from a table of which they are a small part.
const LONG_RUN: u64 = 50_000;

/// Whether the `dead` among `all` are worth a merge with the tables `below`.
pub(in crate::storage) fn worth_compacting<'a>(
    dead: EntryTotals,
    all: EntryTotals,
    below: impl Iterator<Item = &'a Arc<Table>>,
) -> bool {
    if dead.entries == 0 {
        return false;
    }
    let (mut read, mut record_bytes) = (all, 0);
    for EntryTotals { entries, bytes } in below.filter_map(|table| Some(table.summary()?.all)) {
        read = EntryTotals { entries: read.entries + entries, bytes: read.bytes + bytes };
        record_bytes = record_bytes.max(bytes / entries.max(1));
    }
    let freed = dead.entries.saturating_mul(record_bytes).saturating_add(dead.bytes);
    dead.entries * SHARE >= read.entries
        || freed > read.bytes / SHARE
        || (dead.entries >= SLOW_RUN && dead.entries * SHARE >= all.entries)
        || (dead.entries >= LONG_RUN && read.entries > all.entries)
}

/// `below` is what the table would be merged with, or `None` in the last level.
pub(super) fn is_tombstone_dense(
    table: &Table,
    below: Option<&[Arc<Table>]>,
    policy: &GcPolicy,
) -> bool {
    let Some(summary) = table.summary() else { return false };
    if policy.snapshots.first().is_some_and(|oldest| *oldest < summary.high_water.seq) {
        return false;
    }
    let is_dead = |(key, header): &&(Vec<u8>, Header)| match header.tombstone {
        true => below.is_some() || policy.may_purge(table.info.keyspace, key, header),
        false => !header.is_live(policy.expiry_time),
    };
    let (samples, shadowed, reclaimable) =
        (&summary.samples, summary.shadowed, summary.reclaimable);
    let share = samples.iter().filter(is_dead).count() as f64 / samples.len().max(1) as f64;
    let part = |whole: u64| (whole as f64 * share) as u64;
    let dead = EntryTotals {
        entries: shadowed.entries + part(reclaimable.entries),
        bytes: shadowed.bytes + part(reclaimable.bytes),
    };
    worth_compacting(dead, summary.all, below.unwrap_or_default().iter())
}
