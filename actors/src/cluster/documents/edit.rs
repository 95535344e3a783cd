//! Changing documents: whole, in part, and by filter.
//!
//! A change that depends on what it read takes a version just above the one that it read, so any
//! put or delete that it did not see beats it.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::request::{Options, PAGE_ITEMS};
use clewdb_protocol::version::{Stamp, Version, WriterId};
use clewdb_protocol::{
    Consistency, DocId, Document, Error, Filter, Patch, Result, Selector, limits,
};
use serde_json::Value;
use tokio::sync::{Mutex, MutexGuard};

use super::job::{Job, Stored};
use super::listing::Listing;
use super::patch;
use crate::search::record;
use crate::storage::{Keyspace, Record};

const STRIPES: usize = 256;
/// How many documents are locked, read and rewritten together.
const STEP_IDS: usize = 256;

/// Keeps this node's read-modify-writes of one document from overlapping.
pub(super) struct Locks(Vec<Mutex<()>>);

impl Locks {
    pub(super) fn new() -> Self {
        Self((0..STRIPES).map(|_| Mutex::new(())).collect())
    }

    /// Stripes are taken in ascending order, so two callers cannot deadlock.
    async fn lock(&self, ids: &[DocId]) -> Vec<MutexGuard<'_, ()>> {
        let stripes: BTreeSet<_> = ids.iter().map(|id| id.partition().index() % STRIPES).collect();
        let mut guards = Vec::with_capacity(stripes.len());
        for stripe in stripes {
            guards.push(self.0[stripe].lock().await);
        }
        guards
    }
}

/// A rewrite of many documents, which may take several writes.
struct Rewrite<'a> {
    /// `None` deletes.
    patch: Option<&'a Patch>,
    /// With no filter the documents were named by id, and must exist.
    filter: Option<&'a Filter>,
    /// Whether any of it has been applied.
    begun: bool,
}

impl Job<'_> {
    pub(super) async fn upsert(&self, documents: &[Document]) -> Result<()> {
        documents
            .iter()
            .try_for_each(|document| record::check(&self.collection.schema, document))?;
        self.overwrite(
            documents.iter().map(|d| (self.key(&d.id), Some(record::encode(d)))).collect(),
        )
        .await
    }

    pub(super) async fn delete(&self, selector: Selector) -> Result<()> {
        match selector {
            Selector::Ids(ids) => {
                self.overwrite(ids.iter().map(|id| (self.key(id), None)).collect()).await
            }
            selector => self.rewrite(&selector, None).await,
        }
    }

    pub(super) async fn update(&self, selector: Selector, patch: Patch) -> Result<()> {
        patch::check(&patch, &self.collection.schema)?;
        // Each update must read what the one before it wrote, whatever R and W are.
        let options = self.options();
        let consistency = match options.consistency {
            Some(Consistency::All) => Consistency::All,
            _ => Consistency::Quorum,
        };
        let options = Options { consistency: Some(consistency), ..options };
        Job::new(self.node, self.collection, options, self.deadline)
            .rewrite(&selector, Some(&patch))
            .await
    }

    /// The map has kept the last value of each key, as they all take one version.
    async fn overwrite(&self, values: BTreeMap<Bytes, Option<Bytes>>) -> Result<()> {
        let (coordinator, options) = (&self.node.coordinator, self.options());
        let version = Version::of(coordinator.stamp(&options)?);
        let record = |(key, value)| (key, Record { version, expires_at: None, value });
        coordinator
            .write(Keyspace::Documents, values.into_iter().map(record).collect(), &options)
            .await
    }

    async fn rewrite(&self, selector: &Selector, patch: Option<&Patch>) -> Result<()> {
        let mut rewrite = Rewrite { patch, filter: None, begun: false };
        let outcome = match selector {
            Selector::Ids(ids) => {
                let distinct: Vec<_> = BTreeSet::from_iter(ids).into_iter().cloned().collect();
                self.rewrite_ids(&distinct, &mut rewrite).await
            }
            Selector::Matching(filter) => {
                rewrite.filter = Some(filter);
                self.rewrite_matches(&mut rewrite).await
            }
            _ => Err(Error::unsupported("this node does not know that kind of selector")),
        };
        outcome.map_err(|error| match rewrite.begun {
            true => Error::outcome_unknown(format!("only some documents were changed: {error}")),
            false => error,
        })
    }

    async fn rewrite_matches(&self, rewrite: &mut Rewrite<'_>) -> Result<()> {
        let mut from = None;
        loop {
            let Listing { ids, next } =
                self.list(&PartitionSet::ALL, rewrite.filter, from, PAGE_ITEMS).await?;
            let ids: Vec<_> = ids.into_iter().map(|(id, _)| id).collect();
            self.rewrite_ids(&ids, rewrite).await?;
            if next.is_none() {
                return Ok(());
            }
            from = next;
        }
    }

    async fn rewrite_ids(&self, mut ids: &[DocId], rewrite: &mut Rewrite<'_>) -> Result<()> {
        while !ids.is_empty() {
            let step = &ids[..ids.len().min(STEP_IDS)];
            let _locked = self.node.locks.lock(step).await;
            let ring_epoch = self.node.membership.map().ring_epoch;
            let read = self.read_some(step.iter()).await?;
            let clock = self.node.membership.clock();
            read.iter().flatten().try_for_each(|stored| clock.observe(stored.version))?;
            let stamp = clock.stamp()?;

            let (mut records, mut bytes) = (Vec::new(), 0);
            for (id, stored) in step.iter().zip(read) {
                ids = &ids[1..];
                if let Some(record) = rewrite.record_for(id, stored, stamp)? {
                    bytes += record.value.as_ref().map_or(0, Bytes::len);
                    records.push((self.key(id), record));
                }
                if bytes >= limits::VALUE_BYTES {
                    break;
                }
            }
            if !records.is_empty() {
                let (coordinator, options) = (&self.node.coordinator, self.options());
                coordinator
                    .write_derived(Keyspace::Documents, records, ring_epoch, &options)
                    .await?;
                rewrite.begun = true;
            }
        }
        Ok(())
    }
}

impl Rewrite<'_> {
    fn record_for(
        &self,
        id: &DocId,
        stored: Option<Stored>,
        stamp: Stamp,
    ) -> Result<Option<Record>> {
        let stored = match stored {
            Some(stored) if stored.matches(id, self.filter)? => stored,
            None if self.filter.is_none() => {
                let id = Value::from(id.clone());
                return Err(Error::not_found(format!("there is no document {id} to update")));
            }
            _ => return Ok(None),
        };
        let (mut base, mut value) = (stored.version.base, None);
        if let Some(patch) = self.patch {
            let mut document = stored.document()?.to_document(id.clone(), true)?;
            patch::apply(patch, &mut document)?;
            value = Some(record::encode(&document));
        } else {
            // The next base up, so that no partial update of the old one can undo the delete.
            base.writer = WriterId(base.writer.0.saturating_add(1));
        }
        Ok(Some(Record { version: Version { base, patch: stamp }, expires_at: None, value }))
    }
}
