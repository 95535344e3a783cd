//! What is failing in the background, and the signal that something has changed.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use clewdb_protocol::Error;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::supervision::Context;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Activity {
    Logging,
    Flushing,
    Compacting,
}

impl Activity {
    pub fn name(self) -> &'static str {
        match self {
            Self::Logging => "the write-ahead log",
            Self::Flushing => "flushing",
            Self::Compacting => "compaction",
        }
    }
}

/// How many attempts had failed at some moment. It orders failures and requests, which a clock
/// cannot do for those that fall into one tick.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) struct FailureCount(u64);

#[derive(Default)]
pub(super) struct Health {
    /// Why the latest attempt at each activity failed, and how many had failed before it.
    failures: Mutex<[Option<(Error, FailureCount)>; 3]>,
    failure_count: AtomicU64,
    closed: AtomicBool,
    /// Signalled at each new view, at each failure that writers must act on, and at the end.
    pub changed: watch::Sender<()>,
}

impl Health {
    /// Records the outcome of an attempt.
    pub fn report(&self, activity: Activity, failure: Option<&Error>) {
        let count = || FailureCount(self.failure_count.fetch_add(1, Ordering::Relaxed));
        let latest = failure.map(|error| (error.clone(), count()));
        let before = std::mem::replace(&mut self.failures.lock()[activity as usize], latest);
        let activity = activity.name();
        match (before, failure) {
            (None, Some(error)) => {
                tracing::error!(cause = ?error.message(), "{activity} is failing")
            }
            (Some(_), None) => tracing::info!("{activity} works again"),
            _ => {}
        }
    }

    pub fn failure_count(&self) -> FailureCount {
        FailureCount(self.failure_count.load(Ordering::Relaxed))
    }

    /// Why `activity` is failing. With `since`, only if an attempt has failed after that count: an
    /// earlier cause, such as a full disk, may be gone.
    pub fn failure(&self, activity: Activity, since: Option<FailureCount>) -> Option<Error> {
        let (error, at) = self.failures.lock()[activity as usize].clone()?;
        since
            .is_none_or(|since| at >= since)
            .then(|| error.about(format_args!("{} is failing", activity.name())))
    }

    pub fn failures(&self) -> impl Iterator<Item = Error> {
        let all = [Activity::Logging, Activity::Flushing, Activity::Compacting];
        all.into_iter().filter_map(|activity| self.failure(activity, None))
    }

    pub fn signal(&self) {
        self.changed.send_replace(());
    }

    /// Sends an actor `message` now, and after each change for as long as it lives.
    pub fn forward_changes<M: Send + 'static>(&self, to: &Context<M>, message: fn() -> M) {
        let (mut changed, context) = (self.changed.subscribe(), to.clone());
        changed.mark_changed();
        to.spawn(async move {
            while changed.changed().await.is_ok() {
                context.notify(message());
            }
        });
    }

    pub fn close(&self) {
        self.closed.store(true, Ordering::Release);
        self.signal();
    }

    pub fn is_closed(&self) -> bool {
        self.closed.load(Ordering::Acquire)
    }
}

pub(super) fn shut_down() -> Error {
    Error::unavailable("the storage engine has shut down")
}
