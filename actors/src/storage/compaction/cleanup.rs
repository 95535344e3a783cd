//! Whether a table holds enough dead entries to be compacted for their sake alone.
//!
//! An entry counts only if compacting the table now would drop it, shrink it or move it down. So
//! tombstones that must stay cause no work, and count again as soon as they may go.

use super::sieve::Rules;
use crate::storage::Header;
use crate::storage::engine::Engine;
use crate::storage::table::Table;

/// A table is littered if one part in this many is dead.
const SHARE: f64 = 10.0;
/// This many dead entries slow a scan, so they are worth a compaction whatever lies below them.
const SLOW_RUN: f64 = 1_000.0;
/// This many are worth one however large their table is.
const LONG_RUN: f64 = 50_000.0;

/// Whether `dead` entries among `entries` are worth merging into `below` others.
pub(in crate::storage) fn worth_clearing(
    dead: f64,
    entries: u64,
    below: impl FnOnce() -> u64,
) -> bool {
    dead >= LONG_RUN
        || (dead > 0.0
            && dead * SHARE >= entries as f64
            && (dead >= SLOW_RUN || dead * SHARE >= below() as f64))
}

pub(super) struct Horizon(Rules);

impl Horizon {
    pub fn of(engine: &Engine) -> Self {
        Self(Rules::of(engine))
    }

    /// `below` gives the entries that it would be merged with, or is `None` in the last level.
    pub fn is_littered(&self, table: &Table, below: Option<impl FnOnce() -> u64>) -> bool {
        let Self(rules) = self;
        let Some(summary) = table.summary() else { return false };
        if rules.snapshots.first().is_some_and(|oldest| *oldest < summary.reach.seq) {
            return false;
        }
        let is_dead = |(key, header): &&(Vec<u8>, Header)| match header.tombstone {
            true => below.is_some() || rules.may_purge(table.info.keyspace, key, header),
            false => !header.is_live(rules.expiry_time),
        };
        let samples = &summary.samples;
        let share = samples.iter().filter(is_dead).count() as f64 / samples.len().max(1) as f64;
        let entries = summary.shadowed.entries as f64 + share * summary.mortal.entries as f64;
        let bytes = summary.shadowed.bytes as f64 + share * summary.mortal.bytes as f64;
        let mostly_dead = bytes > 0.0 && 4.0 * bytes >= summary.all.bytes as f64;
        (mostly_dead && below.is_none())
            || worth_clearing(entries, summary.all.entries, || below.map_or(0, |below| below()))
    }
}
