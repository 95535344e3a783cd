//! Work that runs to its end, whoever is still waiting for it.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use metrics::{Counter, counter};
use tokio::time::{Instant, sleep};

use crate::backoff::Backoff;
use crate::request::DEFAULT_TIMEOUT;
use crate::{Error, Result, memory};

/// The least time that each step of a long write has, however short its caller's timeout.
pub const STEP_TIMEOUT: Duration = DEFAULT_TIMEOUT;
/// The time for a step that may read a whole collection, or that is itself a write of many steps.
pub const LONG_STEP_TIMEOUT: Duration = Duration::from_secs(600);
/// How long a step is tried again before the write is given up.
pub const PATIENCE: Duration = Duration::from_secs(60);
const PAUSES: (Duration, Duration) = (Duration::from_millis(5), Duration::from_secs(1));

/// Repeats `attempt`, for up to `patience`, while it fails with an error that `may_pass`.
pub async fn persist<T, F: Future<Output = Result<T>>>(
    patience: Duration,
    may_pass: impl Fn(&Error) -> bool,
    mut attempt: impl FnMut() -> F,
) -> Result<T> {
    let (end, mut backoff) = (Instant::now() + patience, Backoff::new(PAUSES.0, PAUSES.1));
    loop {
        let pause = match attempt().await {
            Err(error) if may_pass(&error) => match backoff.jittered() {
                pause if Instant::now() + pause < end => pause,
                _ => return Err(error),
            },
            outcome => return outcome,
        };
        Box::pin(sleep(pause)).await;
    }
}

/// Counts the writes that lost their caller and did not reach their end.
pub fn unfinished_writes() -> Counter {
    counter!("clewdb_unfinished_writes_total")
}

/// The rest of a write whose caller has gone. If it fails or is dropped, the log and the metrics hear.
pub fn unheard<T>(rest: impl Future<Output = Result<T>>) -> impl Future<Output = ()> {
    struct Unfinished(Option<Error>);

    impl Drop for Unfinished {
        fn drop(&mut self) {
            if let Some(cause) = &self.0 {
                unfinished_writes().increment(1);
                tracing::warn!(%cause, "a write that had lost its caller did not reach its end");
            }
        }
    }

    let cut_short = "the node or its coordinator stopped; the request is safe to repeat";
    let unfinished = Unfinished(Some(Error::outcome_unknown(cut_short)));
    async move {
        let mut unfinished = unfinished;
        unfinished.0 = rest.await.err();
    }
}

/// A future that its caller drives as usual. If it is dropped unfinished, the rest is handed over.
pub struct RunToEnd<T, H: FnOnce(BoxFuture<'static, T>)> {
    work: Option<BoxFuture<'static, T>>,
    hand_over: Option<H>,
}

impl<T: 'static, H: FnOnce(BoxFuture<'static, T>)> RunToEnd<T, H> {
    /// The work keeps its request's memory for as long as it runs.
    pub fn new(work: impl Future<Output = T> + Send + 'static, hand_over: H) -> Self {
        Self { work: Some(Box::pin(memory::current().cover(work))), hand_over: Some(hand_over) }
    }
}

impl<T, H: FnOnce(BoxFuture<'static, T>) + Unpin> Future for RunToEnd<T, H> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        // Out of its place meanwhile, so that work which has panicked is not handed over.
        let mut work = self.work.take().expect("a future is not polled after its end");
        let poll = work.poll_unpin(cx);
        self.work = poll.is_pending().then_some(work);
        poll
    }
}

impl<T, H: FnOnce(BoxFuture<'static, T>)> Drop for RunToEnd<T, H> {
    fn drop(&mut self) {
        if let (Some(rest), Some(hand_over)) = (self.work.take(), self.hand_over.take()) {
            hand_over(rest);
        }
    }
}
