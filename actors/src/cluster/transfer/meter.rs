//! The running totals of what this node's pulls have moved, for its status and its metrics.

use metrics::{Counter, counter};
use parking_lot::Mutex;

use super::message::{Purpose, Traffic};

pub struct Meters {
    /// Counts the replacement of damaged tables too.
    pub repair: Meter,
    pub streaming: Meter,
}

pub struct Meter {
    total: Mutex<Traffic>,
    records: Counter,
    bytes: Counter,
}

impl Meters {
    pub fn register() -> Self {
        let meter = |records: &'static str, bytes: &'static str| Meter {
            total: Mutex::default(),
            records: counter!(records),
            bytes: counter!(bytes),
        };
        Self {
            repair: meter("clewdb_repair_records_total", "clewdb_repair_bytes_total"),
            streaming: meter("clewdb_streaming_records_total", "clewdb_streaming_bytes_total"),
        }
    }

    pub(super) fn add(&self, purpose: Purpose, traffic: Traffic) {
        let meter = if purpose == Purpose::Stream { &self.streaming } else { &self.repair };
        *meter.total.lock() += traffic;
        meter.records.increment(traffic.records);
        meter.bytes.increment(traffic.bytes);
    }
}

impl Meter {
    pub fn total(&self) -> Traffic {
        *self.total.lock()
    }
}
