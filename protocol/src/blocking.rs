//! Work that waits for a disk or computes for long, kept off the tokio workers.
//!
//! All such work starts here, so that a simulation can run it on its one thread and in virtual time.

use std::future::poll_fn;
use std::num::NonZero;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::{Notify, Semaphore};
use tokio::task::JoinHandle;
use tokio_util::task::AbortOnDropHandle;

use crate::{Error, Result, memory};

/// A request that keeps a worker for longer than this goes on elsewhere.
const LONG_POLL: Duration = Duration::from_millis(10);

/// The threads that requests may have in the whole process. Each has a stack, and storage needs its
/// own from the same pool.
static REQUEST_THREADS: LazyLock<Semaphore> = LazyLock::new(|| {
    Semaphore::new(16.max(2 * std::thread::available_parallelism().map_or(1, NonZero::get)))
});

/// Starts `job`. It runs to its end even if the handle is dropped.
pub fn spawn<T: Send + 'static>(job: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    #[cfg(feature = "testing")]
    if let Some(delay) = simulated::DELAY.get() {
        return simulated::spawn(delay(), job);
    }
    tokio::task::spawn_blocking(job)
}

/// Runs `job` and waits for its result. A panic in the job becomes a panic of the caller.
///
/// Dropping the future does not stop the job.
pub async fn run<T: Send + 'static>(job: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    join(spawn(job)).await
}

async fn join<T>(
    task: impl Future<Output = Result<Result<T>, tokio::task::JoinError>>,
) -> Result<T> {
    task.await.unwrap_or_else(|ended| match ended.try_into_panic() {
        Ok(panic) => std::panic::resume_unwind(panic),
        Err(_) => Err(Error::unavailable("the runtime is shutting down")),
    })
}

/// Like [`run`], for a part of a request: it is charged to that request, and only so many run at once.
pub async fn run_for_request<T: Send + 'static>(
    job: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let reservation = memory::current();
    let job = move || reservation.cover_sync(job);
    if is_simulated() {
        return run(job).await;
    }
    // A task of its own waits for the thread, because the caller may itself need one to be polled.
    let waiting = tokio::spawn(async move {
        let thread = REQUEST_THREADS.acquire().await;
        run(move || {
            let _thread = thread;
            job()
        })
        .await
    });
    join(AbortOnDropHandle::new(waiting)).await
}

/// Drives a request that may compute for long between its waits, and keeps the workers free for
/// probes and gossip. If it `is_heavy`, or once it has proved to be, it is polled on other threads.
pub async fn spare_workers<T: Send + 'static>(
    mut work: BoxFuture<'static, T>,
    is_heavy: bool,
) -> Result<T> {
    if is_simulated() {
        return Ok(work.await);
    }
    let in_place = poll_fn(|cx| {
        let began = Instant::now();
        match work.poll_unpin(cx) {
            Poll::Pending if began.elapsed() > LONG_POLL => Poll::Ready(None),
            poll => poll.map(Some),
        }
    });
    if !is_heavy && let Some(output) = in_place.await {
        return Ok(output);
    }
    Box::pin(poll_elsewhere(work)).await
}

async fn poll_elsewhere<T: Send + 'static>(mut work: BoxFuture<'static, T>) -> Result<T> {
    struct Woken(Notify);

    impl Wake for Woken {
        fn wake(self: Arc<Self>) {
            self.0.notify_one();
        }
    }

    let woken = Arc::new(Woken(Notify::new()));
    loop {
        let waker = Waker::from(Arc::clone(&woken));
        let polled =
            run_for_request(move || match work.poll_unpin(&mut Context::from_waker(&waker)) {
                Poll::Ready(output) => Ok(Ok(output)),
                Poll::Pending => Ok(Err(work)),
            });
        match polled.await.map_err(|cause| Error::outcome_unknown(cause.message()))? {
            Ok(output) => return Ok(output),
            Err(unfinished) => work = unfinished,
        }
        woken.0.notified().await;
    }
}

/// Whether all work shares this thread. If so, the caller must start no thread and use no pool.
#[inline]
pub fn is_simulated() -> bool {
    #[cfg(feature = "testing")]
    if simulated::DELAY.get().is_some() {
        return true;
    }
    false
}

#[cfg(feature = "testing")]
pub use simulated::simulate;

#[cfg(feature = "testing")]
mod simulated {
    use std::cell::Cell;
    use std::time::Duration;

    use tokio::task::JoinHandle;

    thread_local! {
        pub(super) static DELAY: Cell<Option<fn() -> Duration>> = const { Cell::new(None) };
    }

    /// Makes each job that this thread starts an ordinary task, which first sleeps for `delay()`.
    pub fn simulate(delay: fn() -> Duration) {
        DELAY.set(Some(delay));
    }

    pub(super) fn spawn<T: Send + 'static>(
        delay: Duration,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> JoinHandle<T> {
        tokio::spawn(async move {
            if !delay.is_zero() {
                tokio::time::sleep(delay).await;
            }
            job()
        })
    }
}
