//! A client's connection to one node. It closes when the last handle to it is dropped.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use bytes::Bytes;
use quinn::{Endpoint, EndpointConfig, TokioRuntime};
use tokio::time::Instant;
use tokio_util::task::TaskTracker;

use crate::net::dial::{DIAL_TIMEOUT, dial};
use crate::net::link::{CallError, Link, NoService, OnSilence};
use crate::net::message::{self, Hello, NodeMessage, Welcome};
use crate::net::quic;
use crate::peer::Class;
use crate::trust::tls::Dialer;
use crate::{Error, Result};

pub(super) struct Connection {
    pub(super) addr: Arc<str>,
    pub(super) link: Arc<Link>,
}

/// Why an attempt has no reply.
pub(super) enum Failure {
    /// The node's own error, or one that kept the request from being sent. Its kind is accurate.
    Error(Error),
    /// The request may have reached the node.
    Lost(String),
}

impl Connection {
    pub(super) async fn open(
        addr: Arc<str>,
        dialer: &Dialer,
        hello: &Hello,
    ) -> Result<(Arc<Self>, Welcome)> {
        let connect = |target| {
            let socket = quic::bind_socket(local_addr_for(target));
            let runtime = Arc::new(TokioRuntime);
            let endpoint = socket
                .and_then(|socket| Endpoint::new(EndpointConfig::default(), None, socket, runtime))
                .map_err(|cause| format!("cannot open a socket: {cause}"))?;
            let config = quic::client_config(dialer);
            endpoint.connect_with(config, target, &dialer.server_name).map_err(|e| e.to_string())
        };
        // No renewal: many clients that dial a busy node would multiply its handshakes.
        let (connection, welcome) = dial(&addr, hello, DIAL_TIMEOUT, connect).await?;
        let link = Link::outbound(connection);
        tokio::spawn(link.run(NoService, &TaskTracker::new()));
        Ok((Arc::new(Self { addr, link }), welcome))
    }

    pub(super) async fn ask(
        &self,
        class: Class,
        body: Bytes,
        deadline: Instant,
        on_silence: OnSilence,
    ) -> Result<NodeMessage, Failure> {
        let pending = self.link.submit(class, body, deadline, on_silence).await;
        let lost = |why: &str| Failure::Lost(format!("{}: {why}", self.addr));
        match pending.map_err(|error| Failure::Error(error.about(&self.addr)))?.reply().await {
            Ok(reply) => message::decode(reply).await.map_err(|error| lost(error.message())),
            Err(CallError::Failed(error)) => Err(Failure::Error(error)),
            Err(CallError::Lost(why)) => Err(lost(&why)),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.link.close("the client is done");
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
