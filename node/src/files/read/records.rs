//! Splits a table's text into records of cells.
//!
//! General CSV parsers accept anything: they let an unclosed quotation mark swallow the rest of the
//! file, and do not say which cells were quoted. This one reports the first and keeps the second,
//! since spaces count only inside quotation marks.

use clewdb_protocol::{Error, Result};

use super::text::{Text, too_long};
use super::{COLUMNS, Place, ROW_BYTES};

const QUOTE_REMEDY: &str =
    "double each quotation mark inside a cell, or pass --no-quotes if they are ordinary characters";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Dialect {
    pub(super) delimiter: u8,
    pub(super) quotes: bool,
}

/// A row of a table, with at least one cell that is not empty.
#[derive(Debug)]
pub(super) struct Record {
    pub(super) line: u64,
    pub(super) cells: Vec<Vec<u8>>,
    /// Why the cells cannot be trusted.
    pub(super) flaw: Option<Error>,
}

impl Record {
    pub(super) fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }

    /// The number of cells up to the last filled one.
    pub(super) fn extent(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |at| at + 1)
    }
}

pub(super) struct Records {
    pub(super) text: Text,
    dialect: Dialect,
    line: Vec<u8>,
}

impl Records {
    /// Starts at line `first`. What lies above it is not parsed.
    pub(super) fn new(mut text: Text, dialect: Dialect, first: u64) -> Result<Self> {
        let mut line = Vec::new();
        while text.line() < first && text.next_line(&mut line)? {}
        Ok(Self { text, dialect, line })
    }

    pub(super) fn next_record(&mut self) -> Result<Option<Record>> {
        loop {
            let mut record = Record { line: self.text.line(), cells: Vec::new(), flaw: None };
            if !self.text.next_line(&mut self.line)? {
                return Ok(None);
            }
            if self.is_filler() {
                continue;
            }
            self.split(&mut record)?;
            if record.filled() > 0 || record.flaw.is_some() {
                return Ok(Some(record));
            }
        }
    }

    /// A Markdown fence, or the end-of-file mark of DOS.
    fn is_filler(&self) -> bool {
        let fence = self.line.strip_prefix(b"```");
        self.line == b"\x1a" || fence.is_some_and(|rest| rest.iter().all(u8::is_ascii_alphabetic))
    }

    fn split(&mut self, record: &mut Record) -> Result<()> {
        let delimiter = self.dialect.delimiter;
        let (mut at, mut size) = (0, self.line.len());
        loop {
            let (start, size_before) = (self.past_spaces(at), size);
            let mut cell = None;
            if self.dialect.quotes && self.line.get(start) == Some(&b'"') {
                let (quoted, end) = self.quoted(start + 1, record.line, &mut size)?;
                let end = self.past_spaces(end);
                if self.line.get(end).is_none_or(|&byte| byte == delimiter) {
                    (cell, at) = (Some(quoted), end);
                } else if size != size_before {
                    // Whole rows may have been swallowed, so skipping this one would lose them.
                    return Err(unclosed(record.line));
                } else if delimiter != b'\t' {
                    // Most writers of TSV never quote, so there a cell may well start with one.
                    let cause = "text follows a closing quotation mark";
                    record.flaw = Some(Error::invalid(format!("{cause}; {QUOTE_REMEDY}")));
                }
            }
            record.cells.push(cell.unwrap_or_else(|| {
                let rest = &self.line[at..];
                let bare = rest.split(|&byte| byte == delimiter).next().unwrap_or_default();
                at += bare.len();
                bare.trim_ascii().to_vec()
            }));
            if at >= self.line.len() {
                return Ok(());
            }
            if record.cells.len() == COLUMNS {
                let place = Place::Line(record.line);
                return Err(Error::invalid(format!(
                    "{place}: over the limit of {COLUMNS} columns"
                )));
            }
            at += 1;
        }
    }

    /// Reads from `at` to the closing quotation mark, on whichever line that is.
    fn quoted(&mut self, mut at: usize, line: u64, size: &mut usize) -> Result<(Vec<u8>, usize)> {
        let mut cell = Vec::new();
        loop {
            let rest = &self.line[at..];
            let Some(length) = rest.iter().position(|&byte| byte == b'"') else {
                cell.extend_from_slice(rest);
                cell.push(b'\n');
                if !self.text.next_line(&mut self.line)? {
                    return Err(unclosed(line));
                }
                (at, *size) = (0, *size + self.line.len() + 1);
                if *size > ROW_BYTES {
                    return Err(too_long(Place::Line(line)));
                }
                continue;
            };
            cell.extend_from_slice(&rest[..length]);
            at += length + 1;
            if self.line.get(at) != Some(&b'"') {
                return Ok((cell, at));
            }
            cell.push(b'"');
            at += 1;
        }
    }

    fn past_spaces(&self, at: usize) -> usize {
        let is_padding = |&&byte: &&u8| byte == b' ' && byte != self.dialect.delimiter;
        at + self.line[at..].iter().take_while(is_padding).count()
    }
}

fn unclosed(line: u64) -> Error {
    Error::invalid(format!("line {line}: a quotation mark is never closed; {QUOTE_REMEDY}"))
}
