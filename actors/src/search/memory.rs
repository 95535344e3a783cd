//! The memory of a node's indexes. What does not fit is set aside, and read from its records instead.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// What all indexes may hold together.
#[derive(Debug)]
pub struct IndexMemory {
    limit: usize,
    used: AtomicUsize,
}

/// One index's part of that, until it is dropped.
#[derive(Debug)]
pub struct Allotment {
    memory: Arc<IndexMemory>,
    bytes: usize,
    /// It grows only while all indexes together hold less than this.
    ceiling: usize,
}

impl IndexMemory {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicUsize::new(0) })
    }

    pub(super) fn limit(&self) -> usize {
        self.limit
    }

    /// The most that indexing one document may take.
    pub(super) fn for_one_document(&self) -> usize {
        self.limit / 16
    }

    /// For a collection's graphs, which are of no use unless they are whole.
    pub(super) fn for_graphs(self: &Arc<Self>) -> Allotment {
        Allotment { memory: Arc::clone(self), bytes: 0, ceiling: self.limit }
    }

    /// For payload indexes. They can do without some documents, so they leave room for the graphs.
    pub(super) fn for_payloads(self: &Arc<Self>) -> Allotment {
        Allotment { memory: Arc::clone(self), bytes: 0, ceiling: self.limit / 4 * 3 }
    }
}

impl Allotment {
    pub(super) fn memory(&self) -> &IndexMemory {
        &self.memory
    }

    /// Makes it `bytes`, and says whether there was room. There always is for less.
    pub(super) fn resize(&mut self, bytes: usize) -> bool {
        let resized = |used: usize| {
            let total = (used - self.bytes).saturating_add(bytes);
            (bytes <= self.bytes || total <= self.ceiling).then_some(total)
        };
        let fits = self.memory.used.fetch_update(Relaxed, Relaxed, resized).is_ok();
        if fits {
            self.bytes = bytes;
        }
        fits
    }
}

impl Drop for Allotment {
    fn drop(&mut self) {
        self.resize(0);
    }
}
