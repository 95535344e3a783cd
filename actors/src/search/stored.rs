//! One collection's documents, as one storage snapshot shows them.

use std::ops::ControlFlow;

use clewdb_protocol::version::Version;
use clewdb_protocol::{Result, turns};
use smallvec::SmallVec;

use super::record::{self, CollectionId, DocumentRef};
use crate::storage::{Keyspace, RecordRef, Snapshot, Storage};

/// What reading a record costs beside its bytes.
const RECORD_WORK: usize = 256;

/// Reads documents by the byte form of their ids. Deleted documents are absent.
pub(super) struct Stored {
    pub(super) snapshot: Snapshot,
    collection: CollectionId,
}

/// A document that storage lends.
#[derive(Clone, Copy)]
pub(super) struct Found<'a> {
    pub(super) id: &'a [u8],
    pub(super) version: Version,
    pub(super) document: DocumentRef<'a>,
}

impl Stored {
    pub(super) fn now(storage: &Storage, collection: CollectionId) -> Self {
        Self { snapshot: storage.snapshot(), collection }
    }

    pub(super) fn get<T>(
        &self,
        id: &[u8],
        read: impl FnOnce(Found) -> Result<T>,
    ) -> Result<Option<T>> {
        let read = |record: RecordRef| Found::of(id, record)?.map(read).transpose();
        self.snapshot.get_with(Keyspace::Documents, &self.key(id), read)?.unwrap_or(Ok(None))
    }

    /// Lends `read` each document in turn, with its position, in less time than single gets take.
    pub(super) fn get_each(
        &self,
        ids: &[impl AsRef<[u8]>],
        mut read: impl FnMut(usize, Option<Found>) -> Result<()>,
    ) -> Result<()> {
        let keys: SmallVec<[_; 16]> = ids.iter().map(|id| self.key(id.as_ref())).collect();
        self.snapshot.get_each(Keyspace::Documents, keys.iter().map(|key| &**key), |at, record| {
            read(at, record.map_or(Ok(None), |record| Found::of(ids[at].as_ref(), record))?)
        })
    }

    fn key(&self, id: &[u8]) -> SmallVec<[u8; 64]> {
        let mut key = SmallVec::from_slice(&self.collection.0.to_be_bytes());
        key.extend_from_slice(id);
        key
    }

    /// Visits the documents in id order, starting at `from`.
    pub(super) fn scan(
        &self,
        from: &[u8],
        mut visit: impl FnMut(Found) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let start = record::join_key(self.collection, from);
        let range = record::range(self.collection).starting_at(start);
        let mut cursor = self.snapshot.cursor(Keyspace::Documents, &range, false);
        while let Some(entry) = cursor.next()? {
            let Some((_, id)) = record::split_key(entry.key) else { continue };
            if let Some(found) = Found::of(id, entry.record)?
                && visit(found)?.is_break()
            {
                break;
            }
        }
        Ok(())
    }
}

impl<'a> Found<'a> {
    fn of(id: &'a [u8], record: RecordRef<'a>) -> Result<Option<Self>> {
        turns::checkpoint(RECORD_WORK + record.value.map_or(0, <[u8]>::len))?;
        let named = |error| record::about(id, error);
        let document = record.value.map(DocumentRef::parse).transpose().map_err(named)?;
        Ok(document.map(|document| Self { id, version: record.version, document }))
    }
}
