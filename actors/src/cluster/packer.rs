//! Copies a page's keys and values into shared blocks, so that an entry costs no allocation.

use bytes::Bytes;
use clewdb_protocol::request::PAGE_ITEMS;
use clewdb_protocol::{Result, memory};

/// Whoever keeps one entry keeps its block, so blocks stay small.
const BLOCK_BYTES: usize = 32 << 10;

/// Makes an `Item` of each key and value, and of the `Rest` that came with them.
pub(super) struct Packer<Rest, Item, Make> {
    items: Vec<Item>,
    make: Make,
    block: Vec<u8>,
    /// Of each entry in `block`: the lengths of its key and value, and the rest.
    waiting: Vec<(usize, usize, Rest)>,
}

impl<Rest, Item, Make: Fn(Bytes, Bytes, Rest) -> Item> Packer<Rest, Item, Make> {
    /// For a page of about `expected` entries.
    pub(super) fn new(expected: usize, make: Make) -> Self {
        let items = Vec::with_capacity(expected.min(PAGE_ITEMS));
        Self { items, make, block: Vec::new(), waiting: Vec::with_capacity(expected.min(256)) }
    }

    /// It fails if the request has no memory for another block.
    #[inline]
    pub(super) fn push(&mut self, key: &[u8], value: &[u8], rest: Rest) -> Result<()> {
        let size = key.len() + value.len();
        if self.block.capacity() - self.block.len() < size {
            self.seal();
            let expected = size.saturating_mul(self.items.spare_capacity_mut().len());
            let capacity = expected.min(BLOCK_BYTES).max(size);
            memory::charge(capacity + capacity / size.max(1) * size_of::<Item>())?;
            self.block = Vec::with_capacity(capacity);
        }
        self.block.extend_from_slice(key);
        self.block.extend_from_slice(value);
        self.waiting.push((key.len(), value.len(), rest));
        Ok(())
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
        let make = |(key, value, rest)| (self.make)(take(key), take(value), rest);
        self.items.extend(self.waiting.drain(..).map(make));
    }

    pub(super) fn finish(mut self) -> Vec<Item> {
        self.seal();
        self.items
    }
}
