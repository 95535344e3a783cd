//! Finds a table's delimiter and header in its first lines, or says which flag would settle them.

use std::cmp::Reverse;
use std::io::Cursor;

use clewdb_protocol::{Error, Result};

use super::format::wrong;
use super::records::{Dialect, Record, Records};
use super::text::Text;
use super::{Format, ReadArgs, loose};

const DELIMITERS: [u8; 4] = *b",;\t|";
const SAMPLE_RECORDS: usize = 64;
/// How far down a header is looked for.
const TITLE_RECORDS: usize = 24;
const LONGEST_NAME: usize = 200;

#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    pub(super) dialect: Dialect,
    /// The line of the header, or of the first row where there is none.
    pub(super) first_line: u64,
    /// Whether anything was found above the header, and left out.
    pub(super) has_title: bool,
}

impl Layout {
    /// `format` is `None` if nothing but the content suggests a table. A header is likely to hold
    /// some of the `expected` names.
    pub(super) fn detect(
        sample: &[u8],
        format: Option<Format>,
        args: &ReadArgs,
        expected: &[String],
    ) -> Result<Self> {
        let declared = match sample.strip_prefix(b"\"").unwrap_or(sample) {
            [b's', b'e', b'p', b'=', delimiter, b'"' | b'\n', ..] => Some(*delimiter),
            _ => None,
        };
        let first_line = args.header_line.unwrap_or(1 + u64::from(declared.is_some()));
        let read = |delimiter| {
            Trial::new(sample, Dialect { delimiter, quotes: !args.no_quotes }, first_line)
        };
        let forced = (args.format == Some(Format::Tsv)).then_some(b'\t');
        // The name of a lone column would pass for a title, if its cells had commas.
        let first =
            sample.trim_ascii_start().split(|&byte| byte == b'\n').next().unwrap_or_default();
        let lone = (args.header_line.is_none() && is_among(first, expected)).then_some(b'\t');
        let trial = match args.delimiter.or(forced).or(declared).or(lone) {
            Some(delimiter) => read(delimiter),
            None => match best(DELIMITERS.map(read), format)? {
                Some(trial) => trial,
                // One column. With tabs as the delimiter, commas in its text do no harm.
                None if format.is_some() => read(b'\t'),
                None => {
                    return Err(wrong("neither JSON nor a table; if it is one, pass --format csv"));
                }
            },
        };
        let mut layout = Self { dialect: trial.dialect, first_line, has_title: false };
        if args.header_line.is_none() && args.columns.is_empty() && !trial.records.is_empty() {
            let at = trial.header(expected)?;
            (layout.first_line, layout.has_title) = (trial.records[at].line, at > 0);
        }
        Ok(layout)
    }
}

/// The sample as one delimiter splits it.
struct Trial {
    dialect: Dialect,
    records: Vec<Record>,
    /// How many records have the commonest width above one.
    agreeing: usize,
}

impl Trial {
    fn new(sample: &[u8], dialect: Dialect, first_line: u64) -> Self {
        let text = Text::new(Box::new(Cursor::new(sample.to_vec())), Some(encoding_rs::UTF_8));
        // The sample may end inside a cell. Real errors come up again when the file is read.
        let records: Vec<_> = Records::new(text, dialect, first_line)
            .into_iter()
            .flat_map(|mut records| std::iter::from_fn(move || records.next_record().ok()?))
            .take(SAMPLE_RECORDS)
            .collect();
        let sound = records.iter().filter(|record| record.flaw.is_none());
        let widths = sound.map(|record| record.cells.len()).filter(|&width| width > 1);
        let (_, agreeing) = commonest(&widths.collect::<Vec<_>>());
        Self { dialect, records, agreeing }
    }

    fn splits_the_first(&self) -> bool {
        self.records.first().is_some_and(|record| record.cells.len() > 1)
    }

    /// Whether the delimiter occurs among names, and not only in rows.
    fn splits_a_header(&self) -> bool {
        let top = self.records.iter().take(TITLE_RECORDS);
        top.take_while(|record| record.cells.len() == 1 || is_names(record))
            .any(|record| record.cells.len() > 1)
    }

