//! What the network sees of a node.
//!
//! A new node must reach its seeds before it has a cluster, so the edge starts first, and this
//! turns callers away until the rest of the node is up.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use clewdb_actors::cluster::Cluster;
use clewdb_protocol::admin::Liveness;
use clewdb_protocol::peer::{Class, ClusterId, NodeId, PeerHandler};
use clewdb_protocol::request::{Options, Request, Response};
use clewdb_protocol::trust::TokenId;
use clewdb_protocol::version::{HybridTime, Stamp, Version};
use clewdb_protocol::{Error, Result};
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::Dispatcher;
use crate::edge::{Service, SessionId};

#[derive(Default)]
pub(crate) struct Gate(OnceLock<Arc<Dispatcher>>);

impl Gate {
    pub(crate) fn open(&self, dispatcher: &Arc<Dispatcher>) {
        self.0.get_or_init(|| Arc::clone(dispatcher));
    }

    fn started(&self) -> Option<&Cluster> {
        self.0.get().map(|dispatcher| &dispatcher.cluster)
    }
}

fn starting() -> Error {
    Error::unavailable("the node is still starting; retry later")
}

fn refuse<T: Send + 'static>() -> BoxFuture<'static, Result<T>> {
    Box::pin(std::future::ready(Err(starting())))
}

impl PeerHandler for Gate {
    fn cluster(&self) -> Option<ClusterId> {
        self.started()?.cluster()
    }

    fn handle(
        &self,
        from: NodeId,
        class: Class,
        message: Bytes,
        deadline: Instant,
    ) -> BoxFuture<'static, Result<Bytes>> {
        self.started().map_or_else(refuse, |cluster| cluster.handle(from, class, message, deadline))
    }
}

impl Service for Gate {
    fn call(
        &self,
        session: SessionId,
        request: Request,
        options: Options,
    ) -> BoxFuture<'static, Result<Response>> {
        self.0.get().map_or_else(refuse, |dispatcher| {
            Arc::clone(dispatcher).call(session, request, options)
        })
    }

    fn end_session(&self, session: SessionId) {
        if let Some(dispatcher) = self.0.get() {
            dispatcher.leases.end_session(session);
        }
    }

    fn is_revoked(&self, token: TokenId) -> bool {
        self.started().is_none_or(|cluster| {
            let revoked = &cluster.membership().map().revoked_tokens;
            !revoked.is_empty() && revoked.contains(&token.to_string())
        })
    }

    fn time(&self) -> Option<HybridTime> {
        let clock = self.started()?.clock();
        clock.check().ok().map(|()| clock.cluster_time())
    }

    fn observe(&self, time: HybridTime) -> Result<()> {
        self.started()
            .ok_or_else(starting)?
            .clock()
            .observe(Version::of(Stamp { time, ..Stamp::ZERO }))
    }

    fn is_lone(&self) -> bool {
        self.started().is_some_and(|cluster| cluster.membership().is_lone())
    }

    fn nodes(&self) -> Vec<String> {
        let Some(membership) = self.started().map(Cluster::membership) else { return Vec::new() };
        let map = membership.map();
        let usable = map.voters().filter(|&node| membership.liveness(node) != Liveness::Dead);
        usable.filter_map(|node| membership.peer(node)).map(|peer| peer.addr.to_string()).collect()
    }
}
