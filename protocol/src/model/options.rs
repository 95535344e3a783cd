//! The choices that a caller makes per request.

use serde::{Deserialize, Serialize};

use super::named_variants;

/// How many of a record's replicas must answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Consistency {
    /// Any one replica. A read may miss recent writes.
    One,
    /// A majority. A quorum read sees every write that a quorum acknowledged before it began.
    Quorum,
    /// Every replica.
    All,
}

named_variants!(Consistency, "consistency", { One => "one", Quorum => "quorum", All => "all" });

/// How far a write has travelled when a replica acknowledges it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Durability {
    /// On disk: it survives a power cut.
    #[default]
    Synced,
    /// Handed to the operating system: it survives a killed process, but not a power cut.
    Buffered,
}

named_variants!(Durability, "durability", { Synced => "synced", Buffered => "buffered" });
