//! A node inside a tokio program.

use std::fmt;
use std::net::SocketAddr;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clewdb_protocol::{Database, Error, Result, require_runtime};
use tokio::sync::OnceCell;

use crate::service::Embedded;
use crate::startup::{self, Running};
use crate::{Config, descriptors, metric_help};

/// A database in this process. It dereferences to [`Database`], which has the operations.
///
/// Dropping it stops the node as a crash would: no acknowledged write is lost, but the next start
/// has a log to replay and indexes to catch up. Prefer [`shutdown`](Self::shutdown).
///
/// ```
/// use clewdb::{ErrorKind, Node};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let directory = tempfile::tempdir()?;
/// let db = Node::open(directory.path()).await?;
/// let (before, mut booking) = (db.snapshot().await?, db.transaction().await?);
/// booking.put("seat:12", "Ada");
/// db.put("seat:12", "Grace").await?;
///
/// assert_eq!(booking.commit().await.unwrap_err().kind(), ErrorKind::Conflict);
/// assert_eq!(before.get("seat:12").await?, None);
/// db.shutdown().await?;
/// # Ok(())
/// # }
/// ```
pub struct Node {
    database: Database,
    backend: Arc<Embedded>,
    running: Running,
    /// The outcome of the one clean stop.
    stopped: OnceCell<Result<()>>,
}

impl Node {
    /// Opens or creates a database in the directory `data`, with no socket.
    ///
    /// # Errors
    /// `Unavailable` if another node has the directory open, `Corruption` if it is damaged, and
    /// `Unsupported` if a newer release wrote it.
    pub async fn open(data: impl AsRef<Path>) -> Result<Self> {
        Self::start(Config::new(data)).await
    }

    /// Starts a node, which is a full cluster member if it has an address to listen on.
    ///
    /// # Errors
    /// Those of [`open`](Self::open); `Invalid`, naming the setting, if one is unknown or
    /// impossible, or if the open-file limit is too low; and the reason if no seed admits the node.
    pub async fn start(config: Config) -> Result<Self> {
        require_runtime()?;
        let mut settings = config.resolve()?;
        descriptors::share(&mut settings)?;
        metric_help::describe();
        let (running, backend) = Box::pin(startup::start(settings)).await?;
        Ok(Self {
            database: Database::new(backend.clone()),
            backend,
            running,
            stopped: OnceCell::new(),
        })
    }

    /// The node's name in its cluster.
    pub fn name(&self) -> &str {
        &self.running.name
    }

    /// The address that QUIC is bound to, if the node listens.
    pub fn addr(&self) -> Option<SocketAddr> {
        self.running.addr()
    }

    /// The address that HTTP is served on, if it is.
    pub fn http_addr(&self) -> Option<SocketAddr> {
        self.running.http_addr
    }

    /// Reads the files of `http-cert` and `http-key` again, and shows that certificate to new HTTP
    /// connections. Those that are open go on.
    ///
    /// # Errors
    /// `Io` or `Invalid` if a file cannot be read or used, and then the present certificate stays.
    /// `Invalid` if the node does not serve HTTP over TLS.
    pub async fn reload_certificate(&self) -> Result<()> {
        self.replace_certificate(None).await.unwrap_or_else(|| {
            Err(Error::invalid("this node serves no HTTP over TLS; start it with http-cert"))
        })
    }

    /// Reads the certificate from `files`, or from where it came. `None` if the node has none.
    #[cfg_attr(not(feature = "http"), expect(unused_variables, reason = "only HTTP has one"))]
    pub(crate) async fn replace_certificate(
        &self,
        files: Option<(PathBuf, PathBuf)>,
    ) -> Option<Result<()>> {
        #[cfg(feature = "http")]
        if let Some(certificate) = &self.running.certificate {
            return Some(certificate.reload(files).await);
        }
        None
    }

    /// Waits until supervision gives up on an actor that keeps failing, and returns the cause.
    /// From then on every request fails. Dropping this future has no effect, and after a clean
    /// [`stop`](Self::stop) it never ends.
    pub async fn failed(&self) -> Error {
        match self.running.tree.stopped().await {
            Err(cause) => cause,
            Ok(()) => std::future::pending().await,
        }
    }

    /// Stops every actor cleanly, and releases the directory and the ports. Handles that outlive
    /// the node get `Unavailable`.
    pub async fn shutdown(self) -> Result<()> {
        self.stop().await
    }

    /// Like [`shutdown`](Self::shutdown), for a node that is shared. Every caller waits for the same
    /// stop, and gets its outcome.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let directory = tempfile::tempdir()?;
    /// let shared = std::sync::Arc::new(clewdb::Node::open(directory.path()).await?);
    /// shared.stop().await?;
    /// assert!(shared.put("too", "late").await.is_err());
    /// # Ok(())
    /// # }
    /// ```
    pub async fn stop(&self) -> Result<()> {
        require_runtime()?;
        self.backend.detach();
        self.stopped.get_or_init(|| self.running.shutdown()).await.clone()
    }
}

impl Deref for Node {
    type Target = Database;

    fn deref(&self) -> &Database {
        &self.database
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.backend.detach();
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node").field("name", &self.name()).field("addr", &self.addr()).finish()
    }
}
