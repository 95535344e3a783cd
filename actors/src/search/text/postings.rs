//! Posting lists: bit-packed blocks of document numbers and frequencies, behind a skip table.
//!
//! A skip entry bounds its block's scores without knowing the statistics, so blocks never need
//! rewriting as the collection changes.

use crate::storage::Reader;

pub(super) const BLOCK: usize = 128;
const MAX_WIDTH: u8 = 24;
/// Documents in a segment, and occurrences of a term in a document, fit the widest packing.
pub(super) const MAX_DOCUMENTS: u32 = 1 << 21;
pub(super) const MAX_FREQUENCY: u32 = 1 << MAX_WIDTH;

/// A seek compares this many documents at once.
const STRIDE: usize = 8;

type Skip = [u8; 8];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Posting {
    pub(super) doc: u32,
    pub(super) frequency: u32,
}

/// Appends the list of `postings`, which ascend by document. `lengths` is by document.
pub(super) fn encode(postings: &[Posting], lengths: &[u32], out: &mut Vec<u8>) {
    out.extend((postings.len() as u32).to_le_bytes());
    let mut skip_at = out.len();
    out.resize(skip_at + postings.len().div_ceil(BLOCK) * size_of::<Skip>(), 0);
    let mut next = 0;
    for block in postings.chunks(BLOCK) {
        let gaps =
            block.iter().scan(next, |next, it| Some(it.doc - std::mem::replace(next, it.doc + 1)));
        let widths = [pack(gaps, out), pack(block.iter().map(|it| it.frequency - 1), out)];
        let sparseness =
            block.iter().map(|it| lengths[it.doc as usize] as f32 / it.frequency as f32);
        // Dropping a positive float's low half rounds it down.
        let sparseness = (sparseness.fold(f32::MAX, f32::min).to_bits() >> 16) as u16;
        next = block[block.len() - 1].doc + 1;
        let skip = &mut out[skip_at..][..size_of::<Skip>()];
        skip[..4].copy_from_slice(&next.to_le_bytes());
        skip[4..6].copy_from_slice(&widths);
        skip[6..].copy_from_slice(&sparseness.to_le_bytes());
        skip_at += size_of::<Skip>();
    }
}

/// Appends `values` in as few bits each as the largest needs, and returns that width.
fn pack(values: impl Iterator<Item = u32> + Clone, out: &mut Vec<u8>) -> u8 {
    let width = u32::BITS - values.clone().fold(0, |all, value| all | value).leading_zeros();
    let (mut pending, mut bits) = (0_u64, 0);
    for value in values {
        pending |= u64::from(value) << bits;
        bits += width;
        if bits >= u32::BITS {
            out.extend((pending as u32).to_le_bytes());
            (pending, bits) = (pending >> u32::BITS, bits - u32::BITS);
        }
    }
    out.extend(&pending.to_le_bytes()[..bits.div_ceil(8) as usize]);
    width as u8
}

/// Fills at least the first `count` places. `packed` may run on past the values.
fn unpack(packed: &[u8], width: u8, count: usize, out: &mut [u32; BLOCK]) {
    // Eight values fill WIDTH bytes, so every shift below is a constant.
    fn groups<const WIDTH: usize>(packed: &[u8], out: &mut [[u32; 8]]) {
        for (group, values) in out.iter_mut().enumerate() {
            let bytes = &packed[group * WIDTH..][..WIDTH + 4];
            *values = std::array::from_fn(|at| {
                let (byte, shift) = (at * WIDTH / 8, at * WIDTH % 8);
                let word = [bytes[byte], bytes[byte + 1], bytes[byte + 2], bytes[byte + 3]];
                u32::from_le_bytes(word) >> shift & ((1 << WIDTH) - 1)
            });
        }
    }

    let out = &mut out.as_chunks_mut().0[..count.div_ceil(8)];
    let (needed, mut padded) = (out.len() * usize::from(width) + 4, Vec::new());
    let packed = packed.get(..needed).unwrap_or_else(|| {
        padded.extend(packed.iter().copied().chain(std::iter::repeat(0)).take(needed));
        &padded
    });
    macro_rules! dispatch {
        ($($width:literal)+) => {
            match width {
                $($width => groups::<$width>(packed, out),)+
                _ => out.fill([0; 8]),
            }
        };
    }
    dispatch!(1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24);
}

