//! The acceptor: what a node must not forget. No answer leaves before this is on disk.

use std::sync::Arc;

use clewdb_protocol::feature::FeatureLevel;
use serde::{Deserialize, Serialize};

use super::message::{Ballot, Proposal, Vote};
use crate::cluster::ring::{CheckedMap, ClusterMap};

/// The latest map known to be chosen, and what this node has promised and accepted for the next.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ledger {
    pub map: CheckedMap,
    pub(super) promised: Option<Ballot>,
    pub(super) accepted: Option<Proposal>,
}

impl Ledger {
    pub fn new(map: Arc<ClusterMap>) -> Self {
        Self { map: CheckedMap(map), promised: None, accepted: None }
    }

    /// The level that a release must support to read this ledger. An accepted map counts, because it
    /// may have been chosen.
    pub fn feature_level(&self) -> FeatureLevel {
        let latest = self.accepted.as_ref().map_or(&self.map, |proposal| &proposal.map);
        latest.feature_level.max(self.map.feature_level)
    }

    pub(super) fn prepare(&mut self, ballot: Ballot) -> Vote {
        self.promise(ballot).unwrap_or_else(|| Vote::Promise(ballot, self.accepted.clone()))
    }

    pub(super) fn accept(&mut self, proposal: Proposal) -> Vote {
        self.promise(proposal.ballot)
            .unwrap_or_else(|| Vote::Accepted(self.accepted.insert(proposal).ballot))
    }

    /// Differs between any two states of one node's ledger.
    pub(super) fn fingerprint(&self) -> impl PartialEq + use<> {
        (self.map.epoch, self.promised, self.accepted.as_ref().map(|proposal| proposal.ballot))
    }

    /// Gives the refusal, if a higher ballot has been promised.
    fn promise(&mut self, ballot: Ballot) -> Option<Vote> {
        self.promised = self.promised.max(Some(ballot));
        self.promised.filter(|&promised| promised > ballot).map(Vote::Outbid)
    }
}
