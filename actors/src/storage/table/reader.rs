//! An open table, and point lookups in it.
//!
//! A table whose index is damaged, or whose file is gone, still has its place in the tree: reads in
//! its range fail, and so never fall through to an older value.

use std::ops::{Deref, Range};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use clewdb_protocol::{Error, ErrorKind, Result};

use super::block::{Block, MOST_SHARED_BYTES};
use super::damage::KnownDamage;
use super::footer::Footer;
use super::frame::{self, Unframed};
use super::{BlockCache, Summary, bloom};
use crate::storage::disk::{Directory, FileName};
use crate::storage::encoding::compare_keys;
use crate::storage::probe::Probe;
use crate::storage::{Header, Keyspace, RecordRef, SeqNo, TableId, prefetch, prefetch_line};

/// What the manifest records of a table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::storage) struct TableInfo {
    pub id: TableId,
    pub keyspace: Keyspace,
    pub bytes: u64,
    pub smallest: Box<[u8]>,
    pub largest: Box<[u8]>,
}

pub(in crate::storage) struct Table {
    pub info: TableInfo,
    pub path: PathBuf,
    pub file: Bytes,
    footer: Result<Footer>,
    /// Stands in for a damaged index: the frames that a walk from the start of the file finds.
    walked: OnceLock<Vec<Range<usize>>>,
    pub(super) known: KnownDamage,
    pub(super) cache: Arc<BlockCache>,
    has_cached: AtomicBool,
}

impl Drop for Table {
    /// Its blocks would otherwise stay in the cache until that is full.
    fn drop(&mut self) {
        if *self.has_cached.get_mut() {
            (0..self.blocks())
                .for_each(|block| _ = self.cache.blocks.remove(&(self.info.id, block)));
        }
    }
}

/// Damage, and the first and last key that it may affect.
pub(in crate::storage) type Fault<'a> = (Error, [&'a [u8]; 2]);

/// A block's bytes, or a value's.
pub(super) enum Held<'a> {
    InPlace(&'a [u8]),
    Inflated(Bytes),
}

impl Deref for Held<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::InPlace(bytes) => bytes,
            Self::Inflated(bytes) => bytes,
        }
    }
}

/// The entry that a lookup found.
pub(in crate::storage) struct Found<'a> {
    pub seq: SeqNo,
    pub header: Header,
    holder: Held<'a>,
    value: Range<usize>,
}

impl<'a> Found<'a> {
    #[inline]
    pub fn new(seq: SeqNo, record: RecordRef<'a>) -> Self {
        let value = record.value.unwrap_or_default();
        Self { seq, header: record.header(), holder: Held::InPlace(value), value: 0..value.len() }
    }

    #[inline]
    pub fn record(&self) -> RecordRef<'_> {
        self.header.with(&self.holder[self.value.clone()])
    }
}

/// Keeps corruption as a value, and passes on any other error.
fn unless_damaged<T>(outcome: Result<T>) -> Result<Result<T>> {
    match outcome {
        Err(error) if error.kind() != ErrorKind::Corruption => Err(error),
        outcome => Ok(outcome),
    }
}

impl Table {
    /// Opens a table that the manifest lists. Damage is no error here, but one for its reads.
    pub fn open(dir: &Directory, info: TableInfo, cache: &Arc<BlockCache>) -> Result<Arc<Self>> {
        let name = FileName::Table(info.id);
        let (path, mapped) = (dir.path_of(name), unless_damaged(dir.map(name))?);
        let file = mapped.clone().unwrap_or_default();
        let footer = unless_damaged(mapped.and_then(|file| {
            let footer = Footer::decode(&file, info.id, &path)?;
            if describe(info.id, &file, &footer) != info {
                return Err(Error::corruption(&path, None, "it is not the table that was written"));
            }
            Ok(footer)
        }))?;
        let known = KnownDamage::default();
        if let Err(damage) = &footer {
            _ = known.first.set(damage.clone());
        }
        let (walked, cache, has_cached) = (OnceLock::new(), Arc::clone(cache), false.into());
        Ok(Arc::new(Self { info, path, file, footer, walked, known, cache, has_cached }))
    }

