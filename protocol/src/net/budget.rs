//! Memory for requests under way and replies not yet sent.
//!
//! Small and large frames draw on separate halves, so bulk transfers cannot crowd out point
//! requests. A half admits a frame while it has any room, so it is passed by one frame at most.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::frame::SMALL_BYTES;

/// What a request is taken to cost beside its own bytes. It also bounds their number.
pub(super) const REQUEST_OVERHEAD: usize = 8 << 10;

/// A limit on bytes, within that of a parent.
pub(super) struct Budget {
    half: usize,
    /// By small frames, and by large ones.
    used: [AtomicUsize; 2],
    parent: Option<Arc<Budget>>,
}

/// Bytes taken from a budget, until this is dropped.
pub(super) struct Charge {
    budget: Arc<Budget>,
    half: usize,
    bytes: usize,
}

impl Budget {
    pub(super) fn new(bytes: usize, parent: Option<Arc<Self>>) -> Arc<Self> {
        Arc::new(Self { half: bytes / 2, used: Default::default(), parent })
    }

    /// Takes room for a request with a body of `length` bytes, if there is any.
    pub(super) fn admit(self: &Arc<Self>, length: usize) -> Option<Charge> {
        let (charge, had_room) = self.take(length, REQUEST_OVERHEAD);
        had_room.then_some(charge)
    }

    /// Takes room for a body of `length` bytes in any case, and says whether there was any.
    pub(super) fn take(self: &Arc<Self>, length: usize, overhead: usize) -> (Charge, bool) {
        let (half, bytes) = (usize::from(length > SMALL_BYTES), length + overhead);
        let mut had_room = true;
        for budget in self.lineage() {
            had_room &= budget.used[half].fetch_add(bytes, Relaxed) < budget.half;
        }
        (Charge { budget: Arc::clone(self), half, bytes }, had_room)
    }

    #[cfg(test)]
    pub(super) fn used(&self) -> usize {
        self.used.iter().map(|used| used.load(Relaxed)).sum()
    }

    fn lineage(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |budget| budget.parent.as_deref())
    }
}

impl Charge {
    /// Takes over another charge on the same half of the same budget.
    pub(super) fn absorb(&mut self, mut other: Self) {
        debug_assert!(Arc::ptr_eq(&self.budget, &other.budget) && self.half == other.half);
        self.bytes += std::mem::take(&mut other.bytes);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        if self.bytes > 0 {
            for budget in self.budget.lineage() {
                budget.used[self.half].fetch_sub(self.bytes, Relaxed);
            }
        }
    }
}
