//! What the `ring-owner` and the `swim-prober` publish, and what outlives their restarts.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use clewdb_protocol::admin::RingChange;
use clewdb_protocol::peer::{Class, Network, NodeId, Peer};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::Config;
use super::wire::{Body, Note, Request};
use crate::cluster::clock::Clock;
use crate::cluster::consensus::Report;
use crate::cluster::ring::{ClusterMap, Roster};
use crate::cluster::wire::{self, Service};

/// A longer note, which holds a large map, would hold up the probes behind it.
const GOSSIP_BYTES: usize = 64 << 10;

/// A value with one writer, which can be read without a lock and also waited on.
pub(super) struct Published<T> {
    latest: ArcSwap<T>,
    watchers: watch::Sender<Arc<T>>,
}

impl<T> Published<T> {
    pub(super) fn new(value: Arc<T>) -> Self {
        Self { latest: ArcSwap::new(Arc::clone(&value)), watchers: watch::Sender::new(value) }
    }

    pub(super) fn get(&self) -> Arc<T> {
        self.latest.load_full()
    }

    /// Cheaper than [`get`](Self::get), for a moment's use.
    pub(super) fn peek(&self) -> Guard<Arc<T>> {
        self.latest.load()
    }

    pub(super) fn set(&self, value: Arc<T>) {
        self.latest.store(Arc::clone(&value));
        self.watchers.send_replace(value);
    }

    pub(super) fn subscribe(&self) -> watch::Receiver<Arc<T>> {
        self.watchers.subscribe()
    }
}

pub(super) struct Shared {
    pub(super) id: NodeId,
    pub(super) name: String,
    pub(super) addr: Arc<str>,
    pub(super) config: Config,
    pub(super) clock: Clock,
    pub(super) network: Arc<dyn Network>,
    pub(super) maps: Published<ClusterMap>,
    pub(super) rosters: Published<Roster>,
    /// The progress of the ring change. It is locked while a map is published, so that a status
    /// shows the two of one moment.
    pub(super) ring_change: Mutex<Option<RingChange>>,
    /// This node's own latest report on a ring change.
    pub(super) report: watch::Sender<Option<Report>>,
}

impl Shared {
    pub(super) fn steady(&self) -> Duration {
        self.config.time.steady()
    }

    /// The latest address of a member.
    pub(super) fn peer(&self, node: NodeId) -> Option<Peer> {
        if node == self.id {
            return Some(Peer { id: Some(node), addr: Arc::clone(&self.addr) });
        }
        self.rosters.peek().peer(node).cloned().or_else(|| self.maps.peek().peer(node))
    }

    pub(super) fn send(&self, to: &Peer, body: Body) {
        let map = self.maps.peek();
        let (addr, wall) = (Arc::clone(&self.addr), self.config.time.wall());
        let note = Request::Note(Note { cluster: map.cluster, epoch: map.epoch, addr, wall, body });
        match wire::encode(Service::Members, &note) {
            Ok(note) if note.len() <= GOSSIP_BYTES => self.network.send(to, Class::Gossip, note),
            Ok(note) => self.network.send(to, Class::Search, note),
            Err(cause) => tracing::error!(cause = ?cause.message(), "cannot encode a note"),
        }
    }
}
