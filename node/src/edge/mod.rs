//! The node's QUIC port.
#![expect(unused_variables, reason = "the bodies follow")]

use std::net::SocketAddr;
use std::sync::Arc;

use clewdb_actors::supervision::Supervisor;
use clewdb_protocol::admin::{IssuedToken, Role};
pub use clewdb_protocol::net::{Config, Service, SessionId};
use clewdb_protocol::peer::{Network, NodeId, Peer, PeerHandler};
use clewdb_protocol::trust::KeyStore;
use clewdb_protocol::{Error, Result};
use tokio::time::Instant;

#[derive(Clone)]
pub struct Edge(SocketAddr, Arc<dyn Network>);

impl Edge {
    pub async fn bind(listen: &str, node: NodeId, keys: KeyStore, config: Config) -> Result<Self> {
        Err(Error::unsupported("not built yet"))
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.0
    }

    pub fn network(&self) -> Arc<dyn Network> {
        Arc::clone(&self.1)
    }

    pub async fn start(
        &self,
        edge: &Supervisor,
        peers: Arc<dyn PeerHandler>,
        service: Arc<dyn Service>,
    ) -> Result<()> {
        Ok(())
    }

    pub fn authorize(&self, token: &str, role: Role) -> Result<()> {
        Err(Error::unsupported("not built yet"))
    }

    pub async fn rotate_key(
        &self,
        others: &[(String, Peer)],
        deadline: Instant,
    ) -> Result<IssuedToken> {
        Err(Error::unsupported("not built yet"))
    }

    pub async fn retire_keys(&self, others: &[(String, Peer)], deadline: Instant) -> Result<()> {
        Err(Error::unsupported("not built yet"))
    }

    pub async fn close(&self) {}
}
