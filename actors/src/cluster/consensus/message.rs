//! What nodes say to agree on the next map. Any message may be lost, repeated or late.

use clewdb_protocol::peer::NodeId;
use serde::{Deserialize, Serialize};

use super::Report;
use crate::cluster::ring::{CheckedMap, Epoch};

/// Orders the attempts to choose one epoch's map. No two attempts have the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ballot {
    pub round: u64,
    pub node: NodeId,
}

/// A map put forward under a ballot.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Proposal {
    pub ballot: Ballot,
    pub map: CheckedMap,
}

/// One step in choosing the map that follows a given epoch.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Vote {
    Prepare(Ballot),
    /// With what the sender last accepted.
    Promise(Ballot, Option<Proposal>),
    Accept(Proposal),
    Accepted(Ballot),
    /// The sender has promised this higher ballot.
    Outbid(Ballot),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    /// A step among the voters of this epoch's map.
    Vote(Epoch, Vote),
    /// A map that has been chosen.
    Chosen(CheckedMap),
    /// The sender's epoch. It acknowledges a map, and asks for any later one.
    Have(Epoch),
    Streaming(Report),
}

impl Message {
    /// The map that this message carries.
    pub fn map(&self) -> Option<&CheckedMap> {
        match self {
            Self::Vote(_, Vote::Accept(proposal) | Vote::Promise(_, Some(proposal))) => {
                Some(&proposal.map)
            }
            Self::Chosen(map) => Some(map),
            _ => None,
        }
    }
}