/// A list, or what is left of one, as an iterator over its blocks.
#[derive(Clone, Copy, Default)]
pub(super) struct List<'a> {
    /// The postings in the blocks that are left.
    pub(super) count: u32,
    start: u32,
    skips: &'a [Skip],
    packed: &'a [u8],
}

/// Up to [`BLOCK`] postings, whose documents lie in `start..end`.
#[derive(Clone, Copy)]
pub(super) struct Block<'a> {
    pub(super) start: u32,
    pub(super) end: u32,
    pub(super) count: usize,
    /// The least of the documents' lengths, each divided by the term's frequency in it.
    pub(super) sparseness: f32,
    gap_width: u8,
    frequency_width: u8,
    packed: &'a [u8],
}

impl<'a> List<'a> {
    pub(super) fn bytes(&self) -> usize {
        size_of_val(self.skips) + self.packed.len()
    }

    /// Reads the list at the start of `bytes`. Only one that [`is_sound`](Self::is_sound) may be
    /// decoded.
    pub(super) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let count = reader.u32()?;
        let skips = reader.take((count as usize).div_ceil(BLOCK) * size_of::<Skip>())?;
        Some(Self { count, start: 0, skips: skips.as_chunks().0, packed: reader.0 })
    }

    /// Whether the blocks ascend, lie within `documents`, and have all their bytes.
    pub(super) fn is_sound(mut self, documents: u32) -> bool {
        self.all(|block| {
            block.start < block.end
                && block.end <= documents
                && block.gap_width.max(block.frequency_width) <= MAX_WIDTH
                && block.size() <= block.packed.len()
                && (0.0..f32::MAX).contains(&block.sparseness)
        })
    }
}

impl<'a> Iterator for List<'a> {
    type Item = Block<'a>;

    #[inline]
    fn next(&mut self) -> Option<Block<'a>> {
        let (&[a, b, c, d, gap_width, frequency_width, low, high], skips) =
            self.skips.split_first()?;
        let block = Block {
            start: self.start,
            end: u32::from_le_bytes([a, b, c, d]),
            count: BLOCK.min(self.count as usize),
            sparseness: f32::from_le_bytes([0, 0, low, high]),
            gap_width,
            frequency_width,
            packed: self.packed,
        };
        let packed = self.packed.get(block.size()..).unwrap_or_default();
        *self = Self { count: self.count - block.count as u32, start: block.end, skips, packed };
        Some(block)
    }
}

impl Block<'_> {
    #[inline]
    fn bytes(&self, width: u8) -> usize {
        (self.count * usize::from(width)).div_ceil(8)
    }

    #[inline]
    fn size(&self) -> usize {
        self.bytes(self.gap_width) + self.bytes(self.frequency_width)
    }

    /// No frequency in the block is above this.
    #[inline]
    pub(super) fn top_frequency(&self) -> u32 {
        1 << self.frequency_width
    }

    /// The documents, unless they disagree with the skip entry.
    pub(super) fn documents<'o>(&self, out: &'o mut [u32; BLOCK]) -> Option<&'o [u32]> {
        unpack(self.packed, self.gap_width, self.count, out);
        let (docs, mut next) = (&mut out[..self.count], self.start);
        for doc in &mut *docs {
            next += *doc + 1;
            *doc = next - 1;
        }
        (next == self.end).then_some(docs)
    }

    #[inline]
    fn frequency(&self, at: usize) -> u32 {
        let bit = at * usize::from(self.frequency_width);
        let bytes = self.packed[self.bytes(self.gap_width) + bit / 8..].iter().take(4);
        let word = bytes.rfold(0, |word, &byte| word << 8 | u32::from(byte));
        (word >> (bit % 8) & (self.top_frequency() - 1)) + 1
    }

    pub(super) fn frequencies(&self, out: &mut [u32; BLOCK]) {
        let packed = &self.packed[self.bytes(self.gap_width)..];
        unpack(packed, self.frequency_width, self.count, out);
        out[..self.count].iter_mut().for_each(|frequency| *frequency += 1);
    }
}

