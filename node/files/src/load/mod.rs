//! Moves rows from a file into the database, for documents and keys alike.
//!
//! A file is checked before any of it is stored. Then one thread reads and converts while several
//! batches are in flight, with a short queue between them.

mod feed;
mod progress;
mod upload;

use clewdb_protocol::{Error, ErrorKind, Result, blocking};
pub use feed::{Convert, Feed, check};
pub use progress::{Progress, note};
pub use upload::{RowCounts, Sink, upload};

/// Runs a file's reader as blocking work. A parser that panics on a user's file gives an error.
pub async fn run_reader<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    blocking::spawn(work).await.unwrap_or_else(|_| Err(reader_failed()))
}

fn reader_failed() -> Error {
    Error::new(ErrorKind::Io, "the file's reader stopped unexpectedly; please report this")
}

/// Adds to an error how far the import came.
pub fn after_storing(rows: u64, error: &Error) -> Error {
    let outcome = match rows {
        0 if error.kind() != ErrorKind::OutcomeUnknown => "0 rows were stored".to_owned(),
        1 => "1 row was stored, and running the import again is safe".to_owned(),
        _ => format!("{rows} rows were stored, and running the import again is safe"),
    };
    Error::new(error.kind(), format!("{error}. {outcome}"))
}

/// "1 row", "2 rows".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
