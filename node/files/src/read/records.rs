//! Reads a table's text as records of cells.
//!
//! `csv_core` does the parsing, and accepts anything. So each quoted cell is checked against the
//! text that it came from: an unclosed quotation mark must not swallow the rest of the file.

use clewdb_protocol::{Error, Result};
use csv_core::{ReadFieldResult, ReaderBuilder, Terminator};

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
    parser: csv_core::Reader,
    /// The current line with its line end, and how much of it has been parsed.
    line: Vec<u8>,
    parsed: usize,
    /// The bytes in the current record's lines.
    size: usize,
    /// Where the parser writes.
    output: Vec<u8>,
}

/// A cell as the parser read it.
#[derive(Default)]
struct Field {
    content: Vec<u8>,
    /// Where its text starts in the current line.
    start: usize,
    /// The quotation marks in its text.
    marks: usize,
    spans_lines: bool,
    ends_record: bool,
}

impl Records {
    /// Starts at line `first`. What lies above it is not parsed.
    pub(super) fn new(mut text: Text, dialect: Dialect, first: u64) -> Result<Self> {
        let mut line = Vec::new();
        while text.line() < first && text.next_line(&mut line)? {}
        let parser = ReaderBuilder::new()
            .delimiter(dialect.delimiter)
            .quoting(dialect.quotes)
            .terminator(Terminator::Any(b'\n'))
            .build();
        Ok(Self { text, dialect, parser, line, parsed: 0, size: 0, output: Vec::new() })
    }

    pub(super) fn next_record(&mut self) -> Result<Option<Record>> {
        loop {
            let mut record = Record { line: self.text.line(), cells: Vec::new(), flaw: None };
            self.size = 0;
            if !self.next_line(record.line)? {
                return Ok(None);
            }
            if self.is_filler() {
                continue;
            }
            while self.read_cell(&mut record)? {
                if record.cells.len() >= COLUMNS {
                    let cause = format!("over the limit of {COLUMNS} columns");
                    return Err(Error::invalid(cause).about(Place::Line(record.line)));
                }
            }
            if record.filled() > 0 || record.flaw.is_some() {
                return Ok(Some(record));
            }
        }
    }

    /// Moves to another line of the record that starts on line `first`.
    fn next_line(&mut self, first: u64) -> Result<bool> {
        let found = self.text.next_line(&mut self.line)?;
        self.line.push(b'\n');
        (self.parsed, self.size) = (0, self.size + self.line.len());
        if self.size > ROW_BYTES {
            return Err(too_long(Place::Line(first)));
        }
        self.output.resize(self.output.len().max(self.line.len()), 0);
        Ok(found)
    }

    /// A blank line, a Markdown fence, or the end-of-file mark of DOS.
    fn is_filler(&self) -> bool {
        let line = self.line.trim_ascii_end();
        let fence = line.strip_prefix(b"```");
        matches!(line, b"" | b"\x1a")
            || fence.is_some_and(|rest| rest.iter().all(u8::is_ascii_alphabetic))
    }

    /// Adds the next cell to `record`, and says whether another follows.
    fn read_cell(&mut self, record: &mut Record) -> Result<bool> {
        let Dialect { delimiter, quotes } = self.dialect;
        // Spaces count only inside quotation marks, which the parser sees only at a cell's start.
        let is_padding = |&&byte: &&u8| byte == b' ' && byte != delimiter;
        self.parsed += self.line[self.parsed..].iter().take_while(is_padding).count();
        let is_quoted = quotes && self.line.get(self.parsed) == Some(&b'"');

        let Field { mut content, start, marks, spans_lines, ends_record } =
            self.read_field(record.line)?;
        let written = self.line[start..self.parsed].split_last().map_or(&[][..], |(_, text)| text);
        let padding = written.iter().rev().take_while(is_padding).count();
        let is_enclosed = || {
            written[..written.len() - padding].ends_with(b"\"")
                && marks == 2 + 2 * count_marks(&content)
        };
        if !is_quoted {
            record.cells.push(content.trim_ascii().to_vec());
        } else if is_enclosed() {
            content.truncate(content.len().saturating_sub(padding));
            record.cells.push(content);
        } else if spans_lines {
            // Whole rows may have been swallowed, so skipping this one would lose them.
            return Err(unclosed(record.line));
        } else if delimiter == b'\t' {
            // Most writers of TSV never quote, so there a cell may well start with a mark.
            let cells = written.split(|&byte| byte == delimiter);
            record.cells.extend(cells.map(|cell| cell.trim_ascii().to_vec()));
        } else {
            let cause = "text follows a closing quotation mark";
            record.flaw = Some(Error::invalid(format!("{cause}; {QUOTE_REMEDY}")));
            record.cells.push(content);
        }
        Ok(!ends_record)
    }

    /// Feeds the parser until it has a cell, on whichever line that ends.
    fn read_field(&mut self, first: u64) -> Result<Field> {
        let mut field = Field::default();
        loop {
            let input = &self.line[self.parsed..];
            let (outcome, read, written) = self.parser.read_field(input, &mut self.output);
            field.content.extend_from_slice(&self.output[..written]);
            field.marks += count_marks(&input[..read]);
            (field.start, self.parsed) = (self.parsed, self.parsed + read);
            match outcome {
                ReadFieldResult::Field { record_end } => {
                    return Ok(Field { ends_record: record_end, ..field });
                }
                // The output has room for a line, so only an open quotation mark leads here.
                _ if self.next_line(first)? => field.spans_lines = true,
                _ => return Err(unclosed(first)),
            }
        }
    }
}

fn count_marks(text: &[u8]) -> usize {
    text.iter().filter(|&&byte| byte == b'"').count()
}

fn unclosed(line: u64) -> Error {
    Error::invalid(format!("line {line}: a quotation mark is never closed; {QUOTE_REMEDY}"))
}