    /// What a table says of itself, for when there is no manifest to say it.
    pub fn identify(dir: &Directory, id: TableId) -> Result<TableInfo> {
        let name = FileName::Table(id);
        let file = dir.map(name)?;
        Ok(describe(id, &file, &Footer::decode(&file, id, &dir.path_of(name))?))
    }

    pub fn summary(&self) -> Option<&Summary> {
        self.footer.as_ref().ok().map(|footer| &footer.summary)
    }

    pub fn entries(&self) -> u64 {
        self.summary().map_or(0, |summary| summary.all.entries)
    }

    #[inline]
    pub(super) fn footer(&self) -> Result<&Footer> {
        self.known.whole_file.get().map_or(self.footer.as_ref(), Err).map_err(Clone::clone)
    }

    fn walked(&self) -> &[Range<usize>] {
        self.walked.get_or_init(|| {
            let at = |start: usize| {
                let span = start..start.checked_add(frame::claimed_size(&self.file[start..])?)?;
                self.file.get(span.clone()).map(|_| span)
            };
            std::iter::successors(at(0), |before| at(before.end)).collect()
        })
    }

    pub(super) fn blocks(&self) -> usize {
        self.footer.as_ref().map_or_else(|_| self.walked().len(), |footer| footer.index.blocks())
    }

    #[inline]
    pub(super) fn frame(&self, block: usize) -> Range<usize> {
        let span = match &self.footer {
            Ok(footer) => footer.index.frame(block),
            Err(_) => self.walked()[block].clone(),
        };
        // The index may have been damaged under its mapping. No checksum fits an empty frame.
        if self.file.get(span.clone()).is_some() { span } else { 0..0 }
    }

    /// Asks for the memory of a block's frame, if there is such a block.
    #[inline]
    pub(super) fn prefetch_block(&self, block: usize) {
        if block < self.blocks() && !self.is_lost(block) {
            prefetch(&self.file[self.frame(block)]);
        }
    }

