//! A bloom filter of 10 bits per key that keeps each key's bits in one cache line.

use crate::storage::prefetch_line;

pub(super) const LINE_BYTES: usize = 64;
const BITS_PER_KEY: usize = 10;
const PROBES: usize = 6;

#[inline]
fn line_of(hash: u64, lines: usize) -> usize {
    (((hash >> 32) * lines as u64) >> 32) as usize
}

/// The byte and the bit of each probe. They are successive 9-bit fields, from the top, of a second
/// hash.
#[inline]
fn probes(hash: u64) -> [(usize, u8); PROBES] {
    let mixed = hash.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    std::array::from_fn(|probe| {
        let bit = (mixed >> (55 - 9 * probe)) as usize & 511;
        (bit / 8, 1 << (bit % 8))
    })
}

pub(super) fn build(hashes: &[u64]) -> Vec<u8> {
    let mut lines = vec![[0; LINE_BYTES]; (hashes.len() * BITS_PER_KEY).div_ceil(8 * LINE_BYTES)];
    for &hash in hashes {
        let line = line_of(hash, lines.len());
        probes(hash).into_iter().for_each(|(byte, bit)| lines[line][byte] |= bit);
    }
    lines.into_flattened()
}

#[inline]
pub(super) fn prefetch(filter: &[u8], hash: u64) {
    let line = line_of(hash, filter.len() / LINE_BYTES);
    prefetch_line(filter.as_ptr().wrapping_add(line * LINE_BYTES));
}

#[inline]
pub(super) fn may_contain(filter: &[u8], hash: u64) -> bool {
    let lines = filter.as_chunks::<LINE_BYTES>().0;
    lines.get(line_of(hash, lines.len())).is_none_or(|line| {
        probes(hash).into_iter().fold(true, |all, (byte, bit)| all & (line[byte] & bit != 0))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::storage::probe::hash_key;

    #[test]
    fn it_holds_every_key_and_about_one_percent_of_the_others() {
        let hash = |n: u32| hash_key(format!("user:{n}").as_bytes());
        let filter = build(&(0..20_000).map(hash).collect::<Vec<_>>());
        assert!((0..20_000).all(|n| may_contain(&filter, hash(n))));
        let others = (20_000..120_000).filter(|&n| may_contain(&filter, hash(n))).count();
        assert!(others < 1_200, "{others} false positives in 100,000");
    }
}
