//! CSV and TSV rows: records under the names of their columns.

use std::collections::{HashMap, HashSet};

use clewdb_protocol::{Error, Result};

use super::layout::Layout;
use super::records::{Record, Records};
use super::text::Text;
use super::{Cell, Fields, Place, ReadArgs, Reader, Row, excerpt, find_name};

pub(super) struct TableReader {
    records: Records,
    header: Vec<Vec<u8>>,
    /// The columns' names as written, and as stored.
    names: Vec<(String, String)>,
    /// A record that was read in order to see whether the one before it is the last.
    ahead: Option<Record>,
    at_first_row: bool,
}

impl TableReader {
    /// A column that is another spelling of one of `spellings` takes that name.
    pub(super) fn new(
        text: Text,
        layout: Layout,
        args: &ReadArgs,
        spellings: &[String],
    ) -> Result<Self> {
        let mut records = Records::new(text, layout.dialect, layout.first_line)?;
        let (mut header, mut written) = (Vec::new(), args.columns.clone());
        if written.is_empty()
            && let Some(record) = records.next_record()?
        {
            let name = |cell: &Vec<u8>| Ok(records.text.checked(cell)?.trim().to_owned());
            let names = record.flaw.map_or_else(|| record.cells.iter().map(name).collect(), Err);
            written = names.map_err(|error| error.about(Place::Line(record.line)))?;
            header = record.cells;
        }
        let stored = stored_names(&written, args.keep_names || header.is_empty(), spellings);
        let names = written.into_iter().zip(stored).collect();
        Ok(Self { records, header, names, ahead: None, at_first_row: true })
    }

    /// The columns that are stored under another name than they have in the file.
    pub(super) fn renamed(&self) -> impl Iterator<Item = &(String, String)> {
        self.names.iter().filter(|(written, stored)| !written.is_empty() && written != stored)
    }

    fn fields(&self, record: Record) -> Result<Fields> {
        let named = self.names.iter().rposition(|(written, _)| !written.is_empty());
        let (cells, columns) = (record.cells.len(), self.names.len());
        let too_many = record.extent() > columns;
        if let Some(flaw) = record.flaw {
            return Err(flaw);
        }
        if too_many || named.is_some_and(|last| cells <= last) {
            return Err(Error::invalid(format!(
                "the row has {cells} cells and the header has {columns}; a cell that holds the \
                 delimiter or a line break needs quotation marks (see also --delimiter and \
                 --header-line)"
            )));
        }
        let pairs = self.names.iter().zip(&record.cells);
        pairs
            .filter(|((written, _), cell)| !written.is_empty() || !cell.is_empty())
            .map(|((_, name), cell)| {
                Ok((name.clone(), Cell::Text(self.records.text.checked(cell)?.to_owned())))
            })
            .collect()
    }
}

impl Reader for TableReader {
    fn next_row(&mut self) -> Result<Option<Row>> {
        let mut record = loop {
            match self.ahead.take().map_or_else(|| self.records.next_record(), |r| Ok(Some(r)))? {
                None => return Ok(None),
                // Files that were joined repeat their header. A lone word may well be data.
                Some(record) if record.cells == self.header && self.header.len() > 1 => {}
                Some(record) => break record,
            }
        };
        if std::mem::take(&mut self.at_first_row) && is_units(&record) {
            let cause = "the first row looks like the columns' units; if it is data, move it down";
            record.flaw = Some(Error::invalid(cause));
        } else if is_totals(&record) {
            self.ahead = self.records.next_record()?;
            if self.ahead.is_none() {
                let word = excerpt(&String::from_utf8_lossy(&record.cells[0]));
                let cause = format!("the last row, {word}, looks like a spreadsheet's totals");
                record.flaw = Some(Error::invalid(format!("{cause}; if it is data, move it up")));
            }
        }
        Ok(Some(Row::new(Place::Line(record.line), self.fields(record))))
    }
}

/// Nothing but marks such as `$` or `(kg)`, and a gap where the first cell should be.
fn is_units(record: &Record) -> bool {
    let is_unit = |cell: &Vec<u8>| {
        let text = String::from_utf8_lossy(cell);
        (text.starts_with('(') && text.ends_with(')')) || !text.contains(char::is_alphanumeric)
    };
    record.cells[0].is_empty() && record.cells.iter().all(is_unit)
}

/// The word "Total", then nothing but numbers and at least one gap.
fn is_totals(record: &Record) -> bool {
    let words: [&[u8]; 4] = [b"total", b"totals", b"grand total", b"sum"];
    words.iter().any(|word| record.cells[0].eq_ignore_ascii_case(word))
        && record.filled() < record.cells.len()
        && !record.cells[1..].iter().flatten().any(u8::is_ascii_alphabetic)
}

/// Names that are distinct, and the same however the header was capitalised or spaced.
fn stored_names(written: &[String], keep: bool, spellings: &[String]) -> Vec<String> {
    let fold = |name: &str| name.to_lowercase().split_whitespace().collect::<Vec<_>>().join("_");
    let mut sharing: HashMap<String, usize> = HashMap::new();
    written.iter().for_each(|name| *sharing.entry(fold(name)).or_default() += 1);
    let respelled: HashMap<&str, &String> = spellings
        .iter()
        .filter_map(|name| Some((find_name(written.iter().map(String::as_str), name)?, name)))
        .collect();
    let mut taken = HashSet::new();
    let stored = written.iter().zip(1..).map(|(name, column): (_, usize)| {
        let mut name = match respelled.get(name.as_str()) {
            _ if name.is_empty() => format!("column_{column}"),
            _ if keep => name.clone(),
            Some(&spelling) => spelling.clone(),
            None if sharing[&fold(name)] > 1 => name.clone(),
            None => fold(name),
        };
        while !taken.insert(name.clone()) {
            name = format!("{name}_{column}");
        }
        name
    });
    stored.collect()
}
