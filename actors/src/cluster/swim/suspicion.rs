//! How long a suspected node has to refute: longer while the suspicion rests on one node's word.

use std::time::Duration;

use clewdb_protocol::peer::NodeId;

/// The independent confirmations that bring the timeout down to its least.
const CONFIRMATIONS: usize = 2;
/// The timeout with no confirmation, as a multiple of the least.
const UNCONFIRMED: f64 = 3.0;

pub(super) struct Suspicion {
    since: Duration,
    accusers: Vec<NodeId>,
    /// Another node's timeout has run out. That is not taken on trust, because after a partition
    /// each side holds the whole other side dead.
    condemned: bool,
}

impl Suspicion {
    pub(super) fn new(now: Duration) -> Self {
        Self { since: now, accusers: Vec::new(), condemned: false }
    }

    /// Counts an accuser, and says whether that made a difference.
    pub(super) fn accuse(&mut self, by: NodeId) -> bool {
        let counts = self.accusers.len() <= CONFIRMATIONS && !self.accusers.contains(&by);
        if counts {
            self.accusers.push(by);
        }
        counts
    }

    /// Notes that another node holds the suspect dead, and says whether that is news.
    pub(super) fn condemn(&mut self) -> bool {
        !std::mem::replace(&mut self.condemned, true)
    }

    /// Does not count `pause`, during which this node could not have heard a refutation.
    pub(super) fn discount(&mut self, pause: Duration) {
        self.since += pause;
    }

    /// `witnesses` is the number of other nodes that could confirm.
    pub(super) fn has_expired(&self, now: Duration, least: Duration, witnesses: usize) -> bool {
        let expected = witnesses.min(CONFIRMATIONS);
        let confirmed = self.accusers.len().saturating_sub(1);
        let multiple = if self.condemned {
            0.5
        } else if confirmed >= expected {
            1.0
        } else {
            let certainty = (confirmed as f64).ln_1p() / (expected as f64).ln_1p();
            UNCONFIRMED - (UNCONFIRMED - 1.0) * certainty
        };
        now >= self.since + least.mul_f64(multiple)
    }
}
