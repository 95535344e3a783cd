//! fjall, with its defaults and the peers' cache. They give the last level 10 bits a key.

use std::path::Path;

use anyhow::Result;
use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};

use super::{Engine, Key, PEER_CACHE_BYTES};

#[derive(Clone)]
pub(super) struct Fjall {
    database: Database,
    keys: Keyspace,
}

impl Engine for Fjall {
    async fn open(directory: &Path) -> Result<Self> {
        let database = Database::builder(directory).cache_size(PEER_CACHE_BYTES as u64).open()?;
        Ok(Self { keys: database.keyspace("keys", KeyspaceCreateOptions::default)?, database })
    }

    async fn put(&self, key: &Key, value: &[u8]) -> Result<()> {
        Ok(self.keys.insert(&key[..], value)?)
    }

    async fn put_synced(&self, key: &Key, value: &[u8]) -> Result<()> {
        self.keys.insert(&key[..], value)?;
        Ok(self.database.persist(PersistMode::SyncData)?)
    }

    async fn get<T>(&self, key: &Key, read: impl FnOnce(Option<&[u8]>) -> T) -> Result<T> {
        Ok(read(self.keys.get(key)?.as_deref()))
    }

    async fn scan(
        &self,
        from: &Key,
        limit: usize,
        mut visit: impl FnMut(&[u8], &[u8]),
    ) -> Result<()> {
        for entry in self.keys.range(*from..).take(limit) {
            let (key, value) = entry.into_inner()?;
            visit(&key, &value);
        }
        Ok(())
    }

    async fn compact(&self) -> Result<()> {
        self.keys.rotate_memtable_and_wait()?;
        Ok(self.keys.major_compact()?)
    }
}
