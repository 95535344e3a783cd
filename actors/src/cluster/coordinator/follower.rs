//! The `coordinator` actor.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Poll, Wake, Waker};
use std::time::Duration;

use clewdb_protocol::Result;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};

use super::Coordinator;
use crate::supervision::{Capacity, Context, Worker};

/// How much may wait for the actor, and also how much it follows at once.
pub(super) const CAPACITY: Capacity = Capacity { messages: 16_384, bytes: 128 << 20 };
/// How long a clean shutdown waits for late replicas before it leaves hints for them.
const STOP_GRACE: Duration = Duration::from_millis(250);

pub(super) enum Message {
    /// The rest of a request, which holds this many bytes and yields that number.
    Follow(usize, BoxFuture<'static, usize>),
    /// One of them can make progress.
    Poll,
}

/// Owns the requests whose callers have had their answer: the writes that some replica has yet to
/// acknowledge, and the reads whose late replies may call for a repair.
///
/// A crash drops them, as does having too many. A dropped write leaves hints for the replicas that
/// had not answered, and a dropped repair is left to anti-entropy. There is nothing to recover, and
/// no caller ever waits for this actor.
pub(super) struct Follower {
    requests: FuturesUnordered<BoxFuture<'static, usize>>,
    bytes: usize,
    alarm: Arc<Alarm>,
}

/// Turns any number of wake-ups into one message, so that no request needs a task of its own.
struct Alarm {
    context: Context<Message>,
    ringing: AtomicBool,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        if !self.ringing.swap(true, SeqCst) {
            self.context.notify(Message::Poll);
        }
    }
}

impl Follower {
    pub(super) fn new(context: Context<Message>) -> Self {
        let alarm = Arc::new(Alarm { context, ringing: AtomicBool::new(false) });
        Self { requests: FuturesUnordered::new(), bytes: 0, alarm }
    }

    fn poll(&mut self) {
        let waker = Waker::from(Arc::clone(&self.alarm));
        let mut cx = std::task::Context::from_waker(&waker);
        while let Poll::Ready(Some(bytes)) = self.requests.poll_next_unpin(&mut cx) {
            self.bytes -= bytes;
        }
    }
}

impl Worker for Follower {
    type Message = Message;

    async fn handle(&mut self, message: Message, _: &Context<Message>) -> Result<()> {
        match message {
            Message::Follow(bytes, request) => {
                if self.requests.len() < CAPACITY.messages as usize
                    && self.bytes + bytes <= CAPACITY.bytes as usize
                {
                    self.bytes += bytes;
                    self.requests.push(request);
                }
            }
            Message::Poll => self.alarm.ringing.store(false, SeqCst),
        }
        self.poll();
        Ok(())
    }

    async fn stop(&mut self) {
        _ = tokio::time::timeout(STOP_GRACE, std::mem::take(&mut self.requests).count()).await;
    }
}

impl Coordinator {
    /// Has the actor run `rest`, or drops it if the actor is down or full.
    pub(super) fn follow(&self, bytes: usize, rest: impl Future<Output = ()> + Send + 'static) {
        let rest = rest.map(move |()| bytes).boxed();
        self.0.follower.try_send(bytes, Message::Follow(bytes, rest));
    }
}
