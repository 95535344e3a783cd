//! Partitions: the unit of ownership, repair and streaming.

use serde::{Deserialize, Serialize};

/// The number of partitions. It is fixed for good, as is the hash.
pub const PARTITIONS: usize = 4096;

/// One of the [`PARTITIONS`] partitions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "u16", into = "u16")]
pub struct PartitionId(u16);

impl PartitionId {
    /// The partition of a user's key, or of a document's encoded id.
    pub fn of(key: &[u8]) -> Self {
        Self((xxhash_rust::xxh3::xxh3_64(key) >> (u64::BITS - PARTITIONS.ilog2())) as u16)
    }

    pub fn all() -> impl Iterator<Item = Self> + Clone {
        (0..PARTITIONS as u16).map(Self)
    }

    /// A number below [`PARTITIONS`].
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

impl TryFrom<u16> for PartitionId {
    type Error = crate::Error;

    fn try_from(number: u16) -> crate::Result<Self> {
        crate::limits::check_count("a partition's number", number.into(), PARTITIONS - 1)?;
        Ok(Self(number))
    }
}

impl From<PartitionId> for u16 {
    fn from(partition: PartitionId) -> Self {
        partition.0
    }
}

/// A set of partitions, one bit each.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PartitionSet([[u64; 32]; 2]);

impl PartitionSet {
    pub const EMPTY: Self = Self([[0; 32]; 2]);
    pub const ALL: Self = Self([[u64::MAX; 32]; 2]);

    #[inline]
    pub fn contains(&self, partition: PartitionId) -> bool {
        self.0.as_flattened()[partition.index() / 64] >> (partition.index() % 64) & 1 == 1
    }

    pub fn insert(&mut self, partition: PartitionId) {
        self.0.as_flattened_mut()[partition.index() / 64] |= 1 << (partition.index() % 64);
    }

    pub fn remove(&mut self, partition: PartitionId) {
        self.0.as_flattened_mut()[partition.index() / 64] &= !(1 << (partition.index() % 64));
    }

    pub fn len(&self) -> usize {
        self.0.as_flattened().iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::EMPTY
    }

    pub fn is_all(&self) -> bool {
        *self == Self::ALL
    }

    pub fn iter(&self) -> impl Iterator<Item = PartitionId> + '_ {
        PartitionId::all().filter(|&partition| self.contains(partition))
    }

    #[must_use]
    pub fn union(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours | theirs)
    }

    #[must_use]
    pub fn intersection(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours & theirs)
    }

    #[must_use]
    pub fn difference(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours & !theirs)
    }

    fn combine(&self, other: &Self, rule: impl Fn(u64, u64) -> u64) -> Self {
        let mut result = self.clone();
        for (ours, theirs) in result.0.as_flattened_mut().iter_mut().zip(other.0.as_flattened()) {
            *ours = rule(*ours, *theirs);
        }
        result
    }
}

impl FromIterator<PartitionId> for PartitionSet {
    fn from_iter<I: IntoIterator<Item = PartitionId>>(partitions: I) -> Self {
        let mut set = Self::EMPTY;
        partitions.into_iter().for_each(|partition| set.insert(partition));
        set
    }
}
