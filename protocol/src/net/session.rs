//! What a node does with one client's messages, whatever carries them.
//!
//! Nothing that a client sends is trusted: each request is authorized and validated again here.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::link::Answer;
use super::{Service, SessionId};
use crate::admin::Role;
use crate::peer::ProtocolVersion;
use crate::request::{Options, Response};
use crate::version::HybridTime;
use crate::wire::{self, ClientMessage, Header, NodeMessage, Topology};
use crate::{Error, ErrorKind, Result, limits, memory};

/// The most by which a request ends before the client's deadline, so that its error arrives.
const RETURN_TIME: Duration = Duration::from_millis(250);
/// Plenty to fail over to.
const MOST_NODES: usize = 256;

/// The node's end of one client connection. Dropping it releases the client's snapshots.
pub struct Session {
    id: SessionId,
    service: Arc<dyn Service>,
    version: ProtocolVersion,
}

impl Session {
    /// Opens a session in which both sides speak `version`. `service` must not have seen `id` before.
    pub fn open(service: Arc<dyn Service>, id: SessionId, version: ProtocolVersion) -> Self {
        Self { id, service, version }
    }

    /// What the client is told as it connects.
    #[cfg(any(test, feature = "testing"))]
    pub fn greeting(&self) -> super::Greeting {
        super::Greeting { version: self.version, topology: Some(self.topology()) }
    }

    /// Answers one message of a client that holds every role, by the same paths as over QUIC.
    #[cfg(any(test, feature = "testing"))]
    pub async fn answer(&self, body: Bytes, deadline: Instant) -> Result<Bytes> {
        let answer = match self.respond_at_once(&body, |_| Ok(())) {
            Some(answer) => answer,
            None => self.respond(body, deadline, |_| Ok(())).await,
        };
        answer.result.or_else(|error| {
            Err(wire::decode::<Error>(self.version, &wire::encode_failure(self.version, &error))?)
        })
    }

    pub(super) fn version(&self) -> ProtocolVersion {
        self.version
    }

    pub(super) fn service(&self) -> &Arc<dyn Service> {
        &self.service
    }

    /// Answers one message, if `authorize` grants the role that it needs.
    pub(super) async fn respond(
        &self,
        body: Bytes,
        deadline: Instant,
        authorize: impl Fn(Role) -> Result<()>,
    ) -> Answer {
        self.perform(body, deadline, authorize)
            .await
            .map_or_else(Answer::from, |reply| self.encode(&reply))
    }

    /// Answers a get that takes no waiting. Any other message is left to [`Self::respond`].
    pub(super) fn respond_at_once(
        &self,
        body: &[u8],
        authorize: impl Fn(Role) -> Result<()>,
    ) -> Option<Answer> {
        let (header, key) = wire::key_of_get(self.version, body)
            .filter(|(_, key)| key.len() <= limits::KEY_BYTES)?;
        authorize(Role::Read).ok()?;
        Some(match self.service.try_get(key)? {
            Ok(value) => {
                self.encode(&self.read_reply(Response::Value(value), header.after, authorize))
            }
            Err(error) => error.into(),
        })
    }

    fn encode(&self, reply: &NodeMessage) -> Answer {
        let result = wire::encode(self.version, reply).map_err(|error| match reply {
            // Any other kind would tell the client that nothing was applied.
            NodeMessage::Written(..) => Error::outcome_unknown(format!(
                "the write was applied, but its reply cannot be sent to this client: {error}"
            )),
            _ if error.kind() == ErrorKind::Unsupported => error.about("this client"),
            _ => error,
        });
        Answer { result, expendable: matches!(reply, NodeMessage::Read { .. }) }
    }

    async fn perform(
        &self,
        body: Bytes,
        deadline: Instant,
        authorize: impl Fn(Role) -> Result<()>,
    ) -> Result<NodeMessage> {
        let version = self.version;
        let decode = move |body: &[u8]| {
            // What is decoded is copied out of the message.
            memory::charge(body.len())?;
            let message = wire::decode_client_message(version, body)?;
            // The limits are checked here, off the workers, and reported once the role is.
            let checked = match &message {
                ClientMessage::Request(_, request) => request.validate(),
                ClientMessage::Topology => Ok(()),
            };
            Ok((message, checked))
        };
        let (ClientMessage::Request(header, request), checked) =
            wire::decode_any_size(body, decode).await?
        else {
            return authorize(Role::Read).map(|()| NodeMessage::Topology(self.topology()));
        };
        authorize(request.role())?;
        checked?;
        let left = deadline.saturating_duration_since(Instant::now());
        let timeout = left - RETURN_TIME.min(left / 16);
        let Header { consistency, durability, stamp, after } = header;
        let options = Options { consistency, durability, timeout, stamp };
        if request.is_read() {
            let response = self.service.call(self.id, request, options).await?;
            return Ok(self.read_reply(response, after, authorize));
        }
        // Only a ring records the outcome of a commit, and it does so under the client's stamp.
        if request.is_commit()
            && self.exchanges_time()
            && stamp.is_some() == self.service.is_lone()
            && (stamp.is_some() || self.service.time().is_some())
        {
            return Ok(NodeMessage::Topology(self.topology()));
        }
        let must_observe = if stamp.is_some() {
            self.exchanges_time()
        } else {
            let time = self.service.time();
            if time.is_some() && request.takes_stamp() && !self.service.is_lone() {
                return Ok(NodeMessage::Topology(self.topology()));
            }
            time.is_some_and(|time| after > time)
        };
        if must_observe && let Err(refusal) = self.service.observe(after) {
            if self.exchanges_time() {
                return Ok(NodeMessage::TooFarAhead(self.topology(), refusal));
            }
            return Err(refusal);
        }
        let response = self.service.call(self.id, request, options).await?;
        Ok(NodeMessage::Written(response, self.service.time()))
    }

    /// Whether reads too carry the time both ways, as they do from version 2 on.
    fn exchanges_time(&self) -> bool {
        self.version >= ProtocolVersion::V2
    }

    /// Call it after the read, when the node's clock has passed every version in `response`.
    fn read_reply(
        &self,
        response: Response,
        after: HybridTime,
        authorize: impl Fn(Role) -> Result<()>,
    ) -> NodeMessage {
        if !self.exchanges_time() {
            return NodeMessage::Read { response, time: None };
        }
        let (latest, time) = (self.service.latest(), self.service.time());
        // A clock that is pushed to the skew bound has its writes refused by peers, so a client that
        // may not write may not move it. A time past the bound is no reason to fail a read.
        if time.is_some_and(|time| after > time) && authorize(Role::Write).is_ok() {
            _ = self.service.observe(after);
        }
        // A client that is past every version here needs no time, unless its own is so far ahead that
        // it may forget it. Leaving it out saves nearly a tenth of a small reply.
        let knows = latest.zip(time).is_some_and(|(latest, time)| (latest..=time).contains(&after));
        // A node that distrusts its clock still knows which versions it has seen.
        NodeMessage::Read { response, time: time.or(latest).filter(|_| !knows) }
    }

    pub(super) fn topology(&self) -> Topology {
        let mut nodes = self.service.nodes();
        nodes.truncate(MOST_NODES);
        Topology { time: self.service.time(), lone: self.service.is_lone(), nodes }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.service.end_session(self.id);
    }
}
