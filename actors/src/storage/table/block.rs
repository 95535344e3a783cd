//! A block: entries in order, a table of their offsets, and the stamp that versions are relative to.

use std::ops::{Deref, Range};

use clewdb_protocol::version::Stamp;

use crate::storage::encoding::{self, Reader, compare_keys};
use crate::storage::{Entry, Header, SeqNo};

const TRAILER_BYTES: usize = 16 + 2;
/// A larger block has one entry. One with several is cut at 32 KiB at the latest, and its last entry
/// has a key of at most 64 KiB and a value of under 32 KiB.
pub(super) const MOST_SHARED_BYTES: usize = 129 << 10;

#[derive(Default)]
pub(super) struct BlockBuilder {
    bytes: Vec<u8>,
    offsets: Vec<u16>,
    near: Stamp,
}

impl BlockBuilder {
    pub(super) fn is_empty(&self) -> bool {
        self.offsets.is_empty()
    }

    pub(super) fn size(&self) -> usize {
        self.bytes.len() + 2 * self.offsets.len()
    }

    pub(super) fn add(&mut self, Entry { key, seq, record }: Entry<'_>) {
        if self.is_empty() {
            self.near = record.version.base;
        }
        self.offsets.push(self.bytes.len().try_into().expect("a block is cut below 64 KiB"));
        encoding::put_bytes(&mut self.bytes, key);
        encoding::put_varint(&mut self.bytes, seq.0);
        encoding::put_header(&mut self.bytes, &record.header(), self.near);
        self.bytes.extend_from_slice(record.value.unwrap_or_default());
    }

    /// Lends the finished block, and starts the next.
    pub(super) fn finish(&mut self, take: impl FnOnce(&[u8])) {
        let count = self.offsets.len() as u16;
        self.bytes.extend(self.offsets.drain(..).flat_map(u16::to_le_bytes));
        encoding::put_stamp(&mut self.bytes, self.near);
        self.bytes.extend(count.to_le_bytes());
        assert!(count == 1 || self.bytes.len() <= MOST_SHARED_BYTES, "a large block is shared");
        take(&self.bytes);
        self.bytes.clear();
    }
}

/// A block whose offset table has been validated. It has at least one entry.
pub(super) struct Block<B> {
    pub(super) bytes: B,
    pub(super) count: usize,
    offsets_at: usize,
    near: Stamp,
}

/// Where an entry's parts lie in its block.
#[derive(Clone, Default)]
pub(super) struct Slot {
    pub(super) key: Range<usize>,
    pub(super) seq: SeqNo,
    pub(super) record: Range<usize>,
}

impl<B: Deref<Target = [u8]>> Block<B> {
    #[inline]
    pub(super) fn parse(bytes: B) -> Option<Self> {
        let (body, trailer) = bytes.split_last_chunk::<TRAILER_BYTES>()?;
        let mut reader = Reader(trailer);
        let (near, count) = (reader.stamp()?, usize::from(u16::from_le_bytes(reader.array()?)));
        let offsets_at = body.len().checked_sub(2 * count)?;
        let offsets = body[offsets_at..].as_chunks().0;
        let value = |offset: &[u8; 2]| u16::from_le_bytes(*offset);
        let ascending =
            offsets.windows(2).fold(true, |ok, two| ok & (value(&two[0]) < value(&two[1])));
        let within =
            value(offsets.first()?) == 0 && usize::from(value(offsets.last()?)) < offsets_at;
        (ascending && within).then_some(Self { bytes, count, offsets_at, near })
    }

    #[inline]
    fn span(&self, index: usize) -> Range<usize> {
        let offsets = self.bytes[self.offsets_at..].as_chunks().0;
        let offset = |index: usize| usize::from(u16::from_le_bytes(offsets[index]));
        offset(index)..if index + 1 < self.count { offset(index + 1) } else { self.offsets_at }
    }

    #[inline(always)]
    pub(super) fn slot(&self, index: usize) -> Option<Slot> {
        let span = self.span(index);
        let mut reader = Reader(self.bytes.get(span.clone())?);
        let key_bytes = reader.bytes()?.len();
        let key_end = span.end - reader.0.len();
        let seq = SeqNo(reader.varint()?);
        let record = span.end - reader.0.len()..span.end;
        Some(Slot { key: key_end - key_bytes..key_end, seq, record })
    }

    /// An entry's header, and where its value lies.
    #[inline(always)]
    pub(super) fn record(&self, slot: &Slot) -> Option<(Header, Range<usize>)> {
        let mut reader = Reader(&self.bytes[slot.record.clone()]);
        let header = reader.header(self.near)?;
        Some((header, slot.record.end - reader.0.len()..slot.record.end))
    }

    /// How many entries have a key below `key`.
    #[inline]
    pub(super) fn rank(&self, key: &[u8]) -> Option<usize> {
        let (mut low, mut high) = (0, self.count);
        while low < high {
            let middle = low.midpoint(high);
            if compare_keys(Reader(self.bytes.get(self.span(middle))?).bytes()?, key).is_lt() {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        Some(low)
    }
}
