//! The only writer of a collection's index. It works in bounded steps, and publishes after each.
//!
//! Catching up after a restart, rebuilding and filling a new index are all one *sweep*: a pass over
//! the live records that applies each as if it had just been written. A vector whose hash is
//! unchanged keeps its node, so a sweep over a saved index links only what changed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use clewdb_protocol::partition::PartitionId;
use clewdb_protocol::{DocId, Error, Result, Schema};

use super::requantization::Source;
use super::vectors::VectorIndex;
use super::{Directory, DocNumber, Index, View, saved};
use crate::search::containment::documents_aside;
use crate::search::filter::PayloadIndex;
use crate::search::memory::Allotment;
use crate::search::parallel;
use crate::search::record::{self, DocumentRef};
use crate::search::stored::Stored;
use crate::storage::Keyspace;

/// The records that one step holds in memory stop at this many bytes.
const BATCH_BYTES: usize = 16 << 20;
/// A step takes this many changes for each thread, and eight times as many of anything cheaper.
const BATCH_PER_THREAD: usize = 128;

/// An id in its byte form, and its record's value unless it is deleted.
type Change = (Vec<u8>, Option<Bytes>);

pub(super) struct Indexer {
    /// The next view, but for its vectors.
    documents: View,
    vectors: BTreeMap<String, VectorIndex>,
    free: Vec<DocNumber>,
    /// The id at which the sweep goes on.
    sweep: Option<Vec<u8>>,
    /// Whether a graph has changed since the last view.
    changed: bool,
    /// The first record that this step could not read.
    unreadable: Option<Error>,
    /// Why a document was last set aside.
    last_aside: Option<Error>,
    memory: Allotment,
}

/// What came of a step.
#[derive(Default)]
pub(in crate::search) struct Progress {
    /// If not, there is nothing to do until something changes.
    pub(in crate::search) worked: bool,
    /// Why some of the work has to be tried again.
    pub(super) trouble: Option<Error>,
    /// What is set aside, and why.
    pub(super) aside: Option<Error>,
}

impl Index {
    /// Does a bounded amount of whatever is due. Blocks.
    pub(in crate::search) fn step(&self) -> Progress {
        let mut slot = self.indexer.lock();
        if let Some(cause) = self.containment.verdict() {
            self.let_go();
            self.backlog.suspend();
            return Progress { aside: Some(cause), ..Progress::default() };
        }
        // This comes first: the sweep reads storage for whatever was written before it.
        self.backlog.resume();
        // Out of its slot, an indexer that breaks off halfway is dropped and never used again.
        let taken = slot.take();
        let step = || {
            let mut indexer = taken.unwrap_or_else(|| Indexer::load(self));
            indexer.step(self).map(|progress| (indexer, progress))
        };
        match self.containment.watch(|| self.resources.pool.install(step)) {
            Ok((indexer, progress)) => {
                *slot = Some(indexer);
                if !progress.worked {
                    self.containment.caught_up();
                }
                progress
            }
            Err(error) => {
                self.containment.failed(&error);
                self.let_go();
                Progress { trouble: Some(error), ..Progress::default() }
            }
        }
    }

    /// Lets go of all that is indexed, so that searches read the records. Only then may the backlog be
    /// suspended, since they rely on it for as long as the view covers anything.
    fn let_go(&self) {
        let _saving = self.saving.lock();
        self.unsaved.store(false, SeqCst);
        let mut directory = self.directory.write();
        *directory = Directory::new();
        self.view.store(Arc::new(View::unswept()));
    }
}

impl Indexer {
    fn load(index: &Index) -> Self {
        // After a panic the view still has its graphs, and two copies may not fit.
        index.let_go();
        let mut memory = index.resources.memory.for_graphs();
        let saved::Loaded { documents, directory, vectors } = saved::load(index, &mut memory);
        let free = documents.numbers().filter(|&number| documents.id(number).is_empty()).collect();
        let (sweep, changed, unreadable, last_aside) = (Some(Vec::new()), false, None, None);
        let mut indexer =
            Self { documents, vectors, free, sweep, changed, unreadable, last_aside, memory };
        indexer.publish(index, |_, old| *old = directory);
        indexer
    }

    fn step(&mut self, index: &Index) -> Result<Progress> {
        let batch = (BATCH_PER_THREAD * parallel::threads()).clamp(256, 2048);
        let schema = index.schema.load_full();
        self.reserve(index, &schema, batch)?;
        if !Arc::ptr_eq(&schema, &self.documents.schema) {
            self.adopt(index, schema)?;
        }
        let mut worked = self.sweep(index, 8 * batch)?;
        worked |= self.absorb(index, batch)?;
        worked |= self.keep_up(index, 8 * batch as u32)?;
        let aside = documents_aside(index.aside().documents, self.last_aside.as_ref());
        Ok(Progress { worked, trouble: self.unreadable.take(), aside })
    }

