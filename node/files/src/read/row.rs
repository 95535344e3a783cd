//! A row as a reader found it, before anything is decided about its fields.

use std::fmt;

use clewdb_protocol::Result;
use serde_json::Value;
use serde_json::value::RawValue;

const EXCERPT_CHARS: usize = 40;

/// Where a row starts, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// In a text file.
    Line(u64),
    /// In a JSON array, many of whose rows may share a line.
    Item { line: u64, row: u64 },
    /// In a binary file.
    Row(u64),
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line(line) => write!(f, "line {line}"),
            Self::Item { line, row } => write!(f, "line {line} (row {row})"),
            Self::Row(row) => write!(f, "row {row}"),
        }
    }
}

/// A field's value, no further interpreted than its format demands.
#[derive(Debug)]
pub enum Cell {
    /// Unparsed, so that ids keep their digits and floats are rounded once.
    Json(Box<RawValue>),
    /// A table's cell, whose type depends on the rest of its column.
    Text(String),
    /// A value from a format that has types.
    #[cfg_attr(not(feature = "parquet"), expect(dead_code, reason = "only Parquet has types"))]
    Typed(Value),
    Floats(Vec<f32>),
}

impl Cell {
    /// Whether it is null or blank.
    pub fn is_absent(&self) -> bool {
        match self {
            Self::Json(raw) => matches!(raw.get(), "null" | "\"\""),
            Self::Text(text) => text.is_empty(),
            Self::Typed(value) => value.is_null() || value == "",
            Self::Floats(_) => false,
        }
    }
}

pub type Fields = Vec<(String, Cell)>;

#[derive(Debug)]
pub struct Row {
    pub place: Place,
    /// How many rows, good or bad, come before it.
    pub number: u64,
    /// An error here spoils this row alone.
    pub fields: Result<Fields>,
    /// Its vector from a second file.
    pub paired: Option<Vec<f32>>,
}

impl Row {
    pub(super) fn new(place: Place, fields: Result<Fields>) -> Self {
        Self { place, number: 0, fields, paired: None }
    }

    pub(super) fn of_vector(row: u64, vector: Vec<f32>) -> Self {
        Self::new(Place::Row(row), Ok(vec![("vector".to_owned(), Cell::Floats(vector))]))
    }
}

/// The start of a user's text, quoted and escaped for a message.
pub fn excerpt(text: &str) -> String {
    match text.char_indices().nth(EXCERPT_CHARS) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// A name without its letter case, spaces and joining marks.
pub fn loose(name: &str) -> String {
    let kept = name.chars().filter(|&c| !c.is_whitespace() && c != '_' && c != '-');
    kept.flat_map(char::to_lowercase).collect()
}

/// `wanted` if it is among `names`, else the only one that is another spelling of it.
pub fn find_name<'a>(
    names: impl Iterator<Item = &'a str> + Clone,
    wanted: &str,
) -> Option<&'a str> {
    names.clone().find(|name| *name == wanted).or_else(|| {
        let wanted = loose(wanted);
        let mut alike = names.filter(|name| loose(name) == wanted);
        alike.next().filter(|_| alike.next().is_none())
    })
}
