//! Runs the dials and the links, and passes peers' messages to the handler.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use metrics::{Counter, Gauge, counter, gauge};
use quinn::Connection;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::{Introduction, Jobs};
use crate::memory::Pool;
use crate::net::greeting::{Caller, Hello, Incarnation};
use crate::net::link::{Answer, Ending, GOSSIP_BYTES, Link, Responder};
use crate::net::quic::{self, Tasks};
use crate::net::resolver::Resolved;
use crate::net::{Transport, dial, rotation};
use crate::peer::{Class, ClusterId, NodeId, PeerHandler};
use crate::{Error, ErrorKind, Result};

/// How often a dial starts afresh, and so how soon a node that comes back is found.
const RENEWAL: Duration = Duration::from_millis(250);

#[derive(Clone)]
struct Keeper {
    transport: Transport,
    /// Absent while the node is starting.
    handler: Option<Arc<dyn PeerHandler>>,
    stop: CancellationToken,
}

impl Transport {
    /// Makes and serves the links to other nodes. After `stop` it lets their requests finish, and
    /// returns. Dropping it ends the links at once, and callers wait for its next run.
    pub async fn keep_links(self, handler: Arc<dyn PeerHandler>, stop: CancellationToken) {
        self.0.peers.update(|table| table.closed = self.endpoint().is_none());
        let tasks = Keeper { transport: self.clone(), handler: Some(handler), stop }.work().await;
        self.0.peers.close();
        tasks.finish().await;
    }

    /// Lets a starting node call its seeds before it has a handler. It names no cluster and answers
    /// nothing, so at `handover` these links are drained, and [`Self::keep_links`] makes new ones.
    pub async fn keep_first_links(self, handover: CancellationToken) {
        Keeper { transport: self, handler: None, stop: handover }.work().await.finish().await;
    }
}

/// The duty to tell the table how a dial ended, even if its task is dropped.
struct Dial {
    transport: Transport,
    addr: Arc<str>,
    outcome: Option<Result<Incarnation>>,
}

impl Drop for Dial {
    fn drop(&mut self) {
        self.transport.0.peers.update(|table| table.dialled(&self.addr, self.outcome.take()));
    }
}

impl Keeper {
    /// Takes jobs until `stop`, and returns the tasks that are still running.
    async fn work(&self) -> Tasks {
        let (peers, mut tasks) = (&self.transport.0.peers, Tasks::new(&self.transport.0.tracker));
        while !self.stop.is_cancelled() {
            let Jobs { dials, accepted } = std::mem::take(&mut *peers.jobs.lock());
            for addr in dials {
                let dial = Dial { transport: self.transport.clone(), addr, outcome: None };
                tasks.spawn(self.clone().dial_and_serve(dial));
            }
            for (connection, introduction) in accepted {
                tasks.spawn(self.clone().serve(connection, introduction, None));
            }
            tasks.alongside(self.stop.run_until_cancelled(peers.job_ready.notified())).await;
        }
        tasks
    }

    fn cluster(&self) -> Option<ClusterId> {
        self.handler.as_ref()?.cluster()
    }

    async fn dial_and_serve(self, mut dial: Dial) {
        match self.stop.run_until_cancelled(self.connect(&dial.addr)).await {
            Some(Ok((connection, introduction))) => {
                dial.outcome = Some(Ok(introduction.remote));
                self.serve(connection, introduction, Some(dial)).await;
            }
            Some(Err(error)) => {
                tracing::debug!(addr = ?dial.addr, %error, "cannot reach a peer");
                dial.outcome = Some(Err(error));
            }
            None => {}
        }
    }

