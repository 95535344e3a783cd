//! One request's calls to its owners, all driven by whichever task holds them.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use clewdb_protocol::feature::Feature;
use clewdb_protocol::peer::{Class, NodeId};
use clewdb_protocol::version::HybridTime;
use clewdb_protocol::{Error, Result, codec, memory};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde::de::DeserializeOwned;
use smallvec::SmallVec;
use tokio::time::Instant;

use super::Quorum;
use crate::cluster::clock::Clock;
use crate::cluster::replica::{Indexes, QuorumMessage, Request, Response, Route};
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
    /// Its reply comes with a time, which this clock is to pass.
    Timed(BoxFuture<'static, Result<Bytes>>, Clock),
}

impl<R: Reply> Future for Call<R> {
    type Output = Result<R>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<R>> {
        match self.get_mut() {
            Self::Local(reply) => reply.poll_unpin(cx),
            Self::Remote(reply) => reply.poll_unpin(cx).map(decode),
            Self::Timed(reply, clock) => reply.poll_unpin(cx).map(|reply| {
                let (reply, time): (R, HybridTime) = decode(reply)?;
                // A replica whose clock has run away is not followed.
                _ = clock.observe_time(time);
                Ok(reply)
            }),
        }
    }
}

fn decode<T: DeserializeOwned>(reply: Result<Bytes>) -> Result<T> {
    let reply = reply?;
    // The request has arrived, so neither a lack of memory nor a garbled reply is a refusal.
    if reply.len() > UNCHARGED_BYTES {
        memory::note(reply.len());
    }
    codec::decode(&reply).map_err(|cause| Error::outcome_unknown(cause.message()))
}

/// A request for replicas on other nodes.
#[derive(Clone)]
pub(super) struct Encoded {
    message: Result<Bytes>,
    is_timed: bool,
}

/// The calls that have not ended, each with its node and its items.
pub struct Calls<R>(SmallVec<[(NodeId, Indexes, Call<R>); 3]>);

impl<R: Reply> Calls<R> {
    pub(super) fn new() -> Self {
        Self(SmallVec::new())
    }

    pub fn push(&mut self, node: NodeId, items: Indexes, call: Call<R>) {
        self.0.push((node, items, call));
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.iter().map(|(node, _)| node)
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
        route: Route,
        request: Request,
        deadline: Instant,
    ) -> Call<Response> {
        if node != self.0.id {
            return self.send_encoded(node, class, self.encode(route, request), deadline);
        }
        let replica = self.0.replica.clone();
        Call::Local(async move { replica.serve(node, route, request, deadline).await }.boxed())
    }

    pub(super) fn encode(&self, route: Route, request: Request) -> Encoded {
        let is_timed = self.0.membership.allows(Feature::Transactions);
        let message = match is_timed {
            true => QuorumMessage::Timed(route, request),
            false => QuorumMessage::Replica(route.epoch, request),
        };
        Encoded { message: wire::encode(Service::Quorum, &message), is_timed }
    }

    pub(super) fn send_encoded(
        &self,
        node: NodeId,
        class: Class,
        Encoded { message, is_timed }: Encoded,
        deadline: Instant,
    ) -> Call<Response> {
        match self.send(node, class, message, deadline) {
            Call::Remote(reply) if is_timed => {
                Call::Timed(reply, self.0.membership.clock().clone())
            }
            call => call,
        }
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

pub fn unexpected_reply() -> Error {
    Error::outcome_unknown("it sent a reply that does not fit the request")
}
