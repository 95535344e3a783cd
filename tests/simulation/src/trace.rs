//! The record of a run: a digest of all that happened, and the first promise that was broken.

use std::cell::RefCell;
use std::fmt::{self, Display};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::Writer;
use xxhash_rust::xxh3::Xxh3;

use crate::process;

#[derive(Default)]
struct Trace {
    digest: Xxh3,
    failure: Option<String>,
}

thread_local! {
    static TRACE: RefCell<Trace> = RefCell::default();
}

static PRINTING: AtomicBool = AtomicBool::new(false);

/// Prints every event from now on, and the nodes' logs. This draws on chance, so it must come
/// before the seed is set, or the run would differ from one that does not print.
pub fn print() {
    PRINTING.store(true, Relaxed);
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| "clewdb=info".into());
    let timer: fn(&mut Writer<'_>) -> fmt::Result = |line| line.write_str(&prefix());
    tracing_subscriber::fmt().with_env_filter(filter).with_ansi(false).with_timer(timer).init();
}

pub fn event(what: impl Display) {
    let line = format!("{} {what}", prefix());
    TRACE.with_borrow_mut(|trace| {
        trace.digest.update(line.as_bytes());
        if PRINTING.load(Relaxed) {
            println!("{line}");
        }
    });
}

/// Adds a message to the digest. There are too many of them to print.
pub fn message(bytes: &[u8]) {
    TRACE.with_borrow_mut(|trace| {
        trace.digest.update(&process::now().as_nanos().to_le_bytes());
        trace.digest.update(bytes);
    });
}

/// Fails the run.
pub fn fail(why: impl Display) {
    event(format_args!("FAILED: {why}"));
    let failure = format!("at {:.3} s: {why}", process::now().as_secs_f64());
    TRACE.with_borrow_mut(|trace| _ = trace.failure.get_or_insert(failure));
}

pub fn failure() -> Option<String> {
    TRACE.with_borrow(|trace| trace.failure.clone())
}

pub fn has_failed() -> bool {
    TRACE.with_borrow(|trace| trace.failure.is_some())
}

pub fn digest() -> u64 {
    TRACE.with_borrow(|trace| trace.digest.digest())
}

fn prefix() -> String {
    format!("{:8.3} {:>7}", process::now().as_secs_f64(), process::current().to_string())
}

/// Fails the run, with a message, unless the condition holds.
macro_rules! ensure {
    ($holds:expr, $($why:tt)+) => {{
        let holds: bool = $holds;
        if !holds {
            $crate::trace::fail(format_args!($($why)+));
        }
    }};
}
pub(crate) use ensure;
