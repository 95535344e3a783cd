//! The cluster's members, as one node sees them.

use serde::{Deserialize, Serialize};

use super::ReplicaStatus;
use crate::feature::FeatureLevel;
use crate::model::named_variants;

/// Whether a node answers. It has no bearing on what the node owns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Liveness {
    /// It answers.
    #[default]
    Alive,
    /// It has missed a probe, and has a few seconds to refute that.
    Suspect,
    /// It does not answer.
    Dead,
}

named_variants!(Liveness, "liveness", { Alive => "alive", Suspect => "suspect", Dead => "dead" });

/// A node's part in the ring.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum RingState {
    /// It owns nothing, but can coordinate requests.
    #[default]
    None,
    /// It takes writes and streams its share, and serves no reads.
    Joining,
    /// It owns its share.
    Active,
    /// It is handing its share over.
    Leaving,
}

named_variants!(RingState, "ring state", {
    None => "none", Joining => "joining", Active => "active", Leaving => "leaving",
});

/// The cluster.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// The cluster's id.
    pub cluster: String,
    /// The version of the cluster map.
    pub epoch: u64,
    /// Which features the cluster may use. Release 0.1.0 is level 1, and the level rises by itself
    /// once every node runs a release that supports more.
    #[serde(default = "first_level")]
    pub feature_level: u32,
    /// How many copies of each record are kept, once there are that many nodes.
    pub replicas: usize,
    /// The name of the node that answered.
    pub reported_by: String,
    /// The change to the ring that is under way.
    pub change: Option<RingChange>,
    /// Every node known, by name.
    pub nodes: Vec<NodeStatus>,
}

/// A node of release 0.1.0 reports no level.
fn first_level() -> u32 {
    FeatureLevel::V1.0.into()
}

/// A join or a removal that is under way.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RingChange {
    /// The node that is joining or leaving.
    pub node: String,
    /// The part of the data that has moved, from 0 to 1.
    pub progress: f64,
    /// Whether all of it has moved, so that a joining node can be activated.
    pub ready: bool,
}

/// One node.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Its name.
    pub name: String,
    /// Its permanent id.
    pub id: String,
    /// The QUIC address that it advertises.
    pub addr: String,
    /// The release that it runs or last ran, such as `0.1.0`, if the node that answered knows.
    pub version: Option<String>,
    /// Whether it answers.
    pub liveness: Liveness,
    /// Its part in the ring.
    pub ring: RingState,
    /// Its share of all stored copies, from 0 to 1.
    pub share: f64,
    /// What it reports of its data. All zero if it did not answer.
    #[serde(flatten)]
    pub replica: ReplicaStatus,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_status_from_the_first_release_is_of_level_one_and_has_no_versions() {
        let json =
            r#"{"cluster":"1","epoch":3,"replicas":3,"nodes":[{"name":"a","ring":"active"}]}"#;
        let status: ClusterStatus = serde_json::from_str(json).unwrap();
        assert_eq!((status.feature_level, status.nodes[0].version.as_deref()), (1, None));
    }
}
