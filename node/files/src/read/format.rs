//! Tells the formats apart: by their own marks first, then by the file's name.

use std::path::Path;

use clewdb_protocol::{Error, Result};

use super::text::has_wide_characters;
use super::{fvecs, json, npy};

/// A kind of file that can be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// JSON Lines, or a JSON array
    #[value(aliases = ["jsonl", "ndjson"])]
    Json,
    /// A table, with commas, semicolons, tabs or bars
    Csv,
    /// A table with tabs
    Tsv,
    /// Apache Parquet
    Parquet,
    /// A NumPy array of floats
    Npy,
    /// Vectors, each its length and then its floats
    Fvecs,
}

const SUPPORTED: &str = "the formats are JSON Lines, JSON, CSV, TSV, Parquet, .npy and .fvecs";
const PARQUET_MAGIC: &[u8] = b"PAR1";

/// Files that people bring by mistake, and what to do with each.
const FOREIGN: &[(&[u8], &str)] = &[
    (b"PK\x03\x04", "a zip archive, .npz or workbook; unpack it, or save the sheet as CSV"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook; save the sheet as CSV"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd; pipe it in from `zstd -dc`"),
    (b"\xfd7zXZ\0", "compressed with xz; pipe it in from `xz -dc`"),
    (b"BZh91AY", "compressed with bzip2; pipe it in from `bzip2 -dc`"),
    (b"\x89HDF", "an HDF5 file; save its array with numpy.save"),
    (b"ARROW1", "an Arrow file; save it as Parquet"),
    (b"SQLite format", "an SQLite database; export the table as CSV"),
    (b"%PDF-", "a PDF; extract its text into rows"),
    (b"\xff\xfe\0\0", "UTF-32 text; save it as UTF-8"),
    (b"\0\0\xfe\xff", "UTF-32 text; save it as UTF-8"),
    (b"version https://git-lfs", "a Git LFS pointer; fetch the data with `git lfs pull`"),
];

impl Format {
    /// The format that the name promises.
    pub(super) fn named(path: &Path) -> Result<Option<Self>> {
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        let name = name.strip_suffix(".gz").unwrap_or(&name);
        Ok(match name.rsplit_once('.').map_or("", |(_, extension)| extension) {
            "json" | "jsonl" | "ndjson" => Some(Self::Json),
            "csv" => Some(Self::Csv),
            "tsv" | "tab" => Some(Self::Tsv),
            "parquet" | "pq" => Some(Self::Parquet),
            "npy" => Some(Self::Npy),
            "fvecs" => Some(Self::Fvecs),
            // Their layout is that of .fvecs, so the content would be misread.
            "ivecs" | "bvecs" => return Err(wrong("a file of integers, not of float vectors")),
            _ => None,
        })
    }

    /// The format of a file that starts with `head`, or `None` for text.
    pub(super) fn binary(head: &[u8], named: Option<Self>) -> Result<Option<Self>> {
        if head.starts_with(npy::MAGIC) {
            return Ok(Some(Self::Npy));
        }
        // A table's first column may be called PAR1; a page header follows in Parquet.
        if head.starts_with(PARQUET_MAGIC) && head.get(4).is_some_and(|&byte| byte == 0x15) {
            return Ok(Some(Self::Parquet));
        }
        if let Some((_, what)) = FOREIGN.iter().find(|(magic, _)| head.starts_with(magic)) {
            return Err(wrong(what));
        }
        if fvecs::is_start(head) {
            return Ok(Some(Self::Fvecs));
        }
        let named = named.filter(|format| format.is_binary());
        let controls = head.iter().filter(|&&byte| byte < b' ' && !byte.is_ascii_whitespace());
        if named.is_none() && controls.count() > 2 + head.len() / 16 && !has_wide_characters(head) {
            return Err(wrong("binary data"));
        }
        Ok(named)
    }

    /// The format of text that starts with `sample`. `None` leaves a table as the last hope.
    pub(super) fn textual(sample: &[u8], named: Option<Self>) -> Result<Option<Self>> {
        let start = sample.trim_ascii_start();
        let markup: [&[u8]; 4] = [b"<?xml", b"<!doctype", b"<html", b"<table"];
        let opens =
            |tag: &[u8]| start.get(..tag.len()).is_some_and(|s| s.eq_ignore_ascii_case(tag));
        if markup.into_iter().any(opens) {
            return Err(wrong("HTML or XML"));
        }
        Ok(if json::is_start(sample) { Some(Self::Json) } else { named })
    }

    pub(super) fn is_binary(self) -> bool {
        matches!(self, Self::Parquet | Self::Npy | Self::Fvecs)
    }
}

/// The error for a file that is `what`.
pub(super) fn wrong(what: &str) -> Error {
    Error::invalid(format!("wrong format: this is {what} ({SUPPORTED})"))
}
