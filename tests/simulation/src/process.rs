//! Simulated processes, and virtual time.
//!
//! Each process is a tokio runtime whose clock is paused, so time passes in it only while all its
//! tasks wait. A process that is not stepped stands still, as under `SIGSTOP`, and dropping it ends
//! every task at once, as `SIGKILL` does.

use std::cell::Cell;
use std::fmt;
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};
use tokio::time::Instant;

/// Where a process runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Host {
    /// The one process of all clients.
    Clients,
    Machine(usize),
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Clients => f.write_str("clients"),
            Self::Machine(index) => write!(f, "n{index}"),
        }
    }
}

/// Relates one runtime's instants to the time of the run.
#[derive(Clone, Copy)]
struct Origin {
    host: Host,
    instant: Instant,
    time: Duration,
}

thread_local! {
    /// The time up to which every process that is not paused has run.
    static SETTLED: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static RUNNING: Cell<Option<Origin>> = const { Cell::new(None) };
    static MOMENTS: Cell<u64> = const { Cell::new(0) };
}

/// The time since the run began, in whole milliseconds.
pub fn now() -> Duration {
    RUNNING.get().map_or(SETTLED.get(), |origin| origin.time + origin.instant.elapsed())
}

/// Like [`now`], but later at each call, so that it orders the events of one millisecond too.
pub fn moment() -> Duration {
    MOMENTS.set(MOMENTS.get() + 1);
    now() + Duration::from_nanos(MOMENTS.get())
}

/// The host whose code is running.
pub fn current() -> Host {
    RUNNING.get().map_or(Host::Clients, |origin| origin.host)
}

/// Declares that every process has been stepped to `time`.
pub fn settle(time: Duration) {
    SETTLED.set(time);
}

pub struct Process {
    runtime: Option<Runtime>,
    origin: Origin,
    /// It is behind the run's time after a pause.
    stepped_to: Duration,
}

impl Process {
    pub fn start(host: Host) -> Self {
        let runtime = Builder::new_current_thread().enable_time().start_paused(true).build();
        let runtime = runtime.expect("a runtime starts");
        let instant = runtime.block_on(async { Instant::now() });
        let origin = Origin { host, instant, time: now() };
        Self { runtime: Some(runtime), origin, stepped_to: origin.time }
    }

    /// Calls `code` as part of this process, between two steps.
    pub fn enter<T>(&self, code: impl FnOnce() -> T) -> T {
        let _context = self.runtime.as_ref().map(Runtime::enter);
        let outer = RUNNING.replace(Some(self.origin));
        let result = code();
        RUNNING.set(outer);
        result
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.enter(|| drop(tokio::spawn(task)));
    }

    /// Runs the process until `end`. Timers that fell due during a pause all fire at once.
    pub fn step(&mut self, end: Duration) {
        let missed = now() - std::mem::replace(&mut self.stepped_to, end);
        let until = self.origin.instant + (end - self.origin.time);
        let Some(runtime) = &self.runtime else { return };
        RUNNING.set(Some(self.origin));
        runtime.block_on(async {
            if !missed.is_zero() {
                tokio::time::advance(missed).await;
            }
            tokio::time::sleep_until(until).await;
        });
        RUNNING.set(None);
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop(self.runtime.take());
    }
}
