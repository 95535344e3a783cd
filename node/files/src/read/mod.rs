//! Turns a file of any supported format into rows.
//!
//! No reader holds more than a row or a block, or allocates on a header's word alone. A row that
//! cannot be understood is still a row, so numbering and pairing stay in step. An error from the
//! iterator itself means that nothing after it can be trusted.

mod format;
mod fvecs;
mod input;
mod json;
mod layout;
mod npy;
#[cfg(feature = "parquet")]
mod pages;
#[cfg(feature = "parquet")]
mod parquet;
mod records;
mod row;
mod source;
mod table;
mod text;

use clewdb_protocol::{Error, Result};
use encoding_rs::Encoding;
pub use format::Format;
pub use input::Pass;
pub use row::{Cell, Fields, Place, Row, excerpt, find_name, loose};
pub use source::Source;

/// The longest row of a text file: the largest value, with every byte escaped.
const ROW_BYTES: usize = 128 << 20;
/// The most columns in a table.
pub const COLUMNS: usize = 1 << 16;

/// One format's reader.
trait Reader {
    fn next_row(&mut self) -> Result<Option<Row>>;
}

/// Settles what a file leaves open about how it was saved.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Reading the file")]
pub struct ReadArgs {
    /// Go on past rows that cannot be imported, and count them
    #[arg(long)]
    pub skip_bad_rows: bool,
    /// The file's format, where neither its content nor its name shows it
    #[arg(long, value_enum)]
    pub format: Option<Format>,
    /// The code page of text that is not UTF-8 or UTF-16, such as windows-1252 or shift_jis
    #[arg(long, value_name = "NAME", value_parser = text::encoding_named)]
    pub encoding: Option<&'static Encoding>,
    /// The character between a table's cells, or `tab`
    #[arg(long, value_name = "CHAR", value_parser = delimiter_named)]
    pub delimiter: Option<u8>,
    /// The line, from 1, that holds a table's column names; those above it are left out
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    pub header_line: Option<u64>,
    /// The column names of a table that has no header
    #[arg(long, value_name = "A,B,...", value_delimiter = ',', conflicts_with = "header_line")]
    pub columns: Vec<String>,
    /// Read a table's quotation marks as ordinary characters
    #[arg(long)]
    pub no_quotes: bool,
    /// Keep the letter case and the spaces of a table's column names
    #[arg(long)]
    pub keep_names: bool,
}

fn delimiter_named(name: &str) -> Result<u8> {
    match name.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err(Error::invalid("give one ASCII character other than a quotation mark, or `tab`")),
    }
}
