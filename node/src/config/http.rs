//! The HTTP server's settings. They exist in every build, so that one without it can say so.
#![cfg_attr(not(feature = "http"), expect(dead_code, reason = "only the server reads them"))]

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use clewdb_protocol::{Error, Result};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum HttpAddr {
    Off,
    /// The default of `serve`: QUIC's address, unless that would be unsafe.
    BesideQuic,
    At(String),
}

#[derive(Clone, Debug)]
pub(crate) struct Http {
    pub(crate) addr: HttpAddr,
    pub(crate) cert: Option<PathBuf>,
    pub(crate) key: Option<PathBuf>,
    pub(crate) behind_proxy: bool,
    pub(crate) connections: usize,
    pub(crate) exposition: Option<Exposition>,
}

impl Default for Http {
    fn default() -> Self {
        Self {
            addr: HttpAddr::Off,
            cert: None,
            key: None,
            behind_proxy: false,
            connections: 512,
            exposition: None,
        }
    }
}

impl Http {
    pub(super) fn validate(&self, listens: bool) -> Result<()> {
        let asked_for = matches!(self.addr, HttpAddr::At(_));
        let problem = if self.cert.is_some() != self.key.is_some() {
            "http-cert and http-key must be set together"
        } else if asked_for && !cfg!(feature = "http") {
            "http is set, but this program was built without the http feature"
        } else if asked_for && !listens {
            "http needs listen too, since a node with no address has no tokens"
        } else {
            return Ok(());
        };
        Err(Error::invalid(problem))
    }
}

/// Renders the process's metrics as Prometheus text.
#[derive(Clone)]
pub(crate) struct Exposition(pub(crate) Arc<dyn Fn() -> String + Send + Sync>);

impl fmt::Debug for Exposition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Exposition")
    }
}
