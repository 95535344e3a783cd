//! How a block lies in its file: with a length, perhaps compressed, and under a checksum.

use clewdb_protocol::limits::REQUEST_BYTES;

use crate::storage::TableId;
use crate::storage::encoding::Reader;

const RAW: u8 = 0;
const LZ4: u8 = 1;
/// The length, the encoding and the checksum.
const OVERHEAD: usize = 4 + 1 + 4;
/// After this many blocks in a row that did not shrink, only one in this many is tried.
const MISSES_BEFORE_SAMPLING: u32 = 8;

/// Starts from the block's table and offset, so that a block in the wrong place fails too.
#[inline]
fn checksum(table: TableId, offset: u64, covered: &[u8]) -> u32 {
    let seed = (table.0 as u32).rotate_left(20) ^ offset as u32;
    let mut hasher = crc32fast::Hasher::new_with_initial(seed);
    hasher.update(covered);
    hasher.finalize()
}

pub(super) struct Framer {
    table: TableId,
    compress: bool,
    misses: u32,
    packed: Vec<u8>,
}

impl Framer {
    pub(super) fn new(table: TableId, compress: bool) -> Self {
        Self { table, compress, misses: 0, packed: Vec::new() }
    }

    /// Appends the frame of `block`, which will lie at `offset`.
    pub(super) fn frame(&mut self, block: &[u8], offset: u64, out: &mut Vec<u8>) {
        let start = out.len();
        let (encoding, payload) = self.pack(block).map_or((RAW, block), |packed| (LZ4, packed));
        out.extend((payload.len() as u32).to_le_bytes());
        out.push(encoding);
        out.extend_from_slice(payload);
        out.extend(checksum(self.table, offset, &out[start..]).to_le_bytes());
    }

    fn pack(&mut self, block: &[u8]) -> Option<&[u8]> {
        self.misses = self.misses.wrapping_add(1);
        if !self.compress
            || (self.misses > MISSES_BEFORE_SAMPLING
                && !self.misses.is_multiple_of(MISSES_BEFORE_SAMPLING))
        {
            return None;
        }
        let room = 4 + lz4_flex::block::get_maximum_output_size(block.len());
        self.packed.resize(room.max(self.packed.len()), 0);
        self.packed[..4].copy_from_slice(&(block.len() as u32).to_le_bytes());
        let size = 4 + lz4_flex::block::compress_into(block, &mut self.packed[4..]).ok()?;
        (size <= block.len() - block.len() / 8).then(|| {
            self.misses = 0;
            &self.packed[..size]
        })
    }
}

pub(super) enum Unframed<'a> {
    Raw(&'a [u8]),
    Inflated(Vec<u8>),
}

/// The size that the frame at the start of `bytes` claims to have.
pub(super) fn claimed_size(bytes: &[u8]) -> Option<usize> {
    (Reader(bytes).u32()? as usize).checked_add(OVERHEAD)
}

#[inline]
pub(super) fn is_compressed(frame: &[u8]) -> bool {
    frame.get(4) == Some(&LZ4)
}

/// Whether the frame's block is sure to have more than `bytes`. It reads no more than that to tell.
#[inline]
pub(super) fn exceeds(table: TableId, offset: usize, frame: &[u8], bytes: usize) -> bool {
    if frame.len() > bytes + OVERHEAD {
        // The index and the frame would have to be damaged alike.
        return claimed_size(frame) == Some(frame.len());
    }
    let inflated = frame.get(5..).and_then(|payload| Reader(payload).u32());
    is_compressed(frame)
        && inflated.is_some_and(|size| size as usize > bytes)
        && verified(table, offset, frame).is_some()
}

/// The frame without its checksum, if that is right.
#[inline]
pub(super) fn verified(table: TableId, offset: usize, frame: &[u8]) -> Option<&[u8]> {
    let (covered, stored) = frame.split_last_chunk()?;
    (checksum(table, offset as u64, covered) == u32::from_le_bytes(*stored)).then_some(covered)
}

#[inline]
pub(super) fn unframe(table: TableId, offset: usize, frame: &[u8]) -> Option<Unframed<'_>> {
    let mut reader = Reader(verified(table, offset, frame)?.get(4..)?);
    match reader.u8()? {
        RAW => Some(Unframed::Raw(reader.0)),
        LZ4 => {
            // LZ4 cannot shrink anything 256-fold.
            let most = (2 * REQUEST_BYTES).min(reader.0.len().saturating_mul(256));
            let mut block = vec![0; Some(reader.u32()? as usize).filter(|size| *size <= most)?];
            let size = lz4_flex::block::decompress_into(reader.0, &mut block).ok()?;
            (size == block.len()).then_some(Unframed::Inflated(block))
        }
        _ => None,
    }
}
