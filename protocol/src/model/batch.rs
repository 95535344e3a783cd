//! Keys with their values, as they are written and as scans return them.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::commit::{Check, Commit, DocumentWrite, Item};
use crate::{Collection, Condition, DocId, Document, Error, Result, limits};

/// A key and its value.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    /// The key.
    pub key: Bytes,
    /// The value, which may be empty.
    pub value: Bytes,
    /// When the entry expires, in milliseconds since 1970.
    pub expires_at_ms: Option<u64>,
}

impl Entry {
    #[doc(hidden)]
    #[inline]
    pub fn new(key: Bytes, value: Bytes, expires_at_ms: Option<u64>) -> Self {
        Self { key, value, expires_at_ms }
    }
}

/// One put or delete.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mutation {
    /// The key.
    pub key: Bytes,
    /// The new value, or `None` to delete.
    pub value: Option<Bytes>,
    /// The lifetime, counted from the write's version so that a retry does not extend it.
    pub ttl: Option<Duration>,
}

impl Mutation {
    pub(crate) fn new(key: &[u8], value: Option<&[u8]>, ttl: Option<Duration>) -> Self {
        Self { key: Bytes::copy_from_slice(key), value: value.map(Bytes::copy_from_slice), ttl }
    }

    /// The bytes that count toward a request's limit.
    pub fn size(&self) -> usize {
        self.key.len() + self.value.as_ref().map_or(0, Bytes::len)
    }

    pub(crate) fn validate(&self) -> Result<()> {
        limits::check_bytes("the key", self.key.len(), limits::KEY_BYTES)?;
        limits::check_bytes("the value", self.size() - self.key.len(), limits::VALUE_BYTES)?;
        if self.ttl.is_some_and(|ttl| ttl < Duration::from_millis(1)) {
            return Err(Error::invalid("a time to live must be at least 1 ms"));
        }
        Ok(())
    }
}

/// Writes to send in one request. The last one on a key or a document wins.
///
/// Only [`write_atomic`](crate::Database::write_atomic) takes a batch with checks or documents. A
/// [`Collection`] that is passed in only gives its name.
///
/// ```
/// use clewdb_protocol::{Batch, Condition};
///
/// let mut batch = Batch::new().check("a", Condition::Absent).put("a", "1").delete("b");
/// for n in 0..10 {
///     batch.push_put(format!("row:{n}"), "empty");
/// }
/// assert_eq!(batch.len(), 13);
/// ```
#[derive(Clone, Debug, Default)]
pub struct Batch {
    mutations: Vec<Mutation>,
    checks: Vec<Check>,
    /// A document that cannot be sent leaves the reason in its place.
    documents: Vec<Result<DocumentWrite>>,
}

impl Batch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a put.
    #[must_use]
    pub fn put(mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        self.push_put(key, value);
        self
    }

    /// Adds a put that expires after `ttl`.
    #[must_use]
    pub fn put_with_ttl(
        mut self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Self {
        self.push_put_with_ttl(key, value, ttl);
        self
    }

    /// Adds a delete.
    #[must_use]
    pub fn delete(mut self, key: impl AsRef<[u8]>) -> Self {
        self.push_delete(key);
        self
    }

    /// Lets the batch apply only if `condition` holds for `key`, as it is before the writes.
    #[must_use]
    pub fn check(self, key: impl AsRef<[u8]>, condition: impl Into<Condition>) -> Self {
        self.with_check(Item::Key(Bytes::copy_from_slice(key.as_ref())), condition.into())
    }

    /// Adds a document, which replaces the one with the same id.
    #[must_use]
    pub fn upsert(mut self, collection: &Collection, document: Document) -> Self {
        let upsert = |document| DocumentWrite::Upsert(collection.name().to_owned(), document);
        self.documents.push(document.try_into().map(upsert));
        self
    }

    /// Adds the delete of a document.
    #[must_use]
    pub fn delete_document(mut self, collection: &Collection, id: impl Into<DocId>) -> Self {
        self.documents.push(Ok(DocumentWrite::Delete(collection.name().to_owned(), id.into())));
        self
    }

    /// Like [`check`](Self::check), for a document.
    #[must_use]
    pub fn check_document(
        self,
        collection: &Collection,
        id: impl Into<DocId>,
        condition: impl Into<Condition>,
    ) -> Self {
        self.with_check(Item::Document(collection.name().to_owned(), id.into()), condition.into())
    }

    /// Like [`put`](Self::put), in place.
    pub fn push_put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.mutations.push(Mutation::new(key.as_ref(), Some(value.as_ref()), None));
    }

    /// Like [`put_with_ttl`](Self::put_with_ttl), in place.
    pub fn push_put_with_ttl(
        &mut self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) {
        self.mutations.push(Mutation::new(key.as_ref(), Some(value.as_ref()), Some(ttl)));
    }

    /// Like [`delete`](Self::delete), in place.
    pub fn push_delete(&mut self, key: impl AsRef<[u8]>) {
        self.mutations.push(Mutation::new(key.as_ref(), None, None));
    }

    /// Adds all that `later` holds, in place: `batch.append(Batch::new().upsert(&papers, paper))`.
    pub fn append(&mut self, later: Self) {
        self.mutations.extend(later.mutations);
        self.checks.extend(later.checks);
        self.documents.extend(later.documents);
    }

    /// The number of writes and checks.
    pub fn len(&self) -> usize {
        self.mutations.len() + self.checks.len() + self.documents.len()
    }

    /// Whether the batch holds nothing.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(crate) fn into_commit(self) -> Result<Commit> {
        let Self { mutations, checks, documents } = self;
        let documents = documents.into_iter().collect::<Result<_>>()?;
        Ok(Commit { checks, mutations, documents, ..Commit::default() })
    }

    /// Its puts and deletes of keys, if it has nothing else.
    pub(crate) fn into_mutations(self) -> Result<Vec<Mutation>> {
        let other = match (&self.checks[..], &self.documents[..]) {
            ([], []) => return Ok(self.mutations),
            ([], _) => "`upsert` or `delete_document`",
            _ => "`check` or `check_document`",
        };
        Err(Error::invalid(format!("`write_many` takes no batch with {other}; use `write_atomic`")))
    }

    fn with_check(mut self, item: Item, condition: Condition) -> Self {
        self.checks.push(Check { item, expect: condition.into() });
        self
    }
}

impl<K: AsRef<[u8]>, V: AsRef<[u8]>> Extend<(K, V)> for Batch {
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, pairs: I) {
        pairs.into_iter().for_each(|(key, value)| self.push_put(key, value));
    }
}

impl<K: AsRef<[u8]>, V: AsRef<[u8]>> FromIterator<(K, V)> for Batch {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(pairs: I) -> Self {
        pairs.into_iter().fold(Self::new(), |batch, (key, value)| batch.put(key, value))
    }
}
