//! Which peers answer, and at what address.

use std::collections::BTreeMap;

use clewdb_protocol::admin::Liveness;
use clewdb_protocol::peer::{NodeId, Peer};

/// The liveness and the latest address of each peer, as this node believes them to be.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Roster(BTreeMap<NodeId, (Liveness, Peer)>);

impl Roster {
    /// A node that nothing is known against is alive.
    pub fn liveness(&self, node: NodeId) -> Liveness {
        self.0.get(&node).map_or(Liveness::Alive, |&(liveness, _)| liveness)
    }

    pub fn is_alive(&self, node: NodeId) -> bool {
        self.liveness(node) == Liveness::Alive
    }

    pub fn peer(&self, node: NodeId) -> Option<&Peer> {
        self.0.get(&node).map(|(_, peer)| peer)
    }

    /// Every peer, with its liveness.
    pub fn iter(&self) -> impl Iterator<Item = (NodeId, Liveness)> {
        self.0.iter().map(|(&node, &(liveness, _))| (node, liveness))
    }
}

impl FromIterator<(NodeId, (Liveness, Peer))> for Roster {
    fn from_iter<I: IntoIterator<Item = (NodeId, (Liveness, Peer))>>(peers: I) -> Self {
        Self(peers.into_iter().collect())
    }
}
