//! The node's QUIC port, under supervision.
//!
//! The socket belongs to the [`Edge`] and not to an actor, so it stays bound through their crashes.

mod actor;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock, Weak};

pub(crate) use actor::supervise;
use clewdb_actors::supervision::Supervisor;
use clewdb_protocol::admin::{IssuedToken, Role};
use clewdb_protocol::net::Transport;
pub use clewdb_protocol::net::{Config, Service, SessionId};
use clewdb_protocol::peer::{Network, NodeId, Peer, PeerHandler};
use clewdb_protocol::trust::KeyStore;
use clewdb_protocol::{Error, Result};
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};

/// Where a node meets its peers and its clients. Clones are the same edge.
#[derive(Clone)]
pub struct Edge {
    transport: Transport,
    /// Weak, because the service holds the edge. The actors keep both alive until they stop.
    served: Arc<OnceLock<Served>>,
    first_links: Arc<Mutex<Option<FirstLinks>>>,
}

type Served = (Weak<dyn PeerHandler>, Weak<dyn Service>);

/// The task that carries calls until the actors take over, and the guard that tells it to end.
type FirstLinks = (JoinHandle<()>, DropGuard);

impl Edge {
    /// Binds the UDP port. The [network](Self::network) can call other nodes at once, but nothing is
    /// accepted or answered before [`start`](Self::start).
    pub async fn bind(listen: &str, node: NodeId, keys: KeyStore, config: Config) -> Result<Self> {
        let transport = Transport::bind(listen, node, keys, config).await?;
        let handover = CancellationToken::new();
        let task = tokio::spawn(transport.clone().keep_first_links(handover.clone()));
        let first_links = Arc::new(Mutex::new(Some((task, handover.drop_guard()))));
        Ok(Self { transport, served: Arc::default(), first_links })
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.transport.local_addr()
    }

    pub fn network(&self) -> Arc<dyn Network> {
        Arc::new(self.transport.clone())
    }

    /// Adds the two actors to the `edge` supervisor.
    ///
    /// - `peer-links` owns the connections to other nodes. A crash ends them: calls under way get
    ///   `OutcomeUnknown`, and the next ones dial again.
    /// - `quic-listener` accepts connections and owns those of clients. A crash ends these with their
    ///   snapshots, and clients reconnect. Callers that arrive meanwhile wait.
    ///
    /// The listener is added last and so stops first, while its requests can still reach peers.
    pub async fn start(
        &self,
        edge: &Supervisor,
        peers: Arc<dyn PeerHandler>,
        service: Arc<dyn Service>,
    ) -> Result<()> {
        let served = (Arc::downgrade(&peers), Arc::downgrade(&service));
        self.served.set(served).map_err(|_| Error::conflict("the edge has been started before"))?;
        self.end_first_links().await;
        let (transport, handler) = (self.transport.clone(), Arc::clone(&peers));
        let keep_links = move |stop| transport.clone().keep_links(Arc::clone(&handler), stop);
        supervise(edge, "peer-links", keep_links).await?;
        let transport = self.transport.clone();
        let listen =
            move |stop| transport.clone().listen(Arc::clone(&peers), Arc::clone(&service), stop);
        supervise(edge, "quic-listener", listen).await
    }

    /// Whether the holder of `token` may, at this moment, do what needs `role`. Gives its own role.
    pub fn authorize(&self, token: &str, role: Role) -> Result<Role> {
        let served = self.served.get();
        let (peers, service) = served
            .and_then(|(peers, service)| peers.upgrade().zip(service.upgrade()))
            .ok_or_else(|| Error::unavailable("the node is starting or stopping; retry later"))?;
        self.transport.authorize(&*peers, &*service, token, role).map(|grant| grant.role)
    }

    /// Brings in a new cluster key here and on the named `others`, which must all be up.
    pub async fn rotate_key(
        &self,
        others: &[(String, Peer)],
        deadline: Instant,
    ) -> Result<IssuedToken> {
        self.transport.rotate_key(others, deadline).await
    }

    /// Retires the older keys here and on the named `others`, which must all be up.
    pub async fn retire_keys(&self, others: &[(String, Peer)], deadline: Instant) -> Result<()> {
        self.transport.retire_keys(others, deadline).await
    }

    /// Frees the port. Call it after the supervision tree has stopped.
    pub async fn close(&self) {
        self.end_first_links().await;
        self.transport.close().await;
    }

    async fn end_first_links(&self) {
        let first_links = self.first_links.lock().take();
        if let Some((task, handover)) = first_links {
            drop(handover);
            // If it panicked, its links are gone all the same.
            _ = task.await;
        }
    }
}
