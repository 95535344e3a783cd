//! Limits the rate of a node's pulls, so that moving data leaves room for serving it.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::page::PAGE_BYTES;

/// How much unused time may be saved up. A transfer smaller than this never waits.
const BURST: Duration = Duration::from_millis(125);

pub struct Throttle {
    bytes_per_second: u64,
    /// When everything charged so far is paid for.
    paid_until: Mutex<Instant>,
}

impl Throttle {
    pub fn new(bytes_per_second: u64) -> Self {
        Self { bytes_per_second, paid_until: Mutex::new(Instant::now()) }
    }

    /// The size of page that keeps the flow smooth.
    pub fn page_bytes(&self) -> u32 {
        ((self.bytes_per_second as f64 * BURST.as_secs_f64()) as u32).min(PAGE_BYTES)
    }

    /// Charges for `bytes` that have arrived, and says how long to pause.
    pub fn charge(&self, bytes: u64, now: Instant) -> Duration {
        let cost = Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
        let mut paid_until = self.paid_until.lock();
        *paid_until = now.max(*paid_until) + cost;
        paid_until.duration_since(now + BURST)
    }
}
