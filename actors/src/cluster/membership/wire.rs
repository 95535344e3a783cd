//! The peer messages of the membership service.

use std::sync::Arc;

use clewdb_protocol::peer::{ClusterId, NodeId};
use clewdb_protocol::version::{HybridTime, UnixMillis};
use serde::{Deserialize, Serialize};

use crate::cluster::consensus::Message;
use crate::cluster::ring::{CheckedMap, Epoch};
use crate::cluster::swim::Packet;

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Request {
    /// Answered by a [`Welcome`].
    Hello(Hello),
    /// Needs no answer.
    Note(Note),
}

/// What a starting node says to a seed or a peer.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Hello {
    /// A node with none asks to be admitted.
    pub(super) cluster: Option<ClusterId>,
    pub(super) name: String,
    pub(super) addr: String,
    pub(super) replicas: Option<usize>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Welcome {
    pub(super) node: NodeId,
    pub(super) map: CheckedMap,
    pub(super) wall: UnixMillis,
    pub(super) latest: HybridTime,
}

/// Every note tells its sender's epoch and time, which is how maps spread and skew is seen.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Note {
    pub(super) cluster: ClusterId,
    pub(super) epoch: Epoch,
    pub(super) addr: Arc<str>,
    pub(super) wall: UnixMillis,
    pub(super) body: Body,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Body {
    Swim(Packet),
    Map(Message),
}
