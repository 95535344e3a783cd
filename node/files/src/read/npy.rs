//! NumPy's `.npy`: a matrix of 16-, 32- or 64-bit floats, in either byte order and memory order.

use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};

use clewdb_protocol::{Error, Result, limits};
use half::f16;

use super::input::{Input, Pass, Stream, read_failure, read_up_to};
use super::{Reader, Row, excerpt};

pub(super) const MAGIC: &[u8] = b"\x93NUMPY";
const HEADER_BYTES: usize = 64 << 10;
/// How much of a column-major matrix is gathered at a time.
const BLOCK_BYTES: usize = 8 << 20;

#[derive(Clone, Copy, Debug)]
struct Header {
    /// Bytes in a number.
    width: usize,
    big_endian: bool,
    column_major: bool,
    rows: u64,
    dim: usize,
    /// The offset of the first number.
    start: usize,
}

impl Header {
    fn parse(head: &[u8]) -> Result<Self> {
        let malformed =
            || Error::invalid("wrong format: this has no .npy header; write it with numpy.save");
        let (length, text_start) = match *head.strip_prefix(MAGIC).ok_or_else(malformed)? {
            [1, _, a, b, ..] => (usize::from(u16::from_le_bytes([a, b])), 10),
            [2 | 3, _, a, b, c, d, ..] => (u32::from_le_bytes([a, b, c, d]) as usize, 12),
            [version @ 4..=255, ..] => {
                return Err(Error::unsupported(format!(".npy version {version} is too new")));
            }
            _ => return Err(malformed()),
        };
        let text = head[text_start..].get(..length).ok_or_else(malformed)?;
        let text = String::from_utf8_lossy(text).replace('"', "'").replace(' ', "");
        let value = |key: &str, end: char| -> Result<&str> {
            let (_, rest) = text.split_once(&format!("'{key}':")).ok_or_else(malformed)?;
            Ok(rest.split(end).next().unwrap_or_default().trim_matches(['\'', '(', '}', '\n']))
        };
        let kind = value("descr", ',')?;
        let (big_endian, width) = match kind.as_bytes() {
            [order @ (b'<' | b'>' | b'='), b'f', width @ (b'2' | b'4' | b'8')] => {
                (*order == b'>', usize::from(width - b'0'))
            }
            _ => {
                return Err(Error::invalid(format!(
                    "the array's type is {}, not float16, float32 or float64; save \
                     numpy.stack(array).astype(\"float32\")",
                    excerpt(kind)
                )));
            }
        };
        let lengths = value("shape", ')')?.split(',').filter(|length| !length.is_empty());
        let shape: Result<Vec<u64>, _> = lengths.map(|n| n.trim_end_matches('L').parse()).collect();
        let (rows, dim) = match shape.map_err(|_| malformed())?[..] {
            [0] => (0, 1),
            [dim] => (1, dim),
            [rows, dim] | [rows, 1, dim] => (rows, dim),
            ref other => {
                return Err(Error::invalid(format!(
                    "the array has {} axes; reshape it to one vector a row",
                    other.len()
                )));
            }
        };
        if !(1..=limits::DIMENSIONS as u64).contains(&dim) {
            return Err(Error::invalid(format!(
                "the array's rows have {dim} numbers, outside the limit of 1 to {}; it may need \
                 to be transposed",
                limits::DIMENSIONS
            )));
        }
        let column_major = value("fortran_order", ',')? == "True";
        let (dim, start) = (dim as usize, text_start + length);
        Ok(Self { width, big_endian, column_major, rows, dim, start })
    }

    fn floats<'a>(&self, numbers: impl Iterator<Item = &'a [u8]>) -> Vec<f32> {
        let float = |bytes: &[u8]| {
            let push = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
            let bytes = bytes.iter();
            let bits = if self.big_endian { bytes.fold(0, push) } else { bytes.rfold(0, push) };
            match self.width {
                2 => f16::from_bits(bits as u16).to_f32(),
                4 => f32::from_bits(bits as u32),
                _ => f64::from_bits(bits) as f32,
            }
        };
        numbers.map(float).collect()
    }

    fn misfit(&self, how: &str) -> Error {
        let Self { rows, dim, .. } = self;
        Error::invalid(format!(
            "the file {how} the {rows} rows of {dim} numbers that its header gives"
        ))
    }

    fn cut_short(&self) -> Error {
        self.misfit("is cut short: it ends before")
    }

    fn overlong(&self) -> Error {
        self.misfit("may hold several arrays: it goes on after")
    }
}

pub(super) fn open(input: &mut Input, pass: Pass) -> Result<Box<dyn Reader>> {
    let header = Header::parse(&input.head(HEADER_BYTES)?)?;
    if !header.column_major {
        let mut stream = BufReader::with_capacity(1 << 18, input.stream(pass)?);
        read_up_to(&mut stream, header.start).map_err(read_failure)?;
        return Ok(Box::new(RowMajor { header, stream, read: 0 }));
    }
    let file = input.seekable()?;
    let numbers = u128::from(header.rows) * (header.dim * header.width) as u128;
    let size = u128::from(file.metadata().map_err(read_failure)?.len());
    match size.cmp(&(numbers + header.start as u128)) {
        std::cmp::Ordering::Less => Err(header.cut_short()),
        std::cmp::Ordering::Greater => Err(header.overlong()),
        std::cmp::Ordering::Equal => {
            Ok(Box::new(ColumnMajor { header, file, block: Vec::new(), held: 0..0, read: 0 }))
        }
    }
}

struct RowMajor {
    header: Header,
    stream: BufReader<Stream>,
    read: u64,
}

impl Reader for RowMajor {
    fn next_row(&mut self) -> Result<Option<Row>> {
        let Header { width, dim, rows, .. } = self.header;
        let bytes = read_up_to(&mut self.stream, width * dim).map_err(read_failure)?;
        if self.read == rows {
            return if bytes.is_empty() { Ok(None) } else { Err(self.header.overlong()) };
        }
        if bytes.len() < width * dim {
            return Err(self.header.cut_short());
        }
        self.read += 1;
        Ok(Some(Row::of_vector(self.read, self.header.floats(bytes.chunks_exact(width)))))
    }
}

struct ColumnMajor {
    header: Header,
    file: File,
    /// The rows in `held`, still column by column.
    block: Vec<u8>,
    held: std::ops::Range<u64>,
    read: u64,
}

impl ColumnMajor {
    fn gather(&mut self) -> std::io::Result<()> {
        let Header { width, dim, rows, start, .. } = self.header;
        let count = (rows - self.read).min((BLOCK_BYTES / (width * dim)) as u64);
        self.held = self.read..self.read + count;
        self.block.resize(count as usize * width * dim, 0);
        for (piece, column) in self.block.chunks_mut(count as usize * width).zip(0..) {
            let offset = start as u64 + (column * rows + self.read) * width as u64;
            self.file.seek(SeekFrom::Start(offset))?;
            self.file.read_exact(piece)?;
        }
        Ok(())
    }
}

impl Reader for ColumnMajor {
    fn next_row(&mut self) -> Result<Option<Row>> {
        if self.read == self.header.rows {
            return Ok(None);
        }
        if self.read == self.held.end {
            self.gather().map_err(read_failure)?;
        }
        let width = self.header.width;
        let at = (self.read - self.held.start) as usize * width;
        let columns = self.block.chunks_exact(self.block.len() / self.header.dim);
        let vector = self.header.floats(columns.map(|column| &column[at..at + width]));
        self.read += 1;
        Ok(Some(Row::of_vector(self.read, vector)))
    }
}
