//! Ranges of keys, in byte order.

use std::ops;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// A range of keys. Each method narrows it.
///
/// ```
/// use clewdb_protocol::Range;
///
/// let range = Range::prefix("user:").after("user:1").before("user:5");
/// assert!(range.contains("user:10"));
/// assert!(!range.contains("user:1") && !range.contains("user:5"));
/// assert_eq!(Range::from("a".."b"), Range::all().starting_at("a").before("b"));
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Range {
    pub(crate) start: Bytes,
    pub(crate) end: Option<Bytes>,
}

impl Range {
    /// Every key.
    pub fn all() -> Self {
        Self::default()
    }

    /// The keys that start with `prefix`.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        let prefix = prefix.as_ref();
        let end = prefix.iter().rposition(|&byte| byte != u8::MAX).map(|last| {
            let mut end = prefix[..=last].to_vec();
            end[last] += 1;
            end.into()
        });
        Self { start: Bytes::copy_from_slice(prefix), end }
    }

    /// Keeps `key` and the keys above it.
    #[must_use]
    pub fn starting_at(mut self, key: impl AsRef<[u8]>) -> Self {
        if key.as_ref() > self.start() {
            self.start = Bytes::copy_from_slice(key.as_ref());
        }
        self
    }

    /// Keeps the keys above `key`.
    #[must_use]
    pub fn after(self, key: impl AsRef<[u8]>) -> Self {
        self.starting_at(successor(key.as_ref()))
    }

    /// Keeps the keys below `key`.
    #[must_use]
    pub fn before(mut self, key: impl AsRef<[u8]>) -> Self {
        if self.end().is_none_or(|end| key.as_ref() < end) {
            self.end = Some(Bytes::copy_from_slice(key.as_ref()));
        }
        self
    }

    /// Keeps `key` and the keys below it.
    #[must_use]
    pub fn through(self, key: impl AsRef<[u8]>) -> Self {
        self.before(successor(key.as_ref()))
    }

    /// The lower bound, which is inclusive.
    pub fn start(&self) -> &[u8] {
        &self.start
    }

    /// The upper bound, which is exclusive.
    pub fn end(&self) -> Option<&[u8]> {
        self.end.as_deref()
    }

    /// Whether `key` lies in the range.
    pub fn contains(&self, key: impl AsRef<[u8]>) -> bool {
        key.as_ref() >= self.start() && self.end().is_none_or(|end| key.as_ref() < end)
    }

    /// Whether no key can lie in the range.
    pub fn is_empty(&self) -> bool {
        self.end().is_some_and(|end| end <= self.start())
    }

    /// What is left to scan once `key` has been passed in the given direction.
    #[doc(hidden)]
    #[must_use]
    pub fn past(self, key: &[u8], reverse: bool) -> Self {
        if reverse { self.before(key) } else { self.after(key) }
    }
}

impl<K: AsRef<[u8]>> From<ops::Range<K>> for Range {
    fn from(bounds: ops::Range<K>) -> Self {
        Self::all().starting_at(bounds.start).before(bounds.end)
    }
}

impl<K: AsRef<[u8]>> From<ops::RangeInclusive<K>> for Range {
    fn from(bounds: ops::RangeInclusive<K>) -> Self {
        Self::all().starting_at(bounds.start()).through(bounds.end())
    }
}

impl<K: AsRef<[u8]>> From<ops::RangeFrom<K>> for Range {
    fn from(bounds: ops::RangeFrom<K>) -> Self {
        Self::all().starting_at(bounds.start)
    }
}

impl<K: AsRef<[u8]>> From<ops::RangeTo<K>> for Range {
    fn from(bounds: ops::RangeTo<K>) -> Self {
        Self::all().before(bounds.end)
    }
}

impl<K: AsRef<[u8]>> From<ops::RangeToInclusive<K>> for Range {
    fn from(bounds: ops::RangeToInclusive<K>) -> Self {
        Self::all().through(bounds.end)
    }
}

impl From<ops::RangeFull> for Range {
    fn from(_: ops::RangeFull) -> Self {
        Self::all()
    }
}

fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn key() -> impl Strategy<Value = Vec<u8>> {
        prop::collection::vec(prop::sample::select(vec![0, 1, 254, 255]), 0..4)
    }

    proptest! {
        #[test]
        fn bounds_are_exact(prefix in key(), low in key(), high in key(), key in key()) {
            let prefixed = key.starts_with(&prefix);
            let open = Range::prefix(&prefix).after(&low).before(&high);
            prop_assert_eq!(open.contains(&key), prefixed && key > low && key < high);
            let closed = Range::prefix(&prefix).starting_at(&low).through(&high);
            prop_assert_eq!(closed.contains(&key), prefixed && key >= low && key <= high);
        }
    }
}
