//! One connection, from its handshake to its end, and what it tells the [`Slots`] of its state.
//!
//! A connection is closed to make room only while it is idle, so a request that was begun is never
//! cut short for another's sake.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::{Context, Poll};
use std::time::Duration;

use axum::Router;
use axum::body::{Body, HttpBody};
use axum::http::{HeaderValue, Request, Response, StatusCode, header};
use axum::response::IntoResponse;
use bytes::Bytes;
use clewdb_protocol::Error;
use hyper::body::{Frame, Incoming, SizeHint};
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::slots::{ConnectionId, Slots};
use crate::stall::{STALL_LIMIT, Signs, Watched};
use crate::{Failure, health};

/// How long a connection may take over a request's head, or stay idle between two.
const HEAD_TIME: Duration = Duration::from_secs(30);
/// Room for the longest key with every byte escaped.
const HEAD_BYTES: usize = 128 << 10;

/// Only the connection's own task changes the atomics, so they need no ordering.
pub(super) struct Connection {
    id: ConnectionId,
    slots: Arc<Mutex<Slots>>,
    evicted: CancellationToken,
    /// Whether a request has begun since it was last idle.
    engaged: AtomicBool,
    /// The requests whose replies have not been handed over for sending.
    unanswered: AtomicUsize,
    signs: Arc<Signs>,
}

impl Connection {
    pub(super) fn open(slots: &Arc<Mutex<Slots>>) -> Arc<Self> {
        let (id, evicted) = slots.lock().open(Instant::now());
        let (engaged, unanswered, signs) = Default::default();
        Arc::new(Self { id, slots: Arc::clone(slots), evicted, engaged, unanswered, signs })
    }

    /// Serves requests until the caller leaves, the connection is evicted, or `stop`.
    pub(super) async fn serve(
        self: Arc<Self>,
        stream: TcpStream,
        tls: Option<TlsAcceptor>,
        router: Router,
        stop: CancellationToken,
    ) {
        _ = stream.set_nodelay(true);
        let stream = Watched::new(stream, Arc::clone(&self.signs));
        let mut work = pin!(async {
            let Some(tls) = tls else { return self.converse(stream, router, &stop).await };
            if let Some(Ok(Ok(stream))) =
                stop.run_until_cancelled(timeout(STALL_LIMIT, tls.accept(stream))).await
            {
                self.converse(stream, router, &stop).await;
            }
        });
        // Hyper does not tell when it has sent a reply, but it sends all it can before it yields.
        let watched = poll_fn(|cx| {
            let polled = work.as_mut().poll(cx);
            self.settle();
            polled
        });
        // A request that has arrived but is unread gets a last look, so it is refused and not reset.
        let evicted = async {
            self.evicted.cancelled().await;
            tokio::task::yield_now().await;
        };
        tokio::select! {
            biased;
            () = watched => {}
            () = evicted => {}
        }
    }

    async fn converse(
        self: &Arc<Self>,
        stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
        router: Router,
        stop: &CancellationToken,
    ) {
        let routes = TowerToHyperService::new(router);
        let service = service_fn(|request: Request<Incoming>| {
            let unanswered = Unanswered::new(self);
            let is_admitted = self.slots.lock().begin(self.id, health::is_probe(&request));
            let has_body = !request.body().is_end_stream();
            let reply = is_admitted.then(|| routes.call(request));
            async move {
                let mut response = match reply {
                    Some(reply) => reply.await?,
                    None => Failure(no_slot()).into_response(),
                };
                let status = response.status();
                let is_refused =
                    has_body && status.is_client_error() && status != StatusCode::REQUEST_TIMEOUT;
                unanswered.0.signs.body_refused.store(is_refused, Relaxed);
                // A caller that is told to leave does not race with the eviction of its connection.
                if !is_admitted || unanswered.0.slots.lock().is_crowded() {
                    let close = HeaderValue::from_static("close");
                    response.headers_mut().insert(header::CONNECTION, close);
                }
                let reply = response.map(|body| Reply { body, _unanswered: unanswered });
                Ok::<Response<Reply>, Infallible>(reply)
            }
        });
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIME).max_buf_size(HEAD_BYTES);
        let mut connection = pin!(http.serve_connection(TokioIo::new(stream), service));
        if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
            connection.as_mut().graceful_shutdown();
            _ = connection.await;
        }
    }

    fn settle(&self) {
        if self.engaged.load(Relaxed) && self.unanswered.load(Relaxed) == 0 {
            let unsent = self.signs.unsent.load(Relaxed);
            let is_idle = self.slots.lock().finish(self.id, unsent, Instant::now());
            self.engaged.store(!is_idle, Relaxed);
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.slots.lock().close(self.id);
    }
}

fn no_slot() -> Error {
    Error::overloaded(
        "the node has more connections in use than http-connections allows; slow down and retry",
    )
}

/// Counts a request as under way for as long as it lives.
struct Unanswered(Arc<Connection>);

impl Unanswered {
    fn new(connection: &Arc<Connection>) -> Self {
        connection.engaged.store(true, Relaxed);
        connection.unanswered.fetch_add(1, Relaxed);
        Self(Arc::clone(connection))
    }
}

impl Drop for Unanswered {
    fn drop(&mut self) {
        self.0.unanswered.fetch_sub(1, Relaxed);
    }
}

/// A reply's body, which hyper drops once it has taken the last of it.
struct Reply {
    body: Body,
    _unanswered: Unanswered,
}

impl HttpBody for Reply {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
