//! A node's QUIC endpoint.
//!
//! It owns the socket and no task of its own: the node runs [`Transport::listen`] and
//! [`Transport::keep_links`] in actors, and either may be dropped and started again while the port
//! stays bound. It keeps no handler, so it is part of no reference cycle.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use parking_lot::Mutex;
use quinn::{ConnectionId, ConnectionIdGenerator, Endpoint, EndpointConfig};
use ring::hmac;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::task::TaskTracker;

use super::Config;
use super::greeting::{Incarnation, VERSIONS};
use super::peers::Peers;
use super::quic::{self, Drivers};
use super::resolver::Resolver;
use crate::peer::NodeId;
use crate::trust::KeyStore;
use crate::{Error, ErrorKind, Result};

/// How long the last packets get to leave, and the tasks to end.
const FLUSH_TIME: Duration = Duration::from_millis(50);
const STOP_TIME: Duration = Duration::from_secs(5);

/// Carries a node's traffic with its peers and its clients. Clones are the same transport.
#[derive(Clone)]
pub struct Transport(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub(super) own: Incarnation,
    /// The protocol versions that this node offers and accepts.
    pub(super) versions: RangeInclusive<u16>,
    pub(super) resolver: Resolver,
    pub(super) keys: KeyStore,
    pub(super) config: Config,
    pub(super) peers: Peers,
    pub(super) client_slots: Arc<Semaphore>,
    pub(super) last_session: AtomicU64,
    pub(super) tracker: TaskTracker,
    endpoint: Mutex<Option<Endpoint>>,
    drivers: Arc<Drivers>,
    local_addr: SocketAddr,
}

impl Transport {
    /// Binds the UDP port `listen`. Nothing is accepted or sent yet.
    pub async fn bind(listen: &str, node: NodeId, keys: KeyStore, config: Config) -> Result<Self> {
        Self::bind_with(listen, node, keys, config, VERSIONS, Resolver::system()).await
    }

    /// Like [`bind`](Self::bind), for a node that speaks only `versions`, and asks `resolver`.
    pub(super) async fn bind_with(
        listen: &str,
        node: NodeId,
        keys: KeyStore,
        config: Config,
        versions: RangeInclusive<u16>,
        resolver: Resolver,
    ) -> Result<Self> {
        config.validate()?;
        let failed = |cause: std::io::Error| {
            let remedy = "choose another address with --listen, or stop what is using this one";
            Error::new(ErrorKind::Io, format!("cannot listen on UDP {listen}: {cause}; {remedy}"))
        };
        let addr = resolver.resolve(listen).await?.addrs.into_iter().next();
        let addr = addr.ok_or_else(|| Error::invalid(format!("{listen:?} has no address")))?;
        let socket = quic::bind_socket(addr).map_err(failed)?;
        let local_addr = socket.local_addr().map_err(failed)?;

        // With the same key after a restart, the node can tell callers that their connections are
        // gone, and they need not wait for a timeout.
        let reset_key = keys.derive(&format!("clewdb reset {node}"));
        let mut settings =
            EndpointConfig::new(Arc::new(hmac::Key::new(hmac::HMAC_SHA256, &reset_key)));
        settings.cid_generator(|| Box::new(RandomIds)).min_reset_interval(Duration::from_millis(1));
        let (server, drivers) =
            (quic::server_config(&keys.credentials()), Arc::<Drivers>::default());
        let endpoint = Endpoint::new(settings, Some(server), socket, Arc::clone(&drivers) as _);

        Ok(Self(Arc::new(Shared {
            own: Incarnation { node, boot: rand::random() },
            versions,
            resolver,
            keys,
            peers: Peers::new(&config),
            client_slots: Arc::new(Semaphore::new(config.max_connections.min(1 << 24))),
            config,
            last_session: AtomicU64::new(0),
            tracker: drivers.tracker.clone(),
            endpoint: Mutex::new(Some(endpoint.map_err(failed)?)),
            drivers,
            local_addr,
        })))
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.0.local_addr
    }

    pub fn keys(&self) -> &KeyStore {
        &self.0.keys
    }

    /// Closes every connection and frees the port. Call it once the actors have stopped.
    pub async fn close(&self) {
        self.0.peers.close();
        let endpoint = self.0.endpoint.lock().take();
        if let Some(endpoint) = endpoint {
            endpoint.close(0u8.into(), b"the node is stopping");
            _ = timeout(FLUSH_TIME, endpoint.wait_idle()).await;
        }
        self.sever().await;
    }

    /// Lets go of the socket without a word to anyone.
    pub(super) async fn sever(&self) {
        self.0.drivers.stop.cancel();
        self.0.endpoint.lock().take();
        self.0.peers.close();
        self.0.tracker.close();
        if timeout(STOP_TIME, self.0.tracker.wait()).await.is_err() {
            tracing::warn!("requests are still running after the QUIC port was closed");
        }
    }

    pub(super) fn endpoint(&self) -> Option<Endpoint> {
        self.0.endpoint.lock().clone()
    }
}

/// quinn's default signs connection ids with a key of the process, and so after a restart would
/// ignore the packets that it should answer with a reset.
struct RandomIds;

impl ConnectionIdGenerator for RandomIds {
    fn generate_cid(&mut self) -> ConnectionId {
        ConnectionId::new(&rand::random::<u64>().to_le_bytes())
    }

    fn cid_len(&self) -> usize {
        size_of::<u64>()
    }

    fn cid_lifetime(&self) -> Option<Duration> {
        None
    }
}
