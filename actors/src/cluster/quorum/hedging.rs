//! When a read stops relying on a slow replica and asks another as well. The caller passes the time.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use clewdb_protocol::peer::NodeId;
use parking_lot::RwLock;
use tokio::time::Instant;

/// How long a replica that was slow or failed is asked last.
const AVOIDED_FOR: Duration = Duration::from_secs(1);
/// A replica is slow once it has taken this many times the usual. Scaling with the usual keeps an
/// overloaded cluster from hedging every read.
const SLOW_FACTOR: u32 = 3;
/// How long a search waits for its first answer.
const SEARCH_DELAY: Duration = Duration::from_secs(1);
/// What the other nodes get after a search's first answer, on top of a multiple of its time.
const SEARCH_MARGIN: Duration = Duration::from_millis(20);

/// The kinds of read, which take very different times.
#[derive(Clone, Copy, Debug)]
pub enum Cost {
    FewKeys,
    Bulk,
    /// Searches differ too much to have a usual time. Each judges its nodes by its own first
    /// answer, and has no bearing on other requests.
    Search,
    /// A search whose nodes were chosen for what they hold. Any other may give a worse answer, so
    /// each gets the whole of [`SEARCH_DELAY`].
    ChosenSearch,
}

/// How long replicas usually take to answer reads, and which of them have lately taken too long.
pub(super) struct Latencies {
    least_delay: Duration,
    /// Moving averages, in microseconds.
    few_keys: AtomicU64,
    bulk: AtomicU64,
    avoided_until: RwLock<Vec<(NodeId, Instant)>>,
}

impl Latencies {
    pub(super) fn new(least_delay: Duration) -> Self {
        let (few_keys, bulk, avoided_until) = Default::default();
        Self { least_delay, few_keys, bulk, avoided_until }
    }

    pub(super) fn timer(&self, cost: Cost, now: Instant) -> HedgeTimer<'_> {
        let usual = match cost {
            Cost::FewKeys => Some(&self.few_keys),
            Cost::Bulk => Some(&self.bulk),
            Cost::Search | Cost::ChosenSearch => None,
        };
        HedgeTimer { latencies: self, cost, usual, sent_at: now, due: None }
    }
}

/// Times the calls of one read.
pub(super) struct HedgeTimer<'a> {
    latencies: &'a Latencies,
    cost: Cost,
    /// The usual time of this kind of read, if it has one.
    usual: Option<&'a AtomicU64>,
    sent_at: Instant,
    due: Option<Instant>,
}

impl HedgeTimer<'_> {
    /// When to hedge, unless the read has done so since it last sent something.
    pub(super) fn due(&self) -> Option<Instant> {
        self.due
    }

    pub(super) fn sent(&mut self, now: Instant) {
        (self.sent_at, self.due) = (now, Some(now + self.delay()));
    }

    pub(super) fn answered(&mut self, now: Instant) {
        let took = now - self.sent_at;
        if let Some(usual) = self.usual {
            // The sample is capped so that one stall does not make the next reads wait for a dead
            // replica. Losing a sample to a race does no harm.
            let took = took.min(self.delay() * 2).as_micros() as u64;
            usual.store((usual.load(Relaxed) * 15 + took) / 16, Relaxed);
        } else if let Cost::Search = self.cost {
            let due = self.sent_at + took * SLOW_FACTOR + SEARCH_MARGIN;
            self.due = self.due.map(|earlier| earlier.min(due));
        }
    }

    /// Notes that the read has hedged, because these nodes had not answered.
    pub(super) fn expired(&mut self, waiting_for: impl Iterator<Item = NodeId>, now: Instant) {
        waiting_for.for_each(|node| self.avoid(node, now));
        self.due = None;
    }

    /// Has the next reads ask `node` last.
    pub(super) fn avoid(&self, node: NodeId, now: Instant) {
        if self.usual.is_some() {
            let mut avoided = self.latencies.avoided_until.write();
            avoided.retain(|&(other, until)| other != node && until > now);
            avoided.push((node, now + AVOIDED_FOR));
        }
    }

    pub(super) fn avoids(&self, node: NodeId) -> bool {
        let is_current =
            |&(other, until): &(NodeId, Instant)| other == node && until > self.sent_at;
        self.usual.is_some() && self.latencies.avoided_until.read().iter().any(is_current)
    }

    fn delay(&self) -> Duration {
        self.usual.map_or(SEARCH_DELAY, |usual| {
            self.latencies.least_delay.max(Duration::from_micros(usual.load(Relaxed)) * SLOW_FACTOR)
        })
    }
}
