//! Visiting every entry of a run: tables in order, whose keys do not overlap.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use clewdb_protocol::Result;

use super::Table;
use super::block::{Block, Slot};
use super::reader::Held;
use crate::storage::{RecordRef, SeqNo};

/// What a read does when it meets a damaged block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::storage) enum OnDamage {
    Fail,
    /// Goes on as if the block had been dropped.
    Skip,
}

/// On no entry until it seeks.
pub(in crate::storage) struct RunCursor {
    tables: Arc<[Arc<Table>]>,
    /// The tables that it may enter.
    span: Range<usize>,
    on_damage: OnDamage,
    cached: bool,
    table: usize,
    number: usize,
    block: Option<Block<Bytes>>,
    index: usize,
    slot: Slot,
}

impl RunCursor {
    /// With `cached` false it leaves the block cache alone.
    pub fn new(
        tables: Arc<[Arc<Table>]>,
        span: Range<usize>,
        on_damage: OnDamage,
        cached: bool,
    ) -> Self {
        let slot = Slot::default();
        Self { tables, span, on_damage, cached, table: 0, number: 0, block: None, index: 0, slot }
    }

    #[inline]
    pub fn position(&self) -> Option<(&[u8], SeqNo)> {
        self.block.as_ref().map(|block| (&block.bytes[self.slot.key.clone()], self.slot.seq))
    }

    /// The header and value of the present entry.
    #[inline]
    pub fn encoded(&self) -> &[u8] {
        self.block.as_ref().map_or(&[], |block| &block.bytes[self.slot.record.clone()])
    }

    #[inline(always)]
    pub fn record(&self) -> Result<Option<RecordRef<'_>>> {
        let Some(block) = &self.block else { return Ok(None) };
        let (header, value) = block.record(&self.slot).ok_or_else(|| self.damaged())?;
        Ok(Some(header.with(&block.bytes[value])))
    }

    fn damaged(&self) -> clewdb_protocol::Error {
        self.tables[self.table].damaged(self.number)
    }

    /// Moves to the first entry whose key is at least `key`.
    pub fn seek(&mut self, key: &[u8]) -> Result<()> {
        let below = self.tables[self.span.clone()].partition_point(|t| *t.info.largest < *key);
        self.table = self.span.start + below;
        self.block = None;
        if self.table < self.span.end {
            self.number = self.tables[self.table].footer().map_or(0, |f| f.index.find(key));
            self.enter(false, Some(key))?;
        }
        Ok(())
    }

    /// Moves to the last entry whose key is below `end`.
    pub fn seek_before(&mut self, end: Option<&[u8]>) -> Result<()> {
        let starts_below = |table: &Arc<Table>| end.is_none_or(|end| *table.info.smallest < *end);
        let below = self.tables[self.span.clone()].partition_point(starts_below);
        self.block = None;
        if below > 0 {
            self.table = self.span.start + below - 1;
            let table = &self.tables[self.table];
            let holder = table.footer().ok().zip(end).map(|(footer, end)| footer.index.find(end));
            self.number = holder.unwrap_or(usize::MAX).min(table.blocks().wrapping_sub(1));
            self.enter(true, end)?;
        }
        Ok(())
    }

    #[inline]
    pub fn step(&mut self, reverse: bool) -> Result<()> {
        let Some(block) = &self.block else { return Ok(()) };
        self.index = neighbour(self.index, reverse);
        if self.index < block.count {
            self.slot = block.slot(self.index).ok_or_else(|| self.damaged())?;
            return Ok(());
        }
        self.number = neighbour(self.number, reverse);
        self.enter(reverse, None)?;
        // A scan that has left one block is likely to leave the next.
        if self.block.is_some() {
            self.tables[self.table].prefetch_block(neighbour(self.number, reverse));
        }
        Ok(())
    }

    /// Moves to the first entry, from the present block on, that lies past `bound`.
    fn enter(&mut self, reverse: bool, bound: Option<&[u8]>) -> Result<()> {
        self.block = None;
        loop {
            let table = &self.tables[self.table];
            if self.on_damage == OnDamage::Fail {
                table.footer()?;
            }
            if self.number >= table.blocks() {
                self.table = neighbour(self.table, reverse);
                if !self.span.contains(&self.table) {
                    return Ok(());
                }
                let blocks = self.tables[self.table].blocks();
                self.number = if reverse { blocks.wrapping_sub(1) } else { 0 };
                continue;
            }
            match self.enter_block(reverse, bound) {
                Some(true) => return Ok(()),
                Some(false) => {}
                None => {
                    let error = self.damaged();
                    if self.on_damage == OnDamage::Fail {
                        return Err(error);
                    }
                }
            }
            self.number = neighbour(self.number, reverse);
        }
    }

    /// Says whether the present block has an entry past `bound`. `None` is damage.
    fn enter_block(&mut self, reverse: bool, bound: Option<&[u8]>) -> Option<bool> {
        let table = &self.tables[self.table];
        let block = Block::parse(match table.load(self.number, self.cached)? {
            Held::InPlace(bytes) => table.file.slice_ref(bytes),
            Held::Inflated(bytes) => bytes,
        })?;
        let rank = match bound {
            Some(bound) => block.rank(bound)?,
            None if reverse => block.count,
            None => 0,
        };
        self.index = rank.wrapping_sub(reverse.into());
        if self.index < block.count {
            self.slot = block.slot(self.index)?;
            self.block = Some(block);
        }
        Some(self.block.is_some())
    }
}

/// Stepping back from 0 wraps around, and so leaves every range as stepping past its end does.
#[inline]
fn neighbour(index: usize, reverse: bool) -> usize {
    if reverse { index.wrapping_sub(1) } else { index + 1 }
}
