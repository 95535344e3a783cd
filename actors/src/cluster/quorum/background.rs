//! The `coordinator` actor.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Poll, Wake, Waker};
use std::time::Duration;

use clewdb_protocol::Result;
use clewdb_protocol::completion::unheard;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};

use super::Quorum;
use crate::supervision::{Context, Supervisor, Worker};

/// How many requests may wait for the actor, and also how many it runs at once.
pub(super) const REQUESTS: u32 = 16_384;
/// How long a clean shutdown waits for late replicas before it leaves hints for them.
const STOP_GRACE: Duration = Duration::from_millis(250);

pub(super) enum Message {
    /// The rest of a request, which holds this many bytes until it yields that same number.
    Finish(usize, BoxFuture<'static, usize>),
    /// The rest of a write whose caller has gone, or the outcome of a commit on its way to those who
    /// hold its intents. The budget for requests bounds these.
    Complete(BoxFuture<'static, usize>),
    /// One of the requests can make progress.
    Poll,
}

/// Owns the requests whose callers have had their answer or have gone: the writes that some replica
/// has yet to acknowledge or that have steps left, and the reads whose late replies may call for a
/// repair.
///
/// A crash drops them, and those that have no steps left are dropped if there are too many. A dropped write leaves hints for the replicas that
/// had not answered, and is logged if it had steps left. A dropped repair is left to anti-entropy.
/// There is nothing to recover, and no caller ever waits for this actor.
struct Background {
    requests: FuturesUnordered<BoxFuture<'static, usize>>,
    bytes: usize,
    most_bytes: usize,
    waker: Arc<PollWaker>,
}

/// Turns any number of wake-ups into one message, so that no request needs a task of its own.
struct PollWaker {
    context: Context<Message>,
    is_notified: AtomicBool,
}

impl Wake for PollWaker {
    fn wake(self: Arc<Self>) {
        if !self.is_notified.swap(true, SeqCst) {
            self.context.notify(Message::Poll);
        }
    }
}

impl Background {
    fn new(context: Context<Message>, most_bytes: usize) -> Self {
        let waker = Arc::new(PollWaker { context, is_notified: AtomicBool::new(false) });
        Self { requests: FuturesUnordered::new(), bytes: 0, most_bytes, waker }
    }

    fn poll(&mut self) {
        let waker = Waker::from(Arc::clone(&self.waker));
        let mut cx = std::task::Context::from_waker(&waker);
        while let Poll::Ready(Some(bytes)) = self.requests.poll_next_unpin(&mut cx) {
            self.bytes -= bytes;
        }
    }
}

impl Worker for Background {
    type Message = Message;

    async fn handle(&mut self, message: Message, _: &Context<Message>) -> Result<()> {
        match message {
            Message::Finish(bytes, request) => {
                if self.requests.len() < REQUESTS as usize
                    && (self.bytes + bytes <= self.most_bytes || self.bytes == 0)
                {
                    self.bytes += bytes;
                    self.requests.push(request);
                }
            }
            Message::Complete(write) => self.requests.push(write),
            Message::Poll => self.waker.is_notified.store(false, SeqCst),
        }
        self.poll();
        Ok(())
    }

    async fn stop(&mut self) {
        _ = tokio::time::timeout(STOP_GRACE, std::mem::take(&mut self.requests).count()).await;
    }
}

impl Quorum {
    /// Adds the `coordinator` actor.
    pub async fn start(&self, branch: &Supervisor) -> Result<()> {
        let most_bytes = self.0.config.background_bytes as usize;
        let recover = move |context| async move { Ok(Background::new(context, most_bytes)) };
        branch.add("coordinator", &self.0.background, recover).await
    }

    /// Whether the node has shut down, or is about to.
    pub fn has_stopped(&self) -> bool {
        self.0.background.is_closed()
    }

    /// Has the actor run the rest of a write whose caller has stopped waiting.
    pub fn finish_unheard(&self, rest: impl Future<Output = Result<()>> + Send + 'static) {
        self.0.background.try_send(0, Message::Complete(unheard(rest).map(|()| 0).boxed()));
    }

    /// Has the actor run `rest` however many others it has. It must hold little, and end soon.
    pub fn finish_promptly(&self, rest: impl Future<Output = ()> + Send + 'static) {
        self.0.background.try_send(0, Message::Complete(rest.map(|()| 0).boxed()));
    }

    /// Has the actor run `rest`, or drops it if the actor is down or full.
    pub fn finish_in_background(
        &self,
        bytes: usize,
        rest: impl Future<Output = ()> + Send + 'static,
    ) {
        let rest = rest.map(move |()| bytes).boxed();
        self.0.background.try_send(bytes, Message::Finish(bytes, rest));
    }
}
