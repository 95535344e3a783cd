//! Looks at each Parquet page's header before the library does.
//!
//! The library allocates whatever a header asks for, and a failed allocation ends the process. One
//! damaged number must give an error instead.

use std::fs::File;
use std::io::BufRead;

use bytes::Bytes;
use parquet::errors::{ParquetError, Result};
use parquet::file::reader::{ChunkReader, FileReader, Length, SerializedFileReader};

/// In Thrift's compact encoding: the next field in order, which is an `i32`.
const NEXT_INTEGER: u8 = 0x15;
const DICTIONARY_PAGE: u64 = 2;
/// A footer can be forged too, so the bytes that a page really has bound what it may claim: this
/// much in any case, and this many times their number. Distinct entries compress far less.
const INFLATED_BYTES: (u64, u64) = (128 << 20, 1024);
const DICTIONARY_ENTRIES: (u64, u64) = (1 << 16, 16);

pub(super) struct CheckedPages {
    file: File,
    /// No page is larger than the largest column chunk.
    largest: u64,
}

impl CheckedPages {
    pub(super) fn new(file: File) -> Result<Self> {
        let footer = SerializedFileReader::new(file.try_clone()?)?;
        let chunks = footer.metadata().row_groups().iter().flat_map(|group| group.columns());
        let largest = chunks.map(|chunk| chunk.uncompressed_size()).max().unwrap_or(0);
        Ok(Self { file, largest: largest.try_into()? })
    }

    /// `None` if this is not laid out as writers lay out a page header.
    fn is_plausible(&self, mut header: &[u8]) -> Option<bool> {
        let (kind, size) = (integer(&mut header)?, integer(&mut header)?);
        let stored = integer(&mut header)?.min(self.len());
        // The checksum, if there is one.
        integer(&mut header);
        let entries = if kind == DICTIONARY_PAGE { integer(&mut header.get(1..)?)? } else { 0 };
        let most = |(always, ratio): (u64, u64)| always.max(stored.saturating_mul(ratio));
        let size_fits = size <= self.largest.min(most(INFLATED_BYTES));
        Some(size_fits && entries <= size.min(most(DICTIONARY_ENTRIES)))
    }
}

/// Takes a field's magnitude off the front of `bytes`.
fn integer(bytes: &mut &[u8]) -> Option<u64> {
    let rest = bytes.strip_prefix(&[NEXT_INTEGER])?;
    let (digits, rest) = rest.split_at(rest.iter().position(|byte| byte & 0x80 == 0)? + 1);
    *bytes = rest;
    Some(digits.iter().rfold(0, |number: u64, digit| number << 7 | u64::from(digit & 0x7f)) >> 1)
}

impl Length for CheckedPages {
    fn len(&self) -> u64 {
        self.file.len()
    }
}

impl ChunkReader for CheckedPages {
    type T = <File as ChunkReader>::T;

    /// The library reads page headers, and the file's last eight bytes, through this.
    fn get_read(&self, start: u64) -> Result<Self::T> {
        let mut reader = self.file.get_read(start)?;
        if start.saturating_add(8) >= self.len() {
            return Ok(reader);
        }
        let fault = match self.is_plausible(reader.fill_buf()?) {
            Some(true) => return Ok(reader),
            Some(false) => "is too large",
            None => "has no header",
        };
        Err(ParquetError::General(format!("the page at offset {start} {fault}")))
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes> {
        if start.saturating_add(length as u64) > self.len() {
            return Err(ParquetError::EOF(format!("the page at offset {start} is incomplete")));
        }
        self.file.get_bytes(start, length)
    }
}
