//! The newest writes, in memory: a skip list for each keyspace, behind one filter.
//!
//! A memtable only grows. Readers skip the entries above their sequence, so a batch that is still
//! being inserted is invisible.

mod arena;
mod hash_index;
mod skiplist;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use clewdb_protocol::version::{HybridTime, Stamp};
use parking_lot::Mutex;

use self::hash_index::HashIndex;
use self::skiplist::{Node, Position, SkipList};
use super::encoding::{self, Reader};
use super::probe::Probe;
use super::record::PerKeyspace;
use super::{Keyspace, RecordRef, SeqNo, prefetch_line};

/// How many entries a keyspace has in a memtable.
#[derive(Default)]
pub(super) struct EntryCounts {
    pub entries: AtomicU64,
    /// Tombstones and records that expire.
    pub reclaimable: AtomicU64,
}

pub(super) struct Memtable {
    lists: PerKeyspace<Arc<SkipList>>,
    pub counts: PerKeyspace<EntryCounts>,
    /// A bloom filter that sets four bits of one word for each key. Most keys that are looked up
    /// are not in the memtable, which the hash index cannot tell.
    filter: Box<[AtomicU64]>,
    bytes: AtomicUsize,
    latest_time: AtomicU64,
    /// Where the inserter encodes a header.
    scratch: Mutex<Vec<u8>>,
}

impl Memtable {
    /// A memtable that will be frozen at about `capacity` bytes.
    pub fn new(capacity: usize) -> Self {
        let filter: Box<[_]> = (0..=capacity / 1024).map(|_| AtomicU64::new(0)).collect();
        let (chunk_bytes, index_bytes) = (capacity / 256, capacity / 16);
        Self {
            lists: HashIndex::share(index_bytes, |it| Arc::new(SkipList::new(chunk_bytes, it))),
            counts: PerKeyspace::default(),
            bytes: AtomicUsize::new(size_of_val(&*filter)),
            filter,
            latest_time: AtomicU64::new(0),
            scratch: Mutex::default(),
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// The latest time in any of its versions.
    pub fn latest_time(&self) -> HybridTime {
        HybridTime(self.latest_time.load(Relaxed))
    }

    pub fn entries(&self) -> u64 {
        Keyspace::ALL.iter().map(|&keyspace| self.counts[keyspace].entries.load(Relaxed)).sum()
    }

    #[inline]
    fn filter_bits(&self, hash: u64) -> (&AtomicU64, u64) {
        let word = ((hash >> 32) * self.filter.len() as u64) >> 32;
        let bit = |shift: u32| 1 << ((hash >> shift) & 63);
        (&self.filter[word as usize], bit(0) | bit(6) | bit(12) | bit(18))
    }

    /// The caller publishes the sequence afterwards, which orders this before the reads that see it.
    pub fn insert(&self, at: &Probe<'_>, record: RecordRef<'_>) {
        // Inserters take turns at this lock, so the counters need no atomic addition.
        let (header, encoded) = (record.header(), &mut *self.scratch.lock());
        encoded.clear();
        encoding::put_header(encoded, &header, Stamp::ZERO);
        self.prefetch(at);
        let body = [encoded, record.value.unwrap_or_default()];
        let taken = self.lists[at.keyspace].insert(at, body);
        let (word, bits) = self.filter_bits(at.hash);
        word.store(word.load(Relaxed) | bits, Relaxed);
        self.bytes.store(self.bytes() + taken, Relaxed);
        self.latest_time.store(self.latest_time().max(record.version.time()).0, Relaxed);
        let EntryCounts { entries, reclaimable } = &self.counts[at.keyspace];
        entries.store(entries.load(Relaxed) + 1, Relaxed);
        reclaimable.store(reclaimable.load(Relaxed) + u64::from(header.is_reclaimable()), Relaxed);
    }

    /// Asks for the memory that a get or an insert of `probe` is sure to need.
    #[inline]
    pub fn prefetch(&self, probe: &Probe<'_>) {
        prefetch_line(self.filter_bits(probe.hash).0);
        self.lists[probe.keyspace].prefetch(probe.hash);
    }

    /// The newest entry that `probe` can see.
    #[inline]
    pub fn get(&self, probe: &Probe<'_>) -> Option<(SeqNo, RecordRef<'_>)> {
        let (word, bits) = self.filter_bits(probe.hash);
        if word.load(Relaxed) & bits != bits {
            return None;
        }
        self.lists[probe.keyspace].get(probe).map(|node| (node.seq(), record_of(node)))
    }

    /// A cursor that is on no entry until it seeks, or `None` if there are no entries.
    pub fn cursor(&self, keyspace: Keyspace) -> Option<MemtableCursor> {
        (self.counts[keyspace].entries.load(Relaxed) > 0)
            .then(|| MemtableCursor(Position::new(Arc::clone(&self.lists[keyspace]))))
    }
}

#[inline]
fn record_of(node: Node<'_>) -> RecordRef<'_> {
    let mut reader = Reader(node.body());
    reader.header(Stamp::ZERO).expect("`insert` encoded this header").with(reader.0)
}

/// Visits every entry of one keyspace in a memtable.
pub(super) struct MemtableCursor(Position);

impl MemtableCursor {
    pub fn seek(&mut self, key: &[u8]) {
        self.0.seek(key);
    }

    pub fn seek_before(&mut self, end: Option<&[u8]>) {
        self.0.seek_before(end);
    }

    #[inline]
    pub fn step(&mut self, reverse: bool) {
        self.0.step(reverse);
    }

    #[inline]
    pub fn position(&self) -> Option<(&[u8], SeqNo)> {
        self.0.node().map(|node| (node.key(), node.seq()))
    }

    /// The header and value of the present entry.
    #[inline]
    pub fn encoded(&self) -> &[u8] {
        self.0.node().map_or(&[], Node::body)
    }

    #[inline]
    pub fn record(&self) -> Option<RecordRef<'_>> {
        self.0.node().map(record_of)
    }
}

#[cfg(test)]
mod tests {
    use clewdb_protocol::version::Version;

    use super::*;

    #[test]
    fn keys_with_one_hash_and_versions_out_of_order_are_told_apart() {
        let memtable = Memtable::new(1 << 10);
        let probe = |keyspace, key, seq| Probe { keyspace, key, hash: 7, seq: SeqNo(seq) };
        let record = RecordRef { version: Version::of(Stamp::ZERO), expires_at: None, value: None };
        let (keys, hints) = (Keyspace::Keys, Keyspace::Hints);
        let seen = |keyspace, key, seq| memtable.get(&probe(keyspace, key, seq)).map(|it| it.0.0);
        for (keyspace, key, seq) in [(keys, b"b", 1), (keys, b"a", 4), (keys, b"a", 2)] {
            memtable.insert(&probe(keyspace, key, seq), record);
        }
        assert_eq!([1, 3, 9].map(|seq| seen(keys, b"a", seq)), [None, Some(2), Some(4)]);
        assert_eq!((seen(keys, b"b", 9), seen(keys, b"c", 9)), (Some(1), None));
        assert_eq!(seen(hints, b"a", 9), None);
    }
}
