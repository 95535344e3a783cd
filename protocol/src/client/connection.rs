//! A client's connection to one node. It closes when the last handle to it is dropped.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use bytes::Bytes;
use quinn::{Endpoint, EndpointConfig, TokioRuntime};
use tokio::time::Instant;
use tokio_util::task::TaskTracker;

#[cfg(any(test, feature = "testing"))]
use super::connector::{Channel, Connector};
use crate::net::dial::{DIAL_TIMEOUT, dial};
use crate::net::greeting::{Caller, Hello, Welcome};
use crate::net::link::{CallError, Link, NoService, OnSilence};
use crate::net::quic;
use crate::net::resolver::Resolver;
use crate::peer::{Class, ClusterId, ProtocolVersion};
use crate::request::Request;
use crate::trust::Token;
use crate::trust::tls::Dialer;
use crate::wire::{self, Header, NodeMessage, Topology};
use crate::{ErrorKind, Result};

/// How a client reaches nodes.
pub(super) enum Route {
    Quic(Box<QuicRoute>),
    #[cfg(any(test, feature = "testing"))]
    Simulated(Arc<dyn Connector>),
}

pub(super) struct QuicRoute {
    token: Token,
    dialer: Dialer,
    resolver: Resolver,
}

pub(super) struct Connection {
    pub(super) addr: Arc<str>,
    version: ProtocolVersion,
    carrier: Carrier,
}

enum Carrier {
    Quic(Arc<Link>),
    #[cfg(any(test, feature = "testing"))]
    Simulated(Box<dyn Channel>),
}

/// A new connection, with what its node said.
pub(super) struct Opened {
    pub(super) connection: Arc<Connection>,
    pub(super) cluster: Option<ClusterId>,
    pub(super) topology: Option<Topology>,
}

impl Route {
    pub(super) fn quic(token: Token, resolver: Resolver) -> Result<Self> {
        let dialer = Dialer::anonymous(token.authority())?;
        Ok(Self::Quic(Box::new(QuicRoute { token, dialer, resolver })))
    }

    /// Connects to the node at `addr`, which must be in `cluster` if that is known.
    pub(super) async fn open(&self, addr: Arc<str>, cluster: Option<ClusterId>) -> Result<Opened> {
        let (carrier, version, cluster, topology) = match self {
            Self::Quic(route) => {
                let (link, welcome) = route.dial(&addr, cluster).await?;
                (Carrier::Quic(link), welcome.version, welcome.cluster, welcome.topology)
            }
            #[cfg(any(test, feature = "testing"))]
            Self::Simulated(connector) => {
                let (channel, greeting) = connector.connect(&addr).await?;
                (Carrier::Simulated(channel), greeting.version, cluster, greeting.topology)
            }
        };
        Ok(Opened {
            connection: Arc::new(Connection { addr, version, carrier }),
            cluster,
            topology,
        })
    }
}

impl QuicRoute {
    async fn dial(&self, addr: &str, cluster: Option<ClusterId>) -> Result<(Arc<Link>, Welcome)> {
        let Self { token, dialer, resolver } = self;
        let targets = resolver.resolve(addr).await?.addrs;
        let connect = |target| {
            let socket = quic::bind_socket(local_addr_for(target));
            let runtime = Arc::new(TokioRuntime);
            let endpoint = socket
                .and_then(|socket| Endpoint::new(EndpointConfig::default(), None, socket, runtime))
                .map_err(|cause| format!("cannot open a socket: {cause}"))?;
            let config = quic::client_config(dialer);
            endpoint.connect_with(config, target, &dialer.server_name).map_err(|e| e.to_string())
        };
        let hello = Hello::new(cluster, Caller::Client { token: token.reveal() });
        // No renewal: many clients that dial a busy node would multiply its handshakes.
        let (connection, welcome) = dial(addr, &targets, &hello, DIAL_TIMEOUT, connect).await?;
        let link = Link::outbound(connection, welcome.version);
        tokio::spawn(link.run(NoService, &TaskTracker::new()));
        Ok((link, welcome))
    }
}

impl Connection {
    pub(super) fn version(&self) -> ProtocolVersion {
        self.version
    }

    /// Puts a request into this connection's protocol version, or says which node is too old for it.
    pub(super) fn encode(&self, header: &Header, request: &Request) -> Result<Bytes> {
        wire::encode_request(self.version, header, request).map_err(|error| match error.kind() {
            ErrorKind::Unsupported => error.about(format_args!("the node at {}", self.addr)),
            _ => error,
        })
    }

    pub(super) async fn ask(
        &self,
        class: Class,
        body: Bytes,
        deadline: Instant,
        on_silence: OnSilence,
    ) -> Result<NodeMessage, CallError> {
        let reply = match &self.carrier {
            Carrier::Quic(link) => {
                let pending = link.submit(class, body, deadline, on_silence).await;
                pending.map_err(|error| CallError::Failed(error.about(&self.addr)))?.reply().await
            }
            #[cfg(any(test, feature = "testing"))]
            Carrier::Simulated(channel) => channel.call(body, deadline, on_silence).await,
        };
        let lost = |why: &str| CallError::Lost(format!("{}: {why}", self.addr));
        let version = self.version;
        match reply {
            Ok(reply) => wire::decode_any_size(reply, move |reply| wire::decode(version, reply))
                .await
                .map_err(|error| lost(error.message())),
            Err(CallError::Lost(why)) => Err(lost(&why)),
            Err(failed) => Err(failed),
        }
    }

    /// Sends a request that gets no reply. It may be lost.
    pub(super) fn notify(&self, class: Class, body: Bytes) {
        match &self.carrier {
            Carrier::Quic(link) => link.notify(class, body),
            #[cfg(any(test, feature = "testing"))]
            Carrier::Simulated(channel) => channel.send(body),
        }
    }

    /// Whether it is a good choice for a new request.
    pub(super) fn is_usable(&self) -> bool {
        match &self.carrier {
            Carrier::Quic(link) => link.is_usable(),
            #[cfg(any(test, feature = "testing"))]
            Carrier::Simulated(channel) => !channel.is_closed() && !channel.is_silent(),
        }
    }

    /// Whether it takes no more requests, for good.
    pub(super) fn is_draining(&self) -> bool {
        match &self.carrier {
            Carrier::Quic(link) => link.is_draining(),
            #[cfg(any(test, feature = "testing"))]
            Carrier::Simulated(channel) => channel.is_closed(),
        }
    }

    pub(super) fn close(&self) {
        match &self.carrier {
            Carrier::Quic(link) => link.close("the client is done"),
            #[cfg(any(test, feature = "testing"))]
            Carrier::Simulated(channel) => channel.close(),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.close();
    }
}

/// A client of a node on this machine opens no port to the network.
fn local_addr_for(target: SocketAddr) -> SocketAddr {
    let ip: IpAddr = match (target.is_ipv4(), target.ip().is_loopback()) {
        (true, true) => Ipv4Addr::LOCALHOST.into(),
        (true, false) => Ipv4Addr::UNSPECIFIED.into(),
        (false, true) => Ipv6Addr::LOCALHOST.into(),
        (false, false) => Ipv6Addr::UNSPECIFIED.into(),
    };
    (ip, 0).into()
}
