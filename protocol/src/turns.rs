//! Turns on the processors for searches and scans, so that long ones never keep short ones waiting.
//!
//! A job starts in the queue for short work. Once it has done too much for that, it must get a turn
//! for long work, or stop and start again when there is one. Work is counted and not timed, so a busy
//! machine sends no short job to the back.
//!
//! Many jobs that prove long would still fill the short queue, so those of one group have only as many
//! places in it as it has turns.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

use crate::{Error, Result, blocking, memory};

/// Work is counted in bytes read. This much takes some tens of milliseconds.
const SHORT_WORK: usize = 8 << 20;
/// The work between two looks at whether a job may go on.
const STRETCH: usize = 256 << 10;

thread_local! {
    static UNCHECKED: Cell<usize> = const { Cell::new(0) };
    static TURN: RefCell<Option<Turn>> = const { RefCell::new(None) };
}

/// The two queues.
pub struct Turns {
    short: Arc<Semaphore>,
    long: Arc<Semaphore>,
    jobs: usize,
    places: Mutex<BTreeMap<u64, Weak<Semaphore>>>,
}

struct Turn {
    permit: OwnedSemaphorePermit,
    short: Option<ShortTurn>,
    abandoned: CancellationToken,
    is_over: bool,
}

struct ShortTurn {
    work_left: usize,
    next_queue: Arc<Semaphore>,
    _place: OwnedSemaphorePermit,
}

/// Takes the thread's turn away again, also after a panic.
struct Taken;

impl Drop for Taken {
    fn drop(&mut self) {
        TURN.take();
    }
}

impl Turns {
    /// Each queue runs up to `jobs` at a time.
    pub fn new(jobs: usize) -> Self {
        let [short, long] = [jobs; 2].map(|jobs| Semaphore::new(jobs).into());
        Self { short, long, jobs, places: Mutex::default() }
    }

    fn places_of(&self, group: u64) -> Arc<Semaphore> {
        let mut groups = self.places.lock();
        groups.get(&group).and_then(Weak::upgrade).unwrap_or_else(|| {
            let places = Arc::new(Semaphore::new(self.jobs));
            groups.retain(|_, places| places.strong_count() > 0);
            groups.insert(group, Arc::downgrade(&places));
            places
        })
    }

    /// Runs `job` off the tokio workers, from the start again if it outgrows a short turn. It stops
    /// at its next [`checkpoint`] once the deadline has passed or this future is dropped.
    pub async fn run<T: Send + 'static>(
        &self,
        group: u64,
        mut is_long: bool,
        deadline: Instant,
        mut job: impl FnMut() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let abandoned = CancellationToken::new();
        let _waiting = abandoned.clone().drop_guard();
        loop {
            let (queue, short) = if is_long {
                (&self.long, None)
            } else {
                let _place = wait_in(self.places_of(group), deadline).await?;
                let next_queue = Arc::clone(&self.long);
                (&self.short, Some(ShortTurn { work_left: SHORT_WORK, next_queue, _place }))
            };
            let permit = wait_in(Arc::clone(queue), deadline).await?;
            let turn = Turn { permit, short, abandoned: abandoned.clone(), is_over: false };
            let reservation = memory::current();
            let running = blocking::spawn(move || {
                let _taken = Taken;
                TURN.set(Some(turn));
                UNCHECKED.set(0);
                let outcome = reservation.cover_sync(&mut job);
                let is_over = TURN.with_borrow(|turn| turn.as_ref().is_some_and(|it| it.is_over));
                if is_over { Err(job) } else { Ok(outcome) }
            });
            match timeout_at(deadline, running).await.map_err(|_| stopped())? {
                Ok(Ok(outcome)) => return outcome,
                Ok(Err(unfinished)) => (job, is_long) = (unfinished, true),
                Err(cause) => return Err(Error::unavailable(format!("a search failed: {cause}"))),
            }
        }
    }
}

async fn wait_in(queue: Arc<Semaphore>, deadline: Instant) -> Result<OwnedSemaphorePermit> {
    timeout_at(deadline, queue.acquire_owned()).await.ok().and_then(Result::ok).ok_or_else(stopped)
}

/// Counts `work` bytes, and fails if the job on this thread must stop. Outside a turn it never does.
#[inline]
pub fn checkpoint(work: usize) -> Result<()> {
    let unchecked = UNCHECKED.get().saturating_add(work);
    if unchecked < STRETCH {
        UNCHECKED.set(unchecked);
        return Ok(());
    }
    UNCHECKED.set(0);
    TURN.with_borrow_mut(|turn| turn.as_mut().map_or(Ok(()), |turn| turn.spend(unchecked)))
}

impl Turn {
    fn spend(&mut self, work: usize) -> Result<()> {
        match &mut self.short {
            Some(short) if short.work_left >= work => short.work_left -= work,
            Some(short) => match Arc::clone(&short.next_queue).try_acquire_owned() {
                Ok(permit) => (self.permit, self.short) = (permit, None),
                Err(_) => self.is_over = true,
            },
            None => {}
        }
        if self.is_over || self.abandoned.is_cancelled() { Err(stopped()) } else { Ok(()) }
    }
}

fn stopped() -> Error {
    Error::unavailable("the search did not finish before its deadline; retry, or allow more time")
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
    use std::time::Duration;

    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn endless_jobs_let_short_ones_pass_and_stop_when_they_are_abandoned() {
        let (turns, starts) = (Turns::new(1), Arc::new(AtomicUsize::new(0)));
        let deadline = Instant::now() + Duration::from_secs(60);
        let endless = || {
            let starts = Arc::clone(&starts);
            turns.run::<()>(0, false, deadline, move || {
                starts.fetch_add(1, SeqCst);
                loop {
                    checkpoint(1000)?;
                }
            })
        };
        tokio::select! {
            biased;
            _ = futures_util::future::join_all([endless(), endless(), endless()]) => panic!(),
            short = turns.run(0, false, deadline, || checkpoint(SHORT_WORK / 2)) => short.unwrap(),
        }
        assert_eq!(starts.load(SeqCst), 3);
        // It needs the one turn for long work, which the first job had.
        turns.run(0, false, deadline, || checkpoint(2 * SHORT_WORK)).await.unwrap();
    }

    #[tokio::test]
    async fn a_job_does_not_wait_for_all_the_jobs_of_another_group() {
        let (turns, order) = (Turns::new(1), Arc::new(Mutex::new(Vec::new())));
        let deadline = Instant::now() + Duration::from_secs(60);
        let gate = Arc::new(Mutex::new(()));
        let job = |group| {
            let (order, gate) = (Arc::clone(&order), Arc::clone(&gate));
            turns.run(group, false, deadline, move || {
                let _open = gate.lock();
                order.lock().push(group);
                Ok(())
            })
        };
        let mut jobs = futures_util::future::try_join_all([1, 1, 1, 1, 2].map(job));
        {
            let _closed = gate.lock();
            assert!((&mut jobs).now_or_never().is_none());
        }
        jobs.await.unwrap();
        assert_eq!(*order.lock(), [1, 2, 1, 1, 1]);
    }
}
