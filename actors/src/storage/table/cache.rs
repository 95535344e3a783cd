//! The sharded cache of decompressed blocks. Raw blocks are read in place, and never enter it.

use bytes::Bytes;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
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
        let blocks = Cache::with_weighter(bytes / 4096 + 1, bytes as u64, BlockWeight);
        Self { blocks, damage_found: watch::Sender::new(()) }
    }

    pub fn bytes(&self) -> u64 {
        self.blocks.weight()
    }
}
