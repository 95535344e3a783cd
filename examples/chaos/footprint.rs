//! What the nodes in this process hold: file descriptors, tasks and heap.

use std::alloc::{GlobalAlloc, Layout, System};
use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::network::Network;
use crate::relay::PACKET_BYTES;

/// Resident memory would not do: it stays high after a free.
struct Counting(AtomicUsize);

#[global_allocator]
static HEAP: Counting = Counting(AtomicUsize::new(0));

#[expect(unsafe_code, reason = "an allocator cannot be written without it")]
// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.0.fetch_add(layout.size(), Relaxed);
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        self.0.fetch_add(layout.size(), Relaxed);
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        self.0.fetch_sub(layout.size(), Relaxed);
        // SAFETY: the block came from the system's allocator, with this layout.
        unsafe { System.dealloc(block, layout) }
    }
}

#[derive(Clone, Copy)]
pub struct Footprint {
    descriptors: usize,
    tasks: usize,
    heap_bytes: usize,
}

impl Footprint {
    /// Less the relay's sockets, with their tasks and buffers, which are not the nodes'.
    pub fn measure(network: &Network) -> std::io::Result<Self> {
        Ok(Self {
            descriptors: std::fs::read_dir("/dev/fd")?.count().saturating_sub(network.sockets()),
            tasks: tokio::runtime::Handle::current()
                .metrics()
                .num_alive_tasks()
                .saturating_sub(network.sockets()),
            heap_bytes: HEAP.0.load(Relaxed).saturating_sub(network.sockets() * PACKET_BYTES),
        })
    }

    /// The margins are for connections, which open streams as they need them, and for caches.
    pub fn is_within(&self, before: &Self) -> bool {
        self.descriptors <= before.descriptors + 4
            && self.tasks <= before.tasks + before.tasks / 10
            && self.heap_bytes <= before.heap_bytes + (2 << 20)
    }
}

impl fmt::Display for Footprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { descriptors, tasks, heap_bytes } = self;
        let heap = *heap_bytes as f64 / f64::from(1 << 20);
        write!(f, "{descriptors} file descriptors, {tasks} tasks, {heap:.1} MiB of heap")
    }
}
