//! ClewDB, with its default settings.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use clewdb::{Database, Durability, Node, Range};

use super::{Engine, Key};

#[derive(Clone)]
pub(super) struct Clew {
    node: Arc<Node>,
    buffered: Database,
}

impl Engine for Clew {
    const BLOCKS: bool = false;

    async fn open(directory: &Path) -> Result<Self> {
        let node = Arc::new(Node::open(directory).await?);
        Ok(Self { buffered: node.with_durability(Durability::Buffered), node })
    }

    async fn put(&self, key: &Key, value: &[u8]) -> Result<()> {
        Ok(self.buffered.put(key, value).await?)
    }

    async fn put_synced(&self, key: &Key, value: &[u8]) -> Result<()> {
        Ok(self.node.put(key, value).await?)
    }

    async fn get<T>(&self, key: &Key, read: impl FnOnce(Option<&[u8]>) -> T) -> Result<T> {
        Ok(read(self.node.get(key).await?.as_deref()))
    }

    async fn scan(
        &self,
        from: &Key,
        limit: usize,
        mut visit: impl FnMut(&[u8], &[u8]),
    ) -> Result<()> {
        let mut scan = self.node.scan(Range::all().starting_at(from)).limit(limit);
        while let Some(entry) = scan.next().await.transpose()? {
            visit(&entry.key, &entry.value);
        }
        Ok(())
    }

    async fn compact(&self) -> Result<()> {
        Ok(self.node.with_timeout(Duration::from_secs(3600)).admin().compact().await?)
    }
}
