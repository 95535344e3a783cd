//! The keys of a range that were written after a snapshot. It reads no table that is older.

use bytes::Bytes;
use clewdb_protocol::{Range, Result};

use super::{Cursor, Source, View};
use crate::storage::table::{OnDamage, RunCursor, Table};
use crate::storage::{Header, Keyspace, SeqNo};

pub struct Changes {
    cursor: Cursor,
    since: SeqNo,
}

impl Changes {
    /// Of the writes after the first position of `span`, as the second sees them.
    pub(in crate::storage) fn new(
        view: &View,
        (since, until): (SeqNo, SeqNo),
        keyspace: Keyspace,
        range: &Range,
    ) -> Self {
        let may_have_one = |table: &Table| {
            *table.info.largest >= *range.start()
                && range.end().is_none_or(|end| *table.info.smallest < *end)
                && table.summary().is_none_or(|summary| summary.high_water.seq > since)
        };
        let frozen = view.frozen.iter().filter(|it| it.last_seq > since).map(|it| &it.memtable);
        let memtables =
            frozen.chain([&view.active]).filter_map(|memtable| memtable.cursor(keyspace));
        let mut sources = Vec::from_iter(memtables.map(Source::Memtable));
        for level in &view.trees[keyspace].0 {
            let newer = (0..level.len()).filter(|&at| may_have_one(&level[at]));
            let cursor = |at| RunCursor::new(level.clone(), at..at + 1, OnDamage::Fail, true);
            sources.extend(newer.map(cursor).map(Source::Run));
        }
        Self { cursor: Cursor::over(sources, until, range, false), since }
    }

    /// The next such key, with its newest record.
    #[expect(clippy::should_implement_trait, reason = "it is shaped like the cursor's")]
    pub fn next(&mut self) -> Result<Option<(Bytes, Header)>> {
        while let Some(entry) = self.cursor.next()? {
            if entry.seq > self.since {
                return Ok(Some((Bytes::copy_from_slice(entry.key), entry.record.header())));
            }
        }
        Ok(None)
    }
}
