//! The codes of a graph's nodes, in one flat array.
//!
//! Searches read rows without a lock while the indexer writes others. That is sound because a row
//! is written only while no link leads to its node and no view holds it.

#![expect(unsafe_code, reason = "rows are written while other rows are being read")]

use std::cell::UnsafeCell;
use std::sync::Arc;

use clewdb_protocol::Result;

use super::{Codec, Probe};
use crate::search::node::Node;
use crate::search::region::Region;
use crate::storage::prefetch;

pub(in crate::search) struct Codes {
    pub(in crate::search) codec: Arc<Codec>,
    rows: Region<UnsafeCell<u8>>,
    row_bytes: usize,
}

// SAFETY: `store` is the only way to write, and its callers keep readers off the row.
unsafe impl Sync for Codes {}

impl Codes {
    /// Room for the nodes below `capacity`.
    pub(in crate::search) fn new(codec: Arc<Codec>, capacity: usize) -> Result<Self> {
        let row_bytes = codec.code_bytes();
        Ok(Self { codec, rows: Region::zeroed(capacity * row_bytes)?, row_bytes })
    }

    /// A copy of the nodes below `used`, with room for those below `capacity`.
    pub(in crate::search) fn grown(&self, used: usize, capacity: usize) -> Result<Self> {
        let mut grown = Self::new(Arc::clone(&self.codec), capacity)?;
        (0..used as Node).for_each(|node| grown.set(node, self.get(node)));
        Ok(grown)
    }

    #[inline(always)]
    pub(in crate::search) fn get(&self, node: Node) -> &[u8] {
        let row = self.row(node);
        // SAFETY: callers of `store` see to it that the row is not being written.
        unsafe { std::slice::from_raw_parts(row.as_ptr().cast(), row.len()) }
    }

    pub(in crate::search) fn set(&mut self, node: Node, code: &[u8]) {
        // SAFETY: nobody else has these codes.
        unsafe { self.store(node, code) }
    }

    /// # Safety
    ///
    /// No other thread may be reading or writing this node's code.
    pub(in crate::search) unsafe fn store(&self, node: Node, code: &[u8]) {
        let row = self.row(node);
        assert_eq!(row.len(), code.len());
        // SAFETY: the row is made of cells, has the code's length, and is the caller's alone.
        unsafe { UnsafeCell::raw_get(row.as_ptr()).copy_from(code.as_ptr(), code.len()) }
    }

    #[inline]
    pub(in crate::search) fn between(&self, a: Node, b: Node) -> f32 {
        self.codec.between(self.get(a), self.get(b))
    }

    /// Visits each node with its distance from `probe`, fetching the codes of the next ones early.
    #[inline]
    pub(in crate::search) fn measure(
        &self,
        probe: &Probe,
        nodes: &[Node],
        mut visit: impl FnMut(Node, f32),
    ) {
        /// Enough for all neighbours of a node, whose misses then overlap.
        const IN_FLIGHT: usize = 16 << 10;
        let ahead = (IN_FLIGHT / self.row_bytes).max(1);
        let fetch = |node: &Node| prefetch(self.row(*node));
        nodes.iter().take(ahead).for_each(fetch);
        for (place, &node) in nodes.iter().enumerate() {
            nodes.get(place + ahead).inspect(|node| fetch(node));
            visit(node, self.codec.distance(probe, self.get(node)));
        }
    }

    #[inline(always)]
    fn row(&self, node: Node) -> &[UnsafeCell<u8>] {
        &self.rows[node as usize * self.row_bytes..][..self.row_bytes]
    }
}
