//! The jobs that may change a store's directory, and the lock that they keep on it.
//!
//! Killing an actor does not stop its job. So the directory stays locked until the last actor and
//! the last job are gone, and only then can another store open it.

use std::sync::Arc;

use clewdb_protocol::{Result, blocking};
use parking_lot::Mutex;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::disk::Lock;
use super::health::Health;

pub(super) struct Jobs {
    /// Always closed, so that a wait on it ends whenever it is empty.
    running: TaskTracker,
    lock: Mutex<Option<Lock>>,
    health: Arc<Health>,
}

/// Keeps the directory locked until it is dropped.
pub(super) struct JobGuard {
    _jobs: Arc<Jobs>,
    _running: TaskTrackerToken,
}

impl Jobs {
    /// `health` is closed when the directory is unlocked.
    pub fn new(lock: Lock, health: Arc<Health>) -> Arc<Self> {
        let running = TaskTracker::new();
        running.close();
        Arc::new(Self { running, lock: Mutex::new(Some(lock)), health })
    }

    pub fn guard(self: &Arc<Self>) -> JobGuard {
        JobGuard { _jobs: Arc::clone(self), _running: self.running.token() }
    }

    /// Runs `job` off the tokio workers. It runs to its end even if the caller does not wait.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let guard = self.guard();
        blocking::run(move || {
            let _guard = guard;
            job()
        })
        .await
    }

    /// Waits for every job, and unlocks the directory.
    pub async fn close(&self) {
        self.running.wait().await;
        self.lock.lock().take();
        self.health.close();
    }
}

impl Drop for Jobs {
    fn drop(&mut self) {
        self.health.close();
    }
}
