//! A [`Network`] in memory, which fails in the ways that a real one does.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::peer::{self, Class, Network, NodeId, Peer, PeerHandler, ProtocolVersion};
use clewdb_protocol::{Error, Result};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;

use super::Links;

/// How long a handler has for a message that needs no answer.
const ONE_WAY_TIMEOUT: Duration = Duration::from_secs(5);

/// Joins the nodes of one test. Clones are the same network.
///
/// A call to an address where nothing is served fails at once with `Unavailable`. One that is lost
/// or meets a cut, or whose answer does, fails at its deadline with `OutcomeUnknown`.
#[derive(Clone)]
pub struct MemoryNetwork(Arc<Shared>);

struct Shared {
    links: Mutex<Links>,
    ports: Mutex<BTreeMap<Arc<str>, Arc<Port>>>,
    bytes_sent: Mutex<[u64; 4]>,
}

struct Port {
    node: NodeId,
    handler: Mutex<Option<Weak<dyn PeerHandler>>>,
    /// The newest version that this node speaks.
    version: Mutex<ProtocolVersion>,
    /// What was agreed with each node that this one has exchanged a message with.
    agreed: Mutex<BTreeMap<NodeId, ProtocolVersion>>,
    closed: CancellationToken,
}

impl Port {
    /// Does what a handshake does. A late message from a closed port is no new connection.
    fn agree(&self, other: &Self) {
        if self.closed.is_cancelled() || other.closed.is_cancelled() {
            return;
        }
        let own = *self.version.lock();
        let version = own.min(*other.version.lock());
        self.agreed.lock().insert(other.node, version);
        other.agreed.lock().insert(self.node, version);
    }

    fn handler(&self) -> Option<Arc<dyn PeerHandler>> {
        self.handler.lock().as_ref()?.upgrade().filter(|_| !self.closed.is_cancelled())
    }
}

/// One node's end of a [`MemoryNetwork`].
pub struct Endpoint {
    network: MemoryNetwork,
    port: Arc<Port>,
}

impl MemoryNetwork {
    /// A network with no faults. `seed` decides those that are set later.
    pub fn new(seed: u64) -> Self {
        let links = Mutex::new(Links::new(seed));
        Self(Arc::new(Shared { links, ports: Mutex::default(), bytes_sent: Mutex::default() }))
    }

    /// Gives `node` the address `addr`, and closes the endpoint that had it.
    pub fn endpoint(&self, node: NodeId, addr: &str) -> Arc<Endpoint> {
        let port = Arc::new(Port {
            node,
            handler: Mutex::new(None),
            version: Mutex::new(ProtocolVersion::NEWEST),
            agreed: Mutex::default(),
            closed: Default::default(),
        });
        if let Some(former) = self.0.ports.lock().insert(addr.into(), Arc::clone(&port)) {
            former.closed.cancel();
        }
        Arc::new(Endpoint { network: self.clone(), port })
    }

    /// The cuts and faults, to be changed.
    pub fn links(&self) -> MutexGuard<'_, Links> {
        self.0.links.lock()
    }

    /// The bytes of all requests and answers sent so far in `class`.
    pub fn bytes_sent(&self, class: Class) -> u64 {
        self.0.bytes_sent.lock()[class as usize]
    }

    /// Runs `arrive` for each copy of a message that gets through, after its delay.
    fn transmit<F: Future<Output = ()> + Send + 'static>(
        &self,
        (from, to): (NodeId, NodeId),
        class: Class,
        bytes: usize,
        arrive: impl Fn() -> F,
    ) {
        self.0.bytes_sent.lock()[class as usize] += bytes as u64;
        let delays = self.links().deliveries(from, to);
        for delay in delays {
            let arrival = arrive();
            tokio::spawn(async move {
                if !delay.is_zero() {
                    sleep(delay).await;
                }
                arrival.await;
            });
        }
    }
}

