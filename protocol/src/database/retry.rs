//! When `update` and `transact` try again, and how much time each attempt has.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::require_runtime;
use crate::backoff::Backoff;
use crate::{Database, Error, ErrorKind, Result};

/// The pauses stay short, since a rival that never pauses wins during all of them.
const PAUSES: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(64));
/// The least time that a late attempt's requests get. A commit that is cut short has no known outcome.
const LEAST_TIME: Duration = Duration::from_secs(2);

pub(super) struct Retry<'a> {
    database: &'a Database,
    pub(super) deadline: Instant,
    backoff: Backoff,
    attempts: u32,
}

impl<'a> Retry<'a> {
    pub(super) fn new(database: &'a Database) -> Result<Self> {
        require_runtime()?;
        let deadline = Instant::now() + database.options.timeout;
        Ok(Self { database, deadline, backoff: Backoff::new(PAUSES.0, PAUSES.1), attempts: 0 })
    }

    /// The handle for the requests of an attempt that begins now.
    pub(super) fn handle(&self) -> Database {
        let left = self.deadline.saturating_duration_since(Instant::now());
        self.database.with_timeout(left.max(LEAST_TIME).min(self.database.options.timeout))
    }

    /// Waits for the next attempt, or gives the error with which the operation ends.
    pub(super) async fn pause(&mut self, cause: Error) -> Result<()> {
        if cause.kind() != ErrorKind::Conflict && !cause.is_retryable() {
            return Err(cause);
        }
        self.attempts += 1;
        let pause = self.backoff.jittered();
        if Instant::now() + pause >= self.deadline {
            let (attempts, timeout) = (self.attempts, self.database.options.timeout);
            return Err(
                cause.about(format_args!("gave up after {timeout:?}, at attempt {attempts}"))
            );
        }
        sleep(pause).await;
        Ok(())
    }
}
