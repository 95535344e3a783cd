//! A client's QUIC connection, as the node sees it: a [`Session`] behind a token and a budget.
//!
//! The token is checked again for every request, because it may expire or be revoked at any time.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use metrics::{Counter, Gauge, counter, gauge};
use quinn::Connection;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::link::{Answer, Ending, Link, Responder};
use super::{Service, Session, SessionId, Transport};
use crate::admin::Role;
use crate::peer::{Class, ProtocolVersion};
use crate::trust::Grant;
use crate::wire::Topology;
use crate::{Error, Result};

pub(super) struct AuthorizedSession {
    session: Session,
    grant: Grant,
    transport: Transport,
    open: Gauge,
    refused: Counter,
    _slot: OwnedSemaphorePermit,
}

impl AuthorizedSession {
    pub(super) fn open(
        transport: &Transport,
        service: &Arc<dyn Service>,
        grant: Grant,
        version: ProtocolVersion,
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
        let session = Session::open(Arc::clone(service), id, version);
        Ok(Self { session, grant, transport: transport.clone(), open, refused, _slot: slot })
    }

    pub(super) fn topology(&self) -> Topology {
        self.session.topology()
    }

    /// Serves the connection until it ends, its token stops being good, or `stop`.
    pub(super) async fn serve(self, connection: Connection, stop: &CancellationToken) {
        let (transport, service, grant) =
            (self.transport.clone(), Arc::clone(self.session.service()), self.grant);
        let pool = transport.0.config.budget.clients.share();
        let link = Link::new(connection, self.session.version(), |_| Arc::clone(&pool));
        let check = || transport.0.keys.check(&grant, Role::Read, |id| service.is_revoked(id));
        link.run_while(self, &transport.0.tracker, (stop, Ending::Shutdown), check).await;
    }

    fn authorize(&self, role: Role) -> Result<()> {
        self.transport.0.keys.check(&self.grant, role, |id| self.session.service().is_revoked(id))
    }
}

impl Responder for AuthorizedSession {
    fn respond(
        &self,
        _: Class,
        body: Bytes,
        deadline: Instant,
    ) -> impl Future<Output = Answer> + Send {
        self.session.respond(body, deadline, |role| self.authorize(role))
    }

    fn respond_at_once(&self, body: &[u8]) -> Option<Answer> {
        self.session.respond_at_once(body, |role| self.authorize(role))
    }

    fn refused(&self) {
        self.refused.increment(1);
    }
}

impl Drop for AuthorizedSession {
    fn drop(&mut self) {
        self.open.decrement(1);
    }
}
