//! The greeting that opens every connection.
//!
//! [`Hello`] and [`Welcome`] never change, whatever the protocol version, so that any two releases
//! can at least tell each other why they cannot talk.

use std::ops::RangeInclusive;

use quinn::{RecvStream, SendStream};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::peer::{ClusterId, NodeId, ProtocolVersion};
use crate::wire::{self, Topology};
use crate::{Error, Result, codec};

/// The protocol versions that this release speaks.
pub(super) const VERSIONS: RangeInclusive<u16> = ProtocolVersion::V1.0..=ProtocolVersion::NEWEST.0;
pub(super) const HELLO_BYTES: usize = 8 << 10;
pub(super) const WELCOME_BYTES: usize = 1 << 20;

/// What the side that dialled says first. It is answered by a `Result<Welcome, Refusal>`.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Hello {
    pub(super) versions: RangeInclusive<u16>,
    /// The cluster that the caller is in or has been talking to.
    pub(super) cluster: Option<ClusterId>,
    pub(super) caller: Caller,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Caller {
    Client { token: String },
    Node(Incarnation),
}

/// One run of a node's process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Incarnation {
    pub(super) node: NodeId,
    /// Drawn at each start. A new one shows that the connections of the last are dead.
    pub(super) boot: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Welcome {
    pub(crate) version: ProtocolVersion,
    pub(crate) cluster: Option<ClusterId>,
    pub(super) from: Incarnation,
    /// For clients.
    pub(crate) topology: Option<Topology>,
}

/// What a client learns as it connects without QUIC.
#[cfg(any(test, feature = "testing"))]
#[derive(Clone, Debug)]
pub struct Greeting {
    pub(crate) version: ProtocolVersion,
    pub(crate) topology: Option<Topology>,
}

/// Why a caller is not let in. No version has been agreed, so it has the form of the first.
#[derive(Serialize, Deserialize)]
pub(super) struct Refusal(#[serde(with = "wire::v1")] pub(super) Error);

impl Hello {
    pub(crate) fn new(cluster: Option<ClusterId>, caller: Caller) -> Self {
        Self { versions: VERSIONS, cluster, caller }
    }

    /// The highest protocol version that both sides speak.
    pub(super) fn agree(&self, own: RangeInclusive<u16>) -> Result<ProtocolVersion> {
        let version = *self.versions.end().min(own.end());
        if own.contains(&version) && self.versions.contains(&version) {
            return Ok(ProtocolVersion(version));
        }
        Err(Error::unsupported(format!(
            "the node speaks protocol versions {own:?} and the caller {:?}; upgrade the older one",
            self.versions
        )))
    }
}

/// Refuses to connect two clusters. A node that is in none yet may talk to any.
pub(super) fn check_cluster(node: Option<ClusterId>, caller: Option<ClusterId>) -> Result<()> {
    match node.zip(caller) {
        Some((node, caller)) if node != caller => Err(Error::unauthorized(format!(
            "the node is in another cluster: {node}, not {caller}; check the address, or start a \
             new node on an empty directory"
        ))),
        _ => Ok(()),
    }
}

/// Sends a greeting, which fills its side of the stream. A failure shows in what follows.
pub(super) async fn send(stream: &mut SendStream, greeting: &impl Serialize) {
    if let Ok(bytes) = codec::encode(greeting)
        && stream.write_chunk(bytes).await.is_ok()
    {
        _ = stream.finish();
    }
}

pub(super) async fn read<T: DeserializeOwned>(stream: &mut RecvStream, limit: usize) -> Result<T> {
    let bytes = stream.read_to_end(limit).await;
    codec::decode(&bytes.map_err(|cause| Error::unavailable(format!("no greeting came: {cause}")))?)
}
