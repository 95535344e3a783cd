//! How quinn is set up, and the ownership of the tasks that run on its connections.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use quinn::{AsyncTimer, AsyncUdpSocket, Runtime, TokioRuntime, TransportConfig, VarInt};
use socket2::{Domain, Protocol, Socket, Type};
use tokio::task::{JoinError, JoinSet};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

const KEEP_ALIVE: Duration = Duration::from_secs(1);
const IDLE_TIMEOUT_MS: u32 = 6_000;
/// The default, a third of a second, would repeat a lost first packet only after a whole one.
const INITIAL_RTT: Duration = Duration::from_millis(50);
/// Eight lanes and their large frames, with as many again whose end is not yet acknowledged.
const STREAMS: u32 = 64;
const STREAM_WINDOW: u32 = 1 << 20;
/// Unread bytes from a caller that has not said who it is, and from a client.
pub(super) const STRANGER_WINDOW: u32 = 16 << 10;
pub(super) const CLIENT_WINDOW: u32 = 512 << 10;
/// Room for every stream at once, so that those that are not being read cannot block gossip.
pub(super) const PEER_WINDOW: u32 = STREAMS * STREAM_WINDOW;
const SOCKET_BUFFER: usize = 4 << 20;

fn transport_config(receive_window: u32, greetings: u32) -> Arc<TransportConfig> {
    let mut config = TransportConfig::default();
    config
        .keep_alive_interval(Some(KEEP_ALIVE))
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT_MS).into()))
        .initial_rtt(INITIAL_RTT)
        .max_concurrent_bidi_streams(greetings.into())
        .max_concurrent_uni_streams(STREAMS.into())
        .stream_receive_window(STREAM_WINDOW.into())
        .receive_window(receive_window.into())
        .send_window(PEER_WINDOW.into())
        .datagram_receive_buffer_size(None);
    Arc::new(config)
}

pub(crate) fn client_config(dialer: &crate::trust::tls::Dialer) -> quinn::ClientConfig {
    let mut config = quinn::ClientConfig::new(Arc::clone(&dialer.crypto) as _);
    config.transport_config(transport_config(PEER_WINDOW, 0));
    config
}

pub(super) fn server_config(credentials: &crate::trust::tls::Credentials) -> quinn::ServerConfig {
    let mut config = quinn::ServerConfig::with_crypto(Arc::clone(&credentials.server) as _);
    config
        .transport_config(transport_config(STRANGER_WINDOW, 1))
        .max_incoming(2048)
        .incoming_buffer_size(STRANGER_WINDOW.into())
        .incoming_buffer_size_total(8 << 20);
    config
}

pub(crate) fn bind_socket(addr: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(addr), Type::DGRAM, Some(Protocol::UDP))?;
    // These only help: without them bursts lose packets, and `[::]` serves IPv6 alone.
    _ = socket.set_recv_buffer_size(SOCKET_BUFFER);
    _ = socket.set_send_buffer_size(SOCKET_BUFFER);
    if addr.is_ipv6() {
        _ = socket.set_only_v6(false);
    }
    socket.bind(&addr.into())?;
    Ok(socket.into())
}

/// Runs quinn's own tasks so that they can be ended and waited for. They hold the socket.
#[derive(Debug, Default)]
pub(super) struct Drivers {
    pub(super) tracker: TaskTracker,
    pub(super) stop: CancellationToken,
}

impl Runtime for Drivers {
    fn new_timer(&self, at: std::time::Instant) -> Pin<Box<dyn AsyncTimer>> {
        TokioRuntime.new_timer(at)
    }

    fn spawn(&self, driver: Pin<Box<dyn Future<Output = ()> + Send>>) {
        self.tracker.spawn(self.stop.clone().run_until_cancelled_owned(driver));
    }

    fn wrap_udp_socket(&self, socket: UdpSocket) -> io::Result<Arc<dyn AsyncUdpSocket>> {
        TokioRuntime.wrap_udp_socket(socket)
    }

    fn now(&self) -> std::time::Instant {
        TokioRuntime.now()
    }
}

/// Tasks that end when their owner does, and whose panics are the owner's.
pub(super) struct Tasks {
    running: JoinSet<()>,
    tracker: TaskTracker,
}

impl Tasks {
    pub(super) fn new(tracker: &TaskTracker) -> Self {
        Self { running: JoinSet::new(), tracker: tracker.clone() }
    }

    pub(super) fn spawn(&mut self, task: impl Future<Output = ()> + Send + 'static) {
        self.running.spawn(self.tracker.track_future(task));
    }

    /// Waits for `event`, and meanwhile clears away the tasks that end.
    pub(super) async fn alongside<T>(&mut self, event: impl Future<Output = T>) -> T {
        let mut event = pin!(event);
        loop {
            tokio::select! {
                biased;
                Some(ended) = self.running.join_next() => pass_on_panic(ended),
                outcome = &mut event => return outcome,
            }
        }
    }

    pub(super) async fn finish(mut self) {
        while let Some(ended) = self.running.join_next().await {
            pass_on_panic(ended);
        }
    }
}

fn pass_on_panic(ended: Result<(), JoinError>) {
    if let Err(Ok(panic)) = ended.map_err(JoinError::try_into_panic) {
        std::panic::resume_unwind(panic);
    }
}
