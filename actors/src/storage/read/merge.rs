//! Every entry of several sorted sources, in one order: by key, and newest first. In reverse, both
//! are turned around.

use clewdb_protocol::Result;

use crate::storage::encoding::compare_keys;
use crate::storage::levels::Run;
use crate::storage::memtable::MemtableCursor;
use crate::storage::table::{OnDamage, RunCursor};
use crate::storage::{RecordRef, SeqNo};

pub(in crate::storage) enum Source {
    Memtable(MemtableCursor),
    Run(RunCursor),
}

impl Source {
    /// A run that is read once, and so is kept out of the block cache.
    pub fn once(run: Run, on_damage: OnDamage) -> Self {
        Self::Run(RunCursor::new(run.level, run.span, on_damage, false))
    }

    #[inline]
    fn position(&self) -> Option<(&[u8], SeqNo)> {
        match self {
            Self::Memtable(cursor) => cursor.position(),
            Self::Run(cursor) => cursor.position(),
        }
    }

    fn seek(&mut self, bound: Option<&[u8]>, reverse: bool) -> Result<()> {
        match self {
            Self::Memtable(cursor) if reverse => cursor.seek_before(bound),
            Self::Memtable(cursor) => cursor.seek(bound.unwrap_or_default()),
            Self::Run(cursor) if reverse => cursor.seek_before(bound)?,
            Self::Run(cursor) => cursor.seek(bound.unwrap_or_default())?,
        }
        Ok(())
    }
}

/// On no entry until it seeks. After an error, only a seek makes it usable again.
pub(in crate::storage) struct Merge {
    sources: Vec<Source>,
    /// The sources that are on an entry, the next one last. There are few, and the same one often
    /// stays next, so this takes fewer comparisons than a heap.
    order: Vec<usize>,
    reverse: bool,
}

impl Merge {
    pub fn new(sources: Vec<Source>, reverse: bool) -> Self {
        Self { order: Vec::with_capacity(sources.len()), sources, reverse }
    }

    /// Moves to the first key at or above `bound`, or in reverse to the last key below it.
    pub fn seek(&mut self, bound: Option<&[u8]>) -> Result<()> {
        self.order.clear();
        for index in 0..self.sources.len() {
            self.sources[index].seek(bound, self.reverse)?;
            self.order.push(index);
            self.reorder();
        }
        Ok(())
    }

    /// Like [`seek`](Self::seek), but moves only the source of the present entry.
    pub fn seek_present(&mut self, bound: &[u8]) -> Result<()> {
        if let Some(&index) = self.order.last() {
            self.sources[index].seek(Some(bound), self.reverse)?;
            self.reorder();
        }
        Ok(())
    }

    #[inline(always)]
    pub fn step(&mut self) -> Result<()> {
        let Some(&index) = self.order.last() else { return Ok(()) };
        match &mut self.sources[index] {
            Source::Memtable(cursor) => cursor.step(self.reverse),
            Source::Run(cursor) => cursor.step(self.reverse)?,
        }
        if self.order.len() > 1 || self.sources[index].position().is_none() {
            self.reorder();
        }
        Ok(())
    }

    /// Puts the last source of `order` in its place.
    #[inline]
    fn reorder(&mut self) {
        let mut at = self.order.len() - 1;
        let Some((key, seq)) = self.sources[self.order[at]].position() else {
            self.order.pop();
            return;
        };
        while at > 0
            && let Some((other_key, other_seq)) = self.sources[self.order[at - 1]].position()
            && compare_keys(key, other_key).then(other_seq.cmp(&seq)).is_gt() != self.reverse
        {
            self.order.swap(at, at - 1);
            at -= 1;
        }
    }

    #[inline]
    pub fn position(&self) -> Option<(&[u8], SeqNo)> {
        self.sources[*self.order.last()?].position()
    }

    /// The last `length` bytes of the present entry, which is how its value is stored.
    #[inline]
    pub fn last_bytes(&self, length: usize) -> &[u8] {
        let bytes = match self.order.last().map(|&index| &self.sources[index]) {
            Some(Source::Memtable(cursor)) => cursor.encoded(),
            Some(Source::Run(cursor)) => cursor.encoded(),
            None => &[],
        };
        &bytes[bytes.len() - length..]
    }

    #[inline(always)]
    pub fn record(&self) -> Result<Option<RecordRef<'_>>> {
        match self.order.last().map(|&index| &self.sources[index]) {
            Some(Source::Memtable(cursor)) => Ok(cursor.record()),
            Some(Source::Run(cursor)) => cursor.record(),
            None => Ok(None),
        }
    }
}
