//! Copies a scan's entries into shared blocks, so that an entry costs no allocation.

use bytes::Bytes;
use clewdb_protocol::Entry;
use clewdb_protocol::version::UnixMillis;

/// Whoever keeps one entry keeps its block, so blocks stay small.
const BLOCK_BYTES: usize = 32 << 10;

pub(super) struct PageBuilder {
    entries: Vec<Entry>,
    limit: usize,
    block: Vec<u8>,
    /// Of each entry in `block`: the lengths of its key and value, and its expiry.
    waiting: Vec<(usize, usize, Option<UnixMillis>)>,
}

impl PageBuilder {
    /// For up to `limit` entries.
    pub(super) fn new(limit: usize) -> Self {
        let waiting = Vec::with_capacity(limit.min(256));
        Self { entries: Vec::with_capacity(limit), limit, block: Vec::new(), waiting }
    }

    #[inline]
    pub(super) fn push(&mut self, key: &[u8], value: &[u8], expiry: Option<UnixMillis>) {
        let size = key.len() + value.len();
        if self.block.capacity() - self.block.len() < size {
            self.seal();
            let expected = size.saturating_mul(self.limit.saturating_sub(self.entries.len()));
            self.block = Vec::with_capacity(expected.min(BLOCK_BYTES).max(size));
        }
        self.block.extend_from_slice(key);
        self.block.extend_from_slice(value);
        self.waiting.push((key.len(), value.len(), expiry));
    }

    fn seal(&mut self) {
        let mut block = std::mem::take(&mut self.block);
        if block.len() < block.capacity() / 2 {
            block.shrink_to_fit();
        }
        let (block, mut end) = (Bytes::from(block), 0);
        let mut take = |length: usize| {
            end += length;
            block.slice(end - length..end)
        };
        self.entries.extend(self.waiting.drain(..).map(|(key, value, expiry)| {
            Entry::new(take(key), take(value), expiry.map(|expiry| expiry.0))
        }));
    }

    pub(super) fn finish(mut self) -> Vec<Entry> {
        self.seal();
        self.entries
    }
}
