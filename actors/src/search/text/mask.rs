//! A set of one segment's documents, with its exact statistics.

use std::sync::Arc;

use clewdb_protocol::partition::PartitionSet;
use foldhash::HashMap;
use parking_lot::Mutex;

use super::doc_table::DocTable;
use super::postings::{BLOCK, List, Unsound};

const REMEMBERED_SUBSETS: usize = 8;
const REMEMBERED_TERMS: usize = 1024;

#[derive(Clone, Default)]
pub(super) struct Members {
    bits: Vec<u64>,
    pub(super) count: u32,
    /// The members that have text, and their length together.
    pub(super) documents: u64,
    pub(super) length: u64,
}

impl Members {
    pub(super) fn of(doc_table: &DocTable, docs: impl IntoIterator<Item = u32>) -> Self {
        let mut members =
            Self { bits: vec![0; doc_table.lengths.len().div_ceil(64)], ..Self::default() };
        docs.into_iter().for_each(|doc| members.insert(doc_table, doc));
        members
    }

    /// `doc` must not be a member.
    pub(super) fn insert(&mut self, doc_table: &DocTable, doc: u32) {
        let length = u64::from(doc_table.lengths[doc as usize]);
        self.bits[doc as usize / 64] |= 1 << (doc % 64);
        self.count += 1;
        self.documents += length.min(1);
        self.length += length;
    }

    pub(super) fn remove(&mut self, doc_table: &DocTable, doc: u32) {
        if self.contains(doc) {
            let length = u64::from(doc_table.lengths[doc as usize]);
            self.bits[doc as usize / 64] &= !(1 << (doc % 64));
            self.count -= 1;
            self.documents -= length.min(1);
            self.length -= length;
        }
    }

    #[inline]
    pub(super) fn contains(&self, doc: u32) -> bool {
        self.bits[doc as usize / 64] >> (doc % 64) & 1 == 1
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = u32> {
        ones(self.bits.iter().copied())
    }

    /// The members that `other` lacks.
    pub(super) fn without(&self, other: &Self) -> impl Iterator<Item = u32> {
        ones(self.bits.iter().zip(&other.bits).map(|(ours, theirs)| ours & !theirs))
    }
}

/// The positions of the set bits, ascending.
#[inline]
pub(super) fn ones(words: impl Iterator<Item = u64>) -> impl Iterator<Item = u32> {
    words.zip((0..).step_by(64)).flat_map(|(mut word, base)| {
        std::iter::from_fn(move || {
            let bit = (word != 0).then(|| word.trailing_zeros())?;
            word &= word - 1;
            Some(base + bit)
        })
    })
}

/// [`Members`] that no longer change, so that what searches work out about them can be kept.
pub(super) struct Mask {
    pub(super) members: Members,
    subsets: Mutex<Vec<(PartitionSet, Arc<Mask>)>>,
    frequencies: Mutex<HashMap<Box<str>, u32>>,
}

impl Mask {
    pub(super) fn new(members: Members) -> Arc<Self> {
        Arc::new(Self { members, subsets: Mutex::default(), frequencies: Mutex::default() })
    }

    pub(super) fn within(
        self: &Arc<Self>,
        doc_table: &DocTable,
        partitions: &PartitionSet,
    ) -> Arc<Self> {
        if partitions.is_all() {
            return Arc::clone(self);
        }
        if let Some((_, subset)) = self.subsets.lock().iter().find(|it| it.0 == *partitions) {
            return Arc::clone(subset);
        }
        let inside = |doc: &u32| partitions.contains(doc_table.partitions[*doc as usize]);
        let subset = Self::new(Members::of(doc_table, self.members.iter().filter(inside)));
        let mut subsets = self.subsets.lock();
        subsets.truncate(REMEMBERED_SUBSETS - 1);
        subsets.insert(0, (partitions.clone(), Arc::clone(&subset)));
        subset
    }

    /// How many members are in `list`, which is the list of `term`.
    pub(super) fn frequency(
        &self,
        doc_table: &DocTable,
        term: &str,
        list: List<'_>,
    ) -> Result<u32, Unsound> {
        if self.members.count == doc_table.len() {
            return Ok(list.count);
        }
        let is_long = list.count as usize > 2 * BLOCK;
        if is_long && let Some(&known) = self.frequencies.lock().get(term) {
            return Ok(known);
        }
        let (mut docs, mut count) = ([0; BLOCK], 0);
        for block in list {
            let docs = block.documents(&mut docs).ok_or(Unsound)?;
            count += docs.iter().map(|&doc| u32::from(self.members.contains(doc))).sum::<u32>();
        }
        if is_long {
            let mut known = self.frequencies.lock();
            if known.len() == REMEMBERED_TERMS {
                known.clear();
            }
            known.insert(term.into(), count);
        }
        Ok(count)
    }
}
