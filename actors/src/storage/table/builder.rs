//! Writing one table.

use std::cmp::Ordering;

use clewdb_protocol::Result;

use super::block::BlockBuilder;
use super::frame::Framer;
use super::index::IndexBuilder;
use super::{Summary, TableInfo, footer};
use crate::storage::disk::{Directory, Draft, FileName, SyncPoint};
use crate::storage::encoding::compare_keys;
use crate::storage::probe::hash_key;
use crate::storage::{Config, Entry, Keyspace, SeqNo, TableId};

const WRITE_BYTES: usize = 256 << 10;

pub(in crate::storage) struct TableBuilder {
    id: TableId,
    keyspace: Keyspace,
    draft: Draft,
    /// Frames that are yet to be written.
    pending: Vec<u8>,
    block: BlockBuilder,
    block_bytes: usize,
    framer: Framer,
    index: IndexBuilder,
    hashes: Vec<u64>,
    summary: Summary,
    last_key: Vec<u8>,
    last_seq: SeqNo,
}

impl TableBuilder {
    pub fn new(dir: &Directory, config: &Config, id: TableId, keyspace: Keyspace) -> Result<Self> {
        Ok(Self {
            id,
            keyspace,
            draft: dir.draft(FileName::Table(id))?,
            pending: Vec::new(),
            block: BlockBuilder::default(),
            block_bytes: config.block_bytes,
            framer: Framer::new(id, config.compression),
            index: IndexBuilder::default(),
            hashes: Vec::new(),
            summary: Summary::default(),
            last_key: Vec::new(),
            last_seq: SeqNo::LATEST,
        })
    }

    /// The size of the finished blocks.
    pub fn size(&self) -> u64 {
        self.draft.written + self.pending.len() as u64
    }

    /// # Panics
    ///
    /// If the entries are not in order.
    pub fn add(&mut self, entry: Entry<'_>) -> Result<()> {
        let first = self.hashes.is_empty();
        let order = if first { Ordering::Less } else { compare_keys(&self.last_key, entry.key) };
        assert!(order.then(entry.seq.cmp(&self.last_seq)).is_lt(), "table entries out of order");

        // A large value gets a block of its own, so that reading its neighbours stays cheap.
        // Documents are read one by one, at every search, and so count as large sooner.
        let least = self.block_bytes / if self.keyspace == Keyspace::Documents { 3 } else { 1 };
        let large = entry.record.value.is_some_and(|value| value.len() >= least);
        if self.block.size() >= self.block_bytes || (large && !self.block.is_empty()) {
            self.finish_block()?;
        }
        if order.is_lt() {
            self.hashes.push(hash_key(entry.key));
            entry.key.clone_into(&mut self.last_key);
        }
        self.last_seq = entry.seq;
        self.summary.add(&entry, order.is_eq());
        self.block.add(entry);
        Ok(())
    }

    fn finish_block(&mut self) -> Result<()> {
        let offset = self.size();
        self.block.finish(|block| self.framer.frame(block, offset, &mut self.pending));
        self.index.add(&self.last_key, self.size());
        if self.pending.len() >= WRITE_BYTES {
            self.draft.append(&self.pending)?;
            self.pending.clear();
        }
        Ok(())
    }

    /// Syncs and names the table, which must have an entry. The caller syncs the directory.
    pub fn finish(mut self) -> Result<TableInfo> {
        self.finish_block()?;
        let Self { id, keyspace, .. } = self;
        let footer =
            footer::encode((id, keyspace), self.size(), &self.hashes, &self.index, &self.summary);
        self.pending.extend_from_slice(&footer);
        self.draft.append(&self.pending)?;
        let bytes = self.draft.written;
        self.draft.sync(SyncPoint::Table)?.publish()?;
        let (smallest, largest) = (self.summary.smallest.into(), self.last_key.into());
        Ok(TableInfo { id, keyspace, bytes, smallest, largest })
    }
}
