//! Optimistic transactions. Writes wait on the caller's side until the commit.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::time::Duration;

use bytes::Bytes;

use crate::request::Request;
use crate::{Error, Mutation, Range, Result, Scan, Snapshot, limits};

/// Reads from one snapshot, and writes that apply together or not at all.
///
/// The isolation level is snapshot isolation, and the first to commit wins. Dropping a transaction
/// abandons it.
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
    writes: BTreeMap<Bytes, Mutation>,
    reads: BTreeSet<Bytes>,
    size: usize,
    /// The first limit that was broken. From then on nothing is kept, and every call reports it.
    refusal: Option<Error>,
}

impl Transaction {
    pub(super) fn new(snapshot: Snapshot) -> Self {
        Self { snapshot, writes: BTreeMap::new(), reads: BTreeSet::new(), size: 0, refusal: None }
    }

    /// The value of `key`, as this transaction has left it.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.check()?;
        match self.writes.get(key.as_ref()) {
            Some(write) => Ok(write.value.clone()),
            None => self.snapshot.get(key).await,
        }
    }

    /// Like [`get`](Self::get), and makes the commit fail if another writer changes `key`.
    pub async fn get_for_update(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let key = Bytes::copy_from_slice(key.as_ref());
        let value = self.get(&key).await?;
        if self.reads.insert(key.clone()) {
            self.size += key.len();
            self.refusal = self.check_size().err();
        }
        self.check().map(|()| value)
    }

    /// Streams `range`, with the writes made so far. What it reads joins no conflict set.
    ///
    /// A put with a time to live shows the expiry that it would have if it were committed now.
    pub fn scan(&self, range: Range) -> Scan {
        let from_start = (Bound::Included(range.start()), Bound::Unbounded);
        let writes = self.writes.range::<[u8], _>(from_start).map(|(_, write)| write);
        let overlay = writes.take_while(|write| range.contains(&write.key)).cloned().collect();
        Scan::new(self.snapshot.database().clone(), range, Some(self.snapshot.clone()), overlay)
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

    /// Applies the writes.
    ///
    /// # Errors
    /// `Conflict` if, since the transaction began, another writer has changed a key that this one
    /// wrote or read for update.
    pub async fn commit(self) -> Result<()> {
        self.check()?;
        let (reads, mutations) =
            (self.reads.into_iter().collect(), self.writes.into_values().collect());
        let request = Request::Commit { snapshot: self.snapshot.id(), reads, mutations };
        self.snapshot.database().perform(request).await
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

    fn check_size(&self) -> Result<()> {
        let keys = self.writes.len().max(self.reads.len());
        limits::check_count("the number of keys in the transaction", keys, limits::REQUEST_ITEMS)?;
        limits::check_bytes("the transaction", self.size, limits::REQUEST_BYTES)
    }

    fn check(&self) -> Result<()> {
        self.refusal.clone().map_or(Ok(()), Err)
    }
}
