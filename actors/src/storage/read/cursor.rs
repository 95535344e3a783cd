//! The newest visible record of each key in a range.

use clewdb_protocol::{Error, Range, Result};

use super::{Merge, Source, View};
use crate::storage::encoding::compare_keys;
use crate::storage::table::{OnDamage, RunCursor};
use crate::storage::{Entry, Header, Keyspace, SeqNo};

/// After this many versions of one key, a seek is cheaper than stepping over the rest.
const STEPS_BEFORE_SEEK: usize = 16;

/// Scans a range in one direction, as of its snapshot.
///
/// It keeps the memtables and tables of the moment it was made, so a caller that pauses for long
/// should drop it, and make another from the snapshot.
pub struct Cursor {
    merge: Merge,
    seq: SeqNo,
    range: Range,
    reverse: bool,
    state: State,
    /// The key that was last lent, or the bound to seek.
    key: Vec<u8>,
    /// In reverse a key's versions come oldest first, so the one to lend is copied here.
    value: Vec<u8>,
    /// Going forward, the length of the value to lend.
    length: usize,
    /// Whether the merge is still on the entry that was last lent.
    is_on_lent: bool,
}

enum State {
    /// Must seek `key`, or with `false` the very end.
    Seeking(bool),
    Running,
    Failed(Error),
}

impl Cursor {
    pub(super) fn new(
        view: &View,
        seq: SeqNo,
        keyspace: Keyspace,
        range: &Range,
        reverse: bool,
        on_damage: OnDamage,
    ) -> Self {
        let memtables = view.memtables().filter_map(|memtable| memtable.cursor(keyspace));
        let runs = view.trees[keyspace].runs().filter_map(|run| {
            let (tables, base) = (run.tables(), run.span.start);
            let start = tables.partition_point(|table| *table.info.largest < *range.start());
            let end = tables.partition_point(|t| range.end().is_none_or(|e| *t.info.smallest < *e));
            (start < end)
                .then(|| RunCursor::new(run.level, base + start..base + end, on_damage, true))
        });
        let sources = memtables.map(Source::Memtable).chain(runs.map(Source::Run)).collect();
        Self::over(sources, seq, range, reverse)
    }

    pub(super) fn over(sources: Vec<Source>, seq: SeqNo, range: &Range, reverse: bool) -> Self {
        let bound = if reverse { range.end() } else { Some(range.start()) };
        let (state, key) = (State::Seeking(bound.is_some()), bound.unwrap_or_default().to_vec());
        let (merge, range) = (Merge::new(sources, reverse), range.clone());
        Self {
            merge,
            seq,
            range,
            reverse,
            state,
            key,
            value: Vec::new(),
            length: 0,
            is_on_lent: false,
        }
    }

    /// Makes [`next`](Self::next) go on from `key`, or from the first key past it in the cursor's
    /// direction. It stays within the range.
    pub fn seek(&mut self, key: &[u8]) {
        self.state = State::Seeking(true);
        match (self.reverse, self.range.end()) {
            (false, _) => key.max(self.range.start()).clone_into(&mut self.key),
            (true, Some(end)) if end <= key => end.clone_into(&mut self.key),
            (true, _) => {
                key.clone_into(&mut self.key);
                self.key.push(0);
            }
        }
    }

    /// Lends the next record. An error is repeated until the cursor seeks.
    #[expect(clippy::should_implement_trait, reason = "an iterator cannot lend")]
    // A plain hint is followed only while a codegen unit has one caller, and a call slows scans.
    #[inline(always)]
    pub fn next(&mut self) -> Result<Option<Entry<'_>>> {
        let found = if self.reverse { self.find_previous() } else { self.find_next() };
        let Some((seq, header)) = found.inspect_err(|e| self.state = State::Failed(e.clone()))?
        else {
            return Ok(None);
        };
        let value = if self.reverse { &self.value } else { self.merge.last_bytes(self.length) };
        Ok(Some(Entry { key: &self.key, seq, record: header.with(value) }))
    }

    /// Says whether the cursor was running already.
    #[inline]
    fn start(&mut self) -> Result<bool> {
        match &self.state {
            State::Running => return Ok(true),
            State::Seeking(bounded) => self.merge.seek(bounded.then_some(&self.key))?,
            State::Failed(error) => return Err(error.clone()),
        }
        (self.state, self.is_on_lent) = (State::Running, false);
        Ok(false)
    }

    #[inline(always)]
    fn find_next(&mut self) -> Result<Option<(SeqNo, Header)>> {
        if self.start()? && std::mem::take(&mut self.is_on_lent) {
            self.pass_key()?;
        }
        while let Some((key, seq)) = self.merge.position()
            && self.range.end().is_none_or(|end| compare_keys(key, end).is_lt())
        {
            if seq > self.seq {
                self.merge.step()?;
                continue;
            }
            key.clone_into(&mut self.key);
            match self.merge.record()? {
                Some(record) if !record.header().is_erasure() => {
                    self.is_on_lent = true;
                    self.length = record.value.map_or(0, <[u8]>::len);
                    return Ok(Some((seq, record.header())));
                }
                _ => self.pass_key()?,
            }
        }
        Ok(None)
    }

    /// Moves past every version of `key`, from one of them.
    #[inline]
    fn pass_key(&mut self) -> Result<()> {
        self.merge.step()?;
        let mut steps = 1;
        while self.merge.position().is_some_and(|(key, _)| compare_keys(key, &self.key).is_eq()) {
            steps += 1;
            if steps < STEPS_BEFORE_SEEK {
                self.merge.step()?;
            } else {
                self.merge.seek_present(&[&self.key[..], &[0]].concat())?;
            }
        }
        Ok(())
    }

    fn find_previous(&mut self) -> Result<Option<(SeqNo, Header)>> {
        self.start()?;
        while let Some((key, _)) = self.merge.position()
            && key >= self.range.start()
        {
            key.clone_into(&mut self.key);
            let mut newest = None;
            while let Some((key, seq)) = self.merge.position()
                && *key == *self.key
            {
                if seq <= self.seq
                    && let Some(record) = self.merge.record()?
                {
                    record.value.unwrap_or_default().clone_into(&mut self.value);
                    newest = Some((seq, record.header()));
                }
                self.merge.step()?;
            }
            if newest.is_some_and(|(_, header)| !header.is_erasure()) {
                return Ok(newest);
            }
        }
        Ok(None)
    }
}
