//! Removes records from this node alone, leaving no tombstone.

use std::collections::BTreeSet;
use std::sync::Arc;

use clewdb_protocol::{Durability, ErrorKind, Result, blocking};

use super::page::LocalRecord;
use super::step_deadline;
use crate::search::{Search, record};
use crate::storage::{Condition, Keyspace, Storage, Write};

/// How often an erasure is tried while writes keep changing its keys.
const ATTEMPTS: usize = 8;

#[derive(Clone)]
pub struct Eraser {
    pub storage: Storage,
    pub search: Search,
}

impl Eraser {
    /// Erases those of `records` that have not been written since they were listed.
    pub async fn erase(&self, keyspace: Keyspace, records: Vec<LocalRecord>) -> Result<()> {
        if keyspace == Keyspace::Documents {
            let collections = records.iter().filter_map(|held| record::split_key(&held.key));
            for collection in collections.map(|(id, _)| id).collect::<BTreeSet<_>>() {
                self.search.admit(collection, step_deadline()).await?;
            }
        }
        let records = Arc::new(records);
        let mut outcome = Ok(());
        for _ in 0..ATTEMPTS {
            let since = self.storage.snapshot();
            let (view, records) = (since.clone(), Arc::clone(&records));
            let keys = blocking::run(move || {
                let mut keys = Vec::new();
                for LocalRecord { key, version, .. } in &*records {
                    if view.header(keyspace, key)?.is_some_and(|now| now.version == *version) {
                        keys.push((keyspace, key.clone()));
                    }
                }
                Ok(keys)
            })
            .await?;
            if keys.is_empty() {
                return Ok(());
            }
            let writes = keys.iter().map(|(_, key)| Write::erase(keyspace, key.clone())).collect();
            let (unchanged, deadline) = (Condition::unchanged(since, keys), step_deadline());
            let written = self.storage.write(writes, unchanged, Durability::Buffered, deadline);
            outcome = written.await.map(drop);
            if !outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Conflict) {
                break;
            }
        }
        outcome
    }
}
