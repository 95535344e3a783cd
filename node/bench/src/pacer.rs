//! The schedule of a run at a fixed rate.
//!
//! Request `n` is due `n / rate` seconds after the start, whatever became of the earlier ones, and
//! its latency counts from then. So a stall shows in every request that it held back.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

/// How often the pacer looks for the end of the run when requests are far apart.
const LONGEST_SLEEP: Duration = Duration::from_millis(20);

pub(super) struct Pacer {
    start: Instant,
    per_second: f64,
    released: Semaphore,
    taken: AtomicU64,
}

impl Pacer {
    pub(super) fn new(start: Instant, per_second: u32) -> Self {
        let (released, taken) = (Semaphore::new(0), AtomicU64::new(0));
        Self { start, per_second: per_second.into(), released, taken }
    }

    /// Releases requests as they fall due. It takes a thread, because tokio's timers would add up
    /// to a millisecond to every latency.
    pub(super) fn run(&self, end: &CancellationToken) {
        let mut released = 0;
        while !end.is_cancelled() {
            let due = self.due_by(Instant::now());
            self.released.add_permits((due - released) as usize);
            released = due;
            let pause = self.time_of(due).saturating_duration_since(Instant::now());
            std::thread::sleep(pause.min(LONGEST_SLEEP));
        }
        self.released.close();
    }

    /// Waits for a request to fall due, and says when it did. `None` ends the run.
    pub(super) async fn next(&self) -> Option<Instant> {
        self.released.acquire().await.ok()?.forget();
        Some(self.time_of(self.taken.fetch_add(1, Relaxed)))
    }

    /// How long each request that was due by `end`, and was never sent, had waited by then.
    pub(super) fn unsent(&self, end: Instant) -> impl Iterator<Item = Duration> {
        let unsent = self.taken.load(Relaxed)..self.due_by(end);
        unsent.map(move |request| end.saturating_duration_since(self.time_of(request)))
    }

    fn due_by(&self, time: Instant) -> u64 {
        ((time - self.start).as_secs_f64() * self.per_second) as u64 + 1
    }

    fn time_of(&self, request: u64) -> Instant {
        self.start + Duration::from_secs_f64(request as f64 / self.per_second)
    }
}
