//! The frames that wait to go out in one class and direction, and their writers.
//!
//! Small frames gather in one buffer, and all that are there when the writer runs leave in one
//! write. No timer holds a frame back.

use std::collections::VecDeque;
use std::pin::pin;

use bytes::Bytes;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use quinn::{Connection, SendStream, WriteError};
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::memory::Grant;
use crate::net::frame::{HEADER_BYTES, Header, Kind, Preface, SMALL_BYTES, STALL_LIMIT};
use crate::peer::Class;

/// Large frames in transit at once, so that a long one does not hold up all the others.
const LARGE_WRITERS: usize = 3;

/// Bytes of small frames, and of large ones, that are not yet written.
#[derive(Clone, Copy, Default)]
pub(super) struct Backlog {
    pub(super) small: usize,
    pub(super) large: usize,
}

/// The other side has stopped reading its replies.
pub(super) struct Stalled;

pub(super) struct Lane {
    preface: Preface,
    queue: Mutex<Queue>,
    small_ready: Notify,
    large_ready: Notify,
    written: Notify,
}

#[derive(Default)]
struct Queue {
    small: Vec<u8>,
    small_charge: Option<Grant>,
    large: VecDeque<Large>,
    backlog: Backlog,
    closed: bool,
}

struct Large {
    header: Header,
    body: Bytes,
    queued_at: Instant,
    _charge: Option<Grant>,
}

impl Lane {
    pub(super) fn new(class: Class, replies: bool) -> Self {
        Self {
            preface: Preface { class, replies, large: false },
            queue: Mutex::default(),
            small_ready: Notify::new(),
            large_ready: Notify::new(),
            written: Notify::new(),
        }
    }

    /// Queues a frame. `charge` is held until it is written.
    pub(super) fn push(&self, header: Header, body: Bytes, charge: Option<Grant>) {
        let mut queue = self.queue.lock();
        if queue.closed {
            return;
        }
        if body.len() > SMALL_BYTES {
            queue.backlog.large += body.len();
            let queued_at = Instant::now();
            queue.large.push_back(Large { header, body, queued_at, _charge: charge });
            drop(queue);
            return self.large_ready.notify_one();
        }
        let first = queue.small.is_empty();
        header.write(&mut queue.small);
        queue.small.extend_from_slice(&body);
        queue.backlog.small += HEADER_BYTES + body.len();
        match (&mut queue.small_charge, charge) {
            (Some(held), Some(charge)) => held.absorb(charge),
            (held @ None, charge) => *held = charge,
            (Some(_), None) => {}
        }
        drop(queue);
        if first {
            self.small_ready.notify_one();
        }
    }

    /// Whether the backlog is under `limit`.
    pub(super) fn is_under(&self, limit: Backlog) -> bool {
        let queue = self.queue.lock();
        queue.closed || (queue.backlog.small < limit.small && queue.backlog.large < limit.large)
    }

    pub(super) async fn wait_until_under(&self, limit: Backlog) {
        while !self.is_under(limit) {
            let mut written = pin!(self.written.notified());
            written.as_mut().enable();
            if !self.is_under(limit) {
                written.await;
            }
        }
    }

    /// Drops what is queued, and all that is pushed later.
    pub(super) fn close(&self) {
        let mut queue = self.queue.lock();
        *queue = Queue { backlog: queue.backlog, closed: true, ..Queue::default() };
        drop(queue);
        self.written.notify_waiters();
    }

    /// Writes frames until it is dropped or the reader stalls.
    pub(super) async fn write(&self, connection: &Connection) -> Result<(), Stalled> {
        let large = try_join_all((0..LARGE_WRITERS).map(|_| self.write_large(connection)));
        futures_util::future::try_join(self.write_small(connection), large).await.map(|_| ())
    }

    async fn write_small(&self, connection: &Connection) -> Result<(), Stalled> {
        let Some(mut stream) = open(connection, self.preface).await else { return Ok(()) };
        let mut preface = Bytes::from(vec![self.preface.to_byte()]);
        loop {
            self.small_ready.notified().await;
            // A woken task runs next, ahead of callers that are already runnable. Let them go first.
            // Replies come in batches from one task, so they have nothing to wait for.
            if !self.preface.replies {
                tokio::task::yield_now().await;
            }
            let (batch, _charge) = {
                let mut queue = self.queue.lock();
                let next = Vec::with_capacity(queue.small.len().min(SMALL_BYTES / 4));
                (std::mem::replace(&mut queue.small, next), queue.small_charge.take())
            };
            let length = batch.len();
            self.send(&mut stream, [std::mem::take(&mut preface), batch.into()]).await?;
            self.queue.lock().backlog.small -= length;
            self.written.notify_waiters();
        }
    }

    async fn write_large(&self, connection: &Connection) -> Result<(), Stalled> {
        let preface = Preface { large: true, ..self.preface };
        loop {
            let next = self.queue.lock().large.pop_front();
            let Some(Large { mut header, body, queued_at, _charge }) = next else {
                self.large_ready.notified().await;
                continue;
            };
            header.timeout = header.timeout.saturating_sub(queued_at.elapsed());
            let expired = header.kind == Kind::Request && header.timeout.is_zero();
            if !expired && let Some(mut stream) = open(connection, preface).await {
                let mut front = vec![preface.to_byte()];
                header.write(&mut front);
                self.send(&mut stream, [front.into(), body]).await?;
            }
            self.queue.lock().backlog.large -= header.length;
            self.written.notify_waiters();
        }
    }

    /// A stream that breaks is no error here: either the reader refused the frame and says so
    /// itself, or the connection has ended.
    async fn send(&self, stream: &mut SendStream, mut parts: [Bytes; 2]) -> Result<(), Stalled> {
        while parts.iter().any(|part| !part.is_empty()) {
            let write = stream.write_chunks(&mut parts);
            let written: Result<_, WriteError> = if self.preface.replies {
                tokio::time::timeout(STALL_LIMIT, write).await.map_err(|_| Stalled)?
            } else {
                write.await
            };
            if written.is_err() {
                break;
            }
        }
        Ok(())
    }
}

async fn open(connection: &Connection, preface: Preface) -> Option<SendStream> {
    let stream = connection.open_uni().await.ok()?;
    stream.set_priority(preface.priority()).ok()?;
    Some(stream)
}
