//! What the `ring-owner` and the `swim-prober` publish, and what outlives their restarts.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use clewdb_protocol::admin::RingChange;
use clewdb_protocol::feature::FeatureLevel;
use clewdb_protocol::peer::{Class, ClusterId, Network, NodeId, Peer, ProtocolVersion};
use clewdb_protocol::{Error, Result};
use parking_lot::Mutex;
use tokio::sync::{SetOnce, watch};

use super::Config;
use super::bootstrap::Footing;
use super::lineage::{Start, Starts};
use super::peers::{Build, PeerRecords};
use super::published::Published;
use super::wire::{Body, Note, Request};
use crate::cluster::clock::Clock;
use crate::cluster::consensus::Report;
use crate::cluster::ring::{ClusterMap, Roster};
use crate::cluster::wire::{self, Service};
use crate::storage::Storage;

/// A longer note, which holds a large map, would hold up the probes behind it.
const GOSSIP_BYTES: usize = 64 << 10;

pub(super) struct Shared {
    pub(super) id: NodeId,
    pub(super) name: String,
    pub(super) addr: Arc<str>,
    pub(super) config: Config,
    pub(super) build: Build,
    pub(super) clock: Clock,
    pub(super) storage: Storage,
    pub(super) network: Arc<dyn Network>,
    pub(super) maps: Published<ClusterMap>,
    pub(super) rosters: Published<Roster>,
    /// The progress of the ring change. It is locked while a map is published, so that a status
    /// shows the two of one moment.
    pub(super) ring_change: Mutex<Option<RingChange>>,
    /// This node's own latest report on a ring change.
    pub(super) report: watch::Sender<Option<Report>>,
    pub(super) starts: Starts,
    pub(super) peers: PeerRecords,
    /// The peers that have acknowledged this node since it started, and the start that each has seen.
    pub(super) introduced: Published<BTreeMap<NodeId, Option<Start>>>,
    /// The highest level that this process has synced a pledge of.
    pub(super) pledged: tokio::sync::Mutex<FeatureLevel>,
    /// Why this node must stop.
    pub(super) refusal: SetOnce<Error>,
    /// How many of its peers' messages this node could not read.
    pub(super) unreadable: AtomicU64,
}

impl Shared {
    pub(super) fn new(
        id: NodeId,
        Footing { name, map, .. }: Footing,
        starts: Starts,
        clock: Clock,
        storage: Storage,
        network: Arc<dyn Network>,
        config: Config,
    ) -> Result<Self> {
        Ok(Self {
            addr: config.advertise.as_deref().unwrap_or_default().into(),
            build: Build::supporting(config.max_feature_level),
            maps: Published::new(map),
            rosters: Published::new(Arc::default()),
            ring_change: Mutex::new(None),
            report: watch::Sender::new(None),
            peers: PeerRecords::load(storage.clone())?,
            introduced: Published::new(Arc::default()),
            pledged: FeatureLevel::V1.into(),
            refusal: SetOnce::new(),
            unreadable: AtomicU64::new(0),
            id,
            name,
            starts,
            config,
            clock,
            storage,
            network,
        })
    }

    /// The members of `map`, less this node.
    pub(super) fn others(&self, map: &ClusterMap) -> Vec<NodeId> {
        map.members.keys().copied().filter(|&node| node != self.id).collect()
    }

    pub(super) fn check_cluster(&self, theirs: ClusterId) -> Result<()> {
        match self.maps.peek().cluster {
            ours if ours == theirs => Ok(()),
            ours => Err(Error::unauthorized(format!(
                "node {:?} is in cluster {ours}, and refuses a node of cluster {theirs}",
                self.name
            ))),
        }
    }

    /// Has this node stop because of `cause`, which is returned.
    pub(super) fn refuse(&self, cause: Error) -> Error {
        _ = self.refusal.set(cause.clone());
        cause
    }

    /// Waits until this node must stop.
    pub(super) async fn wait_for_refusal(&self) -> Error {
        self.refusal.wait().await.clone()
    }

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

    /// Whether `node` may run release 0.1.0 although the level has risen, or is rising. Every member
    /// has pledged by then, but a node that was removed just before has not.
    fn may_be_old(&self, node: NodeId, map: &ClusterMap) -> bool {
        let version = self.network.version_of(node);
        version.map_or(!map.members.contains_key(&node), |it| it == ProtocolVersion::V1)
    }

    /// Sends a note, unless it holds a map that the receiver may be too old to read.
    pub(super) fn send(&self, to: &Peer, body: Body) {
        let map = self.maps.peek();
        let (addr, wall) = (Arc::clone(&self.addr), self.config.time.wall());
        let note = Request::Note(Note { cluster: map.cluster, epoch: map.epoch, addr, wall, body });
        if !note.feature_level().is_first() && to.id.is_none_or(|node| self.may_be_old(node, &map))
        {
            return;
        }
        match wire::encode(Service::Members, &note) {
            Ok(note) if note.len() <= GOSSIP_BYTES => self.network.send(to, Class::Gossip, note),
            Ok(note) => self.network.send(to, Class::Search, note),
            Err(cause) => tracing::error!(cause = ?cause.message(), "cannot encode a note"),
        }
    }
}
