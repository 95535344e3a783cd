//! Pages of terms with their posting lists, and the cache of pages that have been checked.

use std::hash::BuildHasher;
use std::sync::Arc;

use bytes::BufMut;
use clewdb_protocol::Result;
use hashbrown::HashTable;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::layout::{SegmentName, put_term};
use super::postings::List;
use crate::storage::{Reader, weighted_cache};

/// A longer list gets a page to itself.
const PAGE_BYTES: usize = 8 << 10;

/// Gathers the entries of one page.
#[derive(Default)]
pub(super) struct PageBuilder {
    offsets: Vec<u32>,
    entries: Vec<u8>,
}

impl PageBuilder {
    pub(super) fn is_empty(&self) -> bool {
        self.offsets.is_empty()
    }

    pub(super) fn has_room(&self, list: &[u8]) -> bool {
        self.is_empty() || self.entries.len() + list.len() <= PAGE_BYTES
    }

    pub(super) fn push(&mut self, term: &[u8], list: &[u8]) {
        self.offsets.push(self.entries.len() as u32);
        put_term(&mut self.entries, term);
        self.entries.put_slice(list);
    }

    pub(super) fn finish(self) -> Vec<u8> {
        let mut body = Vec::with_capacity(4 + 4 * self.offsets.len() + self.entries.len());
        body.put_u32_le(self.offsets.len() as u32);
        self.offsets.iter().for_each(|&offset| body.put_u32_le(offset));
        body.put_slice(&self.entries);
        body
    }
}

/// A page whose terms ascend and whose lists are all sound.
#[derive(Clone)]
pub(super) struct TermPage(Arc<Checked>);

struct Checked {
    body: Box<[u8]>,
    /// The terms' positions. A binary search would miss the processor's cache at every step.
    positions: HashTable<u32>,
    hasher: foldhash::fast::RandomState,
}

impl TermPage {
    pub(super) fn parse(body: &[u8], documents: u32) -> Option<Self> {
        let (offsets, entries) = split(body)?;
        let mut last: &[u8] = &[];
        let hasher = foldhash::fast::RandomState::default();
        let hash =
            |at: &u32| hasher.hash_one(entry(entries, &offsets[*at as usize]).map(|it| it.0));
        let mut positions = HashTable::with_capacity(offsets.len());
        for (at, offset) in (0..).zip(offsets) {
            let (term, rest) = entry(entries, offset)?;
            (last < term && List::parse(rest)?.is_sound(documents)).then_some(())?;
            last = term;
            positions.insert_unique(hash(&at), at, hash);
        }
        Some(Self(Arc::new(Checked { body: body.into(), positions, hasher })))
    }

    pub(super) fn get(&self, at: usize) -> Option<(&[u8], List<'_>)> {
        let (offsets, entries) = split(&self.0.body)?;
        let (term, rest) = entry(entries, offsets.get(at)?)?;
        Some((term, List::parse(rest)?))
    }

    pub(super) fn position(&self, term: &[u8]) -> Option<usize> {
        let Checked { positions, hasher, .. } = &*self.0;
        let is_it = |&at: &u32| self.get(at as usize).is_some_and(|(found, _)| found == term);
        positions.find(hasher.hash_one(Some(term)), is_it).map(|&at| at as usize)
    }
}

fn split(body: &[u8]) -> Option<(&[[u8; 4]], &[u8])> {
    let mut reader = Reader(body);
    let count = reader.u32()? as usize;
    Some((reader.take(count.checked_mul(4)?)?.as_chunks().0, reader.0))
}

#[inline]
fn entry<'a>(entries: &'a [u8], offset: &[u8; 4]) -> Option<(&'a [u8], &'a [u8])> {
    let mut reader = Reader(entries.get(u32::from_le_bytes(*offset) as usize..)?);
    Some((reader.term()?, reader.0))
}

/// The pages that searches have used lately. One serves all of a node's collections.
#[derive(Clone)]
pub struct PageCache(Arc<Cache<(SegmentName, u32), TermPage, Size>>);

#[derive(Clone)]
struct Size;

impl<K> Weighter<K, TermPage> for Size {
    fn weight(&self, _: &K, page: &TermPage) -> u64 {
        const OVERHEAD: u64 = 128;
        (page.0.body.len() + page.0.positions.allocation_size()) as u64 + OVERHEAD
    }
}

impl PageCache {
    pub fn new(bytes: usize) -> Self {
        Self(Arc::new(weighted_cache(bytes, PAGE_BYTES, Size)))
    }

    pub(super) fn get_or_load(
        &self,
        key: (SegmentName, u32),
        load: impl FnOnce() -> Result<TermPage>,
    ) -> Result<TermPage> {
        let load = || load().inspect(|page| self.0.insert(key, page.clone()));
        self.0.get(&key).map_or_else(load, Ok)
    }

    pub(super) fn forget(&self, segment: SegmentName, pages: u32) {
        (0..pages).for_each(|page| _ = self.0.remove(&(segment, page)));
    }
}
