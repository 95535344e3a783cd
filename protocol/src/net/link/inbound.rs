//! Reads one stream of a link: hands replies to their callers, and answers requests.
//!
//! The requests of a lane run inside its task. One that is ready at once is answered before the next
//! is read, with no task or timer of its own.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use quinn::RecvStream;
use tokio::task::coop::consume_budget;
use tokio::time::{Instant, timeout_at};

use super::lane::Backlog;
use super::{CallError, Link};
use crate::memory::{Buffer, Grant, REQUEST_OVERHEAD, Reservation};
use crate::net::frame::{self, FrameReader, HEADER_BYTES, Header, Kind, Preface};
use crate::peer::Class;
use crate::{Error, ErrorKind, Result, wire};

/// No more requests are read from a lane while this much of its replies is unsent.
const REPLY_BACKLOG: Backlog = Backlog { small: 256 << 10, large: 16 << 20 };
/// A reply up to this size fits in what its request was charged.
const PREPAID_BYTES: usize = REQUEST_OVERHEAD;
/// What every request is charged. A small one has the rest of its overhead in hand.
const FIXED_BYTES: usize = REQUEST_OVERHEAD / 2;
/// A request is expected to take this many times its size: as it came, decoded, and in the log.
const COPIES: usize = 3;
/// A longer reply may be turned away. No write has such a reply, so that changes nothing.
const REFUSABLE_BYTES: usize = 1 << 20;
/// How long past its deadline a request may run before it is dropped.
const OVERRUN: Duration = Duration::from_secs(1);

pub(crate) struct Answer {
    pub(crate) result: Result<Bytes>,
    /// Whether `Overloaded` may be sent instead when there is no memory to hold the reply.
    pub(crate) expendable: bool,
}

impl From<Error> for Answer {
    fn from(error: Error) -> Self {
        Self { result: Err(error), expendable: false }
    }
}

/// Answers the other side's requests.
pub(crate) trait Responder: Send + Sync + 'static {
    fn respond(
        &self,
        class: Class,
        body: Bytes,
        deadline: Instant,
    ) -> impl Future<Output = Answer> + Send;

    /// Answers a request that takes no waiting, without the cost of a future.
    fn respond_at_once(&self, _body: &[u8]) -> Option<Answer> {
        None
    }

    /// Hears that a request was answered with `Overloaded`.
    fn refused(&self) {}
}

/// The responder of a client.
pub(crate) struct NoService;

impl Responder for NoService {
    async fn respond(&self, _: Class, _: Bytes, _: Instant) -> Answer {
        Error::unsupported("a client takes no requests").into()
    }
}

type Reader = FrameReader<RecvStream>;

pub(super) async fn read<R: Responder>(link: Arc<Link>, responder: Arc<R>, stream: RecvStream) {
    let mut reader = FrameReader::new(stream);
    let read = async {
        let Some(preface @ Preface { class, replies, large }) = reader.preface().await? else {
            return Ok(());
        };
        // Each lane has a read buffer that no budget covers.
        let lane = u8::from(!large) << (preface.to_byte() & 7);
        if link.lanes_opened.fetch_or(lane, Relaxed) & lane != 0 {
            return Err(Error::invalid("a lane was opened twice"));
        }
        let requests = Requests { link: &link, responder: &*responder, class };
        match (replies, large) {
            (true, false) => read_replies(&link, reader).await,
            (true, true) => read_large_reply(&link, reader).await,
            (false, false) => requests.read_lane(reader).await,
            (false, true) => requests.read_large(reader).await,
        }
    };
    if let Err(error) = read.await {
        tracing::debug!(%error, from = %link.connection.remote_address(), "closing a connection");
        link.close(error.message());
    }
}

async fn read_replies(link: &Link, mut reader: Reader) -> Result<()> {
    while let Some((header, body)) = reader.small().await? {
        deliver(link, header, body)?;
        consume_budget().await;
    }
    Ok(())
}

async fn read_large_reply(link: &Link, mut reader: Reader) -> Result<()> {
    let Some(header) = reader.large_header().await? else { return Ok(()) };
    frame::check_length(header.length)?;
    let Some(payer) = link.calls.lock().payer(header.id) else { return Ok(()) };
    let room = (header.length > REFUSABLE_BYTES).then(|| payer.reserve(header.length));
    let room = match room.transpose() {
        Ok(room) => room.unwrap_or_default(),
        Err(refusal) => {
            link.complete(header.id, Err(CallError::Failed(refusal)));
            return Ok(());
        }
    };
    match reader.large_body(header.length).await {
        Some(body) => deliver(link, header, room.attach(body))?,
        None => link.complete(header.id, Err(CallError::Lost("the reply broke off".into()))),
    }
    Ok(())
}

fn deliver(link: &Link, header: Header, body: Bytes) -> Result<()> {
    let outcome = match header.kind {
        Kind::Reply => Ok(body),
        Kind::Failure => Err(CallError::Failed(wire::decode(link.version, &body)?)),
        other => return Err(misplaced(other)),
    };
    link.complete(header.id, outcome);
    Ok(())
}

fn misplaced(kind: Kind) -> Error {
    Error::invalid(format!("a {kind:?} frame came on the wrong stream"))
}

