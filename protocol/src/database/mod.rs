//! The operations that an embedded node and a remote client share.

mod collection;
mod conditional;
mod contention;
mod creation;
mod documents;
mod paging;
mod reads;
mod retry;
mod scan;
mod snapshot;
mod synchronous;
#[cfg(test)]
mod tests;
mod transact;
mod transaction;
mod txn;
mod typed;
mod update;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
pub use collection::Collection;
use contention::Contention;
pub use documents::Documents;
use futures_util::future::BoxFuture;
pub use scan::Scan;
pub use snapshot::Snapshot;
pub use synchronous::{Blocking, BlockingClient};
use transaction::Isolation;
pub use transaction::Transaction;

use crate::admin::Admin;
use crate::request::{CollectionRequest, MAX_TIMEOUT, Options, Request, Response, SnapshotId};
use crate::{
    AliasChange, Batch, CollectionInfo, Consistency, Durability, Error, Mutation, Range, Result,
    Schema,
};

/// Carries requests to a node: in the same process, or over QUIC.
pub trait Backend: Send + Sync + 'static {
    /// Performs a request that has passed [`Request::validate`], within `options.timeout`.
    fn call(&self, request: Request, options: Options) -> BoxFuture<'_, Result<Response>>;

    /// Lets go of a snapshot, without waiting. It is called from `Drop`, on any thread.
    fn release(&self, snapshot: SnapshotId);

    /// Answers a get on the spot, where that takes no waiting.
    fn try_get(&self, _key: &[u8]) -> Option<Result<Option<Bytes>>> {
        None
    }
}

/// Keys and collections, in this process or across the network. Clones are cheap.
///
/// Dropping any of these futures leaves the database consistent. A dropped write may still be
/// applied.
///
/// ```no_run
/// # async fn example(db: clewdb_protocol::Database) -> clewdb_protocol::Result<()> {
/// use clewdb_protocol::Consistency;
///
/// db.put_many([("user:1", "Ada"), ("user:2", "Grace")]).await?;
/// let perhaps_stale = db.with_consistency(Consistency::One).get("user:1").await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Database {
    backend: Arc<dyn Backend>,
    options: Options,
    contention: Arc<Contention>,
}

impl Database {
    #[doc(hidden)]
    pub fn new(backend: Arc<dyn Backend>) -> Self {
        Self { backend, options: Options::default(), contention: Arc::default() }
    }

    /// A handle whose requests use this consistency instead of the node's configured R and W.
    #[must_use]
    pub fn with_consistency(&self, consistency: Consistency) -> Self {
        self.with(Options { consistency: Some(consistency), ..self.options })
    }

    /// A handle whose writes have this durability. The default is [`Durability::Synced`].
    #[must_use]
    pub fn with_durability(&self, durability: Durability) -> Self {
        self.with(Options { durability, ..self.options })
    }