    /// Takes the memory that the graphs of `schema` have once `batch` more documents are in them.
    fn reserve(&mut self, index: &Index, schema: &Schema, batch: usize) -> Result<()> {
        let batch = if self.sweep.is_some() { batch } else { batch.min(index.backlog.len()) };
        let graph = |(name, spec)| {
            let present = self.vectors.get::<String>(name);
            let nodes = present.map_or(0, |it| it.view.owners.end());
            let mapped = VectorIndex::mapped_bytes(spec, nodes as usize + batch);
            VectorIndex::empty_bytes(spec)
                + present.map_or(0, |it| it.copied_bytes(batch))
                + usize::from(index.resources.config.counts_mapped) * mapped
        };
        // The indexer's own view has no graphs, and the published one has what they have written.
        let written = match index.resources.config.counts_mapped {
            true => self.documents.heap_bytes(),
            false => index.view.load().heap_bytes(),
        };
        let bytes = written + schema.vectors.iter().map(graph).sum::<usize>();
        if self.memory.resize(bytes) {
            return Ok(());
        }
        Err(Error::overloaded(format!(
            "it needs {} MiB, which the {} MiB for all indexes do not leave; raise index-memory, or \
             add memory or nodes",
            bytes >> 20,
            self.memory.memory().limit() >> 20
        )))
    }

    /// What the schema adds is filled by a sweep, and left unused until that ends.
    fn adopt(&mut self, index: &Index, schema: Arc<Schema>) -> Result<()> {
        let is_empty = self.documents.documents == 0;
        self.vectors.retain(|name, vector| schema.vectors.get(name) == Some(&vector.view.spec));
        let new_payload = schema.indexes != self.documents.schema.indexes;
        let mut must_sweep = new_payload;
        for (name, spec) in &schema.vectors {
            if !self.vectors.contains_key(name) {
                let mut vector = VectorIndex::empty(spec, index.resources.kernels, &[])?;
                vector.view.complete = is_empty;
                self.vectors.insert(name.clone(), vector);
                must_sweep = true;
            }
        }
        if must_sweep {
            self.sweep = Some(Vec::new());
        }
        self.documents.schema = Arc::clone(&schema);
        self.publish(index, |_, directory| {
            if new_payload {
                directory.payload = PayloadIndex::new(&schema.indexes, &index.resources.memory);
                directory.payload_complete = is_empty;
            }
        });
        Ok(())
    }

    fn absorb(&mut self, index: &Index, most: usize) -> Result<bool> {
        let snapshot = index.resources.storage.snapshot();
        let mut claim = index.backlog.oldest(most, snapshot.seq().0);
        let (mut changes, mut bytes) = (Vec::new(), 0);
        claim.retain(|id| {
            let key = record::join_key(index.collection, id);
            match (bytes < BATCH_BYTES).then(|| snapshot.get(Keyspace::Documents, &key)) {
                Some(Ok(record)) => {
                    let value = record.and_then(|record| record.value);
                    bytes += value.as_ref().map_or(0, Bytes::len);
                    changes.push((id.to_vec(), value));
                    return true;
                }
                Some(Err(error)) => _ = self.unreadable.get_or_insert(error),
                None => {}
            }
            false
        });
        if !changes.is_empty() {
            self.apply(index, &changes)?;
            index.backlog.absorbed(&claim);
        }
        Ok(!changes.is_empty())
    }

    fn sweep(&mut self, index: &Index, most: usize) -> Result<bool> {
        let Some(from) = &self.sweep else { return Ok(false) };
        let (changes, next) = match read_from(index, from, most) {
            Ok(read) => read,
            Err(error) => {
                self.unreadable = Some(error);
                return Ok(false);
            }
        };
        if let (Some(unswept), Some(next)) = (&mut self.documents.unswept, &next)
            && **unswept < **next
        {
            *unswept = next[..].into();
        }
        self.apply(index, &changes)?;
        match next {
            Some(next) => self.sweep = Some(next),
            None => self.end_sweep(index)?,
        }
        Ok(true)
    }

    fn end_sweep(&mut self, index: &Index) -> Result<()> {
        let view = &self.documents;
        let unseen = view.numbers().filter(|&number| view.partition(number).is_none());
        let ids = unseen.map(|number| view.id(number)).filter(|id| !id.is_empty());
        let deleted: Vec<Change> = ids.map(|id| (id.to_vec(), None)).collect();
        self.apply(index, &deleted)?;
        // Only now, or the view that was just published would not say that the index is busy.
        (self.sweep, self.documents.unswept) = (None, None);
        self.vectors.values_mut().for_each(|vector| vector.view.complete = true);
        self.publish(index, |_, directory| directory.payload_complete = true);
        Ok(())
    }

