//! JSON rows: one to a line, the items of an array, or indented objects one after another.
//!
//! Rows are cut out before they are parsed, so an array of any size streams and a bad row spoils
//! no other.

use std::collections::BTreeMap;
use std::io::BufRead;

use clewdb_protocol::{Error, Result};
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use super::input::read_failure;
use super::text::{Text, too_long};
use super::{Cell, Fields, Place, ROW_BYTES, Reader, Row, excerpt};

/// How the rows are set out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Framing {
    Lines,
    Array,
    Indented,
}

impl Framing {
    pub(super) fn of(sample: &[u8]) -> Self {
        let mut lines = content_lines(sample);
        let first = lines.next().unwrap_or_default().trim_ascii();
        let second = lines.next().unwrap_or_default();
        let is_whole = |row: &[u8]| serde_json::from_slice::<IgnoredAny>(row).is_ok();
        match first {
            [row @ .., b','] if row.starts_with(b"{") && is_whole(row) => Self::Lines,
            [b'[', rest @ ..] => match rest.trim_ascii_start().first() {
                Some(b'-' | b'0'..=b'9') => Self::Lines,
                _ => Self::Array,
            },
            // A first line that was cut short is followed by one that starts a row.
            [b'{', .., b',' | b'{' | b'['] | [b'{'] if !second.starts_with(b"{") => Self::Indented,
            _ => Self::Lines,
        }
    }
}

/// Whether text starts as JSON rows do, and not as a table with a bracket in its header.
pub(super) fn is_start(sample: &[u8]) -> bool {
    let mut bytes = content_lines(sample).flatten().filter(|byte| !byte.is_ascii_whitespace());
    matches!(
        (bytes.next(), bytes.next()),
        (Some(b'{'), Some(b'"' | b'\'' | b'}'))
            | (Some(b'['), Some(b'{' | b'[' | b']' | b'-' | b'0'..=b'9'))
    )
}

fn content_lines(sample: &[u8]) -> impl Iterator<Item = &[u8]> {
    sample.split(|&byte| byte == b'\n').filter(|line| !is_filler(line))
}

/// Blank lines, comments, and the fences around text copied from Markdown.
fn is_filler(line: &[u8]) -> bool {
    matches!(line.trim_ascii(), [] | [b'/', b'/', ..] | [b'#', ..] | [b'`', b'`', b'`', ..])
}

pub(super) struct JsonReader {
    text: Text,
    framing: Framing,
    row: Vec<u8>,
    rows: u64,
    in_array: bool,
}

impl JsonReader {
    pub(super) fn new(text: Text, framing: Framing) -> Self {
        Self { text, framing, row: Vec::new(), rows: 0, in_array: false }
    }

    fn next_line(&mut self) -> Result<Option<Place>> {
        loop {
            let place = Place::Line(self.text.line());
            if !self.text.next_line(&mut self.row)? {
                return Ok(None);
            }
            if !is_filler(&self.row) {
                self.row.truncate(self.row.trim_ascii_end().len());
                self.row.pop_if(|byte| *byte == b',');
                return Ok(Some(place));
            }
        }
    }

    fn next_item(&mut self) -> Result<Option<Place>> {
        loop {
            let line = self.text.line();
            match self.text.fill_buf().map_err(read_failure)?.first() {
                None if self.in_array => {
                    return Err(Error::invalid(format!(
                        "line {line}: the JSON array never closes, so the file was cut short"
                    )));
                }
                None => return Ok(None),
                Some(b'[') if self.framing == Framing::Array && !self.in_array => {
                    self.in_array = true;
                }
                Some(b']') if self.in_array => self.in_array = false,
                Some(b',' | b' ' | b'\t' | b'\n') => {}
                Some(b'/' | b'#' | b'`') => {
                    self.text.next_line(&mut self.row)?;
                    if is_filler(&self.row) {
                        continue;
                    }
                    return Err(Error::invalid(format!("line {line}: this is not JSON")));
                }
                Some(_) => {
                    self.rows += 1;
                    let place = Place::Item { line, row: self.rows };
                    return self.cut_item(place).map(|()| Some(place));
                }
            }
            self.text.consume(1);
        }
    }

