//! The peer messages of the membership service. Variants are only ever appended.

use std::sync::Arc;

use clewdb_protocol::feature::FeatureLevel;
use clewdb_protocol::peer::{Class, ClusterId, Network, NodeId, Peer};
use clewdb_protocol::version::{HybridTime, UnixMillis};
use clewdb_protocol::{Result, codec};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::lineage::{Lineage, Start};
use super::peers::Build;
use crate::cluster::consensus::Message;
use crate::cluster::ring::{CheckedMap, Epoch};
use crate::cluster::swim::Packet;
use crate::cluster::wire::{self, Service};

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Request {
    /// Answered by a [`Welcome`].
    Hello(Hello),
    /// Needs no answer.
    Note(Note),
    /// A `Hello` from a new node that also says which level it supports.
    Admit(Hello, FeatureLevel),
    /// Answered by an [`Acknowledgement`], as [`Json`].
    Introduce(Json<Introduction>),
    /// Answered with nothing, once the receiver's directory needs a release of this level.
    Pledge(ClusterId, FeatureLevel),
}

impl Request {
    /// Sends this request to `to`, and decodes the answer.
    pub(super) async fn call<T: DeserializeOwned>(
        &self,
        network: &dyn Network,
        to: &Peer,
        class: Class,
        deadline: Instant,
    ) -> Result<T> {
        let request = wire::encode(Service::Members, self)?;
        codec::decode(&network.call(to, class, request, deadline).await?)
    }

    /// The lowest level whose releases can read this.
    pub(super) fn feature_level(&self) -> FeatureLevel {
        match self {
            Self::Note(Note { body: Body::Map(message), .. }) => {
                message.map().map_or(FeatureLevel::V1, |map| map.feature_level)
            }
            Self::Hello(_) | Self::Note(_) => FeatureLevel::V1,
            Self::Admit(..) | Self::Introduce(_) | Self::Pledge(..) => FeatureLevel::V2,
        }
    }
}

/// A value that travels as JSON, so that later releases can add fields which this one ignores.
#[derive(Debug, Serialize, Deserialize)]
#[serde(bound = "T: Serialize + DeserializeOwned")]
pub(super) struct Json<T>(#[serde(with = "codec::json")] pub(super) T);

/// What a node tells each peer about itself.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Introduction {
    pub(super) cluster: ClusterId,
    pub(super) epoch: Epoch,
    pub(super) build: Build,
    pub(super) lineage: Lineage,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Acknowledgement {
    pub(super) build: Build,
    /// The cluster's, so that a node which is too old to read the map learns why.
    pub(super) feature_level: FeatureLevel,
    /// The latest start of the asking node that the sender has seen.
    pub(super) seen: Option<Start>,
    /// The other voters' wall clocks, as far as the sender knows them.
    pub(super) clocks: Vec<(NodeId, UnixMillis)>,
}

/// What a starting node says to a seed or a peer.
#[derive(Clone, Debug, Serialize, Deserialize)]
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
