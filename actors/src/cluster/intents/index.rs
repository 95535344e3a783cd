//! A set of intents, searchable by the keys that they touch.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use clewdb_protocol::Range;
use smallvec::SmallVec;

use super::{AttemptId, Intent};
use crate::storage::Keyspace;

/// An intent with more claims than this is searched by itself, so that adding it takes no time.
const INDEXED_CLAIMS: usize = 32;

/// Some intents, each once.
pub type Found = SmallVec<[Arc<Intent>; 2]>;

#[derive(Default)]
pub struct Index {
    by_attempt: BTreeMap<AttemptId, Arc<Intent>>,
    /// For keys, and for documents.
    by_key: [BTreeMap<Bytes, Found>; 2],
    /// Those with many claims, or with ranges.
    wide: Vec<Arc<Intent>>,
}

pub(super) fn is_wide(intent: &Intent) -> bool {
    intent.claims.len() > INDEXED_CLAIMS || !intent.ranges.is_empty()
}

fn side(keyspace: Keyspace) -> usize {
    usize::from(keyspace != Keyspace::Keys)
}

fn distinct(mut found: Found) -> Found {
    found.sort_unstable_by_key(|intent| intent.attempt);
    found.dedup_by_key(|intent| intent.attempt);
    found
}

impl Index {
    pub fn len(&self) -> usize {
        self.by_attempt.len()
    }

    /// The oldest commit's come first.
    pub fn iter(&self) -> impl Iterator<Item = &Arc<Intent>> {
        self.by_attempt.values()
    }

    pub fn get(&self, attempt: AttemptId) -> Option<&Arc<Intent>> {
        self.by_attempt.get(&attempt)
    }

    /// An attempt that is there already stays as it is.
    pub fn insert(&mut self, intent: &Arc<Intent>) {
        if self.by_attempt.contains_key(&intent.attempt) {
            return;
        }
        self.by_attempt.insert(intent.attempt, Arc::clone(intent));
        if is_wide(intent) {
            return self.wide.push(Arc::clone(intent));
        }
        for claim in &intent.claims {
            let holders = self.by_key[side(claim.keyspace)].entry(claim.key.clone());
            holders.or_default().push(Arc::clone(intent));
        }
    }

    pub fn remove(&mut self, attempt: AttemptId) {
        let Some(intent) = self.by_attempt.remove(&attempt) else { return };
        if is_wide(&intent) {
            return self.wide.retain(|other| other.attempt != attempt);
        }
        for claim in &intent.claims {
            let keys = &mut self.by_key[side(claim.keyspace)];
            if let Some(holders) = keys.get_mut(&claim.key) {
                holders.retain(|other| other.attempt != attempt);
                if holders.is_empty() {
                    keys.remove(&claim.key);
                }
            }
        }
    }

    /// Those that write or check one of `keys`, and all that are wide. The search of those takes long,
    /// and is left to [`sift`], which needs no lock.
    pub fn near_keys<'k>(
        &self,
        keyspace: Keyspace,
        keys: impl Iterator<Item = &'k Bytes>,
    ) -> Found {
        let indexed = keys.filter_map(|key| self.by_key[side(keyspace)].get(key)).flatten();
        indexed.chain(&self.wide).cloned().collect()
    }

    /// Those that write or check a key in `range`.
    pub fn in_range(&self, keyspace: Keyspace, range: &Range) -> Found {
        if range.is_empty() {
            return Found::new();
        }
        let end = range.end().map_or(Bound::Unbounded, Bound::Excluded);
        let keys =
            self.by_key[side(keyspace)].range::<[u8], _>((Bound::Included(range.start()), end));
        let wide = self.wide.iter().filter(|intent| intent.touches_range(keyspace, range));
        distinct(keys.flat_map(|(_, holders)| holders).chain(wide).cloned().collect())
    }

    /// The oldest that may not stand together with `intent`. Those in `cleared`, which is in order, are
    /// known not to be such.
    pub fn rival_of(&self, intent: &Intent, cleared: &[Arc<Intent>]) -> Option<&Arc<Intent>> {
        if is_wide(intent) {
            let is_cleared = |other: &Intent| {
                cleared.binary_search_by_key(&other.attempt, |it| it.attempt).is_ok()
            };
            return self.iter().find(|other| !is_cleared(other) && other.conflicts_with(intent));
        }
        let holders =
            intent.claims.iter().filter_map(|it| self.by_key[side(it.keyspace)].get(&it.key));
        let near = holders.flatten().chain(&self.wide);
        near.filter(|other| other.conflicts_with(intent)).min_by_key(|other| other.attempt)
    }
}

