//! The TCP port and its connections.
//!
//! The connections belong to one call of [`Server::run`], and the port outlives it. Callers that
//! arrive between two such calls wait.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use clewdb_protocol::{Error, ErrorKind, Result};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpSocket, ToSocketAddrs, lookup_host};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::connection::Connection;
use crate::slots::{SPARE_CONNECTIONS, Slots};
use crate::{Certificate, Config, Host, Listen};

/// How many callers the system holds until they are accepted. One more would be a second late.
const BACKLOG: u32 = 1024;
/// How often a crowded port looks for connections that have been idle for long enough.
const EVICTION_PAUSE: Duration = Duration::from_millis(20);
/// How long requests under way get to finish at shutdown.
const GRACE: Duration = Duration::from_secs(2);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// A bound port that is not yet served.
pub struct Port {
    listener: TcpListener,
    addr: SocketAddr,
    certificate: Option<Certificate>,
    connections: usize,
}

impl Port {
    /// Binds the port. `listen` is the setting that gave QUIC the address `quic`. There is no port
    /// if it was to be beside QUIC's, and that would be unsafe.
    pub async fn bind(settings: Config, listen: &str, quic: SocketAddr) -> Result<Option<Self>> {
        let listener = match &settings.listen {
            Listen::At(addr) => listen_on(addr).await.map_err(|e| unbound(addr, &e))?,
            Listen::BesideQuic if !is_safe(&settings, quic) => {
                tracing::warn!("HTTP is off: {}", unsafe_at(quic));
                return Ok(None);
            }
            Listen::BesideQuic => match listen_on(quic).await {
                Err(_) if listen.ends_with(":0") => listen_on((quic.ip(), 0)).await,
                bound => bound,
            }
            .map_err(|cause| unbound(quic, &cause))?,
        };
        let addr = listener.local_addr().map_err(|cause| unbound(quic, &cause))?;
        if !is_safe(&settings, addr) {
            return Err(unsafe_at(addr));
        }
        let certificate = match settings.tls {
            Some(files) => Some(Certificate::load(files).await?),
            None => None,
        };
        Ok(Some(Self { listener, addr, certificate, connections: settings.connections }))
    }

    /// The address that was bound.
    pub fn addr(&self) -> SocketAddr {
        self.addr
    }

    /// The certificate, if the port serves TLS.
    pub fn certificate(&self) -> Option<Certificate> {
        self.certificate.clone()
    }

    /// Puts the routes of `host` behind the port.
    pub fn serve(self, host: Host) -> Server {
        Server { port: Arc::new(self), router: crate::router(host) }
    }
}

/// A port and its routes. Clones share the port.
#[derive(Clone)]
pub struct Server {
    port: Arc<Port>,
    router: Router,
}

impl Server {
    /// Accepts and serves connections until `stop`. Dropping the future ends them at once.
    ///
    /// The future is boxed so that the HTTP stack is compiled in this crate, and not in the caller's.
    pub fn run(&self, stop: CancellationToken) -> BoxFuture<'static, ()> {
        Box::pin(self.clone().accept(stop))
    }

    async fn accept(self, stop: CancellationToken) {
        let Self { port, router } = self;
        let mut connections = JoinSet::new();
        let slots = Arc::new(Mutex::new(Slots::new(port.connections)));
        loop {
            slots.lock().evict(Instant::now());
            let is_crowded = slots.lock().is_crowded();
            // Tasks are counted, since an evicted connection has its descriptor until its task ends.
            let room = connections.len() < port.connections + SPARE_CONNECTIONS;
            tokio::select! {
                () = stop.cancelled() => break,
                Some(_) = connections.join_next() => {}
                () = sleep(EVICTION_PAUSE), if is_crowded => {}
                accepted = port.listener.accept(), if room => match accepted {
                    Ok((stream, _)) => {
                        let tls = port.certificate.as_ref().map(Certificate::acceptor);
                        let connection = Connection::open(&slots);
                        connections.spawn(connection.serve(stream, tls, router.clone(), stop.clone()));
                    }
                    Err(cause) => {
                        tracing::warn!(%cause, "cannot accept an HTTP connection");
                        sleep(ACCEPT_PAUSE).await;
                    }
                },
            }
        }
        _ = timeout(GRACE, async { while connections.join_next().await.is_some() {} }).await;
        connections.shutdown().await;
    }
}

/// Binds the first of the addresses of `name` that can be bound.
async fn listen_on(name: impl ToSocketAddrs) -> io::Result<TcpListener> {
    let bind = |addr: SocketAddr| {
        let socket = if addr.is_ipv6() { TcpSocket::new_v6() } else { TcpSocket::new_v4() }?;
        socket.set_reuseaddr(true)?;
        if addr.is_ipv6() {
            // As with QUIC, `[::]` takes IPv4 too, whatever the system's default is.
            _ = socket2::SockRef::from(&socket).set_only_v6(false);
        }
        socket.bind(addr)?;
        socket.listen(BACKLOG)
    };
    let mut bound = Err(io::Error::other("the name has no address"));
    for addr in lookup_host(name).await? {
        bound = bound.or_else(|_| bind(addr));
    }
    bound
}

/// Whether tokens sent to `addr` stay off the network, or cross it encrypted.
fn is_safe(settings: &Config, addr: SocketAddr) -> bool {
    addr.ip().to_canonical().is_loopback() || settings.tls.is_some() || settings.behind_proxy
}

fn unsafe_at(addr: SocketAddr) -> Error {
    Error::invalid(format!(
        "http on {addr} would send tokens over the network in the clear; set http-cert and \
         http-key, or http-behind-proxy if a proxy in front provides TLS, or set http to a loopback \
         address or off"
    ))
}

fn unbound(addr: impl std::fmt::Display, cause: &io::Error) -> Error {
    let remedy = "choose another address with --http, or --http off";
    Error::new(ErrorKind::Io, format!("cannot listen on TCP {addr}: {cause}; {remedy}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn off_loopback_it_needs_tls_or_a_proxy_and_by_default_stays_off() {
        let everywhere = SocketAddr::from(([0, 0, 0, 0], 0));
        let bind = async |listen| {
            let settings = Config { listen, tls: None, behind_proxy: false, connections: 1 };
            Port::bind(settings, "0.0.0.0:0", everywhere).await
        };
        assert!(bind(Listen::BesideQuic).await.unwrap().is_none());
        let refusal = bind(Listen::At(everywhere.to_string())).await.err().unwrap();
        assert!(refusal.message().contains("http-behind-proxy"), "{refusal}");
    }
}
