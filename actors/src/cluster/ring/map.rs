//! The cluster map: everything that all nodes must agree on, as of one epoch.
//!
//! A map is never edited once it is shared. It travels and is stored as JSON, and one that is read
//! back is checked first, so that its rings can always be built.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt;
use std::sync::{Arc, OnceLock};

use clewdb_protocol::admin::RingState;
use clewdb_protocol::feature::{Feature, FeatureLevel};
use clewdb_protocol::partition::{PARTITIONS, PartitionId, PartitionSet};
use clewdb_protocol::peer::{ClusterId, NodeId, Peer};
use clewdb_protocol::{Error, Result};
use serde::{Deserialize, Serialize};

use super::catalog::{Catalog, Collection};
use super::change::ChangeId;
use super::placement::{Ring, Salt};

/// The most copies that a cluster can keep of each record.
pub const MAX_REPLICAS: usize = 15;

/// Counts a cluster's maps.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Epoch(pub u64);

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A node that has been admitted to the cluster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Member {
    pub name: Arc<str>,
    /// Where it last said it listens. Empty for an embedded node with no address.
    pub addr: Arc<str>,
    pub state: RingState,
    /// It is being removed by force, so it is neither asked nor counted.
    pub lost: bool,
    pub(super) salt: Salt,
}

impl Member {
    pub(super) fn new(name: &str, addr: &str, state: RingState) -> Self {
        Self { name: name.into(), addr: addr.into(), state, lost: false, salt: Salt::default() }
    }

    fn owns_now(&self) -> bool {
        matches!(self.state, RingState::Active | RingState::Leaving)
    }

    fn owns_next(&self) -> bool {
        matches!(self.state, RingState::Active | RingState::Joining)
    }

    fn votes(&self) -> bool {
        self.owns_now() && !self.lost
    }
}

/// The owners of one partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owners<'a> {
    /// Those that serve reads. A [lost](ClusterMap::is_lost) node keeps its place here, so that
    /// quorums keep their size.
    pub current: &'a [NodeId],
    /// The owners once the ring change under way is complete. A write needs a quorum of them too.
    pub next: Option<&'a [NodeId]>,
}

impl Owners<'_> {
    /// Every current or next owner, once.
    pub fn all(self) -> impl Iterator<Item = NodeId> + Clone {
        let next = self.next.unwrap_or_default().iter();
        self.current.iter().chain(next.filter(move |node| !self.current.contains(node))).copied()
    }

    pub fn contains(self, node: NodeId) -> bool {
        self.current.contains(&node) || self.next.is_some_and(|next| next.contains(&node))
    }
}

/// What follows from the members' ring states, worked out at first use.
#[derive(Clone, Default)]
pub(super) struct Derived(Arc<OnceLock<Rings>>);

struct Rings {
    current: Ring,
    next: Option<Ring>,
}

impl PartialEq for Derived {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl fmt::Debug for Derived {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

/// The members, the ring, the collections and the revoked tokens.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClusterMap {
    pub cluster: ClusterId,
    /// Rises by one with every change.
    pub epoch: Epoch,
    /// The epoch at which ownership last changed. Data requests from older maps are refused.
    pub ring_epoch: Epoch,
    /// Left out at level 1, where the map must be exactly what release 0.1.0 reads.
    #[serde(default, skip_serializing_if = "FeatureLevel::is_first")]
    pub feature_level: FeatureLevel,
    /// N, as set when the cluster was founded.
    pub replicas: usize,
    pub members: BTreeMap<NodeId, Member>,
    pub catalog: Catalog,
    pub revoked_tokens: BTreeSet<String>,
    /// The changes that made the latest epochs, newest first, so that none is applied twice.
    pub(super) recent: VecDeque<ChangeId>,
    #[serde(skip)]
    pub(super) derived: Derived,
}

impl ClusterMap {
    /// The first map of a cluster of one, at the newest feature level.
    pub fn found(cluster: ClusterId, replicas: usize, id: NodeId, name: &str, addr: &str) -> Self {
        Self {
            cluster,
            epoch: Epoch(1),
            ring_epoch: Epoch(1),
            feature_level: FeatureLevel::NEWEST,
            replicas,
            members: [(id, Member::new(name, addr, RingState::Active))].into(),
            catalog: Catalog::default(),
            revoked_tokens: BTreeSet::new(),
            recent: VecDeque::new(),
            derived: Derived::default(),
        }
    }

    /// The first map of a new cluster that keeps this one's collections and revocations. Its epochs go
    /// on from here, so that nothing saved under an old one is taken for current.
    pub fn successor(&self, replicas: usize, id: NodeId, name: &str, addr: &str) -> Self {
        let epoch = Epoch(self.epoch.0 + 1);
        Self {
            epoch,
            ring_epoch: epoch,
            feature_level: self.feature_level,
            catalog: self.catalog.clone(),
            revoked_tokens: self.revoked_tokens.clone(),
            ..Self::found(ClusterId(rand::random()), replicas, id, name, addr)
        }
    }

    /// The part of all partitions for which `node` serves reads, from 0 to 1.
    pub fn coverage(&self, node: NodeId) -> f64 {
        self.partitions_of(node).len() as f64 / PARTITIONS as f64
    }

    /// Whether every member can take part in `feature`. Once that is so, it stays so.
    #[inline]
    pub fn allows(&self, feature: Feature) -> bool {
        self.feature_level >= feature.level()
    }

