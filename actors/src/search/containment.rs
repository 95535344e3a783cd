//! Keeps an index that fails again and again from taking its node down.
//!
//! A supervisor gives up on an actor that keeps crashing, and then the node stops. Well before that,
//! the index is set aside: it covers nothing, searches read the records, and writes do not wait for it.
//! It is tried again after a pause, and when its schema changes.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::Duration;

use clewdb_protocol::backoff::Backoff;
use clewdb_protocol::{Error, ErrorKind, Result};
use parking_lot::Mutex;

/// So many failures before the index has caught up set it aside.
const FAILURES: u32 = 3;
/// Past so many panics, only the end of a pause brings another try. Changes of the schema may come too
/// quickly for the supervisor.
const PANICS: u32 = FAILURES + 2;
const PAUSES: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(3600));

/// What a node has set aside.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SetAside {
    /// Counted once for each index that does without them.
    pub documents: u64,
    pub indexes: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Occasion {
    SchemaChanged,
    PauseOver,
}

/// The record of one index's failures. It outlives the actor.
pub(super) struct Containment(Mutex<Failures>);

struct Failures {
    count: u32,
    panics: u32,
    last: Option<Error>,
    pauses: Backoff,
}

impl Containment {
    pub(super) fn new() -> Self {
        Self(Mutex::new(Failures {
            count: 0,
            panics: 0,
            last: None,
            pauses: Backoff::new(PAUSES.0, PAUSES.1),
        }))
    }

    /// Runs `job`. Its panic counts as a failure, and goes on to crash the actor.
    pub(super) fn watch<T>(&self, job: impl FnOnce() -> T) -> T {
        catch_unwind(AssertUnwindSafe(job)).unwrap_or_else(|panic| {
            self.failed(&panicked(&*panic));
            self.0.lock().panics += 1;
            resume_unwind(panic)
        })
    }

    pub(super) fn failed(&self, cause: &Error) {
        let mut failures = self.0.lock();
        // Memory that was not there will not be there a moment later.
        let weight = if cause.kind() == ErrorKind::Overloaded { FAILURES } else { 1 };
        (failures.count, failures.last) = (failures.count + weight, Some(cause.clone()));
    }

    pub(super) fn caught_up(&self) {
        let mut failures = self.0.lock();
        (failures.count, failures.panics) = (0, 0);
        failures.pauses.reset();
    }

    /// Why the index must be set aside, if it must.
    pub(super) fn verdict(&self) -> Option<Error> {
        let failures = self.0.lock();
        let cause = failures.last.clone().filter(|_| failures.count >= FAILURES)?;
        Some(cause.about("the index is set aside, so searches read every document"))
    }

    /// How long it stays aside this time.
    pub(super) fn pause(&self) -> Duration {
        self.0.lock().pauses.pause()
    }

    /// Gives the index one more try if it may have one, and says whether it may.
    pub(super) fn forgive(&self, occasion: Occasion) -> bool {
        let mut failures = self.0.lock();
        if occasion == Occasion::PauseOver {
            failures.panics = failures.panics.min(FAILURES);
        }
        if failures.panics < PANICS {
            failures.count = failures.count.min(FAILURES - 1);
        }
        failures.count < FAILURES
    }
}

/// Runs `job` on one document, whose fault a panic is taken to be.
pub(super) fn isolate<T>(job: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(job)).unwrap_or_else(|panic| Err(panicked(&*panic)))
}

fn panicked(panic: &(dyn std::any::Any + Send)) -> Error {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text.or_else(|| panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
    Error::unavailable(format!("indexing panicked: {text}"))
}

/// The trouble of an index that does without `count` documents, the last of them for this `cause`.
pub(super) fn documents_aside(count: u64, cause: Option<&Error>) -> Option<Error> {
    let subject = format_args!("documents that are set aside from this index: {count}; the last");
    cause.filter(|_| count > 0).map(|cause| cause.clone().about(subject))
}
