//! The sizes that the levels between the first and the last should have.
//!
//! Targets are set from the last level up, each a tenth of the one below, so nine tenths of a large
//! tree lie in the last level. None is below one and a half merges of level 0: a smaller level would
//! pass each merge straight on, and rewrite most of the next level every time.

use crate::storage::levels::LAST_LEVEL;

const GROWTH: u64 = 10;

pub(super) struct Targets {
    pub last_level_bytes: u64,
    /// What one merge of level 0 brings down.
    pub level0_bytes: u64,
}

impl Targets {
    pub fn is_in_use(&self, level: usize) -> bool {
        self.share(level) >= self.level0_bytes / 4
    }

    /// From 1 on, a level that holds `bytes` must pass some down. One that is out of use must pass
    /// down all, the more urgently the more it has, or level 0 could always go first.
    pub fn fullness(&self, level: usize, bytes: u64) -> f64 {
        let target = self.share(level).max(self.level0_bytes + self.level0_bytes / 2);
        let fullness = bytes as f64 / target as f64;
        if bytes == 0 || self.is_in_use(level) { fullness } else { 1.0 + fullness }
    }

    fn share(&self, level: usize) -> u64 {
        self.last_level_bytes / GROWTH.pow((LAST_LEVEL - level) as u32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn above(last_level_bytes: u64) -> Targets {
        Targets { last_level_bytes, level0_bytes: 256 }
    }

    #[test]
    fn a_level_is_full_at_a_tenth_of_the_next_but_holds_more_than_one_merge() {
        assert_eq!(above(20_000).fullness(LAST_LEVEL - 1, 2_000), 1.0);
        assert_eq!(above(20_000).fullness(LAST_LEVEL - 2, 384), 1.0);
        assert!(!above(20_000).is_in_use(LAST_LEVEL - 3));
    }

    #[test]
    fn a_level_that_falls_out_of_use_is_emptied_and_overtakes_level_0_as_it_grows() {
        let fullness = |bytes| above(600).fullness(LAST_LEVEL - 1, bytes);
        assert_eq!(fullness(0), 0.0);
        assert!(fullness(1) >= 1.0);
        // Writes stop when level 0 is six times full.
        assert!(fullness(6 * 384) > 6.0);
    }
}
