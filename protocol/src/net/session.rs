//! What a node does with one client's messages, whatever carries them.
//!
//! Nothing that a client sends is trusted: each request is authorized and validated again here.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::link::Answer;
use super::message::{self, ClientMessage, NodeMessage, Topology};
use super::{Greeting, Service, SessionId};
use crate::admin::Role;
use crate::peer::ProtocolVersion;
use crate::request::{Options, Request, Response};
use crate::version::HybridTime;
use crate::{Result, codec, limits};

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
    pub fn greeting(&self) -> Greeting {
        Greeting { version: self.version, topology: Some(self.topology()) }
    }

    /// Answers one message of a client that holds every role, by the same paths as over QUIC.
    #[cfg(any(test, feature = "testing"))]
    pub async fn answer(&self, body: Bytes, deadline: Instant) -> Result<Bytes> {
        match self.respond_at_once(&body, |_| Ok(())) {
            Some(answer) => answer.result,
            None => self.respond(body, deadline, |_| Ok(())).await.result,
        }
    }

    pub(super) fn service(&self) -> &Arc<dyn Service> {
        &self.service
    }

    /// Answers one message, if `authorize` grants the role that it needs.
    pub(super) async fn respond(
        &self,
        body: Bytes,
        deadline: Instant,
        authorize: impl FnOnce(Role) -> Result<()>,
    ) -> Answer {
        match self.perform(body, deadline, authorize).await {
            Ok(reply) => {
                let expendable = matches!(reply, NodeMessage::Read(_));
                Answer { result: codec::encode(&reply), expendable }
            }
            Err(error) => error.into(),
        }
    }

    /// Answers a get that takes no waiting. Any other message is left to [`Self::respond`].
    pub(super) fn respond_at_once(
        &self,
        body: &[u8],
        authorize: impl FnOnce(Role) -> Result<()>,
    ) -> Option<Answer> {
        let key = message::key_of_get(body).filter(|key| key.len() <= limits::KEY_BYTES)?;
        authorize(Role::Read).ok()?;
        let reply =
            self.service.try_get(key)?.map(|value| NodeMessage::Read(Response::Value(value)));
        Some(Answer { result: reply.and_then(|reply| codec::encode(&reply)), expendable: true })
    }

    async fn perform(
        &self,
        body: Bytes,
        deadline: Instant,
        authorize: impl FnOnce(Role) -> Result<()>,
    ) -> Result<NodeMessage> {
        let ClientMessage::<Request>::Request { consistency, durability, stamp, after, request } =
            message::decode(body).await?
        else {
            return authorize(Role::Read).map(|()| NodeMessage::Topology(self.topology()));
        };
        authorize(request.role())?;
        request.validate()?;
        let left = deadline.saturating_duration_since(Instant::now());
        let timeout = left - RETURN_TIME.min(left / 16);
        let options = Options { consistency, durability, timeout, stamp };
        if request.is_read() {
            return self.service.call(self.id, request, options).await.map(NodeMessage::Read);
        }
        if stamp.is_none() {
            let time = self.service.time();
            if time.is_some() && request.takes_stamp() && !self.service.is_lone() {
                return Ok(NodeMessage::Topology(self.topology()));
            }
            if after > time.unwrap_or(HybridTime(u64::MAX)) {
                self.service.observe(after)?;
            }
        }
        let response = self.service.call(self.id, request, options).await?;
        Ok(NodeMessage::Written(response, self.service.time()))
    }

    fn topology(&self) -> Topology {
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
