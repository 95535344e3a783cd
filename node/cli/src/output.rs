//! Results on standard output. Stored text is escaped, so it cannot forge lines or steer a terminal.

use std::fmt::{Display, Write as _};

use clewdb_protocol::{Error, Result};
use serde::Serialize;

use clewdb_files::Stdout;

pub(super) fn line(text: impl Display) -> Result<()> {
    let mut out = Stdout::new();
    out.line(text)?;
    out.flush()
}

pub(super) fn to_json(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(|cause| Error::invalid(format!("cannot print: {cause}")))
}

/// Prints `value` as JSON if that was asked for, and otherwise `text`.
pub fn report(json: bool, value: &impl Serialize, text: impl Display) -> Result<()> {
    if json { line(to_json(value)?) } else { line(text) }
}

/// `bytes` as one line of text, with control characters and invalid UTF-8 escaped.
pub fn printable(bytes: impl AsRef<[u8]>) -> String {
    let mut text = String::new();
    for chunk in bytes.as_ref().utf8_chunks() {
        for character in chunk.valid().chars() {
            if character.is_control() {
                text.extend(character.escape_default());
            } else {
                text.push(character);
            }
        }
        _ = write!(text, "{}", chunk.invalid().escape_ascii());
    }
    text
}

/// Rows under a heading, in aligned columns.
pub(super) fn table<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let body = rows.into_iter().map(|row| row.map(printable));
    let rows: Vec<_> = std::iter::once(heading.map(str::to_owned)).chain(body).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
    let lines = rows.iter().map(|row| {
        let pad = |(cell, width): (&String, usize)| {
            format!("{cell}{}", " ".repeat(width + 2 - cell.chars().count()))
        };
        row.iter().zip(widths).map(pad).collect::<String>().trim_end().to_owned()
    });
    lines.collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stored_text_cannot_break_a_line_or_reach_the_terminal() {
        assert_eq!(printable(b"a\n\x1b[2J\xff caf\xc3\xa9"), "a\\n\\u{1b}[2J\\xff café");
    }

    #[test]
    fn columns_align_by_characters() {
        let rows = [["é".to_owned(), "1".to_owned()], ["long".to_owned(), String::new()]];
        assert_eq!(table(["A", "B"], rows), "A     B\né     1\nlong");
    }
}