struct Requests<'a, R> {
    link: &'a Link,
    responder: &'a R,
    class: Class,
}

impl<R: Responder> Requests<'_, R> {
    async fn read_lane(&self, mut reader: Reader) -> Result<()> {
        let replies = &self.link.channel(self.class).replies;
        let mut running = FuturesUnordered::new();
        loop {
            let next = async {
                consume_budget().await;
                replies.wait_until_under(REPLY_BACKLOG).await;
                reader.small().await
            };
            let frame = tokio::select! {
                biased;
                Some(()) = running.next(), if !running.is_empty() => continue,
                frame = next => frame?,
            };
            let Some((header, body)) = frame else { break };
            match header.kind {
                Kind::Request | Kind::Notice => {
                    let Some(grant) = self.admit(header) else { continue };
                    let at_once = AssertUnwindSafe(|| self.responder.respond_at_once(&body));
                    // After a panic the usual way has the next, and reports it.
                    match std::panic::catch_unwind(at_once).ok().flatten() {
                        Some(answer) => {
                            drop(grant);
                            self.reply(header, answer);
                        }
                        None => {
                            let memory = Reservation::open(grant, FIXED_BYTES + body.len());
                            running.push(self.answer(header, body, Instant::now(), memory));
                        }
                    }
                }
                Kind::Stopping => self.link.other_side_stopping.store(true, Relaxed),
                Kind::Drain => self.link.drain(),
                Kind::Drained => {
                    self.link.other_side_drained.store(true, Relaxed);
                    self.link.attention.notify_one();
                }
                other => return Err(misplaced(other)),
            }
        }
        running.collect::<()>().await;
        Ok(())
    }

    async fn read_large(&self, mut reader: Reader) -> Result<()> {
        // Even a refusal takes memory until it is read.
        self.link.channel(self.class).replies.wait_until_under(REPLY_BACKLOG).await;
        let Some(header) = reader.large_header().await? else { return Ok(()) };
        if !matches!(header.kind, Kind::Request | Kind::Notice) {
            return Err(misplaced(header.kind));
        }
        let arrived = Instant::now();
        let Some(grant) = self.admit(header) else { return Ok(()) };
        let memory = Reservation::open(grant, FIXED_BYTES);
        let room = match memory.payer().reserve(header.length) {
            Ok(room) => room,
            Err(refusal) => {
                self.reply(header, refusal.into());
                return Ok(());
            }
        };
        match timeout_at(arrived + header.timeout, reader.large_body(header.length)).await {
            Ok(Some(body)) => self.answer(header, room.attach(body), arrived, memory).await,
            _ => {
                self.reply(header, Error::unavailable("the request did not arrive in time").into())
            }
        }
        Ok(())
    }

    /// Takes room for a request, or answers it with the reason why not.
    fn admit(&self, request: Header) -> Option<Grant> {
        let mut grant = self.link.channel(self.class).pool.empty_grant();
        let admitted = frame::check_length(request.length).and_then(|()| {
            let expected = (COPIES * request.length).min(grant.most() / 2).max(request.length);
            grant.extend_to(REQUEST_OVERHEAD.max(FIXED_BYTES + expected))
        });
        admitted.map(|()| grant).map_err(|error| self.reply(request, error.into())).ok()
    }

    async fn answer(&self, request: Header, body: Bytes, arrived: Instant, memory: Reservation) {
        let deadline = arrived + request.timeout;
        let respond = memory.cover(self.responder.respond(self.class, body, deadline));
        let answer =
            match timeout_at(deadline + OVERRUN, AssertUnwindSafe(respond).catch_unwind()).await {
                Ok(Ok(answer)) => answer,
                Ok(Err(_)) => Error::outcome_unknown("the request made the node panic").into(),
                Err(_) => Error::outcome_unknown("the request ran past its deadline").into(),
            };
        match answer.result {
            // It was encoded on the request's account, and holds that memory until it is sent.
            Ok(body)
                if body.len() > Buffer::FREE_BYTES && frame::check_length(body.len()).is_ok() =>
            {
                self.send(request, Kind::Reply, body, None);
            }
            _ => self.reply(request, answer),
        }
    }

    /// Sends an answer whose memory is not yet counted.
    fn reply(&self, request: Header, Answer { result, expendable }: Answer) {
        let result = result.and_then(|body| frame::check_length(body.len()).map(|()| body));
        if result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Overloaded) {
            self.responder.refused();
        }
        let (kind, body) = match result {
            Ok(body) => (Kind::Reply, body),
            Err(error) => (Kind::Failure, wire::encode_failure(self.link.version, &error)),
        };
        let mut grant = self.link.channel(self.class).pool.empty_grant();
        if expendable
            && body.len() > PREPAID_BYTES
            && let Err(refusal) = grant.extend_to(body.len())
        {
            return self.reply(request, refusal.into());
        }
        grant.force_to(HEADER_BYTES + body.len());
        self.send(request, kind, body, Some(grant));
    }

    fn send(&self, request: Header, kind: Kind, body: Bytes, grant: Option<Grant>) {
        if request.kind != Kind::Notice {
            let replies = &self.link.channel(self.class).replies;
            replies.push(Header::new(kind, request.id, &body), body, grant);
        }
    }
}