    async fn connect(&self, addr: &str) -> Result<(Connection, Introduction)> {
        let mut failure = Error::unavailable("this node is stopping");
        let Some(endpoint) = self.transport.endpoint() else { return Err(failure) };
        let own = self.transport.0.own;
        let Resolved { addrs, stale } = self.transport.0.resolver.resolve(addr).await?;
        let versions = self.transport.0.versions.clone();
        let hello = Hello { versions, cluster: self.cluster(), caller: Caller::Node(own) };
        for dialer in &self.transport.0.keys.credentials().dialers {
            let config = quic::client_config(dialer);
            let connect = |target| {
                let attempt = endpoint.connect_with(config.clone(), target, &dialer.server_name);
                attempt.map_err(|cause| cause.to_string())
            };
            match dial::dial(addr, &addrs, &hello, RENEWAL, connect).await {
                // The table would take this node for the name's holder for as long as the link lasts.
                Ok((_, welcome)) if stale && !self.is_wanted(addr, welcome.from.node) => {
                    return Err(Error::unavailable(format!(
                        "the last known address of {addr} now belongs to another node, and no new \
                         one has been found yet; retry later"
                    )));
                }
                Ok((connection, welcome)) => {
                    let introduction = Introduction {
                        remote: welcome.from,
                        dialler: own.node,
                        key: dialer.key,
                        cluster: welcome.cluster.or(hello.cluster),
                        version: welcome.version,
                    };
                    return Ok((connection, introduction));
                }
                Err(error) if error.kind() == ErrorKind::Unauthorized => failure = error,
                Err(error) => return Err(error),
            }
        }
        Err(failure)
    }

    fn is_wanted(&self, addr: &str, node: NodeId) -> bool {
        self.transport.0.peers.table.lock().wanted_at(addr).is_none_or(|wanted| wanted == node)
    }

    async fn serve(self, connection: Connection, introduction: Introduction, dial: Option<Dial>) {
        let shared = &self.transport.0;
        let gossip = || Pool::apart(GOSSIP_BYTES);
        let pool = |class| shared.peers.pools[class as usize].clone().unwrap_or_else(gossip);
        let link = Link::new(connection, introduction.version, pool);
        shared.peers.update(|table| table.insert(&link, introduction));
        drop(dial);
        let open = gauge!("clewdb_quic_connections", "caller" => "node");
        open.increment(1);
        let refused = counter!("clewdb_quic_overloaded_total", "caller" => "node");
        let responder = PeerResponder { keeper: self.clone(), introduction, open, refused };
        let check = || {
            self.check_key(&introduction)?;
            // Two nodes that met before either was in a cluster may since have joined different ones.
            match self.cluster() {
                Some(own) if introduction.cluster != Some(own) => {
                    Err(Error::unavailable("this node has joined a cluster; connect again"))
                }
                _ => Ok(()),
            }
        };
        let ending = if self.handler.is_some() { Ending::Shutdown } else { Ending::Handover };
        link.run_while(responder, &shared.tracker, (&self.stop, ending), check).await;
    }

    fn check_key(&self, introduction: &Introduction) -> Result<()> {
        if self.transport.0.keys.trusts(introduction.key) {
            return Ok(());
        }
        Err(Error::unavailable("the connection's cluster key has been retired; connect again"))
    }
}

struct PeerResponder {
    keeper: Keeper,
    introduction: Introduction,
    open: Gauge,
    refused: Counter,
}

impl Responder for PeerResponder {
    async fn respond(&self, class: Class, body: Bytes, deadline: Instant) -> Answer {
        let Keeper { transport, handler, .. } = &self.keeper;
        let Some(handler) = handler else {
            return Error::unavailable("the node is starting; retry").into();
        };
        let result = match self.keeper.check_key(&self.introduction) {
            Err(retired) => Err(retired),
            Ok(()) if body.first() == Some(&rotation::SERVICE) => {
                Box::pin(rotation::handle(transport, &body[1..])).await
            }
            Ok(()) => handler.handle(self.introduction.remote.node, class, body, deadline).await,
        };
        Answer { result, expendable: false }
    }

    fn refused(&self) {
        self.refused.increment(1);
    }
}

impl Drop for PeerResponder {
    fn drop(&mut self) {
        self.open.decrement(1);
    }
}
