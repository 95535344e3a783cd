//! The engine's report on itself.

use clewdb_protocol::admin::{LevelStatus, StorageStatus};

use super::levels::bytes_of;
use super::shared::Shared;
use super::{Damage, Keyspace, backpressure};

pub(super) fn status(shared: &Shared) -> StorageStatus {
    let (view, tables) = (shared.published.view.load(), &shared.tables);
    let mut status = StorageStatus::default();
    status.sequence = shared.published.visible().0;
    status.memtable_bytes = view.memtables().map(|memtable| memtable.bytes() as u64).sum();
    status.frozen_memtables = view.frozen.len() as u64;
    status.cache_bytes = tables.cache.bytes();
    status.memory_budget_bytes = tables.config.memory_bytes as u64;
    status.snapshots = shared.published.snapshot_count();
    status.backpressure = backpressure::pressure(&view, &tables.config);
    status.flushes = tables.meters.flushes.get();
    status.compactions = tables.meters.compactions.get();
    status.bytes_written = tables.meters.log_bytes.get() + tables.meters.table_bytes.get();
    status.failures = shared.health.failures().map(|error| error.to_string()).collect();

    for keyspace in Keyspace::ALL {
        for (number, tables) in (0..).zip(&view.trees[keyspace].0).filter(|(_, l)| !l.is_empty()) {
            let mut level = LevelStatus::default();
            (level.keyspace, level.level) = (keyspace.name().into(), number);
            (level.tables, level.bytes) = (tables.len() as u64, bytes_of(tables));
            for summary in tables.iter().filter_map(|table| table.summary()) {
                level.records += summary.all.entries;
                level.tombstones += summary.tombstones;
            }
            status.table_bytes += level.bytes;
            status.levels.push(level);
        }
    }
    let damage = view.trees.tables().filter_map(|(_, table)| Damage::of(table));
    status.damage = damage.map(|damage| damage.report).collect();
    status.damaged_files_found = tables.cache.damaged_files();
    status
}
