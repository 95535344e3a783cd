//! Keys with their values, as they are written and as scans return them.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Error, Result, limits};

/// A key and its value.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    /// The key.
    pub key: Bytes,
    /// The value, which may be empty.
    pub value: Bytes,
    /// When the entry expires, in milliseconds since 1970.
    pub expires_at_ms: Option<u64>,
}

impl Entry {
    #[doc(hidden)]
    #[inline]
    pub fn new(key: Bytes, value: Bytes, expires_at_ms: Option<u64>) -> Self {
        Self { key, value, expires_at_ms }
    }
}

/// One put or delete.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mutation {
    /// The key.
    pub key: Bytes,
    /// The new value, or `None` to delete.
    pub value: Option<Bytes>,
    /// The lifetime, counted from the write's version so that a retry does not extend it.
    pub ttl: Option<Duration>,
}

impl Mutation {
    pub(crate) fn new(key: &[u8], value: Option<&[u8]>, ttl: Option<Duration>) -> Self {
        Self { key: Bytes::copy_from_slice(key), value: value.map(Bytes::copy_from_slice), ttl }
    }

    /// The bytes that count toward a request's limit.
    pub fn size(&self) -> usize {
        self.key.len() + self.value.as_ref().map_or(0, Bytes::len)
    }

    pub(crate) fn validate(&self) -> Result<()> {
        limits::check_bytes("the key", self.key.len(), limits::KEY_BYTES)?;
        limits::check_bytes("the value", self.size() - self.key.len(), limits::VALUE_BYTES)?;
        if self.ttl.is_some_and(|ttl| ttl < Duration::from_millis(1)) {
            return Err(Error::invalid("a time to live must be at least 1 ms"));
        }
        Ok(())
    }
}

/// Puts and deletes to send in one request. The last one on a key wins.
///
/// ```
/// let batch = clewdb_protocol::Batch::new().put("a", "1").delete("b");
/// assert_eq!(batch.len(), 2);
/// ```
#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub(crate) mutations: Vec<Mutation>,
}

impl Batch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a put.
    #[must_use]
    pub fn put(self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        self.with(Mutation::new(key.as_ref(), Some(value.as_ref()), None))
    }

    /// Adds a put that expires after `ttl`.
    #[must_use]
    pub fn put_with_ttl(
        self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Self {
        self.with(Mutation::new(key.as_ref(), Some(value.as_ref()), Some(ttl)))
    }

    /// Adds a delete.
    #[must_use]
    pub fn delete(self, key: impl AsRef<[u8]>) -> Self {
        self.with(Mutation::new(key.as_ref(), None, None))
    }

    /// The number of puts and deletes.
    pub fn len(&self) -> usize {
        self.mutations.len()
    }

    /// Whether the batch holds nothing.
    pub fn is_empty(&self) -> bool {
        self.mutations.is_empty()
    }

    fn with(mut self, mutation: Mutation) -> Self {
        self.mutations.push(mutation);
        self
    }
}

impl<K: AsRef<[u8]>, V: AsRef<[u8]>> FromIterator<(K, V)> for Batch {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(pairs: I) -> Self {
        pairs.into_iter().fold(Self::new(), |batch, (key, value)| batch.put(key, value))
    }
}
