//! The greeting that opens every connection, and what clients and nodes say in frames.
//!
//! [`Hello`] and [`Welcome`] never change, whatever the protocol version, so that any two releases
//! can at least tell each other why they cannot talk.

use std::ops::RangeInclusive;

use bytes::Bytes;
use quinn::{RecvStream, SendStream};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::peer::{ClusterId, NodeId, ProtocolVersion};
use crate::request::{Response, SnapshotId};
use crate::version::{HybridTime, Stamp};
use crate::{Consistency, Durability, Error, Result, blocking, codec};

/// The protocol versions that this release speaks.
pub(super) const VERSIONS: RangeInclusive<u16> = ProtocolVersion::V1.0..=ProtocolVersion::NEWEST.0;
pub(super) const HELLO_BYTES: usize = 8 << 10;
pub(super) const WELCOME_BYTES: usize = 1 << 20;
/// Past this size a message is decoded off the runtime's workers.
const INLINE_BYTES: usize = 1 << 20;

/// What the side that dialled says first. It is answered by a `Result<Welcome>`.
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

/// What a client learns as it connects.
#[derive(Clone, Debug)]
pub struct Greeting {
    pub(crate) version: ProtocolVersion,
    pub(crate) topology: Option<Topology>,
}

/// What a client needs to know of the cluster.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Topology {
    pub(crate) time: Option<HybridTime>,
    pub(crate) lone: bool,
    pub(crate) nodes: Vec<String>,
}

/// The body of a client's request. `R` is a `Request`, borrowed for sending.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum ClientMessage<R> {
    Topology,
    Request {
        consistency: Option<Consistency>,
        durability: Durability,
        stamp: Option<Stamp>,
        /// A write that the node stamps must come after this, the time of the client's last one.
        after: HybridTime,
        request: R,
    },
}

/// The key of a client's message, if that is a get of the latest value.
pub(super) fn key_of_get(body: &[u8]) -> Option<&[u8]> {
    /// The first variant of a `Request`, borrowed.
    #[derive(Deserialize)]
    enum Get<'a> {
        Get {
            key: &'a [u8],
            snapshot: Option<SnapshotId>,
        },
        #[serde(other)]
        Other,
    }
    match codec::peek(body)? {
        (ClientMessage::Request { request: Get::Get { key, snapshot: None }, .. }, true) => {
            Some(key)
        }
        _ => None,
    }
}

/// The body of a reply to a client.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum NodeMessage {
    /// As the reply to a write, it means that nothing was applied because the write needs a stamp.
    Topology(Topology),
    Read(Response),
    /// With a time that is not below the write's version.
    Written(Response, Option<HybridTime>),
}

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
pub(super) async fn send_greeting(stream: &mut SendStream, greeting: &impl Serialize) {
    if let Ok(bytes) = codec::encode(greeting)
        && stream.write_chunk(bytes).await.is_ok()
    {
        _ = stream.finish();
    }
}

pub(super) async fn read_greeting<T: DeserializeOwned>(
    stream: &mut RecvStream,
    limit: usize,
) -> Result<T> {
    let bytes = stream.read_to_end(limit).await;
    codec::decode(&bytes.map_err(|cause| Error::unavailable(format!("no greeting came: {cause}")))?)
}

/// Decodes a body of any size without holding up other tasks.
pub(crate) async fn decode<T: DeserializeOwned + Send + 'static>(body: Bytes) -> Result<T> {
    if body.len() <= INLINE_BYTES {
        return codec::decode(&body);
    }
    let decoded = blocking::spawn(move || codec::decode(&body)).await;
    decoded.map_err(|_| Error::unavailable("the runtime is shutting down"))?
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::request::Request;

    #[test]
    fn only_a_whole_get_without_a_snapshot_gives_its_key() {
        let body = |request| {
            let (consistency, durability, stamp, after) = Default::default();
            codec::encode(&ClientMessage::Request {
                consistency,
                durability,
                stamp,
                after,
                request,
            })
            .unwrap()
        };
        let get = |snapshot| body(Request::Get { key: "k".into(), snapshot });
        assert_eq!(key_of_get(&get(None)), Some(&b"k"[..]));
        assert_eq!(key_of_get(&get(Some(SnapshotId(1)))), None);
        assert_eq!(key_of_get(&[&get(None)[..], &[0]].concat()), None);
        assert_eq!(
            key_of_get(&body(Request::GetMany { keys: vec!["".into()], snapshot: None })),
            None
        );
        assert_eq!(key_of_get(&body(Request::OpenSnapshot)), None);
    }
}
