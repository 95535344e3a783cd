//! Work that waits for a disk or computes for long, kept off the tokio workers.
//!
//! All such work starts here, so that a simulation can run it on its one thread and in virtual time.

use tokio::task::JoinHandle;

use crate::{Error, Result};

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
    spawn(job).await.unwrap_or_else(|ended| match ended.try_into_panic() {
        Ok(panic) => std::panic::resume_unwind(panic),
        Err(_) => Err(Error::unavailable("the runtime is shutting down")),
    })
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
