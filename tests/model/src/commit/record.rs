//! Records, and the names of writes and intents. Each fits a byte, since states are copied and
//! hashed hundreds of millions of times.

use std::fmt;

/// The index of a key. Every replica owns every key.
pub type Key = usize;
pub const X: Key = 0;
pub const Y: Key = 1;
pub const KEYS: [Key; 2] = [X, Y];

/// The most writes, plain or not, that a scenario may have.
pub const WRITES: usize = 4;

/// A plain write or a commit, by its position in the scenario. It also stands for the value written.
pub type WriteId = usize;

/// A version, (base, patch), and the write that it holds. The default is the initial record.
///
/// A patch counts the commits since the base. A real commit stamp is above every version that was
/// answered, and otherwise arbitrary, so two commits with one count are two that nothing ordered.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Record(pub u8);

impl Record {
    fn new(base: u8, patch: u8, write: WriteId) -> Self {
        Self(base << 5 | patch.min(3) << 3 | (write as u8 + 1))
    }

    /// Plain writes are stamped in the order of their ids.
    pub fn plain(write: WriteId) -> Self {
        Self::new(write as u8 + 1, 0, write)
    }

    /// The record that `commit` puts right above this one.
    pub fn patched(self, commit: WriteId) -> Self {
        let (base, patch) = self.version();
        Self::new(base, patch + 1, commit)
    }

    pub fn version(self) -> (u8, u8) {
        (self.0 >> 5, self.0 >> 3 & 3)
    }

    pub fn write(self) -> Option<WriteId> {
        usize::from(self.0 & 7).checked_sub(1)
    }

    pub fn is_plain(self) -> bool {
        self.version().1 == 0
    }

    pub fn raise(&mut self, other: Self) {
        *self = other.max(*self);
    }
}

impl fmt::Debug for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} of {:?}", self.version(), self.write())
    }
}

/// One of a commit's two attempts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Intent {
    pub commit: WriteId,
    pub attempt: u8,
}

/// A set of intents.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Intents(pub u8);

impl Intents {
    pub fn of(intent: Intent) -> Self {
        Self(1 << (intent.commit as u8 * 2 + intent.attempt))
    }

    /// Both attempts of `commit`.
    pub fn of_commit(commit: WriteId) -> Self {
        Self(3 << (commit * 2))
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn contains(self, intent: Intent) -> bool {
        !self.among(Self::of(intent)).is_empty()
    }

    pub fn among(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub fn add(&mut self, other: Self) {
        self.0 |= other.0;
    }

    pub fn remove(&mut self, other: Self) {
        self.0 &= !other.0;
    }

    pub fn iter(mut self) -> impl Iterator<Item = Intent> {
        std::iter::from_fn(move || {
            let bit = (self.0 != 0).then(|| self.0.trailing_zeros() as u8)?;
            self.0 &= self.0 - 1;
            Some(Intent { commit: usize::from(bit / 2), attempt: bit % 2 })
        })
    }
}
