//! Requests and replies over one QUIC connection, in both directions.
//!
//! Each class has its own lanes, window and pool of memory, so no class waits for another. Replies have
//! lanes apart from requests, and their readers never wait, so backpressure cannot deadlock.

mod calls;
mod inbound;
mod lane;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use calls::{Call, Calls, Outcome};
pub use calls::{CallError, OnSilence};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
pub(crate) use inbound::{Answer, NoService, Responder};
use lane::{Backlog, Lane};
use parking_lot::Mutex;
use quinn::{Connection, ConnectionError};
use tokio::sync::{Notify, Semaphore, oneshot};
use tokio::time::{Instant, sleep_until, timeout, timeout_at};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::frame::{self, CLASSES, Header, Kind, SMALL_BYTES};
use super::quic::Tasks;
use crate::memory::{self, Pool, REQUEST_OVERHEAD};
use crate::peer::{Class, ProtocolVersion};
use crate::{Error, Result};

/// The small requests, and the large ones, that may await replies in one class.
const WINDOW: Backlog = Backlog { small: 16 << 20, large: 32 << 20 };
/// Requests that timed out leave the window but may still be queued. This bounds those.
const QUEUE_LIMIT: Backlog = Backlog { small: 2 * WINDOW.small, large: 4 * WINDOW.large };
/// The memory for one peer's gossip. It holds a full window, so no load can have gossip refused.
pub(super) const GOSSIP_BYTES: usize = 3 * WINDOW.large;
const NOTICE_TIMEOUT: Duration = Duration::from_secs(10);
const PULSE: Duration = Duration::from_millis(500);
/// Pulses without a packet, where a keep-alive is due every second, before a link is silent. Counting
/// pulses and not time keeps a stall of this process from being blamed on the other.
const SILENT_PULSES: u32 = 5;
/// How often the other side's right to the link is looked at again.
const RECHECK: Duration = Duration::from_secs(1);
/// How long requests under way get to finish when a link must end.
const GRACE: Duration = Duration::from_secs(2);

pub(crate) struct Link {
    connection: Connection,
    /// Decides the form of the errors that it carries. Other bodies are opaque here.
    version: ProtocolVersion,
    classes: [Channel; 4],
    calls: Mutex<Calls>,
    /// Wakes [`Self::watch`].
    attention: Notify,
    /// A bit for each lane of the other side.
    lanes_opened: AtomicU8,
    draining: AtomicBool,
    other_side_drained: AtomicBool,
    other_side_stopping: AtomicBool,
    silent: AtomicBool,
}

struct Channel {
    requests: Lane,
    replies: Lane,
    /// For small requests, and for large ones.
    windows: [Arc<Semaphore>; 2],
    /// For the other side's requests and the replies to them.
    pool: Arc<Pool>,
}

/// Why a link is told to stop, and so whether the other side should expect to reach this node again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    Shutdown,
    Handover,
}

/// A reply to come. It does not keep the link alive.
pub(crate) struct Pending(oneshot::Receiver<Outcome>);

impl Pending {
    pub(crate) async fn reply(self) -> Outcome {
        self.0.await.unwrap_or_else(|_| Err(CallError::Lost("the connection was dropped".into())))
    }
}

impl Link {
    pub(super) fn new(
        connection: Connection,
        version: ProtocolVersion,
        pool: impl Fn(Class) -> Arc<Pool>,
    ) -> Arc<Self> {
        let channel = |class| Channel {
            requests: Lane::new(class, false),
            replies: Lane::new(class, true),
            windows: [WINDOW.small, WINDOW.large].map(|bytes| Arc::new(Semaphore::new(bytes))),
            pool: pool(class),
        };
        Arc::new(Self {
            connection,
            version,
            classes: CLASSES.map(channel),
            calls: Mutex::new(Calls::new()),
            attention: Notify::new(),
            lanes_opened: AtomicU8::new(0),
            draining: AtomicBool::new(false),
            other_side_drained: AtomicBool::new(false),
            other_side_stopping: AtomicBool::new(false),
            silent: AtomicBool::new(false),
        })
    }

