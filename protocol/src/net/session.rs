//! One client's connection, as the node sees it.
//!
//! Nothing that a client sends is trusted: each request is authorized and validated again here.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use metrics::{Counter, Gauge, counter, gauge};
use quinn::Connection;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::budget::Budget;
use super::link::{Answer, Ending, Link, Responder};
use super::message::{self, ClientMessage, NodeMessage, Topology};
use super::{Service, SessionId, Transport};
use crate::admin::Role;
use crate::peer::Class;
use crate::request::{Options, Request, Response};
use crate::trust::Grant;
use crate::version::HybridTime;
use crate::{Error, Result, codec, limits};

/// One client may hold this fraction of the memory for all of them.
const SHARE: usize = 4;
/// The most by which a request ends before the client's deadline, so that its error arrives.
const RETURN_TIME: Duration = Duration::from_millis(250);
/// Plenty to fail over to.
const MOST_NODES: usize = 256;

pub(super) struct Session {
    id: SessionId,
    grant: Grant,
    transport: Transport,
    service: Arc<dyn Service>,
    open: Gauge,
    refused: Counter,
    _slot: OwnedSemaphorePermit,
}

impl Session {
    pub(super) fn open(
        transport: &Transport,
        service: &Arc<dyn Service>,
        grant: Grant,
    ) -> Result<Self> {
        let refused = counter!("clewdb_quic_overloaded_total", "caller" => "client");
        let slot = Arc::clone(&transport.0.client_slots).try_acquire_owned().map_err(|_| {
            refused.increment(1);
            Error::overloaded(format!(
                "the node has its limit of {} client connections; share one client between tasks, \
                 or raise max-connections",
                transport.0.config.max_connections
            ))
        })?;
        let open = gauge!("clewdb_quic_connections", "caller" => "client");
        open.increment(1);
        let id = SessionId(transport.0.last_session.fetch_add(1, Relaxed) + 1);
        let (transport, service) = (transport.clone(), Arc::clone(service));
        Ok(Self { id, grant, transport, service, open, refused, _slot: slot })
    }

    pub(super) fn topology(&self) -> Topology {
        let mut nodes = self.service.nodes();
        nodes.truncate(MOST_NODES);
        Topology { time: self.service.time(), lone: self.service.is_lone(), nodes }
    }

    /// Serves the connection until it ends, its token stops being good, or `stop`.
    pub(super) async fn serve(self, connection: Connection, stop: &CancellationToken) {
        let (transport, service, grant) =
            (self.transport.clone(), Arc::clone(&self.service), self.grant);
        let all = Arc::clone(&transport.0.client_budget);
        let budget = Budget::new(transport.0.config.in_flight_bytes / SHARE, Some(all));
        let link = Link::new(connection, |_| Arc::clone(&budget));
        let check = || transport.0.keys.check(&grant, Role::Read, |id| service.is_revoked(id));
        link.run_while(self, &transport.0.tracker, (stop, Ending::Shutdown), check).await;
    }

    fn authorize(&self, role: Role) -> Result<()> {
        self.transport.0.keys.check(&self.grant, role, |id| self.service.is_revoked(id))
    }

    async fn answer(&self, body: Bytes, deadline: Instant) -> Result<NodeMessage> {
        let ClientMessage::<Request>::Request { consistency, durability, stamp, after, request } =
            message::decode(body).await?
        else {
            return self.authorize(Role::Read).map(|()| NodeMessage::Topology(self.topology()));
        };
        self.authorize(request.role())?;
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
}

impl Responder for Session {
    async fn respond(&self, _: Class, body: Bytes, deadline: Instant) -> Answer {
        match self.answer(body, deadline).await {
            Ok(reply) => {
                let expendable = matches!(reply, NodeMessage::Read(_));
                Answer { result: codec::encode(&reply), expendable }
            }
            Err(error) => error.into(),
        }
    }

    fn respond_at_once(&self, body: &[u8]) -> Option<Answer> {
        let key = message::key_of_get(body).filter(|key| key.len() <= limits::KEY_BYTES)?;
        self.authorize(Role::Read).ok()?;
        let reply =
            self.service.try_get(key)?.map(|value| NodeMessage::Read(Response::Value(value)));
        Some(Answer { result: reply.and_then(|reply| codec::encode(&reply)), expendable: true })
    }

    fn refused(&self) {
        self.refused.increment(1);
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.open.decrement(1);
        self.service.end_session(self.id);
    }
}