    /// Consolidates and requantizes the graphs.
    fn keep_up(&mut self, index: &Index, stretch: u32) -> Result<bool> {
        let stored = Stored::now(&index.resources.storage, index.collection);
        let writes_wait = !index.backlog.is_empty();
        let mut worked = false;
        for (name, vector) in &mut self.vectors {
            worked |= vector.consolidate(stretch, writes_wait, &index.resources.buffers);
            let source = Source { name, documents: &self.documents, stored: &stored };
            worked |= vector.requantize(stretch, &source)?;
        }
        self.changed |= worked;
        if worked || self.documents.is_busy {
            self.documents.is_busy = worked;
            self.publish(index, |_, _| {});
        }
        Ok(worked)
    }

    /// Applies changes to distinct ids, and publishes them.
    fn apply(&mut self, index: &Index, changes: &[Change]) -> Result<()> {
        let (mut numbered, mut added) = (Vec::with_capacity(changes.len()), Vec::new());
        let directory = index.directory.read();
        for (id, value) in changes.iter().filter(|(id, _)| DocId::from_bytes(id).is_some()) {
            let document = value.as_ref().and_then(|value| usable(DocumentRef::parse(value), id));
            if let Some(value) = value {
                #[cfg(test)]
                assert!(!value.ends_with(&[Index::POISON, b":true}"].concat()), "it is poisoned");
                let (count, bytes, largest) = self.documents.records_seen;
                self.documents.records_seen =
                    (count + 1, bytes + value.len(), largest.max(value.len()));
            }
            let number = directory.number(&self.documents, id).or_else(|| {
                document?;
                let number = self.free.pop().unwrap_or(self.documents.numbers().end);
                self.documents.set_id(number, id);
                added.push(number);
                Some(number)
            });
            numbered.extend(number.map(|number| (number, id, document)));
        }
        drop(directory);

        for (name, vector) in &mut self.vectors {
            let changes = numbered.iter().map(|(n, _, doc)| (*n, doc.and_then(|d| d.vector(name))));
            let changed = vector.apply(changes, &index.resources.buffers)?;
            // Until the next upkeep has looked, there may be some to do.
            self.documents.is_busy |= changed;
            self.changed |= changed;
        }
        for &(number, id, document) in &numbered {
            self.documents.set_partition(number, document.map(|_| PartitionId::of(id)));
            if document.is_none() {
                self.documents.set_id(number, &[]);
                self.free.push(number);
            }
        }
        let mut last_aside = None;
        self.publish(index, |view, directory| {
            for &(number, id, document) in &numbered {
                let Some(document) = document else {
                    directory.remove(id, number);
                    continue;
                };
                directory.all.insert(number);
                if let Err(cause) = directory.payload.insert(number, &document) {
                    last_aside = Some(record::about(id, cause));
                }
            }
            added.into_iter().for_each(|number| directory.insert(view, number));
        });
        self.last_aside = last_aside.or(self.last_aside.take());
        Ok(())
    }

    /// Publishes a view, together with the matching change to the directory.
    fn publish(&mut self, index: &Index, change: impl FnOnce(&View, &mut Directory)) {
        let vectors = self.vectors.iter().map(|(name, index)| (name.clone(), index.view.clone()));
        let (vectors, is_busy) =
            (vectors.collect(), self.documents.is_busy || self.sweep.is_some());
        let view = View { vectors, is_busy, ..self.documents.clone() };
        let mut directory = index.directory.write();
        change(&view, &mut directory);
        let _old = index.view.swap(Arc::new(View { aside: directory.payload.aside(), ..view }));
        drop(directory);
        index.unsaved.fetch_or(std::mem::take(&mut self.changed), SeqCst);
    }
}

/// The next live records, and the id at which to go on if there are more.
fn read_from(index: &Index, from: &[u8], most: usize) -> Result<(Vec<Change>, Option<Vec<u8>>)> {
    let range =
        record::range(index.collection).starting_at(record::join_key(index.collection, from));
    let mut cursor = index.resources.storage.snapshot().cursor(Keyspace::Documents, &range, false);
    let (mut changes, mut bytes) = (Vec::new(), 0);
    while let Some(entry) = cursor.next()? {
        if let Some(((_, id), value)) = record::split_key(entry.key).zip(entry.record.value) {
            if changes.len() == most || bytes >= BATCH_BYTES {
                return Ok((changes, Some(id.to_vec())));
            }
            bytes += value.len();
            changes.push((id.to_vec(), Some(Bytes::copy_from_slice(value))));
        }
    }
    Ok((changes, None))
}

/// A malformed record must not hold up the rest. Whoever reads it gets the error.
fn usable<T>(read: Result<T>, id: &[u8]) -> Option<T> {
    let warn =
        |error| tracing::warn!(id = ?DocId::from_bytes(id), %error, "cannot index a document");
    read.map_err(warn).ok()
}