    /// Copies one value, which is at least a byte long, into `self.row`.
    fn cut_item(&mut self, place: Place) -> Result<()> {
        self.row.clear();
        let (mut strings, mut depth) = (Strings::default(), 0usize);
        loop {
            let block = self.text.fill_buf().map_err(read_failure)?;
            let mut end = None;
            let mut broken = block.is_empty();
            for (at, &byte) in block.iter().enumerate() {
                match byte {
                    _ if strings.covers(byte) => broken = byte == b'\n',
                    b'{' | b'[' => depth += 1,
                    b'}' | b']' if depth > 1 => depth -= 1,
                    b'}' | b']' if depth == 1 => end = Some(at + 1),
                    b',' | b']' | b'\n' if depth == 0 && self.row.len() + at > 0 => end = Some(at),
                    _ => {}
                }
                if broken || end.is_some() {
                    break;
                }
            }
            if broken {
                return Err(Error::invalid(format!(
                    "{place}: a string or a bracket of this JSON never closes; the file is damaged \
                     or cut short"
                )));
            }
            let count = end.unwrap_or(block.len());
            self.row.extend_from_slice(&block[..count]);
            self.text.consume(count);
            match end {
                _ if self.row.len() > ROW_BYTES => return Err(too_long(place)),
                Some(_) => return Ok(()),
                None => {}
            }
        }
    }
}

impl Reader for JsonReader {
    fn next_row(&mut self) -> Result<Option<Row>> {
        let place = match self.framing {
            Framing::Lines => self.next_line()?,
            Framing::Array | Framing::Indented => self.next_item()?,
        };
        Ok(place.map(|place| Row::new(place, self.text.checked(&self.row).and_then(fields))))
    }
}

/// Follows JSON byte by byte, to know what lies inside strings.
#[derive(Default)]
struct Strings {
    inside: bool,
    escaped: bool,
}

impl Strings {
    fn covers(&mut self, byte: u8) -> bool {
        let was_inside = self.inside;
        match byte {
            _ if self.escaped => self.escaped = false,
            b'\\' => self.escaped = self.inside,
            b'"' => self.inside = !self.inside,
            _ => {}
        }
        was_inside || self.inside
    }
}

fn fields(row: &str) -> Result<Fields> {
    if !row.trim_start().starts_with(['{', '[']) {
        return Err(Error::invalid(format!(
            "{} is not a JSON object; if the file has another format, name it with --format",
            excerpt(row)
        )));
    }
    parse(row.as_bytes())
        .or_else(|error| parse(&without_nan(row.as_bytes())).or(Err(error)))
        .map_err(|error| {
            let message = error.to_string();
            let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
            let column = error.column();
            Error::invalid(match error.line() {
                0 | 1 => format!("invalid JSON: {cause} at column {column}"),
                line => format!("invalid JSON: {cause} on the row's line {line}"),
            })
        })
}

fn parse(row: &[u8]) -> serde_json::Result<Fields> {
    if row.trim_ascii_start().starts_with(b"[") {
        return Ok(vec![("vector".to_owned(), Cell::Json(serde_json::from_slice(row)?))]);
    }
    let object: BTreeMap<String, Box<RawValue>> = serde_json::from_slice(row)?;
    Ok(object.into_iter().map(|(name, raw)| (name, Cell::Json(raw))).collect())
}

/// Python writes `NaN` and `Infinity`, which JSON lacks. They become null.
fn without_nan(mut row: &[u8]) -> Vec<u8> {
    let words: [&[u8]; 3] = [b"NaN", b"Infinity", b"-Infinity"];
    let (mut strings, mut mended) = (Strings::default(), Vec::with_capacity(row.len()));
    while let Some(&byte) = row.first() {
        let outside = !strings.covers(byte);
        let word = words.iter().find(|word| outside && row.starts_with(word));
        mended.extend_from_slice(if word.is_some() { b"null" } else { &row[..1] });
        row = &row[word.map_or(1, |word| word.len())..];
    }
    mended
}
