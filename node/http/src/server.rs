//! The TCP port and its connections.
//!
//! The connections belong to one call of [`Server::run`], and the port outlives it. Callers that
//! arrive between two such calls wait.

use std::net::SocketAddr;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use clewdb_protocol::{Error, ErrorKind, Result};
use futures_util::future::BoxFuture;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::stall::{STALL_LIMIT, Watched};
use crate::{Config, Host, Listen};

/// How long a connection may take over a request's head, or stay idle between two.
const HEAD_TIME: Duration = Duration::from_secs(30);
/// Room for the longest key with every byte escaped.
const HEAD_BYTES: usize = 128 << 10;
/// How long requests under way get to finish at shutdown.
const GRACE: Duration = Duration::from_secs(2);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// A bound port that is not yet served.
pub struct Port {
    listener: TcpListener,
    addr: SocketAddr,
    tls: Option<TlsAcceptor>,
    connections: usize,
}

impl Port {
    /// Binds the port. `listen` is the setting that gave QUIC the address `quic`. There is no port
    /// if it was to be beside QUIC's, and that would be unsafe.
    pub async fn bind(settings: Config, listen: &str, quic: SocketAddr) -> Result<Option<Self>> {
        let listener = match &settings.listen {
            Listen::At(addr) => TcpListener::bind(addr).await.map_err(|e| unbound(addr, &e))?,
            Listen::BesideQuic if !is_safe(&settings, quic) => {
                tracing::warn!("HTTP is off: {}", unsafe_at(quic));
                return Ok(None);
            }
            Listen::BesideQuic => match TcpListener::bind(quic).await {
                Err(_) if listen.ends_with(":0") => TcpListener::bind((quic.ip(), 0)).await,
                bound => bound,
            }
            .map_err(|cause| unbound(quic, &cause))?,
        };
        let addr = listener.local_addr().map_err(|cause| unbound(quic, &cause))?;
        if !is_safe(&settings, addr) {
            return Err(unsafe_at(addr));
        }
        let tls = match &settings.tls {
            Some((cert, key)) => Some(acceptor(cert, key)?),
            None => None,
        };
        Ok(Some(Self { listener, addr, tls, connections: settings.connections }))
    }

    /// The address that was bound.
    pub fn addr(&self) -> SocketAddr {
        self.addr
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
        loop {
            // Past the limit, callers wait in the system's queue.
            let room = connections.len() < port.connections;
            tokio::select! {
                () = stop.cancelled() => break,
                Some(_) = connections.join_next() => {}
                accepted = port.listener.accept(), if room => match accepted {
                    Ok((stream, _)) => {
                        connections.spawn(serve(stream, port.tls.clone(), router.clone(), stop.clone()));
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

async fn serve(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    router: Router,
    stop: CancellationToken,
) {
    _ = stream.set_nodelay(true);
    let stream = Watched::new(stream);
    let Some(tls) = tls else { return converse(stream, router, stop).await };
    if let Some(Ok(Ok(stream))) =
        stop.run_until_cancelled(timeout(STALL_LIMIT, tls.accept(stream))).await
    {
        converse(stream, router, stop).await;
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
    router: Router,
    stop: CancellationToken,
) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIME).max_buf_size(HEAD_BYTES);
    let mut connection =
        pin!(http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router)));
    if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        _ = connection.await;
    }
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

fn unbound(addr: impl std::fmt::Display, cause: &std::io::Error) -> Error {
    let remedy = "choose another address with --http, or --http off";
    Error::new(ErrorKind::Io, format!("cannot listen on TCP {addr}: {cause}; {remedy}"))
}

fn acceptor(cert: &Path, key: &Path) -> Result<TlsAcceptor> {
    let read = |file| std::fs::read(file).map_err(|cause| Error::io("read", file, &cause));
    // The parser's own errors quote the file, which may be the secret.
    let not_pem = |name: &str, file: &Path, what: &str| {
        Error::invalid(format!("{name}: {} holds no {what} in PEM form", file.display()))
    };
    let chain = CertificateDer::pem_slice_iter(&read(cert)?).collect::<Result<Vec<_>, _>>();
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    let chain = chain.ok_or_else(|| not_pem("http-cert", cert, "certificate"))?;
    let secret = PrivateKeyDer::from_pem_slice(&read(key)?);
    let secret = secret.map_err(|_| not_pem("http-key", key, "unencrypted private key"))?;
    let config = rustls::ServerConfig::builder_with_provider(clewdb_protocol::trust::provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, secret))
        .map_err(|cause| Error::invalid(format!("http-key does not fit http-cert: {cause}")))?;
    Ok(Arc::new(config).into())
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
