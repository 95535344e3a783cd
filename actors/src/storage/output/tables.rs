//! Writing merged entries into new tables.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use clewdb_protocol::Result;
use tokio_util::sync::CancellationToken;

use super::CompactionIterator;
use crate::storage::disk::{Directory, FileName, SyncPoint};
use crate::storage::meters::Meters;
use crate::storage::table::{BlockCache, Table, TableBuilder};
use crate::storage::{Config, Keyspace, TableId};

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

    /// Writes `entries` into tables. It gives up once `ended` is cancelled.
    pub fn write(
        &mut self,
        entries: CompactionIterator<'_>,
        split: Split,
        ended: &CancellationToken,
    ) -> Result<Vec<Arc<Table>>> {
        let table_bytes = self.maker.config.table_bytes as u64;
        let limit = if split == Split::BySize { table_bytes } else { u64::MAX };
        let (keyspace, mut tables, mut open) = (entries.keyspace, Vec::new(), None::<TableBuilder>);
        entries.try_for_each(ended, |entry, is_new_key| {
            if let Some(full) = open.take_if(|table| is_new_key && table.size() >= limit) {
                tables.push(self.finish(full)?);
            }
            match &mut open {
                Some(table) => table.add(entry),
                None => open.insert(self.start(keyspace)?).add(entry),
            }
        })?;
        tables.extend(open.map(|last| self.finish(last)).transpose()?);
        Ok(tables)
    }

    fn start(&mut self, keyspace: Keyspace) -> Result<TableBuilder> {
        let id = TableId(self.maker.next_id.fetch_add(1, Relaxed));
        self.ids.push(id);
        TableBuilder::new(&self.maker.dir, &self.maker.config, id, keyspace)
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
