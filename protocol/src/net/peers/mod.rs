//! The links between nodes: one connection for each pair, made by whichever needs it first.

mod keeper;
mod table;

use std::net::{SocketAddr, UdpSocket};
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use quinn::Connection;
use table::{Lookup, Table};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::frame::CLASSES;
use super::greeting::Incarnation;
use super::link::{CallError, Link, OnSilence, Pending};
use super::{Config, Transport};
use crate::memory::Pool;
use crate::peer::{Class, ClusterId, Network, NodeId, Peer, ProtocolVersion};
use crate::trust::KeyId;
use crate::{Error, Result};

/// Accepted connections that may wait while the keeper restarts.
const WAITING_CONNECTIONS: usize = 256;
/// How many links a call tries when each closes just as it is chosen.
const LINK_ATTEMPTS: usize = 3;

/// What the handshake showed of a peer.
#[derive(Clone, Copy)]
pub(super) struct Introduction {
    pub(super) remote: Incarnation,
    pub(super) dialler: NodeId,
    /// The key by which it proved to be a node.
    pub(super) key: KeyId,
    /// The cluster that either side was in.
    pub(super) cluster: Option<ClusterId>,
    pub(super) version: ProtocolVersion,
}

pub(super) struct Peers {
    table: Mutex<Table>,
    /// Tells callers that the table has changed.
    changed: Notify,
    jobs: Mutex<Jobs>,
    job_ready: Notify,
    /// What all peers together may have under way in each class. Gossip has only its links' limits.
    pools: [Option<Arc<Pool>>; 4],
}

/// Work for the keeper, which outlives its restarts.
#[derive(Default)]
struct Jobs {
    /// No address is here twice.
    dials: Vec<Arc<str>>,
    accepted: Vec<(Connection, Introduction)>,
}

impl Peers {
    pub(super) fn new(config: &Config) -> Self {
        let pool = |class| match class {
            Class::Gossip => None,
            Class::Quorum => Some(Arc::clone(&config.budget.peers)),
            Class::Search | Class::Bulk => Some(config.budget.peers.share()),
        };
        Self {
            table: Mutex::default(),
            changed: Notify::new(),
            jobs: Mutex::default(),
            job_ready: Notify::new(),
            pools: CLASSES.map(pool),
        }
    }

    /// Hands a connection from the listener to the keeper.
    pub(super) fn accepted(&self, connection: Connection, introduction: Introduction) {
        let mut jobs = self.jobs.lock();
        if jobs.accepted.len() < WAITING_CONNECTIONS {
            jobs.accepted.push((connection, introduction));
            self.job_ready.notify_one();
        }
    }

    /// Replaces the links that were made under any key but `key`, losing no request.
    pub(super) fn move_to(&self, key: KeyId) {
        self.table.lock().drain_unless(|used| used == key);
    }

    /// Refuses all further calls.
    pub(super) fn close(&self) {
        self.jobs.lock().accepted.clear();
        self.update(|table| {
            table.closed = true;
            table.clear();
        });
    }

    fn update(&self, change: impl FnOnce(&mut Table)) {
        change(&mut self.table.lock());
        self.changed.notify_waiters();
    }

    fn look_up(&self, table: &mut Table, to: &Peer, waiting_since: Option<Instant>) -> Lookup {
        let lookup = table.look_up(to, waiting_since);
        if matches!(lookup, Lookup::Dialling { start: true, .. }) {
            self.jobs.lock().dials.push(Arc::clone(&to.addr));
            self.job_ready.notify_one();
        }
        lookup
    }

    async fn link(&self, to: &Peer, deadline: Instant) -> Result<Arc<Link>> {
        let mut waiting_since = None;
        loop {
            // It hears every `notify_waiters` from here on, polled or not.
            let changed = pin!(self.changed.notified());
            let lookup = self.look_up(&mut self.table.lock(), to, waiting_since);
            let limit = match lookup {
                Lookup::Ready(link) => return Ok(link),
                Lookup::Failed(error) => return Err(error),
                Lookup::Dialling { limit, .. } => limit,
            };
            let now = Instant::now();
            waiting_since.get_or_insert(now);
            let until = limit.as_ref().map_or(deadline, |(limit, _)| deadline.min(*limit));
            if until <= now || timeout_at(until, changed).await.is_err() {
                let late = || Error::unavailable(format!("cannot reach {} in time", to.addr));
                return Err(limit.map_or_else(late, |(_, error)| error));
            }
        }
    }

    async fn submit(
        &self,
        to: &Peer,
        class: Class,
        message: Bytes,
        deadline: Instant,
    ) -> Result<Pending> {
        let mut attempt = 1;
        loop {
            let link = self.link(to, deadline).await?;
            match link.submit(class, message.clone(), deadline, OnSilence::GiveUp).await {
                Err(_) if link.is_draining() && attempt < LINK_ATTEMPTS => attempt += 1,
                outcome => return outcome.map_err(|error| error.about(&to.addr)),
            }
        }
    }
}

impl Network for Transport {
    fn call(
        &self,
        to: &Peer,
        class: Class,
        message: Bytes,
        deadline: Instant,
    ) -> BoxFuture<'static, Result<Bytes>> {
        let (shared, to) = (Arc::clone(&self.0), to.clone());
        Box::pin(async move {
            let pending = shared.peers.submit(&to, class, message, deadline).await?;
            pending.reply().await.map_err(|failure| match failure {
                CallError::Failed(error) => error,
                CallError::Lost(why) => Error::outcome_unknown(format!("{}: {why}", to.addr)),
            })
        })
    }

    fn send(&self, to: &Peer, class: Class, message: Bytes) {
        let mut table = self.0.peers.table.lock();
        match self.0.peers.look_up(&mut table, to, None) {
            Lookup::Ready(link) => {
                drop(table);
                link.notify(class, message);
            }
            Lookup::Dialling { .. } => table.hold(to, class, message),
            Lookup::Failed(_) => {}
        }
    }

    fn version_of(&self, node: NodeId) -> Option<ProtocolVersion> {
        self.0.peers.table.lock().version_of(node)
    }

    fn listens_at<'a>(&'a self, addr: &'a str) -> BoxFuture<'a, bool> {
        let own = self.local_addr();
        let is_own = move |addr: &SocketAddr| match own.ip().is_unspecified() {
            // Only an address of this machine can be bound.
            true => addr.port() == own.port() && UdpSocket::bind((addr.ip(), 0)).is_ok(),
            false => *addr == own,
        };
        Box::pin(async move {
            self.0.resolver.resolve(addr).await.is_ok_and(|found| found.addrs.iter().any(is_own))
        })
    }
}
