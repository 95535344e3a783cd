//! What this node believes about each peer, and how updates change that.
//!
//! A higher incarnation replaces a lower one. Within an incarnation a node only goes from alive to
//! suspect to dead, and always by way of this node's own timeout.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::admin::Liveness;
use clewdb_protocol::peer::{NodeId, Peer};

use super::packet::{Claim, Incarnation, Update};
use super::rumours::Rumours;
use super::suspicion::Suspicion;
use crate::cluster::ring::Roster;

#[derive(Default)]
pub(super) struct Table {
    beliefs: BTreeMap<NodeId, Update>,
    suspects: BTreeMap<NodeId, Suspicion>,
    pub(super) dead: BTreeSet<NodeId>,
    pub(super) rumours: Rumours,
    /// The roster would differ from the last one taken.
    pub(super) changed: bool,
}

impl Table {
    pub(super) fn set_peers(&mut self, peers: impl Iterator<Item = (NodeId, Arc<str>)>) {
        let mut former = std::mem::take(&mut self.beliefs);
        for (node, addr) in peers {
            let incarnation = Incarnation::default();
            let fresh = Update { node, incarnation, claim: Claim::Alive, addr: addr.clone() };
            let mut belief = former.remove(&node).unwrap_or(fresh);
            // Only a refutation brings an address that is newer than the map's.
            if belief.incarnation == incarnation {
                belief.addr = addr;
            }
            self.beliefs.insert(node, belief);
        }
        self.suspects.retain(|node, _| self.beliefs.contains_key(node));
        self.dead.retain(|node| self.beliefs.contains_key(node));
        self.changed = true;
    }

    pub(super) fn get(&self, node: NodeId) -> Option<&Update> {
        self.beliefs.get(&node)
    }

    pub(super) fn peer(&self, node: NodeId) -> Option<Peer> {
        self.get(node).map(|belief| Peer { id: Some(node), addr: belief.addr.clone() })
    }

    pub(super) fn is_alive(&self, node: NodeId) -> bool {
        self.get(node).is_some_and(|belief| belief.claim == Claim::Alive)
    }

    /// Every belief that a node which has just started would not hold.
    pub(super) fn news(&self) -> impl Iterator<Item = &Update> {
        let is_news = |u: &&Update| u.incarnation.0 > 0 || u.claim != Claim::Alive;
        self.beliefs.values().filter(is_news)
    }

    /// Takes in an update, passes on what was new, and says whether a suspicion began.
    pub(super) fn absorb(&mut self, update: Update, me: NodeId, now: Duration) -> bool {
        let node = update.node;
        let Some(belief) = self.beliefs.get_mut(&node) else { return false };
        if update.incarnation < belief.incarnation {
            return false;
        }
        if update.incarnation > belief.incarnation {
            *belief = Update { claim: Claim::Alive, ..update.clone() };
            self.suspects.remove(&node);
            self.dead.remove(&node);
            self.rumours.spread(belief.clone());
            self.changed = true;
        }
        if update.claim == Claim::Alive || belief.claim == Claim::Dead {
            return false;
        }
        let began = belief.claim == Claim::Alive;
        let suspicion = self.suspects.entry(node).or_insert_with(|| Suspicion::new(now));
        let (by, news) = match update.claim {
            Claim::Suspect { by } => (by, suspicion.accuse(by)),
            _ => (me, suspicion.condemn()),
        };
        if began {
            belief.claim = Claim::Suspect { by };
            self.changed = true;
        }
        if news {
            self.rumours.spread(Update { claim: update.claim, ..belief.clone() });
        }
        began
    }

    pub(super) fn discount(&mut self, pause: Duration) {
        self.suspects.values_mut().for_each(|suspicion| suspicion.discount(pause));
    }

    /// Declares dead the suspects whose time is up.
    pub(super) fn expire(&mut self, now: Duration, timeout: Duration) {
        let witnesses = self.beliefs.len() - self.suspects.len() - self.dead.len();
        let expired = self.suspects.extract_if(.., |_, s| s.has_expired(now, timeout, witnesses));
        for (node, _) in expired {
            let Some(belief) = self.beliefs.get_mut(&node) else { continue };
            belief.claim = Claim::Dead;
            self.dead.insert(node);
            self.rumours.spread(belief.clone());
            self.changed = true;
        }
    }

    pub(super) fn liveness(&self, node: NodeId) -> Liveness {
        match self.get(node).map(|belief| belief.claim) {
            None | Some(Claim::Alive) => Liveness::Alive,
            Some(Claim::Suspect { .. }) => Liveness::Suspect,
            Some(Claim::Dead) => Liveness::Dead,
        }
    }

    pub(super) fn roster(&self) -> Roster {
        let entry = |&node: &NodeId| Some((node, (self.liveness(node), self.peer(node)?)));
        self.beliefs.keys().filter_map(entry).collect()
    }
}