    /// The index of the header among the records.
    fn header(&self, expected: &[String]) -> Result<usize> {
        let (extent, _) = commonest(&self.records.iter().map(Record::extent).collect::<Vec<_>>());
        let top = &self.records[..self.records.len().min(TITLE_RECORDS)];
        // Pandas leaves its index column without a name.
        let is_full =
            |record: &Record| record.filled() + usize::from(record.cells[0].is_empty()) >= extent;
        let full = top.iter().position(is_full).unwrap_or(0);

        let names_expected =
            |record: &Record| record.cells.iter().any(|cell| is_among(cell, expected));
        let known = top.iter().take(full + 1).rposition(|record| {
            let fits = is_full(record) || (is_names(record) && record.filled() > 1);
            fits && names_expected(record)
        });
        let below = top.get(full + 1).filter(|next| is_names(next) && names_expected(next));
        if let Some(at) = known {
            return Ok(at);
        }
        let line = top[full].line;
        if let Some(next) = below.filter(|_| extent > 1) {
            return Err(Error::invalid(format!(
                "either line {line} or line {} could be the header; say which with --header-line",
                next.line
            )));
        }
        if !is_names(&top[full]) {
            let named = top[..full].iter().rposition(|above| is_names(above) && above.filled() > 1);
            return named.ok_or_else(|| {
                Error::invalid(format!(
                    "line {line} looks like data, not like a header; name the columns with \
                     --columns, or pass --header-line {line} if these are their names"
                ))
            });
        }
        let is_set_apart = full > 0 && top[full - 1].line + 1 < line;
        let is_title = |record: &Record| record.filled() == 1 || record.cells[0].ends_with(b":");
        match top[..full].iter().find(|above| !is_set_apart && !is_title(above)) {
            None => Ok(full),
            Some(above) => Err(Error::invalid(format!(
                "either line {} or line {line} could be the header; say which with --header-line",
                above.line
            ))),
        }
    }
}

/// The trial that makes the most regular table, if any makes one.
fn best(trials: [Trial; 4], format: Option<Format>) -> Result<Option<Trial>> {
    // Prose has commas too, so text that does not claim to be a table must be a regular one.
    let is_table = |trial: &Trial| match format {
        Some(_) => trial.agreeing * 2 > trial.records.len() || trial.splits_the_first(),
        None => trial.agreeing > 1 && trial.agreeing * 2 > trial.records.len(),
    };
    let score = |trial: &Trial| {
        let promised = format == Some(Format::Tsv) && trial.dialect.delimiter == b'\t';
        Reverse((trial.agreeing, trial.splits_a_header(), promised))
    };
    let mut trials: Vec<_> = trials.into_iter().filter(is_table).collect();
    trials.sort_by_key(score);
    match &trials[..] {
        [first, second, ..] if score(first) == score(second) => Err(Error::invalid(format!(
            "line {}: either {:?} or {:?} could separate the cells; say which with --delimiter",
            first.records[0].line,
            char::from(first.dialect.delimiter),
            char::from(second.dialect.delimiter)
        ))),
        _ => Ok(trials.into_iter().next()),
    }
}

fn is_among(cell: &[u8], names: &[String]) -> bool {
    let cell = str::from_utf8(cell).ok().filter(|cell| cell.len() <= LONGEST_NAME).map(loose);
    cell.is_some_and(|cell| names.iter().any(|name| loose(name) == cell))
}

/// Whether no cell is a number, a list or a long text.
fn is_names(record: &Record) -> bool {
    record.cells.iter().all(|cell| {
        let digits = cell.iter().filter(|byte| byte.is_ascii_digit()).count();
        let is_word = cell.iter().any(|byte| byte.is_ascii_alphabetic() || !byte.is_ascii());
        let is_list = cell.starts_with(b"[") || cell.starts_with(b"{");
        let is_number = || str::from_utf8(cell).is_ok_and(|text| text.parse::<f64>().is_ok());
        cell.len() <= LONGEST_NAME && (digits == 0 || (is_word && !is_list && !is_number()))
    })
}

/// The commonest value, the greatest among equals, and how often it occurs.
fn commonest(values: &[usize]) -> (usize, usize) {
    let counted =
        values.iter().map(|value| (values.iter().filter(|v| *v == value).count(), *value));
    counted.max().map_or((0, 0), |(count, value)| (value, count))
}
