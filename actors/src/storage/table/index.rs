//! Which block holds a key. The index is searched where it lies in the file, and takes no heap.
//!
//! Each block's last key has an 8-byte digest: the bytes after the prefix that all of them share.
//! A search runs over the dense array of digests, and reads whole keys only to break a tie. It first
//! tries the place that evenly spread keys would give, as hashes and serial numbers are.

use std::ops::Range;

use bytes::Bytes;

use crate::storage::encoding::{self, Reader};
use crate::storage::{prefetch, prefetch_line};

/// How far from its guessed place a key is looked for, in blocks.
const LEEWAY: usize = 24;

#[derive(Default)]
pub(super) struct IndexBuilder {
    keys: Vec<u8>,
    /// Where each block ends in the file, and where its last key ends in `keys`.
    ends: Vec<(u64, usize)>,
}

impl IndexBuilder {
    pub(super) fn add(&mut self, last_key: &[u8], block_end: u64) {
        self.keys.extend_from_slice(last_key);
        self.ends.push((block_end, self.keys.len()));
    }

    fn key(&self, block: usize) -> &[u8] {
        let start = block.checked_sub(1).map_or(0, |before| self.ends[before].1);
        &self.keys[start..self.ends[block].1]
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let (first, last) = (self.key(0), self.key(self.ends.len() - 1));
        let shared = first.iter().zip(last).take_while(|(a, b)| a == b).count();
        encoding::put_varint(out, self.ends.len() as u64);
        encoding::put_bytes(out, &first[..shared]);
        for block in 0..self.ends.len() {
            out.extend(digest(&self.key(block)[shared..]).to_le_bytes());
        }
        out.extend(self.ends.iter().flat_map(|(block_end, _)| block_end.to_le_bytes()));
        out.extend(self.ends.iter().flat_map(|(_, key_end)| (*key_end as u64).to_le_bytes()));
        encoding::put_bytes(out, &self.keys);
    }
}

/// Orders as the keys do, except that different keys may tie.
#[inline]
fn digest(suffix: &[u8]) -> u64 {
    u64::from_be_bytes(suffix.first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; 8];
        padded[..suffix.len()].copy_from_slice(suffix);
        padded
    }))
}

/// An index of at least one block, whose offsets have been validated.
pub(super) struct Index {
    shared: Box<[u8]>,
    digests: Bytes,
    block_ends: Bytes,
    key_ends: Bytes,
    keys: Bytes,
    first_digest: u64,
    /// The blocks for each unit by which the digest grows, on average.
    density: f64,
}

#[inline]
fn words(bytes: &[u8]) -> &[[u8; 8]] {
    bytes.as_chunks().0
}

/// The span that ends at entry `index` of an array of ends.
#[inline]
fn span(ends: &[u8], index: usize) -> Range<usize> {
    let end = |index: usize| u64::from_le_bytes(words(ends)[index]) as usize;
    index.checked_sub(1).map_or(0, end)..end(index)
}

impl Index {
    /// `reader` reads from `file`, whose blocks take up the first `blocks_bytes`.
    pub(super) fn decode(
        file: &Bytes,
        reader: &mut Reader<'_>,
        blocks_bytes: usize,
    ) -> Option<Self> {
        let (array_bytes, shared) = (reader.length()?.checked_mul(8)?, reader.bytes()?.into());
        let mut array = || reader.take(array_bytes).map(|array| file.slice_ref(array));
        let (digests, block_ends, key_ends) = (array()?, array()?, array()?);
        let keys = file.slice_ref(reader.bytes()?);
        let fills = |ends: &[u8], total: usize| {
            let mut ends = words(ends).iter().map(|end| u64::from_le_bytes(*end));
            ends.clone().is_sorted() && ends.next_back() == Some(total as u64)
        };
        let value = |digest: Option<&[u8; 8]>| digest.copied().map(u64::from_le_bytes);
        let (first_digest, last) = (value(digests.first_chunk())?, value(digests.last_chunk())?);
        let density =
            (digests.len() / 8 - 1) as f64 / last.wrapping_sub(first_digest).max(1) as f64;
        (fills(&block_ends, blocks_bytes) && fills(&key_ends, keys.len())).then_some(Self {
            shared,
            digests,
            block_ends,
            key_ends,
            keys,
            first_digest,
            density,
        })
    }