    #[inline]
    pub fn owners(&self, partition: PartitionId) -> Owners<'_> {
        let Rings { current, next } = self.rings();
        let next = next.as_ref().map(|ring| ring.owners(partition));
        Owners { current: current.owners(partition), next }
    }

    /// The ring that serves reads.
    pub fn ring(&self) -> &Ring {
        &self.rings().current
    }

    /// The ring that the change under way leads to.
    pub fn next_ring(&self) -> Option<&Ring> {
        self.rings().next.as_ref()
    }

    /// The partitions for which `node` serves reads.
    pub fn partitions_of(&self, node: NodeId) -> PartitionSet {
        self.ring().partitions_of(node)
    }

    /// The partitions that `node` must fetch for the change under way: those that it gains, or all
    /// of its own if copies become fewer, since a write that it missed may then have no other home.
    pub fn incoming(&self, node: NodeId) -> PartitionSet {
        match self.next_ring() {
            None => PartitionSet::EMPTY,
            Some(next) if next.copies() < self.ring().copies() => next.partitions_of(node),
            Some(next) => next.partitions_of(node).difference(&self.partitions_of(node)),
        }
    }

    /// The nodes that must have their data before the change under way can complete: the joining
    /// node, or for a removal all that stay.
    pub fn receivers(&self) -> Vec<NodeId> {
        let removing = self.in_state(RingState::Leaving).next().is_some();
        self.in_state(if removing { RingState::Active } else { RingState::Joining }).collect()
    }

    /// Whether a node is joining or leaving.
    pub fn is_changing(&self) -> bool {
        self.members.values().any(|member| member.owns_now() != member.owns_next())
    }

    /// Whether the ring has one node, and none is joining. That node may be another than this one.
    pub fn is_lone(&self) -> bool {
        self.lone_owner().is_some()
    }

    /// The one node in the ring, if it is alone.
    pub fn lone_owner(&self) -> Option<NodeId> {
        let mut in_ring = self.members.iter().filter(|(_, member)| member.state != RingState::None);
        in_ring.next().filter(|_| in_ring.next().is_none()).map(|(&node, _)| node)
    }

    /// Whether `node` has been or is being removed by force, or is no member at all.
    pub fn is_lost(&self, node: NodeId) -> bool {
        self.members.get(&node).is_none_or(|member| member.lost)
    }

    /// As much of the map as release 0.1.0 can read, to show a node of it that it has been removed.
    /// No node has chosen the result, so it is only for one that is starting, and stops at the sight
    /// of it. A running node would pass it on.
    pub fn at_first_level(&self) -> Self {
        Self { feature_level: FeatureLevel::V1, ..self.clone() }
    }

    /// Refuses a node that is no member, with the reason.
    pub fn check_standing(&self, node: NodeId) -> Result<()> {
        if self.members.contains_key(&node) {
            return Ok(());
        }
        Err(self.removal_of(node))
    }

    pub(in crate::cluster) fn removal_of(&self, node: NodeId) -> Error {
        Error::unavailable(format!(
            "node {node} has been removed from cluster {}; use another node, and to bring this one \
             back, empty its data directory and join it as a new node",
            self.cluster
        ))
    }

    pub fn in_state(&self, state: RingState) -> impl Iterator<Item = NodeId> {
        self.members.iter().filter(move |(_, member)| member.state == state).map(|(&node, _)| node)
    }

    /// The nodes of which a majority decides the next map.
    pub fn voters(&self) -> impl Iterator<Item = NodeId> {
        self.members.iter().filter(|(_, member)| member.votes()).map(|(&node, _)| node)
    }

    pub fn is_voter(&self, node: NodeId) -> bool {
        self.members.get(&node).is_some_and(Member::votes)
    }

    /// The name of `node` for a message, or its id if it is no member.
    pub fn name_of(&self, node: NodeId) -> String {
        self.members.get(&node).map_or_else(|| node.to_string(), |member| member.name.to_string())
    }

    pub fn node_named(&self, name: &str) -> Option<NodeId> {
        self.members.iter().find(|(_, member)| &*member.name == name).map(|(&node, _)| node)
    }

    /// The collection with this name or alias, or `NotFound`.
    pub fn collection(&self, name_or_alias: &str) -> Result<&Collection> {
        self.catalog.resolve(name_or_alias)
    }

    /// Where `node` listened when this map was made.
    pub fn peer(&self, node: NodeId) -> Option<Peer> {
        self.members.get(&node).map(|member| Peer { id: Some(node), addr: member.addr.clone() })
    }

    pub(super) fn placed(&self, keep: fn(&Member) -> bool) -> Vec<(NodeId, Salt)> {
        self.members.iter().filter(|(_, m)| keep(m)).map(|(&node, m)| (node, m.salt)).collect()
    }

    #[inline]
    fn rings(&self) -> &Rings {
        self.derived.0.get_or_init(|| {
            let ring = |keep| Ring::new(&self.placed(keep), self.replicas);
            let next = self.is_changing().then(|| ring(Member::owns_next));
            Rings { current: ring(Member::owns_now), next }
        })
    }

    /// Refuses a map from a disk or a peer that no change could have made.
    pub(super) fn check(&self) -> Result<()> {
        let sound = (1..=MAX_REPLICAS).contains(&self.replicas)
            && self.feature_level >= FeatureLevel::V1
            && self.ring_epoch <= self.epoch
            && self.epoch.0 < u64::MAX / 2
            && self.in_state(RingState::Active).any(|node| self.is_voter(node));
        if sound {
            return Ok(());
        }
        Err(Error::invalid(format!("the cluster map of epoch {} is malformed", self.epoch)))
    }
}
