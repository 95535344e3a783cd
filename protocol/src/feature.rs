//! Feature levels: what the nodes of a cluster may send each other and put in shared state.
//!
//! The cluster map holds one level, which rises once every member supports more and never falls.
//! Anything that an older release could not read is a [`Feature`], and is used only at its level.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::peer::ProtocolVersion;

/// The release that this build is.
pub const RELEASE: &str = env!("CARGO_PKG_VERSION");
/// The only release that speaks nothing but [`ProtocolVersion::V1`]. It cannot tell its own name.
pub const FIRST_RELEASE: &str = "0.1.0";

/// A set of features. Each level includes those below it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FeatureLevel(pub u8);

impl FeatureLevel {
    /// The level of release 0.1.0, which knows of no levels.
    pub const V1: Self = Self(1);
    /// The level that release 0.2.0 adds.
    pub const V2: Self = Self(2);
    /// The highest level that this release supports.
    pub const NEWEST: Self = Self::V2;

    pub fn is_first(&self) -> bool {
        *self == Self::V1
    }

    /// The newest protocol version that a release which supports this level speaks.
    pub fn protocol_version(self) -> ProtocolVersion {
        if self.is_first() { ProtocolVersion::V1 } else { ProtocolVersion::V2 }
    }
}

/// What states no level is from 0.1.0.
impl Default for FeatureLevel {
    fn default() -> Self {
        Self::V1
    }
}

impl fmt::Display for FeatureLevel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Something that the nodes may do only once all of them can.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    /// A node says which level it supports when it asks to be admitted, and older nodes are refused.
    LevelChecks,
    /// A node exchanges data and votes only with peers that have acknowledged its start.
    StartChecks,
    /// The graph settings and the codes of a collection's vector can be changed.
    VectorReindexing,
    /// A node may ask its peers to scrub.
    Scrub,
    /// The mending mark may name ranges of keys, which an older release would refuse to start on.
    RangeMarks,
    /// Replicas hold intents, decrees and the cuts of snapshots, and their replies carry the time.
    Transactions,
    /// A replica says how new its latest write to a collection is.
    LatestWrites,
}

impl Feature {
    /// The level from which it may be used. A released level never gains or loses a feature.
    pub const fn level(self) -> FeatureLevel {
        self.entry().0
    }

    /// The one list of features, with what a refusal calls each.
    const fn entry(self) -> (FeatureLevel, &'static str) {
        match self {
            Self::LevelChecks => (FeatureLevel::V2, "refusing older releases"),
            Self::StartChecks => (FeatureLevel::V2, "refusing copies of a directory"),
            Self::VectorReindexing => (FeatureLevel::V2, "changing a vector's index"),
            Self::Scrub => (FeatureLevel::V2, "a scrub of the cluster"),
            Self::RangeMarks => (FeatureLevel::V2, "remembering damaged ranges"),
            Self::Transactions => {
                (FeatureLevel::V2, "a conditional write, transaction or snapshot on a ring")
            }
            Self::LatestWrites => (FeatureLevel::V2, "comparing replicas' latest writes"),
        }
    }
}

impl fmt::Display for Feature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.entry().1)
    }
}
