//! Writes of documents: those that replace or delete them whole, and the way to the others.

use bytes::Bytes;
use clewdb_protocol::request::Options;
use clewdb_protocol::version::Version;
use clewdb_protocol::{Consistency, DocId, Patch, RawDocument, Result, Selector, memory};

use super::job::Job;
use super::patch::Plan;
use crate::search::record;
use crate::storage::{Keyspace, Record};

/// The memory of a record in a list, beside its id and value.
const RECORD_BYTES: usize = size_of::<(Bytes, Record)>() + 4 * memory::ALLOCATION_OVERHEAD;

impl Job<'_> {
    pub(super) async fn upsert(&self, documents: Vec<RawDocument>) -> Result<()> {
        let schema = &self.collection.schema;
        documents.iter().try_for_each(|document| record::check(schema, document))?;
        let mut values = Vec::with_capacity(documents.len());
        for document in documents {
            memory::charge(RECORD_BYTES + document.size())?;
            values.push((self.key(&document.id), Some(record::encode_raw(&document))));
        }
        self.overwrite(values).await
    }

    pub(super) async fn delete(&self, selector: Selector) -> Result<()> {
        let Selector::Ids(ids) = selector else {
            return self.at_quorum().rewrite(selector, None).await;
        };
        memory::charge(ids.len() * RECORD_BYTES + ids.iter().map(DocId::size).sum::<usize>())?;
        self.overwrite(ids.into_iter().map(|id| (self.key(&id), None)).collect()).await
    }

    pub(super) async fn update(&self, selector: Selector, patch: Patch) -> Result<()> {
        let plan = Plan::new(&patch, &self.collection.schema)?;
        self.at_quorum().rewrite(selector, Some(&plan)).await
    }

    /// A change must read what the one before it wrote, whatever R and W are.
    fn at_quorum(&self) -> Job<'_> {
        let options = self.options();
        let consistency = match options.consistency {
            Some(Consistency::All) => Consistency::All,
            _ => Consistency::Quorum,
        };
        let options = Options { consistency: Some(consistency), ..options };
        Job::new(self.node, self.collection, options, self.deadline)
    }

    /// Of several values with one key, the last counts.
    async fn overwrite(&self, values: Vec<(Bytes, Option<Bytes>)>) -> Result<()> {
        let (coordinator, options) = (&self.node.coordinator, self.options());
        let version = Version::of(coordinator.stamp(&options)?);
        let record = |(key, value)| (key, Record { version, expires_at: None, value });
        let mut records: Vec<_> = values.into_iter().map(record).collect();
        // Keys in order are quicker to store, and the sort keeps the order of equal ones.
        records.sort_by(|(a, _), (b, _)| a.cmp(b));
        coordinator.write(Keyspace::Documents, records, &options).await
    }
}
