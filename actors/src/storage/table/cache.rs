//! The sharded cache of decompressed blocks. Raw blocks are read in place, and never enter it.

use std::hash::Hash;

use bytes::Bytes;
use clewdb_protocol::blocking;
use quick_cache::sync::Cache;
use quick_cache::{OptionsBuilder, Weighter};
use tokio::sync::watch;

use crate::storage::TableId;

/// What the cache spends on an entry beside the block.
const ENTRY_OVERHEAD: u64 = 128;

#[derive(Clone)]
pub(super) struct BlockWeight;

impl Weighter<(TableId, usize), Bytes> for BlockWeight {
    fn weight(&self, _: &(TableId, usize), block: &Bytes) -> u64 {
        block.len() as u64 + ENTRY_OVERHEAD
    }
}

/// What the readers of one store's tables share.
pub(in crate::storage) struct BlockCache {
    pub(super) blocks: Cache<(TableId, usize), Bytes, BlockWeight>,
    /// Signalled when a table fails to yield a block for the first time.
    pub damage_found: watch::Sender<()>,
}

impl BlockCache {
    pub fn new(bytes: usize) -> Self {
        let blocks = weighted_cache(bytes, 4096, BlockWeight);
        Self { blocks, damage_found: watch::Sender::new(()) }
    }

    pub fn bytes(&self) -> u64 {
        self.blocks.weight()
    }
}

/// A cache of `bytes`, for items of about `item_bytes` each.
pub(crate) fn weighted_cache<K: Eq + Hash, V: Clone, W: Weighter<K, V> + Clone>(
    bytes: usize,
    item_bytes: usize,
    weighter: W,
) -> Cache<K, V, W> {
    let mut options = OptionsBuilder::new();
    options.estimated_items_capacity(bytes / item_bytes + 1).weight_capacity(bytes as u64);
    if blocking::is_simulated() {
        // With more shards, evictions would depend on the hasher's seed and the number of cores.
        options.shards(1);
    }
    let options = options.build().expect("the capacity is set");
    Cache::with_options(options, weighter, Default::default(), Default::default())
}
