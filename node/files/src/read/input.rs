//! A file's bytes, decompressed, and readable more than once.
//!
//! A regular file is rewound for each pass. Of a pipe only the head is kept, so the passes that
//! look ahead see no more than that, and the final one streams the rest.

use std::fs::File;
use std::io::{self, Cursor, Read, Seek};
use std::path::Path;

use bytes::Bytes;
use clewdb_protocol::{Error, ErrorKind, Result};
use flate2::read::MultiGzDecoder;
use xxhash_rust::xxh3::Xxh3;

const HEAD_BYTES: usize = 16 << 20;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b\x08";

pub(super) type Stream = Box<dyn Read + Send>;

/// Why a file is being read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pass {
    /// To look ahead. On a long pipe this ends in an error where the head ends.
    Preview,
    /// For the last time.
    Final,
}

pub(super) enum Input {
    File { file: File, gzipped: bool },
    Pipe { head: Bytes, rest: Option<Stream> },
}

impl Input {
    /// Opens `path`, or standard input for `-`.
    pub(super) fn open(path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            return Self::from_pipe(Box::new(io::stdin())).map_err(read_failure);
        }
        let file = File::open(path).map_err(read_failure)?;
        let metadata = file.metadata().map_err(read_failure)?;
        if metadata.is_dir() {
            return Err(Error::invalid("this is a directory; import its files one at a time"));
        }
        if !metadata.is_file() {
            return Self::from_pipe(Box::new(file)).map_err(read_failure);
        }
        let gzipped = read_up_to(&file, GZIP_MAGIC.len()).map_err(read_failure)? == GZIP_MAGIC;
        Ok(Self::File { file, gzipped })
    }

    fn from_pipe(mut pipe: Stream) -> io::Result<Self> {
        let magic = read_up_to(&mut pipe, GZIP_MAGIC.len())?;
        let gzipped = magic == GZIP_MAGIC;
        let mut rest = unzipped(Cursor::new(magic).chain(pipe), gzipped);
        let head = read_up_to(&mut rest, HEAD_BYTES)?;
        Ok(Self::Pipe { rest: (head.len() == HEAD_BYTES).then_some(rest), head: head.into() })
    }

    /// Whether a preview reaches the end.
    pub(super) fn is_whole(&self) -> bool {
        !matches!(self, Self::Pipe { rest: Some(_), .. })
    }

    /// Starts from the first byte. Earlier streams must no longer be read.
    pub(super) fn stream(&mut self, pass: Pass) -> Result<Stream> {
        Ok(match self {
            Self::File { file, gzipped } => unzipped(rewound(file)?, *gzipped),
            Self::Pipe { head, rest } => {
                let head = Cursor::new(head.clone());
                match rest.take_if(|_| pass == Pass::Final) {
                    Some(rest) => Box::new(head.chain(rest)),
                    None if rest.is_some() => Box::new(head.chain(EndOfHead)),
                    None => Box::new(head),
                }
            }
        })
    }

    /// The first `limit` bytes, or all if there are fewer.
    pub(super) fn head(&mut self, limit: usize) -> Result<Vec<u8>> {
        read_up_to(self.stream(Pass::Preview)?, limit).map_err(read_failure)
    }

    /// For formats that are not laid out row by row. It may copy the input to a temporary file.
    pub(super) fn seekable(&mut self) -> Result<File> {
        if let Self::File { file, gzipped: false } = self {
            return rewound(file);
        }
        let failure = |cause| {
            Error::io("copy it to a temporary file (see TMPDIR) in", &std::env::temp_dir(), &cause)
        };
        let mut file = tempfile::tempfile().map_err(failure)?;
        io::copy(&mut self.stream(Pass::Final)?, &mut file).map_err(failure)?;
        let handle = rewound(&file);
        *self = Self::File { file, gzipped: false };
        handle
    }

    /// A hash of all that a preview sees.
    pub(super) fn fingerprint(&mut self) -> Result<String> {
        let limit = if self.is_whole() { u64::MAX } else { HEAD_BYTES as u64 };
        let (mut stream, mut hasher) = (self.stream(Pass::Preview)?.take(limit), Xxh3::new());
        loop {
            let block = read_up_to(&mut stream, 1 << 20).map_err(read_failure)?;
            if block.is_empty() {
                return Ok(format!("xxh3:{:032x}", hasher.digest128()));
            }
            hasher.update(&block);
        }
    }
}

struct EndOfHead;

impl Read for EndOfHead {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::Error::other("the start of the stream does not show its layout; save it to a file"))
    }
}

fn rewound(file: &File) -> Result<File> {
    file.try_clone().and_then(|mut file| file.rewind().map(|()| file)).map_err(read_failure)
}

fn unzipped(bytes: impl Read + Send + 'static, gzipped: bool) -> Stream {
    if gzipped { Box::new(MultiGzDecoder::new(bytes)) } else { Box::new(bytes) }
}

/// Reads `limit` bytes, or fewer at the end.
pub(super) fn read_up_to(from: impl Read, limit: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(limit.min(1 << 16));
    from.take(limit as u64).read_to_end(&mut bytes).map(|_| bytes)
}

pub(super) fn read_failure(cause: io::Error) -> Error {
    use io::ErrorKind::{InvalidData, InvalidInput, UnexpectedEof};
    match cause.kind() {
        InvalidData | InvalidInput | UnexpectedEof => {
            Error::invalid(format!("the file is damaged or cut short ({cause}); copy it again"))
        }
        _ => Error::new(ErrorKind::Io, format!("cannot read it: {cause}")),
    }
}