    #[inline]
    pub(super) fn blocks(&self) -> usize {
        self.digests.len() / 8
    }

    /// Where a block's frame lies in the file.
    #[inline]
    pub(super) fn frame(&self, block: usize) -> Range<usize> {
        span(&self.block_ends, block)
    }

    #[inline]
    pub(super) fn last_key(&self, block: usize) -> &[u8] {
        // The file may have been damaged under its mapping since the offsets were validated.
        self.keys.get(span(&self.key_ends, block)).unwrap_or_default()
    }

    /// The blocks around the one in which `digest` would lie if the keys were evenly spread.
    #[inline]
    fn vicinity(&self, digest: u64) -> Range<usize> {
        let guess = (digest.saturating_sub(self.first_digest) as f64 * self.density) as usize;
        let guess = guess.min(self.blocks() - 1);
        guess.saturating_sub(LEEWAY)..(guess + LEEWAY).min(self.blocks())
    }

    /// Asks for the memory that [`find`](Self::find) and [`frame`](Self::frame) are likely to need.
    #[inline]
    pub(super) fn prefetch(&self, key: &[u8]) {
        let near = self.vicinity(digest(key.get(self.shared.len()..).unwrap_or_default()));
        prefetch_line(&words(&self.block_ends)[near.start.midpoint(near.end)]);
        prefetch(&words(&self.digests)[near]);
    }

    /// The first block whose last key is at least `key`, or the number of blocks.
    #[inline]
    pub(super) fn find(&self, key: &[u8]) -> usize {
        let Some(suffix) = key.strip_prefix(&*self.shared) else {
            return if key < &*self.shared { 0 } else { self.blocks() };
        };
        let (digests, wanted) = (words(&self.digests), digest(suffix));
        let is_below = |other: &[u8; 8]| u64::from_le_bytes(*other) < wanted;
        let near = self.vicinity(wanted);
        let mut low = match near.start + digests[near.clone()].partition_point(is_below) {
            low if low == near.start => digests[..low].partition_point(is_below),
            low if low == near.end => low + digests[low..].partition_point(is_below),
            low => low,
        };
        let ties = |other: &[u8; 8]| u64::from_le_bytes(*other) == wanted;
        if digests.get(low).is_some_and(ties) {
            // A single tie is the rule.
            let has_more = digests.get(low + 1).is_some_and(ties);
            let mut high = low + if has_more { digests[low..].partition_point(ties) } else { 1 };
            while low < high {
                let middle = low.midpoint(high);
                if self.last_key(middle) < key {
                    low = middle + 1;
                } else {
                    high = middle;
                }
            }
        }
        low
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_found_however_the_keys_are_spread() {
        let spreads: [fn(u64) -> u128; 4] = [
            |n| u128::from(n) * 7,
            |n| u128::from(n).pow(4) << 64,
            |n| u128::MAX - (u128::from(999 - n).pow(4) << 64),
            |n| u128::from(n / 100) << 120 | u128::from(n),
        ];
        for spread in spreads {
            let (mut builder, mut file) = (IndexBuilder::default(), Vec::new());
            let keys: Vec<_> = (0..1000).map(spread).collect();
            keys.iter().zip(1..).for_each(|(key, end)| builder.add(&key.to_be_bytes(), end));
            builder.encode(&mut file);
            let file = Bytes::from(file);
            let index = Index::decode(&file, &mut Reader(&file), keys.len()).unwrap();
            for key in keys.iter().flat_map(|key| [key.wrapping_sub(1), *key, key.wrapping_add(1)])
            {
                index.prefetch(&key.to_be_bytes());
                assert_eq!(index.find(&key.to_be_bytes()), keys.partition_point(|it| *it < key));
            }
        }
    }
}
