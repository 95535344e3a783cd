//! What is known to be damaged in an open table, and reading its file back to find out more.
//!
//! A part that has failed once is never read again. So all readers agree on what is lost, and none
//! touches a mapping under which the device fails, which would kill the process.

use std::collections::BTreeSet;
use std::sync::OnceLock;

use clewdb_protocol::{Error, ErrorKind, Result};
use parking_lot::Mutex;

use super::footer::Footer;
use super::{Table, frame};
use crate::storage::disk::{Directory, FileName};

#[derive(Default)]
pub(super) struct KnownDamage {
    pub(super) first: OnceLock<Error>,
    /// Set if the file has gone, been cut or lost its index since it was opened.
    pub(super) whole_file: OnceLock<Error>,
    blocks: Mutex<BTreeSet<usize>>,
}

/// What reading back a stretch of a table's file has shown.
#[derive(Default)]
pub(in crate::storage) struct ReadBack {
    pub bytes: u64,
    /// The block at which to go on, unless the file is finished.
    pub next: Option<usize>,
    /// Each with its block, or with none if the whole file is unusable.
    pub faults: Vec<(Option<usize>, Error)>,
}

const BAD_BLOCK: &str = "a block fails its checksum";

impl Table {
    /// The first damage that was met in it.
    #[inline]
    pub fn damage(&self) -> Option<&Error> {
        self.known.first.get()
    }

    /// How many blocks are known to be lost, or `usize::MAX` if any may be. It only grows.
    pub fn damaged_blocks(&self) -> usize {
        self.footer().map_or(usize::MAX, |_| self.known.blocks.lock().len())
    }

    /// The first and last key that each damaged part may hold, in order.
    pub fn damaged_keys(&self) -> Vec<[&[u8]; 2]> {
        let Ok(footer) = self.footer() else {
            return vec![[&self.info.smallest, &self.info.largest]];
        };
        self.known.blocks.lock().iter().map(|&block| self.keys_of(footer, block)).collect()
    }

    /// The versions of a key may run on from the block before, so that block's last key is included.
    pub(super) fn keys_of<'a>(&'a self, footer: &'a Footer, block: usize) -> [&'a [u8]; 2] {
        let before = block.checked_sub(1).map(|before| footer.index.last_key(before));
        [before.unwrap_or(&self.info.smallest), footer.index.last_key(block)]
    }

    #[inline]
    pub(super) fn is_lost(&self, block: usize) -> bool {
        self.damage().is_some()
            && (self.known.whole_file.get().is_some() || self.known.blocks.lock().contains(&block))
    }

    /// Notes that a read has failed to get `block`, and gives that read's error.
    #[cold]
    pub(super) fn damaged(&self, block: usize) -> Error {
        if let Some(error) = self.known.whole_file.get() {
            return error.clone();
        }
        let error = Error::corruption(&self.path, Some(self.frame(block).start as u64), BAD_BLOCK);
        self.note_damage(Some(block), &error);
        error
    }

    /// Notes one of the [`ReadBack::faults`] of the table's own file.
    pub fn note_damage(&self, block: Option<usize>, error: &Error) {
        let lose_all = || self.footer().is_ok() && self.known.whole_file.set(error.clone()).is_ok();
        let is_news = match block {
            Some(block) if self.known.blocks.lock().contains(&block) => false,
            // The index says which keys a block held, and the same fault may have taken it too.
            Some(block) if self.has_sound_index() => self.known.blocks.lock().insert(block),
            _ => lose_all(),
        };
        if self.known.first.set(error.clone()).is_ok() {
            self.cache.report_damage("a table", error);
        } else if is_news {
            self.cache.damage_found.send_replace(());
        }
    }

    /// Whether the mapped index is still what it was when the table was opened.
    fn has_sound_index(&self) -> bool {
        let tail = self.footer().ok().and_then(|footer| self.file.get(footer.blocks_bytes..));
        tail.is_some_and(|tail| Footer::check(tail, tail.len(), &self.path).is_ok())
    }

    /// Checks about `bytes` of the blocks from `first` on, in the file that this table has in `dir`.
    /// With block 0 it checks everything after the blocks too. It goes through neither the block
    /// cache nor the mapping, and notes nothing. Blocks.
    pub fn read_back(&self, dir: &Directory, first: usize, bytes: usize) -> Result<ReadBack> {
        let (name, mut outcome) = (FileName::Table(self.info.id), ReadBack::default());
        let unusable = |error: Error| match error.kind() {
            ErrorKind::Corruption => {
                Ok(ReadBack { faults: vec![(None, error)], ..ReadBack::default() })
            }
            _ => Err(error),
        };
        let footer = match self.footer() {
            Ok(footer) => footer,
            Err(error) => return unusable(error),
        };
        if first == 0 {
            let length = (self.info.bytes as usize).saturating_sub(footer.blocks_bytes);
            // One byte more is asked for, which only a file that has grown can give.
            let tail = dir.read(name, footer.blocks_bytes, length + 1);
            if let Err(error) = tail.and_then(|it| Footer::check(&it, length, &dir.path_of(name))) {
                return unusable(error);
            }
            outcome.bytes += length as u64;
        }
        if first >= self.blocks() {
            return Ok(outcome);
        }

        let start = self.frame(first).start;
        let is_beyond = |block: &usize| self.frame(*block).end.saturating_sub(start) > bytes;
        outcome.next = (first + 1..self.blocks()).find(is_beyond);
        let blocks = first..outcome.next.unwrap_or(self.blocks());
        let length = self.frame(blocks.end - 1).end.saturating_sub(start);
        let stretch = dir.read(name, start, length).unwrap_or_default();
        outcome.bytes += length as u64;
        for block in blocks {
            let span = self.frame(block);
            let is_sound =
                |bytes: &[u8]| frame::verified(self.info.id, span.start, bytes).is_some();
            let within = span.start.wrapping_sub(start)..span.end.wrapping_sub(start);
            if stretch.get(within).is_some_and(is_sound) {
                continue;
            }
            // A sector that the device cannot read fails the whole stretch, so each block is
            // judged by a read of its own.
            let error = match dir.read(name, span.start, span.len()) {
                Ok(bytes) if is_sound(&bytes) => continue,
                Ok(bytes) if bytes.len() < span.len() => {
                    return unusable(Error::corruption(
                        &dir.path_of(name),
                        None,
                        "it has been cut",
                    ));
                }
                Ok(_) => Error::corruption(&dir.path_of(name), Some(span.start as u64), BAD_BLOCK),
                Err(error) if error.kind() == ErrorKind::Corruption => error,
                Err(error) => return Err(error),
            };
            outcome.faults.push((Some(block), error));
        }
        Ok(outcome)
    }
}
