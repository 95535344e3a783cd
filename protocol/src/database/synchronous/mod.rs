//! Handles whose methods wait on the calling thread, for programs that have no tokio runtime.

mod methods;
mod runtime;

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use runtime::Runtime;

use crate::{
    Client, Collection, Database, Document, Documents, Entry, Result, Scan, ToAddrs, Transaction,
};

/// A [`Database`], [`Collection`], [`Snapshot`](crate::Snapshot), [`Transaction`] or stream whose
/// methods block. They have the names, arguments and errors of the asynchronous ones, and streams
/// are iterators. [`BlockingClient`] and `clewdb::BlockingNode` give the first one.
///
/// Any number of threads may share it. Inside a tokio runtime, which it would stall, and inside the
/// closure of an `update`, every call gives `Invalid`.
#[derive(Clone, Debug)]
pub struct Blocking<T> {
    // Declared first, so that it is dropped while the runtime still runs.
    inner: T,
    runtime: Arc<Runtime>,
}

impl<T> Blocking<T> {
    /// Starts a runtime on a thread of its own, which lasts as long as any handle made from this one.
    #[doc(hidden)]
    pub fn start(open: impl Future<Output = Result<T>>) -> Result<Self> {
        let runtime = Arc::new(Runtime::start()?);
        Ok(Self { inner: runtime.wait(open)??, runtime })
    }

    /// Waits for any asynchronous call, such as those of [`Database::admin`].
    ///
    /// ```no_run
    /// # fn example(db: clewdb_protocol::BlockingClient) -> clewdb_protocol::Result<()> {
    /// let status = db.run(async |db| db.admin().status().await)?;
    /// # Ok(())
    /// # }
    /// ```
    pub fn run<R>(&self, call: impl AsyncFnOnce(&T) -> Result<R>) -> Result<R> {
        self.runtime.wait(call(&self.inner))?
    }

    /// A handle to what `part` makes of this one's, on the same runtime.
    #[doc(hidden)]
    pub fn derive<U>(&self, part: impl FnOnce(&T) -> U) -> Blocking<U> {
        self.wrap(part(&self.inner))
    }

    #[doc(hidden)]
    pub fn inner(&self) -> &T {
        &self.inner
    }

    fn wrap<U>(&self, inner: U) -> Blocking<U> {
        Blocking { inner, runtime: Arc::clone(&self.runtime) }
    }

    fn map(self, change: impl FnOnce(T) -> T) -> Self {
        Self { inner: change(self.inner), runtime: self.runtime }
    }
}

/// So that it can be given to a [`Batch`](crate::Batch) or a transaction.
impl Deref for Blocking<Collection> {
    type Target = Collection;

    fn deref(&self) -> &Collection {
        &self.inner
    }
}

/// For the writes, which never wait.
impl Deref for Blocking<Transaction> {
    type Target = Transaction;

    fn deref(&self) -> &Transaction {
        &self.inner
    }
}

impl DerefMut for Blocking<Transaction> {
    fn deref_mut(&mut self) -> &mut Transaction {
        &mut self.inner
    }
}

macro_rules! iterators {
    ($($stream:ident => $item:ident),+) => {$(
        impl Blocking<$stream> {
            #[doc = concat!("See [`", stringify!($stream), "::limit`].")]
            #[must_use]
            pub fn limit(self, limit: usize) -> Self {
                self.map(|stream| stream.limit(limit))
            }

            /// Reads all that is left into memory.
            pub fn into_vec(self) -> Result<Vec<$item>> {
                self.runtime.wait(self.inner.into_vec())?
            }
        }

        /// It ends after an error.
        impl Iterator for Blocking<$stream> {
            type Item = Result<$item>;

            fn next(&mut self) -> Option<Self::Item> {
                let next = self.runtime.wait(self.inner.next());
                next.unwrap_or_else(|refusal| self.inner.end().then_some(Err(refusal)))
            }
        }
    )+};
}

iterators!(Scan => Entry, Documents => Document);

/// A [`Client`] for a program without tokio. It dereferences to a [`Blocking`] database.
///
/// ```no_run
/// # fn example(token: &str) -> clewdb_protocol::Result<()> {
/// let db = clewdb_protocol::BlockingClient::connect("db1:7433", token)?;
/// db.put("user:1", "Ada")?;
/// for entry in db.scan_range("user:".."user;") {
///     println!("{:?}", entry?.value);
/// }
/// db.close()
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct BlockingClient {
    database: Blocking<Database>,
    client: Blocking<Client>,
}

impl BlockingClient {
    /// Starts a thread for the connection, and connects as [`Client::connect`] does.
    pub fn connect(addrs: impl ToAddrs, token: impl AsRef<str>) -> Result<Self> {
        let client = Blocking::start(Client::connect(addrs, token))?;
        Ok(Self { database: client.derive(|client| Database::clone(client)), client })
    }

    /// Closes the connection, as [`Client::close`] does.
    pub fn close(self) -> Result<()> {
        self.client.runtime.wait(self.client.inner.clone().close())
    }
}

impl Deref for BlockingClient {
    type Target = Blocking<Database>;

    fn deref(&self) -> &Blocking<Database> {
        &self.database
    }
}
