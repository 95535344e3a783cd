//! A request that is the same for every owner, as most steps of commits and snapshots are.

use std::sync::Arc;

use clewdb_protocol::Result;
use clewdb_protocol::peer::{Class, NodeId};
use tokio::time::Instant;

use super::{Attempt, Call, Level, Operation, Quorum, Round, Spread, Votes, unexpected_reply};
use crate::cluster::replica::{Indexes, Response, Step};
use crate::cluster::ring::ClusterMap;

/// Sends `step` to each node, whose vote counts if `judge` accepts its answer.
pub struct Steps<'a, J> {
    pub quorum: &'a Quorum,
    pub spread: Spread,
    pub step: Step,
    pub judge: J,
}

impl<J: FnMut(NodeId, Response) -> Result<()> + Send> Operation for Steps<'_, J> {
    type Reply = Response;

    fn spread(&self) -> Spread {
        self.spread
    }

    fn call(&mut self, round: &Round<Response>, node: NodeId, _: &[u32]) -> Call<Response> {
        let request = self.step.clone().into();
        self.quorum.call_replica(node, Class::Quorum, round.route(), request, round.deadline)
    }

    fn absorb(
        &mut self,
        round: &mut Round<Response>,
        node: NodeId,
        items: Indexes,
        outcome: Result<Response>,
    ) -> Result<()> {
        match outcome.and_then(|response| (self.judge)(node, response)) {
            Ok(()) => round.tracker.accept(node, &items),
            Err(cause) => round.tracker.reject(node, &items, cause),
        }
        Ok(())
    }
}

impl Quorum {
    /// Has every one of `nodes` take `step`.
    pub async fn tell_all(
        &self,
        map: &Arc<ClusterMap>,
        nodes: &[NodeId],
        step: Step,
        deadline: Instant,
    ) -> Result<Attempt> {
        self.tell_each(map, nodes, step, deadline).await.0
    }

    /// The same. It also returns the nodes that failed.
    pub async fn tell_each(
        &self,
        map: &Arc<ClusterMap>,
        nodes: &[NodeId],
        step: Step,
        deadline: Instant,
    ) -> (Result<Attempt>, Vec<NodeId>) {
        let judge = |_, response| {
            matches!(response, Response::Done).then_some(()).ok_or_else(unexpected_reply)
        };
        let mut steps = Steps { quorum: self, spread: Spread::Everyone, step, judge };
        let votes = self.without_down(map, Votes::write(nodes, &[], Level::All));
        let mut round = Round::new(Arc::clone(map), [votes].into_iter().collect(), deadline);
        let attempt = self.attempt(&mut steps, &mut round).await;
        (attempt, round.tracker.items().iter().flat_map(Votes::failed).collect())
    }
}
