//! Keeps a write that skips the writer's queue from overtaking one whose caller has left.
//!
//! Writes whose callers wait at the same time may land in any order. But a caller that has dropped
//! its future, or met its deadline, takes that write to be in the past, although it may still be
//! queued. So after that every write joins the queue, until one has come through behind it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

#[derive(Default)]
pub(in crate::storage) struct AbandonedWrites {
    count: AtomicU64,
    /// How many of them, from the first on, are known to have left the queue.
    cleared: AtomicU64,
}

/// A write on its way through the queue. Dropping this counts the write as abandoned.
pub(in crate::storage) struct QueuedWrite<'a> {
    abandoned: &'a AbandonedWrites,
    /// How many had been abandoned before this one joined the queue.
    ahead: u64,
}

impl AbandonedWrites {
    #[inline]
    pub fn may_be_queued(&self) -> bool {
        self.cleared.load(Acquire) < self.count.load(Acquire)
    }

    /// Must be called before the write is sent.
    pub fn track(&self) -> QueuedWrite<'_> {
        QueuedWrite { abandoned: self, ahead: self.count.load(Acquire) }
    }
}

impl QueuedWrite<'_> {
    /// The writer has answered. It commits in order, but may refuse a write out of turn.
    pub fn answered(self, is_committed: bool) {
        if is_committed && self.abandoned.may_be_queued() {
            self.abandoned.cleared.fetch_max(self.ahead, AcqRel);
        }
        std::mem::forget(self);
    }
}

impl Drop for QueuedWrite<'_> {
    fn drop(&mut self) {
        self.abandoned.count.fetch_add(1, AcqRel);
    }
}
