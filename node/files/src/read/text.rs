//! The one place where text is decoded: whatever was saved comes out as UTF-8 with LF line ends.
//!
//! Nothing is replaced or guessed. Bytes that do not decode come out as invalid UTF-8, so that the
//! row which holds them is reported with its line.

use std::io::{self, BufRead, Read};

use clewdb_protocol::{Error, Result};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::input::{Stream, read_failure, read_up_to};
use super::{Place, ROW_BYTES, excerpt};

const BLOCK_BYTES: usize = 64 << 10;
const UNDECODABLE: u8 = 0xff;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub(super) struct Text {
    stream: Stream,
    given: Option<&'static Encoding>,
    /// `None` for UTF-8, which passes through.
    decoder: Option<Decoder>,
    block: Vec<u8>,
    taken: usize,
    started: bool,
    ended: bool,
    after_return: bool,
    line: u64,
}

impl Text {
    /// A byte-order mark overrides `given`.
    pub(super) fn new(stream: Stream, given: Option<&'static Encoding>) -> Self {
        Self {
            stream,
            given,
            decoder: None,
            block: Vec::new(),
            taken: 0,
            started: false,
            ended: false,
            after_return: false,
            line: 1,
        }
    }

    /// The line that the next byte is on.
    pub(super) fn line(&self) -> u64 {
        self.line
    }

    /// Replaces `line` with the next one, without its line end. Returns false at the end.
    pub(super) fn next_line(&mut self, line: &mut Vec<u8>) -> Result<bool> {
        line.clear();
        let place = Place::Line(self.line);
        let mut bounded = self.by_ref().take(ROW_BYTES as u64 + 1);
        let length = bounded.read_until(b'\n', line).map_err(read_failure)?;
        if length > ROW_BYTES {
            return Err(too_long(place));
        }
        line.pop_if(|byte| *byte == b'\n');
        // Files that were joined with `cat` have one at each seam.
        if line.starts_with(BYTE_ORDER_MARK) {
            line.drain(..BYTE_ORDER_MARK.len());
        }
        Ok(length > 0)
    }

    /// Checks a row or a cell that came from this text.
    pub(super) fn checked<'a>(&self, bytes: &'a [u8]) -> Result<&'a str> {
        str::from_utf8(bytes).map_err(|error| {
            let at = error.valid_up_to();
            Error::invalid(match &self.decoder {
                Some(decoder) => format!(
                    "the text is not valid {}; name its code page with --encoding",
                    decoder.encoding().name()
                ),
                None => format!(
                    "the text is not UTF-8 (byte {:#04x}); name its code page with --encoding. \
                     In windows-1252 it reads {}; others are windows-1250, windows-1251, gbk, \
                     big5, shift_jis and euc-kr",
                    bytes[at],
                    excerpt(&WINDOWS_1252.decode(&bytes[at.saturating_sub(12)..]).0)
                ),
            })
        })
    }

    fn refill(&mut self) -> io::Result<()> {
        let mut raw = read_up_to(&mut self.stream, BLOCK_BYTES)?;
        self.ended = raw.len() < BLOCK_BYTES;
        if !std::mem::replace(&mut self.started, true) {
            let (encoding, mark) = Encoding::for_bom(&raw).unwrap_or_else(|| {
                (self.given.or_else(|| unmarked_utf16(&raw)).unwrap_or(UTF_8), 0)
            });
            self.decoder = (encoding != UTF_8).then(|| encoding.new_decoder_without_bom_handling());
            raw.drain(..mark);
        }
        self.block = match &mut self.decoder {
            Some(decoder) => decode(decoder, &raw, self.ended),
            None => raw,
        };
        self.taken = 0;
        if self.after_return || self.block.contains(&b'\r') {
            self.block.retain_mut(|byte| {
                let second_half = self.after_return && *byte == b'\n';
                self.after_return = *byte == b'\r';
                if self.after_return {
                    *byte = b'\n';
                }
                !second_half
            });
        }
        Ok(())
    }
}

impl BufRead for Text {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.taken == self.block.len() && !self.ended {
            self.refill()?;
        }
        Ok(&self.block[self.taken..])
    }

    fn consume(&mut self, count: usize) {
        let consumed = &self.block[self.taken..self.taken + count];
        self.line += consumed.iter().filter(|&&byte| byte == b'\n').count() as u64;
        self.taken += count;
    }
}

impl Read for Text {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(into)?;
        self.consume(count);
        Ok(count)
    }
}

fn decode(decoder: &mut Decoder, mut raw: &[u8], last: bool) -> Vec<u8> {
    let (mut decoded, mut piece) = (Vec::new(), [0; 4096]);
    loop {
        let (outcome, read, written) =
            decoder.decode_to_utf8_without_replacement(raw, &mut piece, last);
        decoded.extend_from_slice(&piece[..written]);
        raw = &raw[read..];
        match outcome {
            DecoderResult::InputEmpty => return decoded,
            DecoderResult::OutputFull => {}
            DecoderResult::Malformed(..) => decoded.push(UNDECODABLE),
        }
    }
}

/// Whether `head` starts UTF-16 text, with a byte-order mark or without.
pub(super) fn has_wide_characters(head: &[u8]) -> bool {
    Encoding::for_bom(head).is_some_and(|(encoding, _)| encoding != UTF_8)
        || unmarked_utf16(head).is_some()
}

/// Headers and JSON start in ASCII, which in UTF-16 has a zero in every other byte.
fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    let (units, _) = head.get(..8)?.as_chunks::<2>();
    let is_plain = |unit: u16| matches!(unit, 9 | 10 | 13 | 0x20..0x7f);
    if units.iter().all(|&unit| is_plain(u16::from_le_bytes(unit))) {
        return Some(UTF_16LE);
    }
    units.iter().all(|&unit| is_plain(u16::from_be_bytes(unit))).then_some(UTF_16BE)
}

/// Reads `--encoding`: the web's labels, and the names that Windows and Python use.
pub(super) fn encoding_named(name: &str) -> Result<&'static Encoding> {
    let name = name.to_ascii_lowercase();
    let label = match name.as_str() {
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "cp874" => "windows-874",
        "latin-1" => "latin1",
        "utf-8-sig" => "utf-8",
        other => other,
    };
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
        Error::invalid("unknown encoding; try windows-1252, windows-1251, gbk, shift_jis or euc-kr")
    })
}

pub(super) fn too_long(place: Place) -> Error {
    let limit = ROW_BYTES >> 20;
    Error::invalid(format!(
        "{place}: the row is longer than the limit of {limit} MiB; look for an unclosed quotation \
         mark or bracket"
    ))
}
