//! The bytes of a log's header and frames.

use std::path::Path;

use clewdb_protocol::version::Stamp;
use clewdb_protocol::{Error, Result};

use crate::storage::disk::LogNumber;
use crate::storage::encoding::{self, FORMAT, Reader, SIGNATURE_BYTES};
use crate::storage::{Change, Keyspace, RecordRef, SeqNo};

const MAGIC: &[u8; 8] = b"ClewDB/L";
pub(super) const HEADER_BYTES: usize = SIGNATURE_BYTES + 25;
const FRAME_HEADER_BYTES: usize = 16;

#[derive(Clone, Copy, Debug)]
pub(in crate::storage) struct LogHeader {
    pub number: LogNumber,
    /// The last write before this log. Whatever the previous log holds beyond it was refused.
    pub after: SeqNo,
    /// Whether the previous log was synced to its end before this one began.
    pub follows_synced: bool,
    /// Random, so that no stored value can pass for a frame.
    salt: u32,
}

pub(super) struct Frame<'a> {
    pub(super) offset: usize,
    pub(super) end: usize,
    /// How much of the log was known to be synced when this frame was written.
    pub(super) synced: usize,
    payload: &'a [u8],
}

impl LogHeader {
    pub fn new(number: LogNumber, after: SeqNo, follows_synced: bool) -> Self {
        Self { number, after, follows_synced, salt: rand::random() }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = encoding::signature(MAGIC, FORMAT);
        out.extend(self.number.0.to_le_bytes());
        out.extend(self.after.0.to_le_bytes());
        out.extend(self.salt.to_le_bytes());
        out.push(self.follows_synced.into());
        encoding::append_checksum(&mut out, SIGNATURE_BYTES);
        out
    }

    pub(super) fn decode(log: &[u8], number: LogNumber, path: &Path) -> Result<Self> {
        encoding::check_signature(log, MAGIC, path, 0)?;
        let fields = || {
            let bytes = encoding::strip_checksum(log.get(SIGNATURE_BYTES..HEADER_BYTES)?)?;
            let mut reader = Reader(bytes);
            let (stored, after) = (reader.u64()?, reader.u64()?);
            let (salt, follows_synced) = (reader.u32()?, reader.u8()? != 0);
            let sound = stored == number.0 && after < u64::MAX >> 1;
            sound.then_some(Self { number, after: SeqNo(after), follows_synced, salt })
        };
        let at = Some(SIGNATURE_BYTES as u64);
        fields().ok_or_else(|| Error::corruption(path, at, "its header is wrong"))
    }

    /// Stands in for a damaged header. The first frame's mark gives the salt away.
    pub(super) fn guess(log: &[u8], number: LogNumber, after: SeqNo) -> Self {
        let mark = log.get(HEADER_BYTES..).and_then(|rest| Reader(rest).u32()).unwrap_or_default();
        Self { number, after, follows_synced: false, salt: mark ^ HEADER_BYTES as u32 }
    }

    fn mark(&self, offset: usize) -> [u8; 4] {
        (self.salt ^ offset as u32).to_le_bytes()
    }

    /// `covered` starts with the frame's offset, in the form of its mark.
    fn checksum(&self, covered: &[u8]) -> u32 {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.number.0 as u32);
        hasher.update(covered);
        hasher.finalize()
    }

    /// Replaces `out` with the frame that holds `changes` at `offset`.
    pub(super) fn frame(&self, out: &mut Vec<u8>, offset: u64, synced: u64, changes: &[Change]) {
        out.clear();
        out.extend(self.mark(offset as usize));
        out.extend((synced as u32).to_le_bytes());
        out.extend([0; 4]);
        let mut near = Stamp::ZERO;
        for Change { keyspace, key, record, .. } in changes {
            out.push(*keyspace as u8);
            encoding::put_bytes(out, key);
            encoding::put_header(out, &record.header(), near);
            if let Some(value) = &record.value {
                encoding::put_bytes(out, value);
            }
            near = record.version.base;
        }
        let length = (out.len() - 12) as u32;
        out[8..12].copy_from_slice(&length.to_le_bytes());
        out.extend(self.checksum(out).to_le_bytes());
    }

    /// The first valid frame at or after `from`.
    pub(super) fn find_frame<'a>(&self, log: &'a [u8], from: usize) -> Option<Frame<'a>> {
        let mut offset = from;
        while offset + FRAME_HEADER_BYTES <= log.len() {
            if log[offset] == self.salt as u8 ^ offset as u8
                && let Some(frame) = self.frame_at(log, offset)
            {
                return Some(frame);
            }
            offset += 1;
        }
        None
    }

    fn frame_at<'a>(&self, log: &'a [u8], offset: usize) -> Option<Frame<'a>> {
        let mut reader = Reader(log[offset..].strip_prefix(&self.mark(offset))?);
        let (synced, length) = (reader.u32()? as usize, reader.u32()? as usize);
        let (payload, checksum) = (reader.take(length)?, reader.u32()?);
        let end = offset + FRAME_HEADER_BYTES + length;
        let valid = synced <= offset && checksum == self.checksum(&log[offset..end - 4]);
        valid.then_some(Frame { offset, end, synced, payload })
    }
}

pub(super) type Logged<'a> = (Keyspace, &'a [u8], RecordRef<'a>);

impl<'a> Frame<'a> {
    /// Replaces `writes` with this frame's.
    pub(super) fn decode(&self, writes: &mut Vec<Logged<'a>>) -> Option<()> {
        writes.clear();
        let (mut reader, mut near) = (Reader(self.payload), Stamp::ZERO);
        while !reader.0.is_empty() {
            let (keyspace, key, header) =
                (reader.keyspace()?, reader.bytes()?, reader.header(near)?);
            let value = if header.tombstone { &[] } else { reader.bytes()? };
            writes.push((keyspace, key, header.with(value)));
            near = header.version.base;
        }
        Some(())
    }
}
