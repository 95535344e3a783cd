//! The seam between the cluster's logic and the network that joins its nodes.
//!
//! Messages are opaque here: the cluster encodes its own. QUIC implements [`Network`] for real
//! nodes, and tests implement it in memory.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::{Error, ErrorKind, Result};

macro_rules! random_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub u64);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:016x}", self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    };
}

random_id! {
    /// A node's permanent identity, drawn at random and apart from its name and address.
    NodeId
}

random_id! {
    /// Drawn at random when a cluster is founded. Two clusters may share a key, but never this.
    ClusterId
}

/// A version of the wire protocol. A connection uses the highest one that both of its ends speak.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ProtocolVersion(pub u16);

impl ProtocolVersion {
    /// The only version of release 0.1.0.
    pub const V1: Self = Self(1);
    /// The version that release 0.2.0 adds.
    pub const V2: Self = Self(2);
    /// The highest version that this release speaks.
    pub const NEWEST: Self = Self::V2;
}

impl fmt::Display for ProtocolVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Which of a connection's streams a message takes, from the highest priority to the lowest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Class {
    Gossip,
    Quorum,
    Search,
    Bulk,
}

/// Where to send a message.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Peer {
    /// If set, any other node found at the address is treated as unreachable. A seed has none.
    pub id: Option<NodeId>,
    /// A host name or IP address, with a port.
    pub addr: Arc<str>,
}

/// Release 0.1.0 says the same, so these words never change.
const TWIN: &str = "both nodes have the id";

/// How a [`Network`] refuses a connection from another process with its own node's id.
pub fn twin_refusal(node: NodeId) -> Error {
    Error::unauthorized(format!(
        "{TWIN} {node}, so one runs on a copy of the other's data directory; start it on an empty one"
    ))
}

/// Whether a call failed with a [`twin_refusal`].
pub fn is_twin_refusal(error: &Error) -> bool {
    error.kind() == ErrorKind::Unauthorized && error.message().contains(TWIN)
}

/// Sends messages to other nodes.
pub trait Network: Send + Sync + 'static {
    /// Sends a request and waits for the peer's [`PeerHandler`] to answer.
    ///
    /// The error is the handler's own, or `Unavailable` or `Overloaded` if the request was never
    /// sent, `Unauthorized` if the handshake was refused, and `OutcomeUnknown` if the request left
    /// and no answer came in time.
    fn call(
        &self,
        to: &Peer,
        class: Class,
        message: Bytes,
        deadline: Instant,
    ) -> BoxFuture<'static, Result<Bytes>>;

    /// Sends a message that needs no answer. It may be lost.
    fn send(&self, to: &Peer, class: Class, message: Bytes);

    /// The version that was agreed on the latest connection with `node`, whichever side made it, or
    /// `None` if this process has had none. It is known before the [`PeerHandler`] gets a message
    /// from that connection, and it is remembered after the connection ends.
    fn version_of(&self, node: NodeId) -> Option<ProtocolVersion>;

    /// Whether `addr`, which this node advertises, leads straight to this process. It does not if a
    /// router forwards it, or if it belongs to another machine.
    fn listens_at<'a>(&'a self, _addr: &'a str) -> BoxFuture<'a, bool> {
        Box::pin(std::future::ready(true))
    }
}

/// Receives other nodes' messages, once they have proved that they hold the cluster key.
pub trait PeerHandler: Send + Sync + 'static {
    /// The cluster that this node is in. A new node has none until a seed has answered it.
    fn cluster(&self) -> Option<ClusterId>;

    /// Answers one message. Calls run concurrently, and in no promised order.
    fn handle(
        &self,
        from: NodeId,
        class: Class,
        message: Bytes,
        deadline: Instant,
    ) -> BoxFuture<'static, Result<Bytes>>;
}
