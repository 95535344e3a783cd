//! `.fvecs`: for each vector a little-endian `u32` length, then that many `f32`s.

use std::io::BufReader;

use clewdb_protocol::{Error, Result, limits};

use super::input::{Stream, read_failure, read_up_to};
use super::{Reader, Row};

/// The format has no mark, but its first two lengths agree.
pub(super) fn is_start(head: &[u8]) -> bool {
    let Some(dim) = length(head) else { return false };
    head.get(4 + 4 * dim..).is_some_and(|rest| rest.is_empty() || length(rest) == Some(dim))
}

fn length(bytes: &[u8]) -> Option<usize> {
    let dim = u32::from_le_bytes(*bytes.first_chunk()?) as usize;
    (1..=limits::DIMENSIONS).contains(&dim).then_some(dim)
}

pub(super) struct FvecsReader {
    stream: BufReader<Stream>,
    rows: u64,
}

impl FvecsReader {
    pub(super) fn new(stream: Stream) -> Self {
        Self { stream: BufReader::with_capacity(1 << 18, stream), rows: 0 }
    }
}

impl Reader for FvecsReader {
    fn next_row(&mut self) -> Result<Option<Row>> {
        let prefix = read_up_to(&mut self.stream, 4).map_err(read_failure)?;
        if prefix.is_empty() {
            return Ok(None);
        }
        self.rows += 1;
        let flaw = |what: &str| {
            let remedy = "the file is damaged, or its format is not .fvecs";
            Error::invalid(format!("row {}: {what}; {remedy}", self.rows))
        };
        let dim = length(&prefix).ok_or_else(|| {
            flaw(&format!("it does not start with a length from 1 to {}", limits::DIMENSIONS))
        })?;
        let bytes = read_up_to(&mut self.stream, 4 * dim).map_err(read_failure)?;
        if bytes.len() < 4 * dim {
            return Err(flaw("the vector is cut short"));
        }
        let vector = bytes.as_chunks().0.iter().map(|&bits| f32::from_le_bytes(bits)).collect();
        Ok(Some(Row::of_vector(self.rows, vector)))
    }
}
