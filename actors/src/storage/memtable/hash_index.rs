//! A hash table that leads straight to the newest node of most keys, where a search of the skip list
//! would take a dozen cache misses.
//!
//! It may forget. A slot keeps its tag for good and takes each later node with that tag, and a full
//! bucket takes no new tags. So a node that is found here has no newer one with the same hash.

use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU16};
use std::sync::{Arc, OnceLock};

use crate::storage::prefetch_line;
use crate::storage::record::PerKeyspace;

const SLOTS: usize = 6;
const FREE: u16 = 0;
/// A tag is this many bits of the hash, below the number of its keyspace counted from 1.
const HASH_BITS: u32 = 13;

#[derive(Default)]
#[repr(align(64))]
struct Bucket {
    tags: [AtomicU16; SLOTS],
    nodes: [AtomicPtr<u8>; SLOTS],
}

/// One keyspace's use of a table that all share. It finds only the nodes that it was given.
pub(super) struct HashIndex {
    /// Made for the first node, so that an empty memtable costs little.
    buckets: Arc<OnceLock<Box<[Bucket]>>>,
    count: usize,
    owner: u16,
}

impl HashIndex {
    /// Makes a table of about `bytes`, and gives each keyspace's handle to `take`.
    pub(super) fn share<T>(bytes: usize, take: impl Fn(Self) -> T) -> PerKeyspace<T> {
        let (buckets, count) = (Arc::default(), bytes.div_ceil(size_of::<Bucket>()).max(1));
        PerKeyspace::from_fn(|keyspace| {
            let owner = (keyspace as u16 + 1).checked_mul(1 << HASH_BITS).expect("it has 3 bits");
            take(Self { buckets: Arc::clone(&buckets), count, owner })
        })
    }

    /// The bucket and the tag of a hash.
    #[inline]
    fn place(&self, hash: u64) -> (usize, u16) {
        let bucket = ((hash >> 32) * self.count as u64) >> 32;
        (bucket as usize, self.owner | (hash as u16) >> (u16::BITS - HASH_BITS))
    }

    /// Returns the bytes that it took. Callers take turns, also those of different keyspaces.
    #[inline]
    pub(super) fn note(&self, hash: u64, node: NonNull<u8>) -> usize {
        let ((bucket, tag), mut taken) = (self.place(hash), 0);
        let buckets = self.buckets.get_or_init(|| {
            taken = self.count * size_of::<Bucket>();
            (0..self.count).map(|_| Bucket::default()).collect()
        });
        let Bucket { tags, nodes } = &buckets[bucket];
        if let Some(slot) = tags.iter().position(|it| [tag, FREE].contains(&it.load(Relaxed))) {
            nodes[slot].store(node.as_ptr(), Release);
            tags[slot].store(tag, Release);
        }
        taken
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        self.buckets.get().inspect(|buckets| prefetch_line(&buckets[self.place(hash).0]));
    }

    /// The last node that was noted under this hash, or under one like it.
    #[inline]
    pub(super) fn find(&self, hash: u64) -> Option<NonNull<u8>> {
        let (bucket, tag) = self.place(hash);
        let Bucket { tags, nodes } = &self.buckets.get()?[bucket];
        let slot = tags.iter().position(|it| it.load(Acquire) == tag)?;
        NonNull::new(nodes[slot].load(Acquire))
    }
}
