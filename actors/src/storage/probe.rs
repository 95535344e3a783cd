//! A point lookup on its way through the memtables and tables.

use super::{Keyspace, SeqNo};

/// A key to look up, hashed once for every filter on the way, and the newest write to consider.
pub(super) struct Probe<'a> {
    pub keyspace: Keyspace,
    pub key: &'a [u8],
    pub hash: u64,
    pub seq: SeqNo,
}

impl<'a> Probe<'a> {
    #[inline]
    pub fn new(keyspace: Keyspace, key: &'a [u8], seq: SeqNo) -> Self {
        Self { keyspace, key, hash: hash_key(key), seq }
    }
}

/// The hash that every bloom filter uses. It is part of the tables' format.
#[inline]
pub(super) fn hash_key(key: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(key)
}
