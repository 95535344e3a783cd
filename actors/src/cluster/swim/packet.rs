//! What failure detectors say to each other. Any packet may be lost, repeated or late.

use std::sync::Arc;

use clewdb_protocol::peer::NodeId;
use serde::{Deserialize, Serialize};

/// Orders what is said about a node. Only that node raises it, to refute what is wrong.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Incarnation(pub u64);

/// Pairs an answer with its ping.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ProbeId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Claim {
    Alive,
    Suspect { by: NodeId },
    Dead,
}

/// A belief about one node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Update {
    pub node: NodeId,
    pub incarnation: Incarnation,
    pub claim: Claim,
    pub addr: Arc<str>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Signal {
    Ping(ProbeId),
    Ack(ProbeId),
    /// Asks the receiver to ping a node that did not answer the sender.
    PingFor(ProbeId, NodeId),
    /// The node did not answer the sender either, though the asker's own link is fine.
    Nack(ProbeId),
    /// Only carries updates.
    Gossip,
    /// Carries all that the sender believes, and asks for the same.
    Exchange,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Packet {
    /// The sender's own.
    pub incarnation: Incarnation,
    pub signal: Signal,
    pub updates: Vec<Update>,
}
