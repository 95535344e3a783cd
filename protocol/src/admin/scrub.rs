//! The report of a scrub.

use serde::{Deserialize, Serialize};

use super::DamagedFile;

/// What the nodes found when each read all of its tables.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ScrubReport {
    /// Bytes read from tables, on all nodes.
    pub bytes_read: u64,
    /// How many files were damaged.
    pub damage_found: u64,
    /// How many of those have not been mended. At 0, every table is sound.
    pub damage_unmended: u64,
    /// Each node's part, by name.
    pub nodes: Vec<NodeScrub>,
}

/// What one node found.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct NodeScrub {
    /// The node's name.
    pub name: String,
    /// Bytes read from its tables.
    pub bytes_read: u64,
    /// The damage that it has mended.
    pub mended: Vec<DamagedFile>,
    /// The damage that is left, because there is no other copy or that cannot be reached.
    pub unmended: Vec<DamagedFile>,
}

impl ScrubReport {
    #[doc(hidden)]
    pub fn of(mut nodes: Vec<NodeScrub>) -> Self {
        nodes.sort_by(|a, b| a.name.cmp(&b.name));
        let sum = |part: fn(&NodeScrub) -> u64| nodes.iter().map(part).fold(0, u64::saturating_add);
        Self {
            bytes_read: sum(|node| node.bytes_read),
            damage_found: sum(|node| (node.mended.len() + node.unmended.len()) as u64),
            damage_unmended: sum(|node| node.unmended.len() as u64),
            nodes,
        }
    }
}
