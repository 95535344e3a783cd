//! Optimistic transactions. Writes wait on the caller's side until the commit.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::time::Duration;

use bytes::Bytes;

use super::reads::{Reads, ScanWatch};
use crate::commit::{Check, Commit, DocumentWrite, Expect, Item};
use crate::request::Request;
use crate::{
    Collection, DocId, Document, Error, Mutation, Range, RawDocument, Result, Scan, Snapshot,
    limits,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Isolation {
    Snapshot,
    Serializable,
}

/// Reads from one snapshot, and writes of keys and documents that apply together or not at all.
///
/// The first to commit wins. Under snapshot isolation the commit checks what was written or read
/// for update; a [serializable](crate::Database::serializable_transaction) one checks every read.
/// Dropping a transaction abandons it. [`transact`](crate::Database::transact) retries one for you.
///
/// A [`Collection`] that is passed in only gives its name, so use one name or alias for each.
///
/// ```no_run
/// # async fn example(db: clewdb_protocol::Database) -> clewdb_protocol::Result<()> {
/// let mut tx = db.transaction().await?;
/// if tx.get_for_update("seat:12").await?.is_none() {
///     tx.put("seat:12", "Ada");
/// }
/// tx.commit().await
/// # }
/// ```
#[derive(Debug)]
#[must_use = "a transaction changes nothing until it is committed"]
pub struct Transaction {
    snapshot: Snapshot,
    isolation: Isolation,
    writes: BTreeMap<Bytes, Mutation>,
    /// By collection and id. `None` is a delete.
    documents: BTreeMap<(String, DocId), Option<RawDocument>>,
    for_update: BTreeSet<Item>,
    reads: Reads,
    size: usize,
    /// The first limit that was broken. From then on nothing is kept, and every call reports it.
    refusal: Option<Error>,
}

impl Transaction {
    pub(super) fn new(snapshot: Snapshot, isolation: Isolation) -> Self {
        let (writes, documents, for_update, reads) = Default::default();
        Self { snapshot, isolation, writes, documents, for_update, reads, size: 0, refusal: None }
    }

    /// The value of `key`, as this transaction has left it.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.check()?;
        if let Some(write) = self.writes.get(key.as_ref()) {
            return Ok(write.value.clone());
        }
        let key = Bytes::copy_from_slice(key.as_ref());
        let value = self.reads.watch(self.snapshot.get(&key).await)?;
        self.note(Item::Key(key));
        Ok(value)
    }

    /// Like [`get`](Self::get), and makes the commit fail if another writer changes `key`.
    pub async fn get_for_update(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let key = Bytes::copy_from_slice(key.as_ref());
        let value = self.get(&key).await?;
        self.guard(Item::Key(key)).map(|()| value)
    }

    /// The document with this id, as this transaction has left it.
    pub async fn get_document(
        &self,
        collection: &Collection,
        id: impl Into<DocId>,
    ) -> Result<Option<Document>> {
        self.check()?;
        let place = (collection.name().to_owned(), id.into());
        if let Some(written) = self.documents.get(&place) {
            return written.clone().map(Document::try_from).transpose();
        }
        let document = self.reads.watch(self.snapshot.get_document(collection, &place.1).await)?;
        self.note(Item::Document(place.0, place.1));
        Ok(document)
    }

    /// Like [`get_document`](Self::get_document), and makes the commit fail if another writer
    /// changes the document.
    pub async fn get_document_for_update(
        &mut self,
        collection: &Collection,
        id: impl Into<DocId>,
    ) -> Result<Option<Document>> {
        let id = id.into();
        let document = self.get_document(collection, &id).await?;
        self.guard(Item::Document(collection.name().to_owned(), id)).map(|()| document)
    }

    /// Streams `range`, with the writes made so far.
    ///
    /// A serializable commit checks the range as far as the last entry that the scan yielded, or all
    /// of it if the scan reached its end. Under snapshot isolation nothing of it is checked.
    ///
    /// A put with a time to live shows the expiry that it would have if it were committed now.
    pub fn scan(&self, range: Range) -> Scan {
        let from_start = (Bound::Included(range.start()), Bound::Unbounded);
        let writes = self.writes.range::<[u8], _>(from_start).map(|(_, write)| write);
        let overlay = writes.take_while(|write| range.contains(&write.key)).cloned().collect();
        let checked = (self.isolation == Isolation::Serializable).then(|| range.clone());
        Scan::new(self.snapshot.database().clone(), range, Some(self.snapshot.clone()), overlay)
            .watched_by(ScanWatch::new(self.reads.clone(), checked))
    }

    /// Like [`scan`](Self::scan), for bounds such as `"a".."b"`.
    pub fn scan_range(&self, range: impl Into<Range>) -> Scan {
        self.scan(range.into())
    }

    /// Sets `key` to `value`. A broken limit is reported by the commit.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.write(Mutation::new(key.as_ref(), Some(value.as_ref()), None));
    }

    /// Sets `key` to `value`, which expires `ttl` after the commit.
    pub fn put_with_ttl(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, ttl: Duration) {
        self.write(Mutation::new(key.as_ref(), Some(value.as_ref()), Some(ttl)));
    }

    /// Deletes `key`.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) {
        self.write(Mutation::new(key.as_ref(), None, None));
    }

    /// Stores `document`, which is searchable once the commit has returned. The commit reports a
    /// missing collection, or a vector that does not fit its schema.
    pub fn upsert(&mut self, collection: &Collection, document: Document) {
        let valid = RawDocument::try_from(document).and_then(|raw| raw.validate().map(|_| raw));
        match valid {
            Ok(document) => self.write_document(collection, document.id.clone(), Some(document)),
            Err(refusal) => _ = self.refusal.get_or_insert(refusal),
        }
    }

    /// Deletes the document with this id, whether or not it exists.
    pub fn delete_document(&mut self, collection: &Collection, id: impl Into<DocId>) {
        self.write_document(collection, id.into(), None);
    }

    /// Applies the writes.
    ///
    /// # Errors
    /// `Conflict` if, since the transaction began, another writer has changed something that this
    /// one wrote or read for update, or if it is serializable, anything that it read.
    pub async fn commit(self) -> Result<()> {
        self.check()?;
        let (database, snapshot) = (self.snapshot.database(), self.snapshot.id());
        let mutations = self.writes.into_values().collect();
        let key = |item: &Item| if let Item::Key(key) = item { Some(key.clone()) } else { None };
        // A node of 0.1.0 knows only this form.
        if self.isolation == Isolation::Snapshot
            && self.documents.is_empty()
            && let Some(reads) = self.for_update.iter().map(key).collect()
        {
            return database.perform(Request::Commit { snapshot, reads, mutations }).await;
        }
        let (mut items, ranges) = self.reads.take();
        items.extend(self.for_update);
        let checks = items.into_iter().map(|item| Check { item, expect: Expect::Unchanged });
        let documents =
            self.documents.into_iter().map(|((collection, id), document)| match document {
                Some(document) => DocumentWrite::Upsert(collection, document),
                None => DocumentWrite::Delete(collection, id),
            });
        let commit = Commit {
            snapshot: Some(snapshot),
            checks: checks.collect(),
            ranges,
            mutations,
            documents: documents.collect(),
            keep_expiry: false,
        };
        database.commit(commit).await.map(drop)
    }

    pub(super) fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    /// What it writes, in ascending order.
    pub(super) fn written(&self) -> impl Iterator<Item = Item> {
        let documents = self.documents.keys().cloned().map(|(name, id)| Item::Document(name, id));
        self.writes.keys().cloned().map(Item::Key).chain(documents)
    }

    /// Whether a commit would have nothing to write, to check or to report.
    pub(super) fn is_idle(&self) -> bool {
        let checks_nothing = self.for_update.is_empty() && self.reads.is_empty();
        checks_nothing && self.written().next().is_none() && self.refusal.is_none()
    }

    /// The failure of a read that another attempt might not meet.
    pub(super) fn failed_read(self) -> Option<Error> {
        self.reads.failure()
    }

    fn note(&self, item: Item) {
        if self.isolation == Isolation::Serializable {
            self.reads.note(item);
        }
    }

    fn guard(&mut self, item: Item) -> Result<()> {
        let size = item.size();
        if self.for_update.insert(item) {
            self.size += size;
            self.refusal = self.check_size().err();
        }
        self.check()
    }

    fn write(&mut self, write: Mutation) {
        if self.refusal.is_some() {
            return;
        }
        let valid = write.validate();
        self.size += write.size();
        self.size -= self.writes.insert(write.key.clone(), write).map_or(0, |old| old.size());
        self.refusal = valid.and_then(|()| self.check_size()).err();
    }

    fn write_document(&mut self, collection: &Collection, id: DocId, write: Option<RawDocument>) {
        if self.refusal.is_some() {
            return;
        }
        let id_size = id.size();
        let size = |write: Option<&RawDocument>| write.map_or(id_size, RawDocument::size);
        self.size += size(write.as_ref());
        let old = self.documents.insert((collection.name().to_owned(), id), write);
        self.size -= old.map_or(0, |old| size(old.as_ref()));
        self.refusal = self.check_size().err();
    }

    fn check_size(&self) -> Result<()> {
        let keys = (self.writes.len() + self.documents.len()).max(self.for_update.len());
        limits::check_count("the number of keys in the transaction", keys, limits::REQUEST_ITEMS)?;
        limits::check_bytes("the transaction", self.size, limits::REQUEST_BYTES)
    }

    fn check(&self) -> Result<()> {
        self.refusal.clone().map_or(Ok(()), Err)
    }
}
