//! The cluster's members, as one node sees them.

use serde::{Deserialize, Serialize};

use super::ReplicaStatus;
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
    /// How many copies of each record are kept, once there are that many nodes.
    pub replicas: usize,
    /// The name of the node that answered.
    pub reported_by: String,
    /// The change to the ring that is under way.
    pub change: Option<RingChange>,
    /// Every node known, by name.
    pub nodes: Vec<NodeStatus>,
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
