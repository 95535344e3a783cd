//! A wall clock that a test can set wrong.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use clewdb_protocol::version::UnixMillis;

use crate::cluster::clock::{SystemTime, TimeSource};

/// The machine's clocks, with the wall clock shifted.
#[derive(Debug, Default)]
pub struct ShiftedTime {
    system: SystemTime,
    shift_ms: AtomicI64,
}

impl ShiftedTime {
    /// Puts the wall clock this far ahead of the machine's, or behind it if negative.
    pub fn set_shift_ms(&self, shift_ms: i64) {
        self.shift_ms.store(shift_ms, Relaxed);
    }
}

impl TimeSource for ShiftedTime {
    fn wall(&self) -> UnixMillis {
        UnixMillis(self.system.wall().0.saturating_add_signed(self.shift_ms.load(Relaxed)))
    }

    fn steady(&self) -> Duration {
        self.system.steady()
    }
}
