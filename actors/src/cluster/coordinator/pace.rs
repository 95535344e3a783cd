//! How long replicas take to answer reads, and which of them have lately taken too long.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use clewdb_protocol::peer::NodeId;
use parking_lot::RwLock;
use tokio::time::Instant;

/// How long a replica that was slow or failed is asked last.
const PASSED_OVER_FOR: Duration = Duration::from_secs(1);
/// A replica is slow once it has taken this many times the usual. Scaling with the usual keeps an
/// overloaded cluster from hedging every read.
const PATIENCE: u32 = 3;

/// Reads whose times can be compared.
#[derive(Clone, Copy)]
pub(super) enum Weight {
    FewKeys,
    Bulk,
}

pub(super) struct Pace {
    least_patience: Duration,
    /// A moving average for each [`Weight`], in microseconds.
    usual: [AtomicU64; 2],
    passed_over: RwLock<Vec<(NodeId, Instant)>>,
}

impl Pace {
    pub(super) fn new(least_patience: Duration) -> Self {
        Self { least_patience, usual: Default::default(), passed_over: RwLock::default() }
    }

    pub(super) fn patience(&self, weight: Weight) -> Duration {
        let usual = Duration::from_micros(self.usual[weight as usize].load(Relaxed));
        self.least_patience.max(usual * PATIENCE)
    }

    pub(super) fn answered(&self, weight: Weight, took: Duration) {
        // One stall must not make the next reads wait for a dead replica.
        let took = took.min(self.patience(weight) * 2).as_micros() as u64;
        let usual = &self.usual[weight as usize];
        // A sample lost to a race does no harm.
        usual.store((usual.load(Relaxed) * 15 + took) / 16, Relaxed);
    }

    pub(super) fn pass_over(&self, node: NodeId) {
        let (mut passed_over, now) = (self.passed_over.write(), Instant::now());
        passed_over.retain(|&(other, until)| other != node && until > now);
        passed_over.push((node, now + PASSED_OVER_FOR));
    }

    pub(super) fn is_passed_over(&self, node: NodeId, now: Instant) -> bool {
        self.passed_over.read().iter().any(|&(other, until)| other == node && until > now)
    }
}
