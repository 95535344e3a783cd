//! A client's share of cluster time.
//!
//! It follows the nodes' clocks and never reads its own machine's, which may be anything. A stamp is
//! above every write of this client that was acknowledged before, and above the time of every reply
//! that came before. The exception is a reply's time that a node later shows to be further ahead than
//! the skew bound. It is forgotten, because the cluster refuses stamps that are built on it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};
use tokio::time::Instant;

use crate::version::{HybridTime, SKEW_BOUND, Stamp, UnixMillis, WriterId};

/// Reads touch only the atomics.
pub(super) struct Clock {
    /// The skew bound past the last reading of a node's clock.
    horizon: AtomicU64,
    /// The highest time that was within the horizon when it was seen.
    credible: AtomicU64,
    /// The highest time that was not. It is kept apart so that forgetting it loses no other.
    suspect: AtomicU64,
    stamper: Mutex<Stamper>,
}

/// The part of the clock that writes use.
pub(super) struct Stamper {
    writer: WriterId,
    /// The node's time, and when it was read.
    anchor: Option<(UnixMillis, Instant)>,
    /// The highest time that was issued or seen.
    last: HybridTime,
    /// The highest time of a write that succeeded.
    acknowledged: HybridTime,
}

impl Clock {
    pub(super) fn new(writer: WriterId) -> Self {
        let zero = HybridTime::default();
        let stamper = Mutex::new(Stamper { writer, anchor: None, last: zero, acknowledged: zero });
        Self { horizon: 0.into(), credible: 0.into(), suspect: 0.into(), stamper }
    }

    /// Takes a reading that a node made of its clock, between `asked` and `now`.
    pub(super) fn set(&self, time: HybridTime, asked: Instant, now: Instant) {
        // A reading that was long on its way must not make later times seem far ahead.
        let age = now.saturating_duration_since(asked);
        let horizon = HybridTime::at(time.wall().after(age + SKEW_BOUND));
        let mut stamper = self.stamper.lock();
        if stamper.last > horizon {
            stamper.last = stamper.acknowledged;
        }
        let kept = |time: u64| if time > horizon.0 { 0 } else { time };
        let cleared = kept(self.suspect.swap(0, Relaxed));
        self.credible.update(Relaxed, Relaxed, |credible| kept(credible).max(cleared));
        self.observe(time, || true);
        self.horizon.store(horizon.0, Relaxed);
        stamper.anchor = Some((time.wall(), now));
    }

    /// Notes the time on a reply. One past the horizon counts only if it is `from_current_node`, the
    /// one that will get the next write. Either that node's clock is wrong or the horizon is.
    pub(super) fn observe(&self, time: HybridTime, from_current_node: impl FnOnce() -> bool) {
        if time.0 <= self.credible.load(Relaxed) {
            return;
        }
        if self.is_credible(time) {
            self.credible.fetch_max(time.0, Relaxed);
        } else if from_current_node() {
            self.suspect.fetch_max(time.0, Relaxed);
        }
    }

    /// Whether `time` is within the skew bound of the last reading of a node's clock.
    pub(super) fn is_credible(&self, time: HybridTime) -> bool {
        time.0 <= self.horizon.load(Relaxed)
    }

    /// The highest time that a node has given.
    pub(super) fn seen(&self) -> HybridTime {
        HybridTime(self.credible.load(Relaxed).max(self.suspect.load(Relaxed)))
    }

    /// Locks the stamper, and moves it past all that has been seen.
    pub(super) fn stamper(&self) -> MutexGuard<'_, Stamper> {
        let mut stamper = self.stamper.lock();
        stamper.last = stamper.last.max(self.seen());
        stamper
    }
}

impl Stamper {
    /// `None` until some node has given the time.
    pub(super) fn stamp(&mut self, now: Instant) -> Option<Stamp> {
        let (wall, read_at) = self.anchor?;
        self.last = self.last.tick(wall.after(now.saturating_duration_since(read_at)));
        Some(Stamp { time: self.last, writer: self.writer })
    }

    pub(super) fn last(&self) -> HybridTime {
        self.last
    }

    /// Notes that a write succeeded with a version of `time` or below.
    pub(super) fn acknowledge(&mut self, time: HybridTime) {
        self.acknowledged = self.acknowledged.max(time);
        self.last = self.last.max(time);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn at(seconds: u64) -> HybridTime {
        HybridTime::at(UnixMillis(seconds * 1000))
    }

    /// A clock that has been told the time twice, and so no longer suspects it.
    fn set_to(seconds: u64, now: Instant) -> Clock {
        let clock = Clock::new(WriterId(7));
        clock.set(at(seconds), now, now);
        clock.set(at(seconds), now, now);
        clock
    }

    fn next(clock: &Clock, now: Instant) -> HybridTime {
        clock.stamper().stamp(now).unwrap().time
    }

    #[test]
    fn stamps_follow_the_node_and_rise_when_it_is_behind() {
        let (clock, start) = (Clock::new(WriterId(7)), Instant::now());
        assert_eq!(clock.stamper().stamp(start), None);
        clock.set(at(100), start, start);
        let later = start + Duration::from_secs(2);
        assert_eq!(
            clock.stamper().stamp(later),
            Some(Stamp { time: at(102), writer: WriterId(7) })
        );
        clock.set(at(97), later, later);
        assert!(next(&clock, later) > at(102));
    }

    #[test]
    fn a_node_far_ahead_is_forgotten_but_an_acknowledged_write_is_not() {
        let (clock, now) = (Clock::new(WriterId(7)), Instant::now());
        clock.stamper().acknowledge(at(110));
        clock.set(at(1_000_000), now, now);
        assert!(next(&clock, now) > at(1_000_000));
        clock.set(at(100), now, now);
        assert_eq!(next(&clock, now), HybridTime(at(110).0 + 1));
    }

    #[test]
    fn forgetting_a_reply_far_ahead_keeps_the_replies_before_it() {
        let now = Instant::now();
        let clock = set_to(100, now);
        clock.observe(at(105), || false);
        clock.observe(at(1_000_000), || true);
        assert!(next(&clock, now) > at(1_000_000));
        clock.set(at(100), now, now);
        assert_eq!(next(&clock, now), HybridTime(at(105).0 + 1));
    }

    #[test]
    fn a_reading_that_arrives_late_forgets_nothing() {
        let asked = Instant::now();
        let now = asked + Duration::from_secs(60);
        let clock = set_to(160, now);
        clock.observe(at(165), || true);
        clock.set(at(100), asked, now);
        assert!(next(&clock, now) > at(165));
    }
}
