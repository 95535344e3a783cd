//! Writing merged entries into new tables.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use clewdb_protocol::Result;
use tokio_util::sync::CancellationToken;

use super::Sieve;
use crate::storage::disk::{Directory, FileName, SyncPoint};
use crate::storage::engine::shut_down;
use crate::storage::meters::Meters;
use crate::storage::read::{Merge, Source};
use crate::storage::table::{BlockCache, Table, TableBuilder};
use crate::storage::{Config, Entry, TableId};

/// How many bytes of entries are merged between two looks at whether the job is still wanted.
const BYTES_PER_CHECK: usize = 256 << 10;

/// What it takes to write and open the tables of one directory.
pub(in crate::storage) struct TableMaker {
    pub dir: Directory,
    pub config: Config,
    pub cache: Arc<BlockCache>,
    pub meters: Meters,
    next_id: AtomicU64,
}

impl TableMaker {
    /// Numbers its tables from `next_id`, and past every table among `files`.
    pub fn new(dir: Directory, config: Config, next_id: TableId, files: &[FileName]) -> Arc<Self> {
        let next_id = AtomicU64::new(files.iter().fold(next_id.0, |next, name| match name {
            FileName::Table(id) => next.max(id.0 + 1),
            _ => next,
        }));
        let cache = Arc::new(BlockCache::new(config.cache_bytes()));
        Arc::new(Self { dir, config, cache, meters: Meters::new(), next_id })
    }

    pub fn next_id(&self) -> TableId {
        TableId(self.next_id.load(Relaxed))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::storage) enum Split {
    Never,
    /// At the configured size, and only between keys.
    BySize,
}

/// Tables that no manifest lists yet. Dropping this removes them.
pub(in crate::storage) struct NewTables {
    maker: Arc<TableMaker>,
    ids: Vec<TableId>,
}

impl NewTables {
    pub fn new(maker: &Arc<TableMaker>) -> Self {
        Self { maker: Arc::clone(maker), ids: Vec::new() }
    }

    /// Merges `sources`, and writes what `sieve` keeps. It gives up once `ended` is cancelled.
    pub fn write(
        &mut self,
        sources: Vec<Source>,
        mut sieve: Sieve,
        split: Split,
        ended: &CancellationToken,
    ) -> Result<Vec<Arc<Table>>> {
        let maker = Arc::clone(&self.maker);
        let limit = if split == Split::BySize { maker.config.table_bytes as u64 } else { u64::MAX };
        let (mut tables, mut open, mut unchecked) = (Vec::new(), None::<TableBuilder>, 0);
        let mut merge = Merge::new(sources, false);
        merge.seek(None)?;
        while let (Some((key, seq)), Some(record)) = (merge.position(), merge.record()?) {
            unchecked += 16 + key.len() + record.value.map_or(0, <[u8]>::len);
            if unchecked >= BYTES_PER_CHECK {
                unchecked = 0;
                if ended.is_cancelled() {
                    return Err(shut_down());
                }
            }
            if let Some((entry, new_key)) = sieve.sift(Entry { key, seq, record }) {
                if let Some(full) = open.take_if(|table| new_key && table.size() >= limit) {
                    tables.push(self.finish(full)?);
                }
                let table = match &mut open {
                    Some(table) => table,
                    None => {
                        let id = TableId(maker.next_id.fetch_add(1, Relaxed));
                        self.ids.push(id);
                        open.insert(TableBuilder::new(
                            &maker.dir,
                            &maker.config,
                            id,
                            sieve.keyspace,
                        )?)
                    }
                };
                table.add(entry)?;
            }
            merge.step()?;
        }
        tables.extend(open.map(|last| self.finish(last)).transpose()?);
        Ok(tables)
    }

    fn finish(&self, builder: TableBuilder) -> Result<Arc<Table>> {
        let table = Table::open(&self.maker.dir, builder.finish()?, &self.maker.cache)?;
        self.maker.meters.table_bytes.add(table.info.bytes);
        table.damage().cloned().map_or(Ok(table), Err)
    }

    /// Must come before any manifest lists them.
    pub fn sync_names(&self) -> Result<()> {
        if self.ids.is_empty() { Ok(()) } else { self.maker.dir.sync(SyncPoint::TableName) }
    }

    /// Leaves their files to the caller.
    pub fn keep(&mut self) -> Vec<TableId> {
        std::mem::take(&mut self.ids)
    }
}

impl Drop for NewTables {
    fn drop(&mut self) {
        self.ids.iter().for_each(|&id| self.maker.dir.discard(FileName::Table(id)));
    }
}
