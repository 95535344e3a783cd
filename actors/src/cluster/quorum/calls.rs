//! One request's calls to its owners, all driven by whichever task holds them.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use clewdb_protocol::peer::{Class, NodeId};
use clewdb_protocol::{Error, Result, codec, memory};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde::de::DeserializeOwned;
use smallvec::SmallVec;
use tokio::time::Instant;

use super::Quorum;
use crate::cluster::replica::{Indexes, QuorumMessage, Request, Response};
use crate::cluster::ring::Epoch;
use crate::cluster::wire::{self, Service};

/// What is decoded from a reply up to this size fits in its request's overhead.
const UNCHARGED_BYTES: usize = 1 << 10;

/// What an owner answers.
pub trait Reply: DeserializeOwned + Send + 'static {
    /// The owner's epoch, if it refused the request because the ring has changed.
    fn stale_epoch(&self) -> Option<Epoch>;
}

impl Reply for Response {
    fn stale_epoch(&self) -> Option<Epoch> {
        if let Self::Stale(epoch) = self { Some(*epoch) } else { None }
    }
}

/// A reply that is on its way. It must end by its request's deadline.
pub enum Call<R> {
    Local(BoxFuture<'static, Result<R>>),
    Remote(BoxFuture<'static, Result<Bytes>>),
}

impl<R: Reply> Future for Call<R> {
    type Output = Result<R>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<R>> {
        match self.get_mut() {
            Self::Local(reply) => reply.poll_unpin(cx),
            Self::Remote(reply) => reply.poll_unpin(cx).map(|reply| {
                let reply = reply?;
                // The request has arrived, so neither a lack of memory nor a garbled reply is a refusal.
                if reply.len() > UNCHARGED_BYTES {
                    memory::note(reply.len());
                }
                codec::decode(&reply).map_err(|cause| Error::outcome_unknown(cause.message()))
            }),
        }
    }
}

/// The calls that have not ended, each with its node and its items.
pub struct Calls<R>(SmallVec<[(NodeId, Indexes, Call<R>); 3]>);

impl<R: Reply> Calls<R> {
    pub(super) fn new() -> Self {
        Self(SmallVec::new())
    }

    pub(super) fn push(&mut self, node: NodeId, items: Indexes, call: Call<R>) {
        self.0.push((node, items, call));
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (NodeId, &Indexes)> {
        self.0.iter().map(|(node, items, _)| (*node, items))
    }

    /// The next call to end, or `None` if there are none. Dropping this future loses nothing.
    pub async fn next(&mut self) -> Option<(NodeId, Indexes, Result<R>)> {
        poll_fn(|cx| {
            for position in 0..self.0.len() {
                if let Poll::Ready(outcome) = self.0[position].2.poll_unpin(cx) {
                    let (node, items, _) = self.0.remove(position);
                    return Poll::Ready(Some((node, items, outcome)));
                }
            }
            if self.0.is_empty() { Poll::Ready(None) } else { Poll::Pending }
        })
        .await
    }
}

impl Quorum {
    /// Asks the replica of `node`, which may be this one.
    pub fn call_replica(
        &self,
        node: NodeId,
        class: Class,
        epoch: Epoch,
        request: Request,
        deadline: Instant,
    ) -> Call<Response> {
        if node != self.0.id {
            return self.send(node, class, encode(epoch, request), deadline);
        }
        let replica = self.0.replica.clone();
        Call::Local(async move { replica.serve(node, epoch, request, deadline).await }.boxed())
    }

    /// Sends another node a message for any of its services.
    pub fn send<R>(
        &self,
        node: NodeId,
        class: Class,
        message: Result<Bytes>,
        deadline: Instant,
    ) -> Call<R> {
        let peer = self.0.membership.peer(node).ok_or_else(|| Error::unavailable("it has left"));
        Call::Remote(match (peer, message) {
            (Ok(peer), Ok(message)) => self.0.membership.call(peer, class, message, deadline),
            (Err(error), _) | (_, Err(error)) => std::future::ready(Err(error)).boxed(),
        })
    }
}

pub(super) fn encode(epoch: Epoch, request: Request) -> Result<Bytes> {
    wire::encode(Service::Quorum, &QuorumMessage::Replica(epoch, request))
}

pub fn unexpected_reply() -> Error {
    Error::outcome_unknown("it sent a reply that does not fit the request")
}
