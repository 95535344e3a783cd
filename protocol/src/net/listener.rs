//! Accepts connections, and finds out who is calling.
//!
//! Until its greeting is accepted a caller holds one of a few handshake slots, for a few seconds,
//! and a small window. Only a certificate from a trusted key makes it a node.

use std::sync::Arc;
use std::time::Duration;

use quinn::{Connecting, Connection};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::authorized::AuthorizedSession;
use super::dial::GREETING_TIMEOUT;
use super::greeting::{self, Caller, HELLO_BYTES, Hello, Refusal, Welcome};
use super::peers::Introduction;
use super::quic::{self, Tasks};
use super::{Service, Transport};
use crate::admin::Role;
use crate::peer::PeerHandler;
use crate::trust::Grant;
use crate::{Error, Result};

const HANDSHAKES: usize = 256;
/// With fewer slots free than this, a caller must first show that its address is its own.
const PROVE_ADDRESS_BELOW: usize = HANDSHAKES / 2;
/// How long a refusal gets to reach the caller.
const REFUSAL_TIME: Duration = Duration::from_secs(1);

enum Guest {
    Client(AuthorizedSession),
    Node(Introduction),
}

#[derive(Clone)]
struct Listener {
    transport: Transport,
    peers: Arc<dyn PeerHandler>,
    service: Arc<dyn Service>,
    stop: CancellationToken,
}

impl Transport {
    /// Accepts connections and serves clients. After `stop` it lets their requests finish, and
    /// returns. Dropping it ends the clients' connections at once.
    pub async fn listen(
        self,
        peers: Arc<dyn PeerHandler>,
        service: Arc<dyn Service>,
        stop: CancellationToken,
    ) {
        let Some(endpoint) = self.endpoint() else { return };
        let (mut tasks, slots) =
            (Tasks::new(&self.0.tracker), Arc::new(Semaphore::new(HANDSHAKES)));
        let listener = Listener { transport: self, peers, service, stop };
        while let Some(Some(incoming)) =
            tasks.alongside(listener.stop.run_until_cancelled(endpoint.accept())).await
        {
            if slots.available_permits() < PROVE_ADDRESS_BELOW && incoming.may_retry() {
                _ = incoming.retry();
            } else if let Ok(slot) = Arc::clone(&slots).try_acquire_owned() {
                // The keys may have been rotated since the endpoint was set up.
                let config = quic::server_config(&listener.transport.0.keys.credentials());
                if let Ok(connecting) = incoming.accept_with(Arc::new(config)) {
                    tasks.spawn(listener.clone().receive(connecting, slot));
                }
            } else {
                // The caller repeats its packet, and so waits its turn.
                incoming.ignore();
            }
            // A handshake costs far more than most tasks' turns.
            tokio::task::yield_now().await;
        }
        tasks.finish().await;
    }
}

impl Listener {
    async fn receive(self, connecting: Connecting, slot: OwnedSemaphorePermit) {
        let from = connecting.remote_address();
        let handshake = timeout(GREETING_TIMEOUT, self.greet(connecting));
        let greeted = self.stop.run_until_cancelled(handshake).await;
        drop(slot);
        match greeted {
            Some(Ok(Ok((connection, Guest::Client(session))))) => {
                connection.set_receive_window(quic::CLIENT_WINDOW.into());
                session.serve(connection, &self.stop).await;
            }
            Some(Ok(Ok((connection, Guest::Node(introduction))))) => {
                connection.set_receive_window(quic::PEER_WINDOW.into());
                self.transport.0.peers.accepted(connection, introduction);
            }
            Some(Ok(Err(error))) => tracing::debug!(%from, %error, "refused a connection"),
            Some(Err(_)) | None => {}
        }
    }

    async fn greet(&self, connecting: Connecting) -> Result<(Connection, Guest)> {
        let lost = |cause: quinn::ConnectionError| Error::unavailable(cause.to_string());
        let connection = connecting.await.map_err(lost)?;
        let (mut send, mut receive) = connection.accept_bi().await.map_err(lost)?;
        let hello = greeting::read(&mut receive, HELLO_BYTES).await;
        match hello.and_then(|hello| self.admit(&connection, hello)) {
            Ok((welcome, guest)) => {
                greeting::send(&mut send, &Ok::<_, Refusal>(welcome)).await;
                Ok((connection, guest))
            }
            Err(refusal) => {
                greeting::send(&mut send, &Err::<Welcome, _>(Refusal(refusal.clone()))).await;
                _ = timeout(REFUSAL_TIME, connection.closed()).await;
                Err(refusal)
            }
        }
    }

    fn admit(&self, connection: &Connection, hello: Hello) -> Result<(Welcome, Guest)> {
        let (own, cluster) = (self.transport.0.own, self.peers.cluster());
        let version = hello.agree(self.transport.0.versions.clone())?;
        let (guest, topology) = match hello.caller {
            Caller::Client { token } => {
                let grant =
                    self.transport.authorize(&*self.peers, &*self.service, &token, Role::Read)?;
                let session =
                    AuthorizedSession::open(&self.transport, &self.service, grant, version)?;
                let topology = Some(session.topology());
                (Guest::Client(session), topology)
            }
            Caller::Node(remote) => {
                let key = self.transport.0.keys.credentials().issuer(connection);
                let key = key.ok_or_else(|| {
                    Error::unauthorized("a node must show a certificate from the cluster key")
                })?;
                if remote == own {
                    return Err(Error::unavailable("the address is this node's own"));
                }
                if remote.node == own.node {
                    return Err(crate::peer::twin_refusal(own.node));
                }
                let cluster = hello.cluster.or(cluster);
                (
                    Guest::Node(Introduction {
                        remote,
                        dialler: remote.node,
                        key,
                        cluster,
                        version,
                    }),
                    None,
                )
            }
        };
        greeting::check_cluster(cluster, hello.cluster)?;
        Ok((Welcome { version, cluster, from: own, topology }, guest))
    }
}

impl Transport {
    /// Whether the holder of `token` may, at this moment, do what needs `role`.
    pub fn authorize(
        &self,
        peers: &dyn PeerHandler,
        service: &dyn Service,
        token: &str,
        role: Role,
    ) -> Result<Grant> {
        let grant = self.0.keys.authorize(token, role, |id| service.is_revoked(id))?;
        // Without the cluster map it cannot know which tokens are revoked.
        peers.cluster().map(|_| grant).ok_or_else(|| {
            Error::unavailable(
                "the node has not reached its cluster yet; check its seeds and retry",
            )
        })
    }
}
