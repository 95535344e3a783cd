//! What the server is given: its settings, and the parts of the node that it serves.

use std::path::PathBuf;
use std::sync::Arc;

use clewdb_protocol::admin::Role;
use clewdb_protocol::memory::Budget;
use clewdb_protocol::{Database, Result};

/// Where the server listens.
#[derive(Clone, Debug)]
pub enum Listen {
    /// On QUIC's address, or nowhere if tokens would cross the network in the clear.
    BesideQuic,
    /// On this address, or the server fails to start.
    At(String),
}

/// The settings of the port.
#[derive(Clone, Debug)]
pub struct Config {
    /// Where it is bound.
    pub listen: Listen,
    /// The PEM files of a certificate chain and of its private key, which turn on TLS.
    pub tls: Option<(PathBuf, PathBuf)>,
    /// Whether a proxy in front provides TLS, which allows plain HTTP off loopback.
    pub behind_proxy: bool,
    /// The most connections with a request under way. A few more are open for probes.
    pub connections: usize,
}

/// Checks that a token may, at this moment, do what needs a role, and gives the token's own role.
pub type Authorize = Box<dyn Fn(&str, Role) -> Result<Role> + Send + Sync>;

/// Renders the process's metrics as Prometheus text.
pub type Exposition = Arc<dyn Fn() -> String + Send + Sync>;

/// The node that is served.
pub struct Host {
    /// What the routes translate onto.
    pub database: Database,
    /// The check of every request's token.
    pub authorize: Authorize,
    /// What `/metrics` shows. An embedded node has none.
    pub exposition: Option<Exposition>,
    /// The memory for requests under way and replies not yet sent.
    pub budget: Budget,
}
