//! A client's share of cluster time.
//!
//! It follows the node's clock and never reads its own machine's, which may be anything. A stamp is
//! always above every write of this client that was acknowledged before.

use tokio::time::Instant;

use crate::version::{HybridTime, SKEW_BOUND, Stamp, UnixMillis, WriterId};

pub(super) struct Clock {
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
        Self { writer, anchor: None, last: zero, acknowledged: zero }
    }

    /// Takes a reading of the node's clock.
    pub(super) fn set(&mut self, time: HybridTime, now: Instant) {
        // Stamps from a node whose clock was far ahead were refused, and must not be built on.
        if self.last.wall().since(time.wall()) > SKEW_BOUND {
            self.last = self.acknowledged;
        }
        self.last = self.last.max(time);
        self.anchor = Some((time.wall(), now));
    }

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

    #[test]
    fn stamps_follow_the_node_and_rise_when_it_is_behind() {
        let (mut clock, start) = (Clock::new(WriterId(7)), Instant::now());
        assert_eq!(clock.stamp(start), None);
        clock.set(at(100), start);
        let later = start + Duration::from_secs(2);
        let first = clock.stamp(later).unwrap();
        assert_eq!(first, Stamp { time: at(102), writer: WriterId(7) });
        clock.set(at(97), later);
        assert!(clock.stamp(later).unwrap() > first);
    }

    #[test]
    fn a_node_far_ahead_is_forgotten_but_an_acknowledged_write_is_not() {
        let (mut clock, now) = (Clock::new(WriterId(7)), Instant::now());
        clock.acknowledge(at(110));
        clock.set(at(1_000_000), now);
        clock.stamp(now);
        clock.set(at(100), now);
        assert_eq!(clock.stamp(now).unwrap().time, HybridTime(at(110).0 + 1));
    }
}
