//! The remote client.

mod addrs;
mod clock;
mod connection;
#[cfg(any(test, feature = "testing"))]
pub mod connector;
mod pool;
mod remote;

use std::ops::Deref;
use std::sync::Arc;

pub use addrs::ToAddrs;
use connection::Route;
use pool::Pool;
use remote::Remote;

use crate::net::resolver::Resolver;
use crate::{Database, Result};

/// A connection to a cluster. It dereferences to [`Database`], which has the operations.
///
/// Clones are cheap and share the connection, which carries thousands of requests at once. The
/// client learns the other nodes, moves to one of them when its own fails, and repeats the requests
/// that are safe to repeat. Its writes take effect in the order in which they were awaited.
///
/// ```no_run
/// # async fn example(token: &str) -> clewdb_protocol::Result<()> {
/// let db = clewdb_protocol::Client::connect(["db1:7433", "db2:7433"], token).await?;
/// db.put("user:1", "Ada").await?;
/// assert_eq!(db.get("user:1").await?.as_deref(), Some(&b"Ada"[..]));
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Client {
    database: Database,
    pool: Arc<Pool>,
}

impl Client {
    /// Connects to the first of `addrs` that answers. It needs a tokio runtime with I/O and time.
    ///
    /// # Errors
    /// `Unauthorized` if the token is malformed, expired, revoked or of another cluster,
    /// `Unavailable` if no node answers within about three seconds of its name being looked up,
    /// `Overloaded` if the node has all the connections it takes, and `Invalid` for a malformed
    /// address.
    pub async fn connect(addrs: impl ToAddrs, token: impl AsRef<str>) -> Result<Self> {
        crate::require_runtime()?;
        Self::connect_with(addrs::list(&addrs)?, token.as_ref(), Resolver::system()).await
    }

    pub(crate) async fn connect_with(
        addrs: Vec<Arc<str>>,
        token: &str,
        resolver: Resolver,
    ) -> Result<Self> {
        Self::start(addrs, Route::quic(token.parse()?, resolver)?).await
    }

    async fn start(addrs: Vec<Arc<str>>, route: Route) -> Result<Self> {
        let pool = Pool::connect(addrs, route).await?;
        Ok(Self { database: Database::new(Arc::new(Remote::new(Arc::clone(&pool), true))), pool })
    }

    /// A handle that reports `Overloaded` at once, so that a test can time a node's refusal.
    #[cfg(feature = "testing")]
    pub fn impatient(&self) -> Database {
        Database::new(Arc::new(Remote::new(Arc::clone(&self.pool), false)))
    }

    /// Closes the connection, for all clones. Requests under way fail.
    ///
    /// Dropping the last handle does the same, but a program that exits straight afterwards leaves
    /// the node to find out by a timeout.
    pub async fn close(self) {
        self.pool.close().await;
    }
}

impl Deref for Client {
    type Target = Database;

    fn deref(&self) -> &Database {
        &self.database
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}
