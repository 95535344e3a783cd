//! Sends requests to the repair service of other nodes.

use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::admin::Liveness;
use clewdb_protocol::peer::{Class, NodeId};
use clewdb_protocol::{Error, ErrorKind, Result, codec};
use tokio::time::Instant;

use super::message::{Answer, Ask, Request};
use crate::cluster::membership::Membership;
use crate::cluster::ring::ClusterMap;
use crate::cluster::wire::{self, Service};

/// How often a request that is under way checks whether its node has been declared dead.
const LIVENESS_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Client {
    pub membership: Membership,
}

impl Client {
    pub fn is_dead(&self, node: NodeId) -> bool {
        node != self.membership.id() && self.membership.liveness(node) == Liveness::Dead
    }

    /// Puts `ask` in a request that is refused under any ring but that of `map`.
    pub fn request(&self, map: &ClusterMap, ask: Ask) -> Request {
        Request { epoch: self.membership.map().epoch, ring_epoch: map.ring_epoch, ask }
    }

    /// Asks another node under the ring of `map`. Returns the answer and the bytes that crossed the
    /// network. Errors name the node.
    pub async fn ask(
        &self,
        map: &ClusterMap,
        node: NodeId,
        ask: Ask,
        deadline: Instant,
    ) -> Result<(Answer, u64)> {
        let answer = self.call(node, &self.request(map, ask), deadline).await;
        answer.map_err(|error| name_node(map, node, &error))
    }

    async fn call(
        &self,
        node: NodeId,
        request: &Request,
        deadline: Instant,
    ) -> Result<(Answer, u64)> {
        let message = wire::encode(Service::Repair, request)?;
        let sent = message.len();
        let answer = self.send(node, message, deadline).await?;
        Ok((codec::decode(&answer)?, (sent + answer.len()) as u64))
    }

    /// Some requests may take hours, so the failure detector bounds the wait too.
    pub async fn send(&self, node: NodeId, message: Bytes, deadline: Instant) -> Result<Bytes> {
        let peer = self.membership.peer(node);
        let peer = peer.ok_or_else(|| Error::unavailable("its address is not known"))?;
        tokio::select! {
            biased;
            answer = self.membership.call(peer, Class::Bulk, message, deadline) => answer,
            () = self.until_dead(node) => {
                Err(Error::unavailable("it does not answer; start it, or remove it"))
            }
        }
    }

    async fn until_dead(&self, node: NodeId) {
        loop {
            tokio::time::sleep(LIVENESS_INTERVAL).await;
            if self.is_dead(node) {
                return;
            }
        }
    }
}

/// Says which node a request failed on. Every request of this service is safe to repeat, so an
/// unknown outcome becomes `Unavailable`.
pub fn name_node(map: &ClusterMap, node: NodeId, error: &Error) -> Error {
    let unknown = error.kind() == ErrorKind::OutcomeUnknown;
    let kind = if unknown { ErrorKind::Unavailable } else { error.kind() };
    Error::new(kind, format!("node {:?}: {error}", map.name_of(node)))
}
