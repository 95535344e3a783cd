//! A node's way to its peers.

use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::peer::{self, Class, Network, NodeId, Peer, ProtocolVersion};
use clewdb_protocol::{Error, Result};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::{Instant, sleep, timeout_at};

use super::{Boot, LOSS_NOTICED, Wires};
use crate::plan::up_to;
use crate::trace;

/// How long a handler has for a message that needs no answer.
const ONE_WAY_TIMEOUT: Duration = Duration::from_secs(5);

pub struct PeerNetwork {
    pub wires: Wires,
    pub boot: Boot,
    pub node: NodeId,
    pub version: ProtocolVersion,
}

impl PeerNetwork {
    /// Sends a message, unless there is no connection to send it on.
    fn dispatch(
        &self,
        to: &Peer,
        class: Class,
        message: Bytes,
        deadline: Instant,
    ) -> Option<(Boot, impl Future<Output = Option<Result<Bytes>>> + use<>)> {
        let (boot, port) = self.wires.find(&to.addr)?;
        // A link that has just gone silent still takes messages. One that has broken takes none.
        let broken = self.wires.is_silent(self.boot, boot) && rand::random_bool(0.5);
        if broken || to.id.is_some_and(|id| id != port.node) {
            return None;
        }
        let (from, version) = (self.node, self.version.min(port.version));
        self.wires.state().versions.insert((self.boot, port.node), version);
        let wires = self.wires.clone();
        let handle = move |deadline| {
            trace::message(&message);
            wires.state().versions.insert((boot, from), version);
            port.peers.handle(from, class, message.clone(), deadline)
        };
        Some((boot, self.wires.call((self.boot, boot), deadline, true, handle)))
    }
}

impl Network for PeerNetwork {
    fn call(
        &self,
        to: &Peer,
        class: Class,
        message: Bytes,
        deadline: Instant,
    ) -> BoxFuture<'static, Result<Bytes>> {
        if let Some((other, port)) = self.wires.find(&to.addr)
            && port.node == self.node
            && other != self.boot
            && !self.wires.is_silent(self.boot, other)
        {
            return std::future::ready(Err(peer::twin_refusal(self.node))).boxed();
        }
        let (sent, addr) = (self.dispatch(to, class, message, deadline), to.addr.clone());
        let (wires, from) = (self.wires.clone(), self.boot);
        async move {
            let Some((to, answer)) = sent else {
                let dialing = if rand::random() { up_to(LOSS_NOTICED) } else { Duration::ZERO };
                _ = timeout_at(deadline, sleep(dialing + Duration::from_millis(1))).await;
                return Err(Error::unavailable(format!("cannot reach the node at {addr}")));
            };
            let answer = tokio::select! {
                biased;
                answer = answer => answer,
                () = wires.silence(from, to) => None,
            };
            let lost = || Error::outcome_unknown(format!("the node at {addr} did not answer"));
            answer.unwrap_or_else(|| Err(lost())).inspect(|answer| trace::message(answer))
        }
        .boxed()
    }

    fn send(&self, to: &Peer, class: Class, message: Bytes) {
        _ = self.dispatch(to, class, message, Instant::now() + ONE_WAY_TIMEOUT);
    }

    fn version_of(&self, node: NodeId) -> Option<ProtocolVersion> {
        self.wires.state().versions.get(&(self.boot, node)).copied()
    }
}
