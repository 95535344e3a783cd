//! Converts a file's rows, first to check them and then to hand them over in batches.
//!
//! Both passes run the same code, so what the check accepts the final pass accepts too.

use clewdb_protocol::{Error, Result};
use tokio::sync::mpsc;

use super::{Progress, reader_failed};
use crate::read::{Pass, Row, Source};

const BATCH_ROWS: usize = 1024;
const BATCH_BYTES: usize = 1 << 20;
const QUEUED_BATCHES: usize = 2;

/// Turns rows into documents, entries or queries.
pub trait Convert: Send + 'static {
    type Item: Send + 'static;

    /// The item and its size in bytes. An error makes this a bad row.
    fn convert(&mut self, row: Row) -> Result<(Self::Item, usize)>;

    /// Adds to a bad row's error how to get past it.
    fn advise(&self, flaw: Error) -> Error {
        Error::new(flaw.kind(), format!("{flaw}. Mend the row, or pass --skip-bad-rows"))
    }

    /// Checks what can only be known after the last row.
    fn finish(&self) -> Result<()> {
        Ok(())
    }
}

/// Consecutive rows.
pub struct Batch<T> {
    pub items: Vec<T>,
    /// The place and the flaw of each row that was skipped.
    pub skipped: Vec<Error>,
}

impl<T> Default for Batch<T> {
    fn default() -> Self {
        Self { items: Vec::new(), skipped: Vec::new() }
    }
}

/// Converts all that can be previewed and keeps none of it. Returns the number of rows, if that
/// was all of them.
pub fn check(source: &mut Source, converter: &mut impl Convert) -> Result<Option<u64>> {
    let progress = Progress::rows("Checking", None);
    let rows = convert_all(source, converter, Pass::Preview, |batch| {
        progress.advance(batch.items.len() as u64);
        true
    })?;
    Ok(source.is_whole().then_some(rows))
}

/// Stops early when `deliver` returns false.
fn convert_all<C: Convert>(
    source: &mut Source,
    converter: &mut C,
    pass: Pass,
    mut deliver: impl FnMut(Batch<C::Item>) -> bool,
) -> Result<u64> {
    let rows = source.rows(pass)?;
    let reaches_end = pass == Pass::Final || source.is_whole();
    let (mut batch, mut bytes) = (Batch::default(), 0);
    let (mut good, mut bad, mut first_flaw) = (0, 0, None);
    let mut outcome = Ok(());
    for row in rows {
        let converted = row.map(|row| (row.place, converter.convert(row)));
        match converted {
            Ok((_, Ok((item, size)))) => {
                batch.items.push(item);
                (good, bytes) = (good + 1, bytes + size);
            }
            Ok((place, Err(flaw))) => {
                let flaw = flaw.about(place).about(source.name());
                if !source.skips_bad_rows() {
                    outcome = Err(converter.advise(flaw));
                    break;
                }
                first_flaw.get_or_insert_with(|| flaw.clone());
                batch.skipped.push(flaw);
                bad += 1;
            }
            Err(error) => outcome = Err(error),
        }
        if bytes >= BATCH_BYTES || batch.items.len() + batch.skipped.len() >= BATCH_ROWS {
            bytes = 0;
            if !deliver(std::mem::take(&mut batch)) {
                return Ok(good + bad);
            }
        }
    }
    // Even after an error, so that what is stored is exactly the rows before it.
    deliver(batch);
    outcome?;
    match first_flaw {
        _ if !reaches_end => {}
        Some(flaw) if good == 0 => return Err(flaw.about("every row is bad; the first")),
        None if good == 0 => return Err(Error::invalid("there are no rows").about(source.name())),
        _ => converter.finish().map_err(|error| error.about(source.name()))?,
    }
    Ok(good + bad)
}

/// The final pass, on a thread of its own, which stops soon after this is dropped.
pub struct Feed<T> {
    /// `Ok(None)` marks the end, so that a reader which died is not taken for one that finished.
    batches: mpsc::Receiver<Result<Option<Batch<T>>>>,
}

impl<T: Send + 'static> Feed<T> {
    pub fn start(mut source: Source, mut converter: impl Convert<Item = T>) -> Result<Self> {
        let (sender, batches) = mpsc::channel(QUEUED_BATCHES);
        // Not a blocking task: the runtime would wait at exit for one that is stuck on a pipe.
        let thread = std::thread::Builder::new().name("file-reader".to_owned()).spawn(move || {
            let deliver = |batch| sender.blocking_send(Ok(Some(batch))).is_ok();
            let outcome = convert_all(&mut source, &mut converter, Pass::Final, deliver);
            _ = sender.blocking_send(outcome.map(|_| None));
        });
        thread.map(|_| Self { batches }).map_err(|_| reader_failed())
    }

    /// Call it until it gives `None` or an error. Dropping the future loses no batch.
    pub async fn next(&mut self) -> Result<Option<Batch<T>>> {
        self.batches.recv().await.unwrap_or_else(|| Err(reader_failed()))
    }
}