impl Endpoint {
    /// Starts answering peers. The handler is held weakly: keep it for as long as it is to answer.
    pub fn serve<H: PeerHandler>(&self, handler: &Arc<H>) {
        *self.port.handler.lock() = Some(Arc::<H>::downgrade(handler));
    }

    /// Makes this node speak no version above `newest`. Each peer finds out with the next message
    /// that gets through between the two.
    pub fn set_version(&self, newest: ProtocolVersion) {
        *self.port.version.lock() = newest;
    }

    /// Stops sending and answering, as a killed process does.
    pub fn close(&self) {
        self.port.closed.cancel();
    }

    fn connect(&self, to: &Peer) -> Result<Arc<Port>> {
        let unreachable = || Error::unavailable(format!("cannot reach the node at {}", to.addr));
        let port = self.network.0.ports.lock().get(&to.addr).cloned().ok_or_else(unreachable)?;
        if self.port.closed.is_cancelled() || to.id.is_some_and(|id| id != port.node) {
            return Err(unreachable());
        }
        let theirs = port.handler().ok_or_else(unreachable)?.cluster();
        if port.node == self.port.node && !Arc::ptr_eq(&port, &self.port) {
            return Err(peer::twin_refusal(port.node));
        }
        match (self.port.handler().and_then(|handler| handler.cluster()), theirs) {
            (Some(ours), Some(theirs)) if ours != theirs => Err(Error::unauthorized(format!(
                "the node at {} is in cluster {theirs}, and this one in cluster {ours}",
                to.addr
            ))),
            _ => Ok(port),
        }
    }

    /// Sends `message`, and its answers back to `answers` if there is one.
    fn dispatch(
        &self,
        to: &Peer,
        class: Class,
        message: &Bytes,
        deadline: Instant,
        answers: Option<&mpsc::Sender<Result<Bytes>>>,
    ) -> Result<()> {
        let (from, port) = (self.port.node, self.connect(to)?);
        self.network.transmit((from, port.node), class, message.len(), || {
            let (network, port) = (self.network.clone(), Arc::clone(&port));
            let (message, answers) = (message.clone(), answers.cloned());
            let sender = Arc::clone(&self.port);
            async move {
                sender.agree(&port);
                let handling = port.handler().map(|h| h.handle(from, class, message, deadline));
                let answer = match handling {
                    Some(handling) => port.closed.run_until_cancelled(handling).await,
                    None => None,
                };
                let Some(answers) = answers else { return };
                let answer = answer
                    .unwrap_or_else(|| Err(Error::outcome_unknown("the connection was lost")));
                let bytes = answer.as_ref().map_or(0, Bytes::len);
                network.transmit((port.node, from), class, bytes, || {
                    let (answers, answer) = (answers.clone(), answer.clone());
                    async move { _ = answers.try_send(answer) }
                });
            }
        });
        Ok(())
    }
}

impl Network for Endpoint {
    fn call(
        &self,
        to: &Peer,
        class: Class,
        message: Bytes,
        deadline: Instant,
    ) -> BoxFuture<'static, Result<Bytes>> {
        let (answers, mut answered) = mpsc::channel(1);
        let sent = self.dispatch(to, class, &message, deadline, Some(&answers));
        let addr = Arc::clone(&to.addr);
        async move {
            // While this sender lives, a lost message is silence rather than a closed channel.
            let _open = answers;
            sent?;
            timeout_at(deadline, answered.recv()).await.ok().flatten().unwrap_or_else(|| {
                Err(Error::outcome_unknown(format!("the node at {addr} did not answer in time")))
            })
        }
        .boxed()
    }

    fn send(&self, to: &Peer, class: Class, message: Bytes) {
        _ = self.dispatch(to, class, &message, Instant::now() + ONE_WAY_TIMEOUT, None);
    }

    fn version_of(&self, node: NodeId) -> Option<ProtocolVersion> {
        self.port.agreed.lock().get(&node).copied()
    }
}
