//! What the peers' wall clocks say about ours.
//!
//! A reading is carried forward on the steady clock, so a jump of our own wall clock shows at once,
//! before any peer has spoken again.

use std::collections::VecDeque;
use std::time::Duration;

use clewdb_protocol::peer::NodeId;
use clewdb_protocol::version::{SKEW_BOUND, UnixMillis};

/// How many peers have a say: those heard from last.
const WITNESSES: usize = 15;

struct Reading {
    peer: NodeId,
    wall: UnixMillis,
    taken: Duration,
}

#[derive(Default)]
pub(super) struct Witnesses {
    readings: VecDeque<Reading>,
}

impl Witnesses {
    pub(super) fn record(&mut self, peer: NodeId, wall: UnixMillis, steady: Duration) {
        self.readings.retain(|reading| reading.peer != peer);
        self.readings.truncate(WITNESSES - 1);
        self.readings.push_front(Reading { peer, wall, taken: steady });
    }

    pub(super) fn retain(&mut self, keep: impl Fn(NodeId) -> bool) {
        self.readings.retain(|reading| keep(reading.peer));
    }

    /// The peers' median time, if most of them are further than the bound from `wall`.
    pub(super) fn objection(&self, wall: UnixMillis, steady: Duration) -> Option<UnixMillis> {
        let times = self.readings.iter().map(|r| r.wall.after(steady.saturating_sub(r.taken)));
        let far = times.clone().filter(|&time| distance(time, wall) > SKEW_BOUND).count();
        (2 * far > self.readings.len()).then(|| {
            let mut times: Vec<_> = times.collect();
            times.sort_unstable();
            times[(times.len() - 1) / 2]
        })
    }
}

pub(super) fn distance(one: UnixMillis, other: UnixMillis) -> Duration {
    Duration::from_millis(one.0.abs_diff(other.0))
}