    /// A block's verified bytes. With `cached` false, the cache is neither asked nor filled.
    #[inline]
    pub(super) fn load(&self, block: usize, cached: bool) -> Option<Held<'_>> {
        if self.is_lost(block) {
            return None;
        }
        let (span, key) = (self.frame(block), (self.info.id, block));
        let (offset, frame) = (span.start, &self.file[span]);
        let cache = (cached && frame::is_compressed(frame)).then_some(&self.cache.blocks);
        if let Some(bytes) = cache.and_then(|cache| cache.get(&key)) {
            return Some(Held::Inflated(bytes));
        }
        prefetch(frame);
        Some(match frame::unframe(self.info.id, offset, frame)? {
            Unframed::Raw(bytes) => Held::InPlace(bytes),
            Unframed::Inflated(bytes) => {
                let bytes = Bytes::from(bytes);
                if let Some(cache) = cache {
                    cache.insert(key, bytes.clone());
                    if !self.has_cached.load(Relaxed) {
                        self.has_cached.store(true, Relaxed);
                    }
                }
                Held::Inflated(bytes)
            }
        })
    }

    /// The newest entry that `probe` can see.
    #[inline]
    pub fn get(&self, probe: &Probe<'_>) -> Result<Option<Found<'_>>> {
        self.locate(probe)?.map_or(Ok(None), |block| self.get_from(block, probe))
    }

    #[inline]
    fn spans(&self, key: &[u8]) -> bool {
        let TableInfo { smallest, largest, .. } = &self.info;
        compare_keys(key, smallest).is_ge() && compare_keys(key, largest).is_le()
    }

    /// Asks for the memory that [`locate`](Self::locate) needs.
    #[inline]
    pub fn prefetch(&self, probe: &Probe<'_>) {
        if let Ok(footer) = &self.footer
            && self.spans(probe.key)
        {
            bloom::prefetch(&footer.filter, probe.hash);
            footer.index.prefetch(probe.key);
        }
    }

    /// The first block that may hold the key.
    #[inline]
    pub fn locate(&self, probe: &Probe<'_>) -> Result<Option<usize>> {
        if !self.spans(probe.key) {
            return Ok(None);
        }
        let Footer { filter, index, .. } = self.footer()?;
        if !bloom::may_contain(filter, probe.hash) {
            return Ok(None);
        }
        let block = Some(index.find(probe.key)).filter(|&block| block < index.blocks());
        Ok(block.inspect(|&block| prefetch_line(self.file[self.frame(block)].as_ptr())))
    }

    /// Asks for the memory that a get from `block` needs, in the file or in the cache.
    pub fn prefetch_contents(&self, block: usize) {
        if self.is_lost(block) {
            return;
        }
        let frame = &self.file[self.frame(block)];
        let cached =
            frame::is_compressed(frame).then(|| self.cache.blocks.get(&(self.info.id, block)));
        prefetch(cached.flatten().as_deref().unwrap_or(frame));
    }

    /// Like [`get`](Self::get), from the block that was located.
    #[inline]
    pub fn get_from(&self, first: usize, probe: &Probe<'_>) -> Result<Option<Found<'_>>> {
        let index = &self.footer()?.index;
        // A key's versions may run on into the following blocks.
        for block in first..index.blocks() {
            // The filter lets some absent keys through, and each would inflate up to 64 MiB.
            if self.is_one_large_entry(block) && index.last_key(block) != probe.key {
                break;
            }
            let found = self.search(block, probe).ok_or_else(|| self.damaged(block))?;
            if found.is_some() || index.last_key(block) != probe.key {
                return Ok(found);
            }
        }
        Ok(None)
    }

    #[inline]
    fn is_one_large_entry(&self, block: usize) -> bool {
        let span = self.frame(block);
        !self.is_lost(block)
            && frame::exceeds(self.info.id, span.start, &self.file[span], MOST_SHARED_BYTES)
    }

    /// The outer `None` is damage.
    fn search(&self, block: usize, probe: &Probe<'_>) -> Option<Option<Found<'_>>> {
        let block = Block::parse(self.load(block, true)?)?;
        for index in block.rank(probe.key)?..block.count {
            let slot = block.slot(index)?;
            if compare_keys(&block.bytes[slot.key.clone()], probe.key).is_ne() {
                break;
            }
            if slot.seq <= probe.seq {
                let (header, value) = block.record(&slot)?;
                return Some(Some(Found { seq: slot.seq, header, holder: block.bytes, value }));
            }
        }
        Some(None)
    }

    /// Reads every entry from the file. Returns how many are readable, and each fault.
    pub fn check(&self) -> (u64, Vec<Fault<'_>>) {
        let TableInfo { smallest, largest, .. } = &self.info;
        let whole = self.footer().err().map(|error| (error, [&**smallest, &**largest]));
        let (mut entries, mut faults) = (0, Vec::from_iter(whole));
        for number in 0..self.blocks() {
            let count = self.load(number, false).and_then(Block::parse).and_then(|block| {
                let decodes = |index| block.record(&block.slot(index)?).map(drop);
                (0..block.count).try_for_each(decodes).map(|()| block.count)
            });
            match (count, &self.footer) {
                (Some(count), _) => entries += count as u64,
                (None, Ok(footer)) => {
                    faults.push((self.damaged(number), self.keys_of(footer, number)))
                }
                (None, Err(_)) => {}
            }
        }
        (entries, faults)
    }
}

fn describe(id: TableId, file: &[u8], footer: &Footer) -> TableInfo {
    let Footer { keyspace, index, summary, .. } = footer;
    let (smallest, largest) = (&*summary.smallest, index.last_key(index.blocks() - 1));
    let (keyspace, bytes) = (*keyspace, file.len() as u64);
    TableInfo { id, keyspace, bytes, smallest: smallest.into(), largest: largest.into() }
}