/// Walks a list forwards, and decodes only the blocks that it is asked to look into.
pub(super) struct Cursor<'a> {
    block: Option<Block<'a>>,
    rest: List<'a>,
    /// The position in the block, once its documents are decoded.
    at: Option<usize>,
    has_frequencies: bool,
    /// A stride of [`u32::MAX`] follows the block's documents.
    docs: [u32; BLOCK + STRIDE],
    frequencies: [u32; BLOCK],
}

/// A block's bytes disagree with its skip entry.
#[derive(Debug)]
pub(super) struct Unsound;

impl<'a> Cursor<'a> {
    pub(super) fn new(mut list: List<'a>) -> Self {
        let (block, docs, frequencies) = (list.next(), [0; BLOCK + STRIDE], [0; BLOCK]);
        Self { block, rest: list, at: None, has_frequencies: false, docs, frequencies }
    }

    /// The blocks from the current one on.
    #[inline]
    pub(super) fn blocks(&self) -> impl Iterator<Item = Block<'a>> + use<'a> {
        self.block.into_iter().chain(self.rest)
    }

    /// Passes the blocks that end at or before `doc`, and returns the next.
    #[inline]
    pub(super) fn skip_to(&mut self, doc: u32) -> Option<&Block<'a>> {
        while self.block.as_ref()?.end <= doc {
            (self.block, self.at, self.has_frequencies) = (self.rest.next(), None, false);
        }
        self.block.as_ref()
    }

    /// No document that is still to come lies below this.
    #[inline]
    pub(super) fn floor(&self) -> Option<u32> {
        self.block.as_ref().map(|block| self.at.map_or(block.start, |at| self.docs[at]))
    }

    /// Moves to the first posting at or after `doc`, and returns its document.
    #[inline]
    pub(super) fn seek(&mut self, doc: u32) -> Result<Option<u32>, Unsound> {
        self.skip_to(doc);
        let Some(block) = &self.block else { return Ok(None) };
        let mut at = match self.at {
            Some(at) => at,
            None => {
                self.docs
                    .first_chunk_mut()
                    .and_then(|docs| block.documents(docs))
                    .ok_or(Unsound)?;
                self.docs[block.count..][..STRIDE].fill(u32::MAX);
                0
            }
        };
        // The block's last document is at or after `doc`.
        loop {
            let below =
                self.docs[at..][..STRIDE].iter().map(|&it| u32::from(it < doc)).sum::<u32>();
            at += below as usize;
            if below < STRIDE as u32 {
                break;
            }
        }
        self.at = Some(at);
        Ok(Some(self.docs[at]))
    }

    /// The frequency at the last [`seek`](Self::seek), which is all that it decodes.
    #[inline]
    pub(super) fn frequency(&self) -> u32 {
        self.block.as_ref().zip(self.at).map_or(0, |(block, at)| block.frequency(at))
    }

    /// The documents and frequencies from the last [`seek`](Self::seek) to the end of its block.
    #[inline]
    pub(super) fn postings(&mut self) -> (&[u32], &[u32]) {
        let (Some(block), Some(at)) = (&self.block, self.at) else { return (&[], &[]) };
        if !std::mem::replace(&mut self.has_frequencies, true) {
            block.frequencies(&mut self.frequencies);
        }
        (&self.docs[at..block.count], &self.frequencies[at..block.count])
    }
}
