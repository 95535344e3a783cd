//! Versions: the total order in which the last writer wins.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

/// How far ahead of a node's own clock a version may be.
pub const SKEW_BOUND: Duration = Duration::from_secs(30);

/// Wall-clock time, in milliseconds since 1970.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct UnixMillis(pub u64);

impl UnixMillis {
    /// The system's time. Engine code takes the time from its clock seam instead.
    pub fn now() -> Self {
        Self(0).after(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
    }

    /// The time `span` later, saturating.
    #[must_use]
    pub fn after(self, span: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(span.as_millis()).unwrap_or(u64::MAX)))
    }

    /// The time since `earlier`, or zero if that is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

/// A hybrid logical time: 48 bits of milliseconds above a 16-bit counter.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct HybridTime(pub u64);

impl HybridTime {
    const COUNTER_BITS: u32 = 16;

    /// The first hybrid time of the given millisecond.
    pub fn at(wall: UnixMillis) -> Self {
        Self(wall.0.saturating_mul(1 << Self::COUNTER_BITS))
    }

    pub fn wall(self) -> UnixMillis {
        UnixMillis(self.0 >> Self::COUNTER_BITS)
    }

    /// The least time that is after this one and not before `now`.
    #[must_use]
    pub fn tick(self, now: UnixMillis) -> Self {
        Self(self.0.saturating_add(1)).max(Self::at(now))
    }
}

/// Breaks ties between equal times. Each node and each client draws its own at random.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct WriterId(pub u64);

/// When a write was made, and by whom.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Stamp {
    pub time: HybridTime,
    pub writer: WriterId,
}

impl Stamp {
    /// Below every stamp that a clock issues.
    pub const ZERO: Self = Self { time: HybridTime(0), writer: WriterId(0) };
}

/// The version of a record.
///
/// A partial update keeps the `base` of what it changed and sets `patch`, so it beats that version
/// and loses to any later put or delete.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Version {
    pub base: Stamp,
    /// [`Stamp::ZERO`] unless the record was last changed by a partial update.
    pub patch: Stamp,
}

impl Version {
    /// The version of records that are local to a node and never compared.
    pub const ZERO: Self = Self::of(Stamp::ZERO);

    /// The version of a put or delete.
    pub const fn of(base: Stamp) -> Self {
        Self { base, patch: Stamp::ZERO }
    }

    /// The latest time in this version.
    pub fn time(self) -> HybridTime {
        self.base.time.max(self.patch.time)
    }
}
