//! The engine's metrics.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use clewdb_protocol::admin::StorageStatus;
use metrics::{Counter, Gauge, Histogram, counter, gauge, histogram};

/// A counter that the status can read back.
pub(super) struct Total(AtomicU64, Counter);

impl Total {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
        self.1.increment(amount);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

type Reading = fn(&StorageStatus) -> f64;

pub(super) struct Meters {
    pub log_bytes: Total,
    pub table_bytes: Total,
    pub flushes: Total,
    pub compactions: Total,
    pub writes: Counter,
    pub sync_seconds: Histogram,
    gauges: [(Gauge, Reading); 8],
}

impl Meters {
    pub fn new() -> Self {
        let total = |name: &'static str| Total(AtomicU64::new(0), counter!(name));
        let gauges: [(&'static str, Reading); 8] = [
            ("clewdb_storage_memtable_bytes", |status| status.memtable_bytes as f64),
            ("clewdb_storage_cache_bytes", |status| status.cache_bytes as f64),
            ("clewdb_storage_table_bytes", |status| status.table_bytes as f64),
            ("clewdb_storage_level0_tables", |status| {
                status.levels.iter().filter(|l| l.level == 0).map(|l| l.tables).sum::<u64>() as f64
            }),
            ("clewdb_storage_snapshots", |status| status.snapshots as f64),
            ("clewdb_storage_backpressure_ratio", |status| status.backpressure),
            ("clewdb_storage_failures", |status| status.failures.len() as f64),
            ("clewdb_storage_damaged_tables", |status| status.damage.len() as f64),
        ];
        Self {
            log_bytes: total("clewdb_storage_log_written_bytes_total"),
            table_bytes: total("clewdb_storage_table_written_bytes_total"),
            flushes: total("clewdb_storage_flushes_total"),
            compactions: total("clewdb_storage_compactions_total"),
            writes: counter!("clewdb_storage_writes_total"),
            sync_seconds: histogram!("clewdb_storage_log_sync_duration_seconds"),
            gauges: gauges.map(|(name, reading)| (gauge!(name), reading)),
        }
    }

    pub fn show(&self, status: &StorageStatus) {
        self.gauges.iter().for_each(|(gauge, reading)| gauge.set(reading(status)));
    }
}
