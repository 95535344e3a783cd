//! The repair service. Only the request for a round passes through a mailbox.

use std::sync::Arc;

use clewdb_protocol::partition::{PartitionId, PartitionSet};
use clewdb_protocol::peer::{Class, NodeId};
use clewdb_protocol::version::{HybridTime, SKEW_BOUND};
use clewdb_protocol::{Error, Result};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::{Instant, timeout_at};

use super::{Inner, Repair, repairer};
use crate::cluster::ring::{ClusterMap, Epoch};
use crate::cluster::transfer::message::{Answer, Ask, Purpose, Request};
use crate::cluster::transfer::name_node;
use crate::supervision::CallError;

impl Repair {
    /// Asks `node`, which may be this one, under the ring of `map`. Errors name the node.
    pub(super) async fn ask(
        &self,
        map: &ClusterMap,
        node: NodeId,
        ask: Ask,
        deadline: Instant,
    ) -> Result<Answer> {
        let client = &self.0.puller.client;
        if node != self.0.membership.id() {
            return client.ask(map, node, ask, deadline).await.map(|(answer, _)| answer);
        }
        let answer = self.answer(node, client.request(map, ask), deadline).await;
        answer.map_err(|error| name_node(map, node, &error))
    }

    /// The future is boxed because it is large, and every peer message passes the caller.
    pub(super) fn answer(
        &self,
        from: NodeId,
        Request { epoch, ring_epoch, ask }: Request,
        deadline: Instant,
    ) -> BoxFuture<'_, Result<Answer>> {
        let membership = &self.0.membership;
        let work = async move {
            membership.catch_up(epoch, from, deadline).await?;
            membership.check_peer(from)?;
            membership.meet(from, Class::Bulk, deadline).await?;
            let map = membership.map();
            self.check_ring(ring_epoch)?;
            let answer = self.dispatch(&map, ask, deadline).await?;
            // What was read is complete only if this node owned it throughout.
            self.check_ring(ring_epoch).map(|()| answer)
        };
        let late =
            |_| Err(Error::unavailable("it did not finish before the deadline; retry later"));
        timeout_at(deadline, work).map(move |answer| answer.unwrap_or_else(late)).boxed()
    }

    async fn dispatch(&self, map: &Arc<ClusterMap>, ask: Ask, deadline: Instant) -> Result<Answer> {
        let Inner { storage, membership, replica, floors, puller, source, repairer, .. } = &*self.0;
        match ask {
            Ask::Open => source.open(deadline).await,
            Ask::Digests { purpose, partitions, depth, nodes } => {
                source.digests(purpose, &partitions, depth, &nodes).await
            }
            Ask::Count(partitions) => source.count(&partitions).await,
            Ask::Page(request) => source.page(request).await,
            Ask::SettleIntents => replica.settle_intents(deadline).await.map(|()| Answer::Done),
            Ask::Votes { purpose, partitions, after } => {
                source.votes(purpose, partitions, after, deadline).await
            }
            Ask::Round => {
                let round = repairer.call_retrying(0, deadline, repairer::Message::Demand);
                round.await.map_err(CallError::of_read)?.map(Answer::Pulled)
            }
            Ask::Pull { source, partitions } => {
                replica.check_intact()?;
                let pull = puller.pull(map, source, &partitions, Purpose::Repair);
                let traffic = pull.differences().await?;
                storage.sync(deadline).await?;
                Ok(Answer::Pulled(traffic))
            }
            Ask::Seal { partitions, floor } => {
                if floor.wall() > membership.clock().now().after(SKEW_BOUND) {
                    return Err(Error::invalid("the floor is in its future; correct the clocks"));
                }
                self.raise_floors(map, &partitions, (floor, HybridTime(0)), deadline).await
            }
            Ask::Settle { partitions, floor } => {
                let floors = floors.floors();
                if partitions.iter().any(|partition| floors.sealed(partition) < floor) {
                    return Err(Error::invalid(
                        "it was asked to settle a floor that it never sealed",
                    ));
                }
                self.raise_floors(map, &partitions, (floor, floor), deadline).await
            }
        }
    }

    async fn raise_floors(
        &self,
        map: &ClusterMap,
        partitions: &PartitionSet,
        floors: (HybridTime, HybridTime),
        deadline: Instant,
    ) -> Result<Answer> {
        // The checks run under the lock that opening a source takes, so the floors stand still
        // while another node streams from this one.
        let mut guard = self.0.floors.lock().await;
        self.check_ring(map.ring_epoch)?;
        if map.is_changing() {
            return Err(Error::unavailable("the ring is changing; retry when it has"));
        }
        self.0.replica.check_intact()?;
        let floors =
            |p: PartitionId| if partitions.contains(p) { floors } else { Default::default() };
        guard.raise(floors, deadline).await.map(|()| Answer::Done)
    }

    fn check_ring(&self, ring_epoch: Epoch) -> Result<()> {
        let unchanged = self.0.membership.map().ring_epoch == ring_epoch;
        unchanged.then_some(()).ok_or_else(|| Error::unavailable("the ring has changed; retry"))
    }
}
