//! Standard output for results. A closed pipe ends the program quietly; other failures are errors.

use std::fmt::Display;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use clewdb_protocol::{Error, Result};
use serde::Serialize;

const BUFFER_BYTES: usize = 64 << 10;

/// Buffered standard output. Call [`flush`](Self::flush) at the end: dropping it hides a failure.
///
/// When the reader has gone, as after `| head`, the process exits with 0 and runs no destructors.
#[derive(Debug)]
pub struct Stdout(BufWriter<io::Stdout>);

impl Stdout {
    /// A writer with an empty buffer.
    pub fn new() -> Self {
        Self(BufWriter::with_capacity(BUFFER_BYTES, io::stdout()))
    }

    /// Writes bytes as they are.
    pub fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.0.write_all(bytes).map_err(failure)
    }

    /// Writes text and a newline.
    pub fn line(&mut self, text: impl Display) -> Result<()> {
        writeln!(self.0, "{text}").map_err(failure)
    }

    /// Writes one line of JSON.
    pub fn json(&mut self, value: &impl Serialize) -> Result<()> {
        serde_json::to_writer(&mut self.0, value).map_err(|error| failure(error.into()))?;
        self.bytes(b"\n")
    }

    /// Hands what is buffered to the operating system.
    pub fn flush(&mut self) -> Result<()> {
        self.0.flush().map_err(failure)
    }
}

impl Default for Stdout {
    fn default() -> Self {
        Self::new()
    }
}

fn failure(cause: io::Error) -> Error {
    if cause.kind() == io::ErrorKind::BrokenPipe {
        std::process::exit(0);
    }
    Error::io("write to", Path::new("standard output"), &cause)
}