    /// A handle whose requests give up after `timeout`. The default is 30 s, and the most a day.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        self.with(Options { timeout: timeout.min(MAX_TIMEOUT), ..self.options })
    }

    /// The value of `key`, or `None` if it is absent or has expired.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let key = key.as_ref();
        if key.len() <= crate::limits::KEY_BYTES
            && let Some(answer) = self.backend.try_get(key)
        {
            // A loop of gets that never wait would otherwise starve the runtime's other tasks.
            tokio::task::coop::consume_budget().await;
            return answer;
        }
        self.get_at(key, None).await
    }

    /// The values of `keys`, in their order.
    pub async fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Bytes>>> {
        self.get_many_at(owned_keys(keys), None).await
    }

    /// Sets `key` to `value`.
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(vec![Mutation::new(key.as_ref(), Some(value.as_ref()), None)], false).await
    }

    /// Sets `key` to `value`, which expires after `ttl`.
    pub async fn put_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<()> {
        self.write_many(Batch::new().put_with_ttl(key, value, ttl)).await
    }

    /// Deletes `key`, whether or not it exists.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write_many(Batch::new().delete(key)).await
    }

    /// Sets many keys in one request. It is atomic per key.
    pub async fn put_many(
        &self,
        pairs: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> Result<()> {
        self.write_many(pairs.into_iter().collect()).await
    }

    /// Applies puts and deletes in one request. It is atomic per key.
    ///
    /// # Errors
    /// `Invalid` if the batch has checks or documents.
    pub async fn write_many(&self, batch: Batch) -> Result<()> {
        self.write(batch.into_mutations()?, false).await
    }

    /// Applies all of a batch at one instant, or none of it.
    ///
    /// ```no_run
    /// # async fn example(db: clewdb_protocol::Database) -> clewdb_protocol::Result<()> {
    /// use clewdb_protocol::{Batch, Condition, Document};
    ///
    /// let batch = Batch::new().check("email:ada", Condition::Absent).put("email:ada", "7");
    /// db.write_atomic(batch.upsert(&db.collection("users"), Document::new(7))).await?;
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    /// `Conflict` only if one of its checks fails. [`Error::failed_condition`] says which.
    pub async fn write_atomic(&self, batch: Batch) -> Result<()> {
        let commit = batch.into_commit()?;
        // A node of 0.1.0 knows only this form.
        if commit.checks.is_empty() && commit.documents.is_empty() {
            return self.write(commit.mutations, true).await;
        }
        self.commit(commit).await.map(drop)
    }

    /// Streams the entries in `range`, in key order.
    pub fn scan(&self, range: Range) -> Scan {
        Scan::new(self.clone(), range, None, Vec::new())
    }

    /// Like [`scan`](Self::scan), for bounds such as `"a".."b"`, `"a"..` or `..="b"`.
    pub fn scan_range(&self, range: impl Into<Range>) -> Scan {
        self.scan(range.into())
    }

    /// Freezes a view of all keys and documents.
    pub async fn snapshot(&self) -> Result<Snapshot> {
        match self.call(Request::OpenSnapshot).await? {
            Response::Snapshot(id) => Ok(Snapshot::new(self.clone(), id)),
            other => Err(other.unexpected()),
        }
    }

    /// Begins an optimistic transaction, under snapshot isolation.
    pub async fn transaction(&self) -> Result<Transaction> {
        self.begin(Isolation::Snapshot).await
    }

    /// Begins a transaction whose commit checks every get and every scanned range, also if it writes
    /// nothing. That rules out write skew and phantoms.
    ///
    /// ```no_run
    /// # async fn example(db: clewdb_protocol::Database) -> clewdb_protocol::Result<()> {
    /// let mut tx = db.serializable_transaction().await?;
    /// if tx.scan(clewdb_protocol::Range::prefix("on-call:")).into_vec().await?.len() > 1 {
    ///     tx.delete("on-call:ada");
    /// }
    /// tx.commit().await
    /// # }
    /// ```
    pub async fn serializable_transaction(&self) -> Result<Transaction> {
        self.begin(Isolation::Serializable).await
    }

    /// Creates a collection.
    ///
    /// # Errors
    /// `Conflict` if a collection or an alias has that name.
    pub async fn create_collection(&self, name: &str, schema: Schema) -> Result<Collection> {
        let collection = self.collection(name);
        collection.perform(CollectionRequest::Create(schema)).await?;
        Ok(collection)
    }

    /// A handle to the collection with this name or alias. Nothing is checked until it is used.
    pub fn collection(&self, name: &str) -> Collection {
        Collection::new(self.clone(), name)
    }

    /// Every collection, by name.
    pub async fn collections(&self) -> Result<Vec<CollectionInfo>> {
        match self.call(Request::ListCollections).await? {
            Response::Collections(collections) => Ok(collections),
            other => Err(other.unexpected()),
        }
    }

    /// Drops a collection with its documents and aliases.
    pub async fn drop_collection(&self, name: &str) -> Result<()> {
        self.collection(name).perform(CollectionRequest::Drop).await
    }

    /// Applies all of the changes or none.
    pub async fn change_aliases(
        &self,
        changes: impl IntoIterator<Item = AliasChange>,
    ) -> Result<()> {
        self.perform(Request::ChangeAliases(changes.into_iter().collect())).await
    }

    /// Operates the cluster.
    pub fn admin(&self) -> Admin {
        Admin { database: self.clone() }
    }

    /// Checks a request against the limits, and performs it.
    #[doc(hidden)]
    pub async fn call(&self, request: Request) -> Result<Response> {
        request.validate()?;
        require_runtime()?;
        self.backend.call(request, self.options).await
    }

    /// Takes requests unchecked, so that tests can show that a node checks them itself.
    #[doc(hidden)]
    pub fn backend(&self) -> &dyn Backend {
        &*self.backend
    }

    fn with(&self, options: Options) -> Self {
        Self {
            backend: Arc::clone(&self.backend),
            options,
            contention: Arc::clone(&self.contention),
        }
    }

    async fn begin(&self, isolation: Isolation) -> Result<Transaction> {
        Ok(Transaction::new(self.snapshot().await?, isolation))
    }

    async fn perform(&self, request: Request) -> Result<()> {
        match self.call(request).await? {
            Response::Done => Ok(()),
            other => Err(other.unexpected()),
        }
    }

    async fn write(&self, mutations: Vec<Mutation>, atomic: bool) -> Result<()> {
        self.perform(Request::Write { mutations, atomic }).await
    }

    async fn get_at(&self, key: &[u8], snapshot: Option<SnapshotId>) -> Result<Option<Bytes>> {
        match self.call(Request::Get { key: Bytes::copy_from_slice(key), snapshot }).await? {
            Response::Value(value) => Ok(value),
            other => Err(other.unexpected()),
        }
    }

    async fn get_many_at(
        &self,
        keys: Vec<Bytes>,
        snapshot: Option<SnapshotId>,
    ) -> Result<Vec<Option<Bytes>>> {
        let asked = keys.len();
        match self.call(Request::GetMany { keys, snapshot }).await? {
            Response::Values(values) if values.len() == asked => Ok(values),
            other => Err(other.unexpected()),
        }
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Database").field("options", &self.options).finish_non_exhaustive()
    }
}

/// Refuses to go on where tokio's timers would panic.
#[inline]
pub fn require_runtime() -> Result<()> {
    // Inside a task the first test is enough, and it only reads a thread-local.
    if tokio::task::try_id().is_some() || tokio::runtime::Handle::try_current().is_ok() {
        return Ok(());
    }
    Err(Error::invalid(
        "this call needs a tokio runtime, and the thread has none; await it in one, or use \
         BlockingNode or BlockingClient",
    ))
}

fn owned_keys(keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<Bytes> {
    keys.into_iter().map(|key| Bytes::copy_from_slice(key.as_ref())).collect()
}
