//! The sharded cache of decompressed blocks. Raw blocks are read in place, and never enter it.

use std::hash::Hash;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use clewdb_protocol::{Error, blocking};
use metrics::{Counter, counter};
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
    /// Signalled whenever more of a table is found to be damaged.
    pub damage_found: watch::Sender<()>,
    damaged_files: (AtomicU64, Counter),
}

impl BlockCache {
    pub fn new(bytes: usize) -> Self {
        let blocks = weighted_cache(bytes, 4096, BlockWeight);
        let damaged_files = (AtomicU64::new(0), counter!("clewdb_storage_damaged_files_total"));
        Self { blocks, damage_found: watch::Sender::new(()), damaged_files }
    }

    /// Logs, counts and announces the first damage in a file, which `what` describes.
    pub fn report_damage(&self, what: &str, damage: &Error) {
        tracing::error!(cause = ?damage.message(), "{what} is damaged");
        self.damaged_files.0.fetch_add(1, Relaxed);
        self.damaged_files.1.increment(1);
        self.damage_found.send_replace(());
    }

    pub fn damaged_files(&self) -> u64 {
        self.damaged_files.0.load(Relaxed)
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
