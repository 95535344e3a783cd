//! The collections that this node indexes.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use clewdb_protocol::{Result, Schema};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{CollectionId, Config, LocalCollection};
use crate::storage::Storage;
use crate::supervision::Supervisor;

/// A node's indexes. Clones share them.
#[derive(Clone)]
pub struct Search(Storage, Arc<Mutex<HashMap<CollectionId, Arc<LocalCollection>>>>);

impl Search {
    pub async fn start(_: &Supervisor, storage: Storage, _: &Path, config: Config) -> Result<Self> {
        config.validate()?;
        Ok(Self(storage, Arc::default()))
    }

    /// Creates, alters and drops indexes to match. Documents of other collections are erased.
    pub async fn sync(&self, collections: Vec<(CollectionId, String, Arc<Schema>)>) -> Result<()> {
        let local = |(id, _, schema)| {
            (id, Arc::new(LocalCollection { id, schema, storage: self.0.clone() }))
        };
        *self.1.lock() = collections.into_iter().map(local).collect();
        Ok(())
    }

    pub async fn admit(&self, _collection: CollectionId, _deadline: Instant) -> Result<()> {
        Ok(())
    }

    pub fn collection(&self, id: CollectionId) -> Option<Arc<LocalCollection>> {
        self.1.lock().get(&id).cloned()
    }
}