    /// A link on which the other side has no room for requests.
    pub(crate) fn outbound(connection: Connection, version: ProtocolVersion) -> Arc<Self> {
        let nothing = Pool::apart(0);
        Self::new(connection, version, |_| Arc::clone(&nothing))
    }

    /// Queues a request, waiting for room in its class's window.
    pub(crate) async fn submit(
        &self,
        class: Class,
        body: Bytes,
        deadline: Instant,
        on_silence: OnSilence,
    ) -> Result<Pending> {
        frame::check_length(body.len())?;
        let channel = self.channel(class);
        let window = &channel.windows[usize::from(body.len() > SMALL_BYTES)];
        let cost = (body.len() + REQUEST_OVERHEAD).min(WINDOW.large) as u32;
        let full = || Error::overloaded("too many requests are under way; slow down and retry");
        let closing = || Error::unavailable("the connection is closing; retry");
        let room = match Arc::clone(window).try_acquire_many_owned(cost) {
            Ok(room) => room,
            Err(_) => {
                let wait = timeout_at(deadline, Arc::clone(window).acquire_many_owned(cost));
                Box::pin(wait).await.map_err(|_| full())?.map_err(|_| closing())?
            }
        };
        let timeout = deadline.saturating_duration_since(Instant::now());
        if timeout.is_zero() {
            return Err(Error::unavailable("the deadline passed before the request was sent"));
        }
        if on_silence == OnSilence::GiveUp && self.silent.load(Relaxed) {
            return Err(Error::unavailable("the node has stopped answering; retry later"));
        }
        if !channel.requests.is_under(QUEUE_LIMIT) {
            return Err(full());
        }
        let (caller, reply) = oneshot::channel();
        let call = Call { caller, deadline, on_silence, payer: memory::payer(), _room: room };
        let (id, sooner) = self.calls.lock().insert(call).ok_or_else(closing)?;
        if sooner {
            self.attention.notify_one();
        }
        let header = Header { timeout, ..Header::new(Kind::Request, id, &body) };
        channel.requests.push(header, body, None);
        Ok(Pending(reply))
    }

    /// Queues a request that gets no reply, or drops it if the lane is full.
    pub(crate) fn notify(&self, class: Class, body: Bytes) {
        let lane = &self.channel(class).requests;
        if lane.is_under(WINDOW) && frame::check_length(body.len()).is_ok() {
            let header = Header { timeout: NOTICE_TIMEOUT, ..Header::new(Kind::Notice, 0, &body) };
            lane.push(header, body, None);
        }
    }

    /// Whether it is a good choice for a new request.
    pub(crate) fn is_usable(&self) -> bool {
        !self.is_draining() && !self.silent.load(Relaxed)
    }

    /// Whether it takes no more requests. A closed link is draining too.
    pub(crate) fn is_draining(&self) -> bool {
        self.draining.load(Relaxed)
    }

    /// Whether the other side has fallen silent or said that it is stopping.
    pub(super) fn seems_down(&self) -> bool {
        let restarted = self.connection.close_reason() == Some(ConnectionError::Reset);
        self.other_side_stopping.load(Relaxed) || (self.silent.load(Relaxed) && !restarted)
    }

    /// Starts no more requests from either side, and closes once all are answered.
    pub(crate) fn drain(&self) {
        self.draining.store(true, Relaxed);
        if self.calls.lock().seal() {
            self.signal(Kind::Drain);
            self.attention.notify_one();
        }
    }

    /// Ends the connection and every call on it.
    pub(crate) fn close(&self, reason: &str) {
        self.draining.store(true, Relaxed);
        let why = match self.connection.close_reason() {
            Some(cause) => format!("the connection was lost ({cause})"),
            None => {
                self.connection.close(0u8.into(), reason.as_bytes());
                format!("the connection was closed ({reason})")
            }
        };
        let mut calls = self.calls.lock();
        calls.seal();
        calls.abandon(&why, |_| true);
        drop(calls);
        for channel in &self.classes {
            channel.windows.iter().for_each(|window| window.close());
            channel.requests.close();
            channel.replies.close();
        }
    }

