//! The keys for which a replica has lost data, and so does not vote.

use bytes::Bytes;
use clewdb_protocol::Range;

use crate::storage::Keyspace;

/// With more ranges than this in a keyspace, the keys between them are given up too. That bounds
/// the work of each request, and the size of the mending mark.
const MOST_RANGES: usize = 64;

/// Ranges of keys. They are in order, and no two of one keyspace touch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Abstentions(Vec<(Keyspace, Range)>);

impl Abstentions {
    /// Every replicated key, for a loss whose keys are not known.
    pub fn everything() -> Self {
        Self([Keyspace::Keys, Keyspace::Documents].map(|keyspace| (keyspace, Range::all())).into())
    }

    pub fn is_everything(&self) -> bool {
        *self == Self::everything()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn ranges(&self) -> impl Iterator<Item = (Keyspace, Range)> + '_ {
        self.0.iter().cloned()
    }

    #[inline]
    pub fn contains(&self, keyspace: Keyspace, key: &[u8]) -> bool {
        self.0.iter().any(|(of, range)| *of == keyspace && range.contains(key))
    }

    pub fn overlaps(&self, keyspace: Keyspace, range: &Range) -> bool {
        self.overlapping(keyspace, range).next().is_some()
    }

    /// The part of `range` that a scan passes before it meets a lost key, unless it meets none.
    pub fn until_lost(&self, keyspace: Keyspace, range: &Range, reverse: bool) -> Option<Range> {
        let mut lost = self.overlapping(keyspace, range);
        Some(match reverse {
            false => range.clone().before(lost.next()?.start()),
            true => match lost.next_back()?.end() {
                Some(end) => range.clone().starting_at(end),
                None => range.clone().before(Bytes::new()),
            },
        })
    }

    fn overlapping(
        &self,
        keyspace: Keyspace,
        range: &Range,
    ) -> impl DoubleEndedIterator<Item = &Range> {
        let ends_after = |one: &Range, other: &Range| one.end().is_none_or(|e| e > other.start());
        let same = self.0.iter().filter(move |(of, _)| *of == keyspace && !range.is_empty());
        same.map(|(_, lost)| lost).filter(move |it| ends_after(it, range) && ends_after(range, it))
    }
}

impl FromIterator<(Keyspace, Range)> for Abstentions {
    fn from_iter<I: IntoIterator<Item = (Keyspace, Range)>>(ranges: I) -> Self {
        let mut ranges = Vec::from_iter(ranges.into_iter().filter(|(_, range)| !range.is_empty()));
        ranges.sort_by(|a, b| (a.0, a.1.start()).cmp(&(b.0, b.1.start())));
        join(&mut ranges, |_, earlier, later| earlier.end().is_none_or(|end| end >= later.start()));
        let runs = ranges.chunk_by(|a, b| a.0 == b.0);
        let crowded =
            Vec::from_iter(runs.filter(|run| run.len() > MOST_RANGES).map(|run| run[0].0));
        join(&mut ranges, |keyspace, _, _| crowded.contains(&keyspace));
        Self(ranges)
    }
}

/// Replaces the neighbours that `should_join` picks by the range that spans them.
fn join(
    ranges: &mut Vec<(Keyspace, Range)>,
    should_join: impl Fn(Keyspace, &Range, &Range) -> bool,
) {
    ranges.dedup_by(|(keyspace, later), (before, earlier)| {
        let is_joined = keyspace == before && should_join(*keyspace, earlier, later);
        if is_joined {
            let both = Range::all().starting_at(earlier.start());
            *earlier = match earlier.end().zip(later.end()) {
                Some((one, other)) => both.before(one.max(other)),
                None => both,
            };
        }
        is_joined
    });
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::storage::Keyspace::{Documents, Keys};

    fn span(start: &str, end: &str) -> Range {
        Range::all().starting_at(start).before(end)
    }

    #[test]
    fn ranges_that_touch_are_joined_and_a_scan_is_cut_at_the_first_that_it_meets() {
        let ranges = [span("m", "p"), span("c", "e"), span("e", "f"), span("n", "o")];
        let lost: Abstentions = ranges.into_iter().map(|range| (Keys, range)).collect();
        assert!(lost.ranges().eq([(Keys, span("c", "f")), (Keys, span("m", "p"))]));
        assert!(lost.contains(Keys, b"e") && !lost.contains(Keys, b"f"));
        assert!(!lost.overlaps(Documents, &Range::all()) && !lost.overlaps(Keys, &span("f", "m")));
        assert_eq!(lost.until_lost(Keys, &span("a", "z"), false), Some(span("a", "c")));
        assert_eq!(lost.until_lost(Keys, &span("a", "z"), true), Some(span("p", "z")));
        let all = Abstentions::everything();
        for reverse in [false, true] {
            assert!(all.until_lost(Keys, &span("a", "z"), reverse).unwrap().is_empty());
        }
    }

    #[test]
    fn too_many_ranges_become_one() {
        let range = |n: usize| (Keys, Range::prefix(format!("{:04}", 2 * n)));
        assert_eq!(Abstentions::from_iter((0..MOST_RANGES).map(range)).0.len(), MOST_RANGES);
        let lost = Abstentions::from_iter((0..=MOST_RANGES).map(range));
        assert!(lost.ranges().eq([(Keys, span("0000", "0129"))]));
    }
}
