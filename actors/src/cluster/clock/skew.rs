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

/// This node's wall time, against which most peers hold another.
pub(super) struct Skewed {
    pub(super) ours: UnixMillis,
    /// Their median.
    pub(super) theirs: UnixMillis,
    pub(super) likeliest: UnixMillis,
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

    /// Whether most peers are further than the bound from `ours`.
    pub(super) fn objection(&self, ours: UnixMillis, steady: Duration) -> Option<Skewed> {
        let times = self.readings.iter().map(|r| r.wall.after(steady.saturating_sub(r.taken)));
        let far = times.clone().filter(|&time| distance(time, ours) > SKEW_BOUND).count();
        (2 * far > self.readings.len()).then(|| {
            let mut times: Vec<_> = times.collect();
            times.sort_unstable();
            let theirs = times[(times.len() - 1) / 2];
            // One peer's word is no better than ours, and the earlier time does less harm.
            let likeliest = if far == 1 { ours.min(theirs) } else { theirs };
            Skewed { ours, theirs, likeliest }
        })
    }
}

pub(super) fn distance(one: UnixMillis, other: UnixMillis) -> Duration {
    Duration::from_millis(one.0.abs_diff(other.0))
}