    /// Drives the link until it has closed and the other side's requests have run to their end.
    /// Dropping the future closes the link, even if it was never polled.
    pub(crate) fn run<R: Responder>(
        self: &Arc<Self>,
        responder: R,
        tracker: &TaskTracker,
    ) -> impl Future<Output = ()> + Send + use<R> {
        let (running, responder) = (Running(Arc::clone(self)), Arc::new(responder));
        let mut tasks = Tasks::new(tracker);
        async move {
            let link = &running.0;
            tasks.spawn(Arc::clone(link).write());
            tasks.spawn(Arc::clone(link).watch());
            while let Ok(stream) = tasks.alongside(link.connection.accept_uni()).await {
                tasks.spawn(inbound::read(Arc::clone(link), Arc::clone(&responder), stream));
            }
            link.close("done");
            tasks.finish().await;
        }
    }

    /// Like [`run`](Self::run), until `stop` or until `check` fails. Requests that are under way
    /// then get a short grace.
    pub(super) async fn run_while<R: Responder>(
        self: &Arc<Self>,
        responder: R,
        tracker: &TaskTracker,
        (stop, ending): (&CancellationToken, Ending),
        check: impl Fn() -> Result<()>,
    ) {
        let mut run = std::pin::pin!(self.run(responder, tracker));
        let reason = loop {
            tokio::select! {
                () = &mut run => return,
                () = stop.cancelled() => {
                    if ending == Ending::Handover {
                        break Error::unavailable("the node has started; connect again");
                    }
                    self.signal(Kind::Stopping);
                    break Error::unavailable("the node is stopping");
                }
                () = tokio::time::sleep(RECHECK) => {
                    if let Err(error) = check() {
                        break error;
                    }
                }
            }
        };
        self.drain();
        if timeout(GRACE, &mut run).await.is_err() {
            self.close(reason.message());
        }
    }

    async fn write(self: Arc<Self>) {
        let lanes = self.classes.iter().flat_map(|channel| [&channel.requests, &channel.replies]);
        let mut writers: FuturesUnordered<_> =
            lanes.map(|lane| lane.write(&self.connection)).collect();
        tokio::select! {
            _ = self.connection.closed() => {}
            _ = writers.next() => self.close("replies were not being read"),
        }
    }

    /// Keeps the deadlines, listens for silence and finishes a drain.
    async fn watch(self: Arc<Self>) {
        let mut closed = std::pin::pin!(self.connection.closed());
        let (mut next_pulse, mut heard, mut quiet_pulses) = (Instant::now() + PULSE, 0, 0);
        let mut said_drained = false;
        loop {
            let now = Instant::now();
            if now >= next_pulse {
                next_pulse = now + PULSE;
                let packets = self.connection.stats().udp_rx.datagrams;
                let quiet = std::mem::replace(&mut heard, packets) == packets;
                quiet_pulses = if quiet { quiet_pulses + 1 } else { 0 };
                self.silent.store(quiet_pulses >= SILENT_PULSES, Relaxed);
                if quiet_pulses >= SILENT_PULSES {
                    let impatient = |call: &Call| call.on_silence == OnSilence::GiveUp;
                    self.calls.lock().abandon("the node has stopped answering", impatient);
                }
            }
            let (alarm, finished) = {
                let mut calls = self.calls.lock();
                (calls.expire(now, next_pulse), calls.is_finished())
            };
            if finished && self.other_side_drained.load(Relaxed) {
                return self.close("drained");
            }
            if finished && !std::mem::replace(&mut said_drained, true) {
                self.signal(Kind::Drained);
            }
            tokio::select! {
                _ = &mut closed => return,
                () = sleep_until(alarm) => {}
                () = self.attention.notified() => {}
            }
        }
    }

    fn signal(&self, kind: Kind) {
        self.channel(Class::Gossip).requests.push(Header::new(kind, 0, &[]), Bytes::new(), None);
    }

    fn complete(&self, id: u64, outcome: Outcome) {
        let mut calls = self.calls.lock();
        let (call, finished) = (calls.remove(id), calls.is_finished());
        drop(calls);
        if let Some(call) = call {
            call.answer(outcome);
        }
        if finished {
            self.attention.notify_one();
        }
    }

    fn channel(&self, class: Class) -> &Channel {
        &self.classes[class as usize]
    }
}

struct Running(Arc<Link>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.close("its actor ended");
    }
}
