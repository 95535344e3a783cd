//! A hash table that leads straight to the newest node of most keys, where a search of the skip list
//! would take a dozen cache misses.
//!
//! It may forget. A slot keeps its tag for good and takes each later node with that tag, and a full
//! bucket takes no new tags. So a node that is found here has no newer one with the same hash.

use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU16};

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
pub(super) struct Shortcuts {
    buckets: Arc<[Bucket]>,
    owner: u16,
}

impl Shortcuts {
    /// Makes a table of about `bytes`, and gives each keyspace's handle to `take`.
    pub(super) fn share<T>(bytes: usize, take: impl Fn(Self) -> T) -> PerKeyspace<T> {
        let count = bytes.div_ceil(size_of::<Bucket>()).max(1);
        let buckets: Arc<[_]> = (0..count).map(|_| Bucket::default()).collect();
        PerKeyspace::from_fn(|keyspace| {
            let owner = (keyspace as u16 + 1).checked_mul(1 << HASH_BITS).expect("it has 3 bits");
            take(Self { buckets: Arc::clone(&buckets), owner })
        })
    }

    #[inline]
    fn place(&self, hash: u64) -> (&Bucket, u16) {
        let bucket = ((hash >> 32) * self.buckets.len() as u64) >> 32;
        (&self.buckets[bucket as usize], self.owner | (hash as u16) >> (u16::BITS - HASH_BITS))
    }

    /// Callers take turns, also those of different keyspaces.
    #[inline]
    pub(super) fn note(&self, hash: u64, node: NonNull<u8>) {
        let (Bucket { tags, nodes }, tag) = self.place(hash);
        if let Some(slot) = tags.iter().position(|it| [tag, FREE].contains(&it.load(Relaxed))) {
            nodes[slot].store(node.as_ptr(), Release);
            tags[slot].store(tag, Release);
        }
    }

    /// The last node that was noted under this hash, or under one like it.
    #[inline]
    pub(super) fn find(&self, hash: u64) -> Option<NonNull<u8>> {
        let (Bucket { tags, nodes }, tag) = self.place(hash);
        let slot = tags.iter().position(|it| it.load(Acquire) == tag)?;
        NonNull::new(nodes[slot].load(Acquire))
    }
}
