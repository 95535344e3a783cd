//! The bodies that a client and a node exchange, whatever their version.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Incoming, Outgoing, in_version};
use crate::peer::ProtocolVersion;
use crate::request::{Request, Response, SnapshotId};
use crate::version::{HybridTime, Stamp};
use crate::{Consistency, Durability, Error, Result, codec};

/// What a client sends. Every version has these two variants, around its own forms of their parts.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum ClientMessage<H, R> {
    /// Asks for a [`Topology`].
    Topology,
    Request(H, R),
}

/// What goes with every request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    pub consistency: Option<Consistency>,
    pub durability: Durability,
    pub stamp: Option<Stamp>,
    /// The latest time that the client has seen. A write that the node stamps must come after it.
    pub after: HybridTime,
}

/// What a node answers, unless it fails the request.
#[derive(Debug, PartialEq)]
pub enum NodeMessage {
    /// As the reply to a write, it means that nothing was applied because the write needs a stamp.
    Topology(Topology),
    /// With a time that is not below any version that was read, unless the request's was not either.
    /// Version 1 has none.
    Read { response: Response, time: Option<HybridTime> },
    /// With a time that is not below the write's version.
    Written(Response, Option<HybridTime>),
    /// A write was not applied, because the client's time is too far ahead of the topology's.
    TooFarAhead(Topology, Error),
}

/// What a client needs to know of the cluster. It is part of the greeting, so it never changes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Topology {
    pub time: Option<HybridTime>,
    pub lone: bool,
    pub nodes: Vec<String>,
}

/// Encodes a client's request, which it keeps for another attempt.
///
/// # Errors
/// `Unsupported` if `version` cannot carry it. The caller adds the node's name.
pub fn encode_request(
    version: ProtocolVersion,
    header: &Header,
    request: &Request,
) -> Result<Bytes> {
    in_version!(version, {
        codec::encode(&ClientMessage::Request(Outgoing::<_, V>(header), Outgoing::<_, V>(request)))
    })
}

/// Encodes [`ClientMessage::Topology`], which is the same in every version.
pub fn encode_topology_request() -> Result<Bytes> {
    codec::encode(&ClientMessage::<(), ()>::Topology)
}

/// Decodes what a client that speaks `version` has sent.
pub fn decode_client_message(
    version: ProtocolVersion,
    body: &[u8],
) -> Result<ClientMessage<Header, Request>> {
    Ok(in_version!(version, {
        match codec::decode(body)? {
            ClientMessage::Topology => ClientMessage::Topology,
            ClientMessage::Request(
                Incoming::<_, V>(header),
                Incoming::<Request, V>(mut request),
            ) => {
                request.normalize()?;
                ClientMessage::Request(header, request)
            }
        }
    }))
}

/// The header and key of a client's message, if that is a get of the latest value.
pub(crate) fn key_of_get(version: ProtocolVersion, body: &[u8]) -> Option<(Header, &[u8])> {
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
    in_version!(version, {
        match codec::peek::<ClientMessage<Incoming<Header, V>, Get<'_>>>(body)? {
            (ClientMessage::Request(Incoming(header), Get::Get { key, snapshot: None }), true) => {
                Some((header, key))
            }
            _ => None,
        }
    })
}