/// Those of `near` that write or check one of `keys`.
pub fn sift<'k>(
    near: Found,
    keyspace: Keyspace,
    keys: impl Iterator<Item = &'k Bytes> + Clone,
) -> Found {
    let mut found = distinct(near);
    found.retain(|intent| {
        let is_on = |key: &Bytes| {
            intent.position_of(keyspace, key).is_some() || intent.has_range_over(keyspace, key)
        };
        !is_wide(intent) || keys.clone().any(is_on)
    });
    found
}

impl<'a> FromIterator<&'a Arc<Intent>> for Index {
    fn from_iter<I: IntoIterator<Item = &'a Arc<Intent>>>(intents: I) -> Self {
        let mut index = Self::default();
        intents.into_iter().for_each(|intent| index.insert(intent));
        index
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use clewdb_protocol::partition::PartitionId;
    use clewdb_protocol::version::{HybridTime, Stamp, Version};

    use super::*;
    use crate::cluster::decrees::CommitId;
    use crate::cluster::intents::{Claim, Expected};

    const READ: Expected = Expected::Version(Version::ZERO);

    /// With `padding` further claims, on keys of its own.
    fn intent(
        number: u32,
        padding: usize,
        on_k: Option<(Expected, bool)>,
        range: Option<Range>,
    ) -> Arc<Intent> {
        let claim = |key: String, (expected, writes): (Expected, bool)| Claim {
            keyspace: Keyspace::Keys,
            key: key.into(),
            expected,
            write: writes.then_some(0),
        };
        let padding = (0..padding).map(|n| claim(format!("z{number}/{n:03}"), (READ, true)));
        let claims = on_k.map(|how| claim("k".into(), how)).into_iter().chain(padding).collect();
        let names = (AttemptId { commit: CommitId(Stamp::ZERO), number }, PartitionId::of(b""));
        let held = (claims, Vec::from_iter(range));
        Arc::new(Intent::new(names, held, HybridTime(0), Duration::ZERO, Default::default()))
    }

    #[tokio::test]
    async fn only_checks_that_expect_the_same_stand_together_whatever_their_size() {
        let (write, read, absent) =
            (Some((READ, true)), Some((READ, false)), Some((Expected::Absent, false)));
        let over_k = || Some(Range::prefix("k"));
        let cases = [
            (write, None, write, true),
            (write, None, read, true),
            (read, None, read, false),
            (read, None, absent, true),
            (None, over_k(), write, true),
            (None, over_k(), absent, true),
            (None, over_k(), read, false),
            (None, Some(Range::prefix("j")), write, false),
        ];
        for (first, range, second, conflict) in cases {
            for (one, other) in [(0, 0), (0, 40), (40, 0), (40, 40)] {
                let (one, other) =
                    (intent(1, one, first, range.clone()), intent(2, other, second, None));
                for (held, new) in [(&one, &other), (&other, &one)] {
                    let mut index = Index::from_iter([held]);
                    assert_eq!(
                        index.rival_of(new, &[]).is_some(),
                        conflict,
                        "{first:?} {range:?} {second:?}"
                    );
                    index.remove(held.attempt);
                    assert!(
                        index.rival_of(new, &[]).is_none()
                            && index.in_range(Keyspace::Keys, &Range::all()).is_empty()
                    );
                }
            }
        }
    }
}
