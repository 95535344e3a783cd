//! A node inside a program that has no tokio runtime.

use std::net::SocketAddr;
use std::ops::Deref;
use std::path::Path;

use clewdb_protocol::{Blocking, Database, Result};

use crate::{Config, Node};

/// A [`Node`] for a program without tokio. It dereferences to a [`Blocking`] database.
///
/// The node's actors run on one thread of its own. Dropping it stops the node as a crash would.
///
/// ```
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let directory = tempfile::tempdir()?;
/// let db = clewdb::BlockingNode::open(directory.path())?;
/// db.put("user:1", "Ada")?;
/// assert_eq!(db.get("user:1")?.unwrap(), "Ada");
/// db.shutdown()?;
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct BlockingNode {
    database: Blocking<Database>,
    node: Blocking<Node>,
}

impl BlockingNode {
    /// Opens or creates a database, as [`Node::open`] does.
    pub fn open(data: impl AsRef<Path>) -> Result<Self> {
        Self::start(Config::new(data))
    }

    /// Starts a node, as [`Node::start`] does.
    pub fn start(config: Config) -> Result<Self> {
        let node = Blocking::start(Node::start(config))?;
        Ok(Self { database: node.derive(|node| Database::clone(node)), node })
    }

    /// The node's name in its cluster.
    pub fn name(&self) -> &str {
        self.node.inner().name()
    }

    /// The address that QUIC is bound to, if the node listens.
    pub fn addr(&self) -> Option<SocketAddr> {
        self.node.inner().addr()
    }

    /// The address that HTTP is served on, if it is.
    pub fn http_addr(&self) -> Option<SocketAddr> {
        self.node.inner().http_addr()
    }

    /// Stops the node cleanly, as [`Node::stop`] does.
    pub fn shutdown(&self) -> Result<()> {
        self.node.run(Node::stop)
    }
}

impl Deref for BlockingNode {
    type Target = Blocking<Database>;

    fn deref(&self) -> &Blocking<Database> {
        &self.database
    }
}
