//! One request's calls to its replicas, all driven by whichever task holds them.

use std::future::poll_fn;
use std::task::Poll;

use bytes::Bytes;
use clewdb_protocol::peer::{Class, NodeId};
use clewdb_protocol::{Error, Result, codec};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use smallvec::SmallVec;
use tokio::time::Instant;

use super::Coordinator;
use crate::cluster::replica::{Indexes, Request, Response};
use crate::cluster::ring::Epoch;
use crate::cluster::wire::{self, QuorumMessage, Service};

/// Which of a request's items go to which node.
#[derive(Default)]
pub(super) struct Shares(pub(super) SmallVec<[(NodeId, Indexes); 3]>);

impl Shares {
    pub(super) fn add(&mut self, node: NodeId, item: u32) {
        match self.0.iter_mut().find(|(other, _)| *other == node) {
            Some((_, items)) => items.push(item),
            None => self.0.push((node, Indexes::from_slice(&[item]))),
        }
    }

    pub(super) fn take(&mut self, node: NodeId) -> Option<Indexes> {
        let position = self.0.iter().position(|(other, _)| *other == node)?;
        Some(self.0.swap_remove(position).1)
    }
}

/// A response that is on its way.
pub(super) enum Awaited {
    Local(BoxFuture<'static, Result<Response>>),
    Remote(BoxFuture<'static, Result<Bytes>>),
}

impl Future for Awaited {
    type Output = Result<Response>;

    fn poll(self: std::pin::Pin<&mut Self>, cx: &mut std::task::Context<'_>) -> Poll<Self::Output> {
        match self.get_mut() {
            Self::Local(response) => response.poll_unpin(cx),
            Self::Remote(reply) => reply.poll_unpin(cx).map(|reply| {
                // The request has arrived, so a garbled reply is not a refusal.
                codec::decode(&reply?).map_err(|cause| Error::outcome_unknown(cause.message()))
            }),
        }
    }
}

pub(super) struct Call {
    pub(super) node: NodeId,
    pub(super) items: Indexes,
    response: Awaited,
}

/// The calls that have not been answered. Each ends by its deadline.
#[derive(Default)]
pub(super) struct Calls(SmallVec<[Call; 3]>);

impl Calls {
    pub(super) fn push(&mut self, node: NodeId, items: Indexes, response: Awaited) {
        self.0.push(Call { node, items, response });
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Call> {
        self.0.iter()
    }

    /// The next call to end, or `None` if there are none. Dropping this future loses nothing.
    pub(super) async fn next(&mut self) -> Option<(NodeId, Indexes, Result<Response>)> {
        poll_fn(|cx| {
            for position in 0..self.0.len() {
                if let Poll::Ready(outcome) = self.0[position].response.poll_unpin(cx) {
                    let Call { node, items, .. } = self.0.remove(position);
                    return Poll::Ready(Some((node, items, outcome)));
                }
            }
            if self.0.is_empty() { Poll::Ready(None) } else { Poll::Pending }
        })
        .await
    }
}

impl Coordinator {
    /// Asks `node`, which may be this one.
    pub(super) fn call(
        &self,
        node: NodeId,
        class: Class,
        epoch: Epoch,
        request: Request,
        deadline: Instant,
    ) -> Awaited {
        if node != self.0.id {
            return self.send(node, class, encode(epoch, request), deadline);
        }
        let replica = self.0.replica.clone();
        Awaited::Local(async move { replica.serve(node, epoch, request, deadline).await }.boxed())
    }

    /// Asks another node.
    pub(super) fn send(
        &self,
        node: NodeId,
        class: Class,
        message: Result<Bytes>,
        deadline: Instant,
    ) -> Awaited {
        let peer = self.0.membership.peer(node).ok_or_else(|| Error::unavailable("it has left"));
        Awaited::Remote(match (peer, message) {
            (Ok(peer), Ok(message)) => self.0.network.call(&peer, class, message, deadline),
            (Err(error), _) | (_, Err(error)) => std::future::ready(Err(error)).boxed(),
        })
    }
}

pub(super) fn encode(epoch: Epoch, request: Request) -> Result<Bytes> {
    wire::encode(Service::Quorum, &QuorumMessage::Replica(epoch, request))
}
