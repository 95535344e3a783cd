//! How a record enters a Merkle tree. Peers compare these numbers, so they are wire format.
//!
//! Nothing that compaction does may change them: a fingerprint ignores the value, which expiry
//! drops, and a tombstone is left out before it may be purged.

use clewdb_protocol::partition::{PARTITIONS, PartitionId};
use clewdb_protocol::version::{HybridTime, UnixMillis, Version};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::search::record;
use crate::storage::{Header, Keyspace};

/// The children of a tree's node.
pub const FANOUT: u32 = 16;
/// The depth of the leaves. The root is at 0, and partitions are one above the leaves.
pub const LEAF_DEPTH: u8 = 4;
pub const LEAVES: u32 = FANOUT.pow(LEAF_DEPTH as u32);

const _: () = assert!(LEAVES as usize == PARTITIONS * FANOUT as usize);

/// The keyspaces that replicas share.
pub const REPLICATED: [Keyspace; 2] = [Keyspace::Keys, Keyspace::Documents];

/// Where a key lies in the trees.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub partition: PartitionId,
    pub key_hash: u64,
}

impl Place {
    pub fn of(keyspace: Keyspace, key: &[u8]) -> Self {
        let key_hash = xxh3_64_with_seed(key, keyspace as u64 + 1);
        Self { partition: record::partition(keyspace, key), key_hash }
    }

    /// Which of its partition's leaves.
    pub fn slot(self) -> usize {
        (self.key_hash % u64::from(FANOUT)) as usize
    }

    /// Which of all [`LEAVES`].
    pub fn leaf(self) -> u32 {
        self.partition.index() as u32 * FANOUT + self.slot() as u32
    }

    /// What this version of the key adds to its leaf.
    pub fn fingerprint(self, Version { base, patch }: Version) -> u64 {
        let words = [base.time.0, base.writer.0, patch.time.0, patch.writer.0];
        xxh3_64_with_seed(words.map(u64::to_le_bytes).as_flattened(), self.key_hash)
    }
}

/// The leaves below `node`, which counts from 0 among the nodes at `depth`.
pub fn leaves_below(depth: u8, node: u16) -> std::ops::Range<u32> {
    let width = FANOUT.pow(u32::from(LEAF_DEPTH - depth));
    u32::from(node) * width..(u32::from(node) + 1) * width
}

/// When the record was deleted or expires, if ever. The time of an expired record is the same
/// whether or not compaction has turned it into a tombstone.
pub fn deletion_time(header: &Header) -> Option<HybridTime> {
    let end = header.expires_at.or(header.tombstone.then_some(UnixMillis(0)))?;
    Some(header.version.time().max(HybridTime::at(end)))
}

/// Whether a replica whose floor is settled at `floor` treats the record as absent.
pub fn is_purgeable(header: &Header, floor: HybridTime) -> bool {
    header.is_erasure() || deletion_time(header).is_some_and(|deleted| deleted < floor)
}
