//! Sends batches, several at a time, so that the last row with an id is the one that stays.
//!
//! A batch holds each id once, and waits until no batch in flight shares one with it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::backoff::Backoff;
use clewdb_protocol::{Error, ErrorKind, Result};
use serde::Serialize;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::{Feed, Progress, after_storing, counted, reader_failed};

const IN_FLIGHT: usize = 4;
const FIRST_BACKOFF: Duration = Duration::from_millis(20);
const LONGEST_BACKOFF: Duration = Duration::from_secs(2);
/// How long one batch is tried for.
const PATIENCE: Duration = Duration::from_secs(60);
/// The ids that are remembered in order to count repeats, in about 75 MB.
const REMEMBERED_IDS: usize = 7_000_000;
/// The skipped rows that are listed; the rest are only counted.
const LISTED_SKIPS: u64 = 20;

/// Where items go. Writing the same ones twice must do no harm.
pub trait Sink: Send + Sync + 'static {
    type Item: Send + Sync + 'static;

    /// A hash of the id or the key.
    fn identity(item: &Self::Item) -> u128;

    fn write(&self, items: &[Self::Item]) -> impl Future<Output = Result<()>> + Send;
}

/// What became of a file's rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct RowCounts {
    /// Rows that were stored, including those that a later row replaced.
    pub stored: u64,
    /// Rows whose id an earlier row had.
    pub repeated: u64,
    /// Bad rows.
    pub skipped: u64,
    /// Whether there were too many ids to see every repeat.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub repeated_is_lower_bound: bool,
}

impl RowCounts {
    /// Sentences on the repeats and the skips, each after a space. `noun` is "id" or "key".
    pub fn remarks(&self, noun: &str) -> String {
        let mut remarks = String::new();
        if self.repeated > 0 {
            let bound = if self.repeated_is_lower_bound { "At least " } else { "" };
            let repeats = counted(self.repeated, &format!("repeated {noun}"));
            remarks += &format!(" {bound}{repeats}: the last row of each was kept.");
        }
        if self.skipped > 0 {
            remarks += &format!(" Skipped {}.", counted(self.skipped, "bad row"));
        }
        remarks
    }
}

/// Stores all that `feed` gives. An error says how many rows were stored.
pub async fn upload<S: Sink>(feed: Feed<S::Item>, sink: S, rows: Option<u64>) -> Result<RowCounts> {
    let mut upload = Upload {
        sink: Arc::new(sink),
        flights: JoinSet::new(),
        in_flight: HashSet::new(),
        seen: HashSet::new(),
        counts: RowCounts::default(),
        progress: Progress::rows("Storing", rows),
    };
    let mut outcome = upload.run(feed).await;
    // What was sent is waited for even after a failure, so that the count is true.
    while !upload.flights.is_empty() {
        outcome = outcome.and(upload.land().await);
    }
    outcome.map(|()| upload.counts).map_err(|error| after_storing(upload.counts.stored, &error))
}

struct Landed {
    ids: Vec<u128>,
    rows: u64,
}

struct Upload<S> {
    sink: Arc<S>,
    flights: JoinSet<Result<Landed>>,
    in_flight: HashSet<u128>,
    seen: HashSet<u64>,
    counts: RowCounts,
    progress: Progress,
}

impl<S: Sink> Upload<S> {
    async fn run(&mut self, mut feed: Feed<S::Item>) -> Result<()> {
        loop {
            // A failure is noticed even while a slow pipe has nothing to give.
            let batch = tokio::select! {
                batch = feed.next() => batch?,
                Some(landed) = self.flights.join_next() => {
                    self.account(landed.ok())?;
                    continue;
                }
            };
            let Some(batch) = batch else { return Ok(()) };
            batch.skipped.iter().for_each(|flaw| self.skip(flaw));
            if !batch.items.is_empty() {
                self.launch(batch.items).await?;
            }
        }
    }

    async fn launch(&mut self, rows: Vec<S::Item>) -> Result<()> {
        let count = rows.len() as u64;
        let (mut items, mut positions) = (Vec::new(), HashMap::new());
        for item in rows {
            let id = S::identity(&item);
            self.remember(id);
            match *positions.entry(id).or_insert(items.len()) {
                at if at < items.len() => items[at] = item,
                _ => items.push(item),
            }
        }
        let ids: Vec<u128> = positions.into_keys().collect();
        while self.flights.len() >= IN_FLIGHT || ids.iter().any(|id| self.in_flight.contains(id)) {
            self.land().await?;
        }
        self.in_flight.extend(&ids);
        let sink = Arc::clone(&self.sink);
        self.flights.spawn(async move {
            persist(PATIENCE, || sink.write(&items)).await.map(|()| Landed { ids, rows: count })
        });
        Ok(())
    }

    async fn land(&mut self) -> Result<()> {
        let landed = self.flights.join_next().await;
        self.account(landed.and_then(Result::ok))
    }

    fn account(&mut self, landed: Option<Result<Landed>>) -> Result<()> {
        let Landed { ids, rows } = landed.unwrap_or_else(|| Err(reader_failed()))?;
        ids.iter().for_each(|id| _ = self.in_flight.remove(id));
        self.counts.stored += rows;
        self.progress.advance(rows);
        Ok(())
    }

    fn remember(&mut self, id: u128) {
        let is_full = self.seen.len() >= REMEMBERED_IDS;
        let id = id as u64;
        let is_repeat = if is_full { self.seen.contains(&id) } else { !self.seen.insert(id) };
        self.counts.repeated += u64::from(is_repeat);
        self.counts.repeated_is_lower_bound |= is_full;
    }

    fn skip(&mut self, flaw: &Error) {
        self.counts.skipped += 1;
        self.progress.advance(1);
        if self.counts.skipped <= LISTED_SKIPS {
            self.progress.note(format_args!("skipped {flaw}"));
        } else if self.counts.skipped == LISTED_SKIPS + 1 {
            self.progress.note("further bad rows are counted but not listed");
        }
    }
}

/// Repeats a write, with backoff, while the cluster is busy or away and `patience` lasts.
async fn persist<F: Future<Output = Result<()>>>(
    patience: Duration,
    write: impl Fn() -> F,
) -> Result<()> {
    let deadline = Instant::now() + patience;
    let mut backoff = Backoff::new(FIRST_BACKOFF, LONGEST_BACKOFF);
    let mut in_doubt = false;
    loop {
        let Err(error) = write().await else { return Ok(()) };
        let is_unknown = error.kind() == ErrorKind::OutcomeUnknown;
        in_doubt |= is_unknown;
        let pause = backoff.jittered();
        if !(is_unknown || error.is_retryable()) || Instant::now() + pause > deadline {
            let doubt = || Error::outcome_unknown(format!("{error}; a batch may have been stored"));
            return Err(if in_doubt { doubt() } else { error });
        }
        tokio::time::sleep(pause).await;
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[tokio::test]
    async fn retries_end_and_keep_an_earlier_doubt() {
        let patience = Duration::from_millis(100);
        let busy = persist(patience, || async { Err(Error::overloaded("busy")) }).await;
        assert_eq!(busy.unwrap_err().kind(), ErrorKind::Overloaded);

        let first = Cell::new(true);
        let outcome = persist(patience, || async {
            Err(if first.take() { Error::outcome_unknown("lost") } else { Error::invalid("no") })
        });
        assert_eq!(outcome.await.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
    }
}
