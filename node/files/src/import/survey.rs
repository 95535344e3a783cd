//! A first look at a file: which fields it has, and what each could be.

use std::collections::BTreeMap;

use clewdb_protocol::{Error, Result};

use super::column::Column;
use crate::load::Progress;
use crate::nested;
use crate::read::{COLUMNS, Cell, Pass, Place, Source, excerpt, find_name};
use crate::vector::{apparent_length, is_named_as_vector};

/// Distinct lengths that are counted for one field.
const LENGTHS: usize = 16;
const LONGEST_NAME: usize = 1024;
const LISTED_FIELDS: usize = 20;

#[derive(Debug, Default)]
pub struct Survey {
    pub fields: BTreeMap<String, Field>,
    /// Rows that could be read, other than those in the nested form.
    pub flat_rows: u64,
    /// A field of the first row that holds a list of objects, as `data` does in an API's reply.
    pub inner_rows: Option<String>,
}

#[derive(Debug, Default)]
pub struct Field {
    /// Cells that are not blank.
    filled: u64,
    /// The lengths of its lists of numbers, in the order met, and how many had each.
    lengths: Vec<(usize, u64)>,
    pub column: Column,
}

impl Survey {
    pub fn take(source: &mut Source) -> Result<Self> {
        let (mut survey, progress) = (Self::default(), Progress::rows("Reading", None));
        let enough = if source.is_vectors() { 1024 } else { usize::MAX };
        for row in source.rows(Pass::Preview)?.take(enough) {
            let row = row?;
            progress.advance(1);
            let Some(fields) = row.fields.ok().filter(|fields| !nested::is_marked(fields)) else {
                continue;
            };
            survey.flat_rows += 1;
            for (name, cell) in fields {
                if survey.flat_rows == 1 && is_list_of_objects(&cell) {
                    survey.inner_rows = Some(name.clone());
                }
                let has_room = survey.fields.len() < COLUMNS && name.len() <= LONGEST_NAME;
                let length = apparent_length(&name, &cell);
                if has_room || survey.fields.contains_key(&name) {
                    survey.fields.entry(name).or_default().observe(&cell, length, row.place);
                }
            }
        }
        Ok(survey)
    }

    /// The field that `wanted` names, in the file's spelling.
    pub fn find(&self, wanted: &str) -> Option<&str> {
        find_name(self.fields.keys().map(String::as_str), wanted)
    }

    /// The same, for a field that `flag` names and that must be there.
    pub fn require(&self, flag: &str, wanted: &str) -> Result<String> {
        match self.find(wanted) {
            Some(name) => Ok(name.to_owned()),
            // With no row to go by, the check has the better message.
            None if self.flat_rows == 0 => Ok(wanted.to_owned()),
            None => Err(no_such_field(flag, wanted, &self.listing())),
        }
    }

    pub fn listing(&self) -> String {
        let mut names: Vec<_> =
            self.fields.keys().take(LISTED_FIELDS).map(|n| excerpt(n)).collect();
        names.extend((self.fields.len() > LISTED_FIELDS).then(|| "...".to_owned()));
        names.join(", ")
    }
}

fn is_list_of_objects(cell: &Cell) -> bool {
    let Cell::Json(raw) = cell else { return false };
    raw.get().strip_prefix('[').is_some_and(|items| items.trim_start().starts_with('{'))
}

pub fn no_such_field(flag: &str, wanted: &str, listing: &str) -> Error {
    let others =
        if listing.is_empty() { String::new() } else { format!("; its fields are {listing}") };
    Error::invalid(format!("no row has the field {wanted:?} that {flag} names{others}"))
}

impl Field {
    /// The length of most of its lists, so that one odd row is the bad one even if it is first.
    pub fn usual_length(&self) -> Option<usize> {
        self.usual().map(|(length, _)| length)
    }

    /// Whether it could be the vector: by its name, or because its lists are of one length.
    pub fn is_candidate(&self, name: &str) -> bool {
        self.usual().is_some_and(|(length, count)| {
            is_named_as_vector(name) || (length > 1 && count * 2 > self.filled)
        })
    }

    fn usual(&self) -> Option<(usize, u64)> {
        self.lengths.iter().rev().max_by_key(|(_, count)| count).copied()
    }

    fn observe(&mut self, cell: &Cell, length: Option<usize>, place: Place) {
        if cell.is_absent() {
            return;
        }
        self.filled += 1;
        if let Cell::Text(text) = cell {
            self.column.observe(text, place);
        }
        let Some(length) = length else { return };
        match self.lengths.iter().position(|(known, _)| *known == length) {
            Some(at) => self.lengths[at].1 += 1,
            None if self.lengths.len() < LENGTHS => self.lengths.push((length, 1)),
            None => {}
        }
    }
}
