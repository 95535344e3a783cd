//! RocksDB, set up as its wiki's "Setup Options and Basic Tuning" advises.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use rocksdb::{BlockBasedOptions, Cache, DB, DBCompressionType, Options, WriteOptions};

use super::{Engine, Key, PEER_CACHE_BYTES};

#[derive(Clone)]
pub(super) struct Rocks {
    db: Arc<DB>,
    buffered: Arc<WriteOptions>,
    synced: Arc<WriteOptions>,
}

impl Engine for Rocks {
    async fn open(directory: &Path) -> Result<Self> {
        let mut table = BlockBasedOptions::default();
        table.set_bloom_filter(10.0, false);
        table.set_block_cache(&Cache::new_hyper_clock_cache(PEER_CACHE_BYTES, 0));
        let mut options = Options::default();
        options.create_if_missing(true);
        options.set_block_based_table_factory(&table);
        options.set_compression_type(DBCompressionType::Lz4);
        options.increase_parallelism(std::thread::available_parallelism()?.get() as i32);
        options.set_bytes_per_sync(1 << 20);
        let mut synced = WriteOptions::default();
        synced.set_sync(true);
        let db = Arc::new(DB::open(&options, directory)?);
        Ok(Self { db, buffered: Arc::default(), synced: Arc::new(synced) })
    }

    async fn put(&self, key: &Key, value: &[u8]) -> Result<()> {
        Ok(self.db.put_opt(key, value, &self.buffered)?)
    }

    async fn put_synced(&self, key: &Key, value: &[u8]) -> Result<()> {
        Ok(self.db.put_opt(key, value, &self.synced)?)
    }

    async fn get<T>(&self, key: &Key, read: impl FnOnce(Option<&[u8]>) -> T) -> Result<T> {
        thread_local!(static OPTIONS: rocksdb::ReadOptions = rocksdb::ReadOptions::default());
        Ok(read(OPTIONS.with(|options| self.db.get_pinned_opt(key, options))?.as_deref()))
    }

    async fn scan(
        &self,
        from: &Key,
        limit: usize,
        mut visit: impl FnMut(&[u8], &[u8]),
    ) -> Result<()> {
        let mut cursor = self.db.raw_iterator();
        cursor.seek(from);
        for _ in 0..limit {
            let Some((key, value)) = cursor.item() else { break };
            visit(key, value);
            cursor.next();
        }
        Ok(cursor.status()?)
    }

    async fn compact(&self) -> Result<()> {
        self.db.flush()?;
        self.db.compact_range(None::<Key>, None::<Key>);
        Ok(())
    }
}
