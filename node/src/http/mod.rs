//! The HTTP server of `clewdb-http`, under supervision.
//!
//! The actor `edge/http-server` owns the connections. A crash ends them; the port stays bound, and
//! callers that arrive meanwhile wait for the restart.

#[cfg(test)]
mod tests;

use std::net::SocketAddr;

use clewdb_actors::supervision::Supervisor;
use clewdb_http::{Certificate, Config, Host, Listen, Port};
use clewdb_protocol::memory::Budget;
use clewdb_protocol::{Database, Result};

use crate::config::{Exposition, Http, HttpAddr};
use crate::edge::{self, Edge};

/// A bound port that is not yet served.
pub(crate) struct Server {
    port: Port,
    exposition: Option<Exposition>,
}

impl Server {
    /// Binds the port, unless HTTP is off. `listen` is the setting that gave QUIC the address `quic`.
    pub(crate) async fn bind(
        settings: Http,
        listen: &str,
        quic: SocketAddr,
    ) -> Result<Option<Self>> {
        let Http { addr, cert, key, behind_proxy, connections, exposition } = settings;
        let at = match addr {
            HttpAddr::Off => return Ok(None),
            HttpAddr::BesideQuic => Listen::BesideQuic,
            HttpAddr::At(addr) => Listen::At(addr),
        };
        let config = Config { listen: at, tls: cert.zip(key), behind_proxy, connections };
        Ok(Port::bind(config, listen, quic).await?.map(|port| Self { port, exposition }))
    }

    pub(crate) fn addr(&self) -> SocketAddr {
        self.port.addr()
    }

    pub(crate) fn certificate(&self) -> Option<Certificate> {
        self.port.certificate()
    }

    pub(crate) async fn start(
        self,
        branch: &Supervisor,
        database: Database,
        edge: Edge,
        budget: Budget,
    ) -> Result<()> {
        let server = self.port.serve(Host {
            database,
            authorize: Box::new(move |token, role| edge.authorize(token, role)),
            exposition: self.exposition.map(|Exposition(render)| render),
            budget,
        });
        edge::supervise(branch, "http-server", move |stop| server.run(stop)).await
    }
}
