//! Backpressure. As flushing or compaction falls behind, writes are paced ever more slowly, so that
//! they seldom reach the point at which they must stop.

use std::time::Duration;

use clewdb_protocol::{Error, Result};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Config;
use super::config::FROZEN_MEMTABLES;
use super::health::Activity;
use super::read::View;

/// Pacing starts, and writes stop, at these multiples of the level-0 tables that start a compaction.
const LEVEL0_MULTIPLES: std::ops::Range<usize> = 2..6;
/// Bytes per second at the highest pressure, and at the lowest.
const PACE: std::ops::Range<f64> = 2e6..256e6;
/// Timers are no finer than this, so shorter pauses add up first.
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);

/// The level-0 tables that writers answer for. Those that damage keeps from being merged do not
/// count, since it takes writes to mend that damage.
#[inline]
fn level0_debt(view: &View, config: &Config) -> usize {
    match view.level0_tables() {
        few if few <= LEVEL0_MULTIPLES.start * config.level0_tables => few,
        _ => view.mergeable_level0_tables(),
    }
}

/// What must make progress before another memtable may be frozen.
pub(super) fn must_wait_for(view: &View, config: &Config) -> Option<Activity> {
    if level0_debt(view, config) >= LEVEL0_MULTIPLES.end * config.level0_tables {
        return Some(Activity::Compacting);
    }
    (view.frozen.len() >= FROZEN_MEMTABLES).then_some(Activity::Flushing)
}

/// How near writes are to stopping, from 0 to 1.
#[inline]
pub(super) fn pressure(view: &View, config: &Config) -> f64 {
    let excess =
        level0_debt(view, config).saturating_sub(LEVEL0_MULTIPLES.start * config.level0_tables);
    let level0 = excess as f64 / (LEVEL0_MULTIPLES.len() * config.level0_tables) as f64;
    let last_memtable = if view.frozen.len() < FROZEN_MEMTABLES { 0 } else { view.active.bytes() };
    level0.max(last_memtable as f64 / config.memtable_bytes() as f64).min(1.0)
}

/// The time by which the writes admitted so far will have been paid for.
#[derive(Default)]
pub(super) struct Throttle(Mutex<Option<Instant>>);

impl Throttle {
    /// Admits `bytes` at `now`, and says until when their writer must pause.
    pub fn admit(
        &self,
        bytes: usize,
        pressure: f64,
        now: Instant,
        deadline: Instant,
    ) -> Result<Option<Instant>> {
        let pace = PACE.end * (PACE.start / PACE.end).powf(pressure);
        let paid = &mut *self.0.lock();
        let turn = paid.map_or(now, |paid| paid.max(now));
        let pause = (turn > now + SHORTEST_PAUSE).then_some(turn);
        if pause.is_some_and(|until| until >= deadline) {
            return Err(Error::overloaded(
                "writes are being paced while flushing and compaction catch up; slow down and retry",
            ));
        }
        // Capped, so that one huge batch cannot shut the others out after the pressure has eased.
        *paid = Some(turn + Duration::from_secs_f64((bytes as f64 / pace).min(1.0)));
        Ok(pause)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many 1 KB writes get in before one is refused for a deadline a second away.
    fn admitted(pressure: f64) -> usize {
        let (throttle, now) = (Throttle::default(), Instant::now());
        let deadline = now + Duration::from_secs(1);
        (0..).take_while(|_| throttle.admit(1000, pressure, now, deadline).is_ok()).count()
    }

    #[test]
    fn the_pace_falls_in_even_steps_as_pressure_rises() {
        let rates: Vec<_> = (1..=7).map(|step| admitted(f64::from(step) / 7.0)).collect();
        for (rate, expected) in rates.iter().zip([128, 64, 32, 16, 8, 4, 2]) {
            assert!(rate.abs_diff(expected * 1000) <= expected, "{rates:?}");
        }
    }
}
