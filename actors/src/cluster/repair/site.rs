//! What the repairer, the streamer and the answers to peers share on one node.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::admin::{Liveness, ReplicaStatus, RingState};
use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::peer::{Class, Network, NodeId};
use clewdb_protocol::version::UnixMillis;
use clewdb_protocol::{Durability, Error, ErrorKind, Result, blocking, codec};
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::ledger::{self, Ledger};
use super::message::{Answer, Ask, Purpose, Request, Traffic};
use super::page::Holding;
use super::throttle::Throttle;
use super::trees::Trees;
use super::{Config, Parts, repairer, server};
use crate::cluster::clock::Clock;
use crate::cluster::replica::Replica;
use crate::cluster::ring::{ClusterMap, Epoch, Membership};
use crate::cluster::wire::{self, Service};
use crate::search::{Search, record};
use crate::storage::{Condition, Keyspace, Storage, Write};
use crate::supervision::{Capacity, Handle};

/// The deadline of one step whose work is bounded.
pub fn soon() -> Instant {
    Instant::now() + Duration::from_secs(30)
}

pub struct Site {
    pub storage: Storage,
    pub membership: Membership,
    pub replica: Replica,
    pub trees: Arc<Trees>,
    pub(super) clock: Clock,
    pub(super) config: Config,
    pub(super) ledger: Ledger,
    pub(super) throttle: Throttle,
    pub(super) repairer: Handle<repairer::Message>,
    pub(super) last_repair: Mutex<Option<UnixMillis>>,
    search: Search,
    network: Arc<dyn Network>,
    repaired: Meter,
    streamed: Meter,
}

/// A running total, which is also a pair of metrics.
struct Meter {
    total: Mutex<Traffic>,
    records: metrics::Counter,
    bytes: metrics::Counter,
}

impl Meter {
    fn new(records: &'static str, bytes: &'static str) -> Self {
        let (records, bytes) = (metrics::counter!(records), metrics::counter!(bytes));
        Self { total: Mutex::default(), records, bytes }
    }
}

impl Site {
    pub(super) fn open(parts: Parts, config: Config) -> Result<Self> {
        let Parts { storage, membership, search, replica, network } = parts;
        let clock = membership.clock().clone();
        let trees = Arc::new(Trees::default());
        storage.observe(trees.clone());
        let solitary = is_solitary(&membership.map(), membership.id());
        let ledger =
            Ledger::open(storage.clone(), replica.clone(), trees.clone(), clock.clone(), solitary)?;
        Ok(Self {
            throttle: Throttle::new(config.bytes_per_second),
            repairer: Handle::new(Capacity::messages(64)),
            last_repair: Mutex::new(None),
            repaired: Meter::new("clewdb_repair_records_total", "clewdb_repair_bytes_total"),
            streamed: Meter::new("clewdb_streaming_records_total", "clewdb_streaming_bytes_total"),
            storage,
            membership,
            replica,
            trees,
            clock,
            config,
            ledger,
            search,
            network,
        })
    }

    pub fn id(&self) -> NodeId {
        self.membership.id()
    }

    pub fn is_in_ring(&self, map: &ClusterMap) -> bool {
        let member = map.members.get(&self.id());
        member.is_some_and(|member| member.state != RingState::None && !member.lost)
            && self.membership.standing().is_ok()
    }

    /// Whether this node has lost nothing.
    pub fn is_intact(&self) -> bool {
        self.replica.abstentions().is_empty()
    }

    pub(super) fn check_intact(&self) -> Result<()> {
        self.is_intact().then_some(()).ok_or_else(mending)
    }

    pub(super) fn check_ring(&self, ring_epoch: Epoch) -> Result<()> {
        let unchanged = self.membership.map().ring_epoch == ring_epoch;
        unchanged.then_some(()).ok_or_else(|| Error::unavailable("the ring has changed; retry"))
    }

    pub fn is_dead(&self, node: NodeId) -> bool {
        node != self.id() && self.membership.liveness(node) == Liveness::Dead
    }

    /// Asks `node`, which may be this one, under the ring of `map`. Returns the answer and the
    /// bytes that crossed the network. Errors name the node.
    pub async fn ask(
        self: &Arc<Self>,
        map: &ClusterMap,
        node: NodeId,
        ask: Ask,
        deadline: Instant,
    ) -> Result<(Answer, u64)> {
        let epoch = self.membership.map().epoch;
        let request = Request { epoch, ring_epoch: map.ring_epoch, ask };
        let answer = if node == self.id() {
            server::answer(self, node, request, deadline).await.map(|answer| (answer, 0))
        } else {
            self.call(node, &request, deadline).await
        };
        answer.map_err(|error| {
            // Every request here is safe to repeat.
            let unknown = error.kind() == ErrorKind::OutcomeUnknown;
            let kind = if unknown { ErrorKind::Unavailable } else { error.kind() };
            Error::new(kind, format!("node {:?}: {error}", map.name_of(node)))
        })
    }

    async fn call(
        &self,
        node: NodeId,
        request: &Request,
        deadline: Instant,
    ) -> Result<(Answer, u64)> {
        let peer = self.membership.peer(node);
        let peer = peer.ok_or_else(|| Error::unavailable("its address is not known"))?;
        let message = wire::encode(Service::Repair, request)?;
        let sent = message.len();
        // Some requests may take hours, so the failure detector bounds the wait too.
        let death = async {
            loop {
                tokio::time::sleep(Duration::from_secs(1)).await;
                if self.is_dead(node) {
                    return Error::unavailable("it does not answer; start it, or remove it");
                }
            }
        };
        let call = self.network.call(&peer, Class::Bulk, message, deadline);
        let answer = either(call, death.map(Err)).await?;
        Ok((codec::decode(&answer)?, (sent + answer.len()) as u64))
    }

    /// Has `source` finish the writes of earlier rings, and takes over its floors for `partitions`.
    /// Returns whether it has lost nothing.
    pub async fn open_source(
        self: &Arc<Self>,
        map: &ClusterMap,
        source: NodeId,
        partitions: &PartitionSet,
    ) -> Result<bool> {
        let (floors, intact) = match self.ask(map, source, Ask::Open, soon()).await?.0 {
            Answer::Opened { floors, intact } => (ledger::decode(&floors)?, intact),
            other => return Err(other.unexpected()),
        };
        let theirs = |p| match partitions.contains(p) {
            true => (floors.sealed(p), floors.settled(p)),
            false => Default::default(),
        };
        self.ledger.lock().await.raise(theirs, soon()).await?;
        Ok(intact)
    }

    /// Erases those of `holdings` that have not been written since they were listed.
    pub async fn erase(&self, keyspace: Keyspace, holdings: Vec<Holding>) -> Result<()> {
        const ATTEMPTS: usize = 8;
        if keyspace == Keyspace::Documents {
            let collections = holdings.iter().filter_map(|held| record::split_key(&held.key));
            for collection in collections.map(|(id, _)| id).collect::<BTreeSet<_>>() {
                self.search.admit(collection, soon()).await?;
            }
        }
        let holdings = Arc::new(holdings);
        let mut outcome = Ok(());
        for _ in 0..ATTEMPTS {
            let since = self.storage.snapshot();
            let (view, holdings) = (since.clone(), Arc::clone(&holdings));
            let keys = blocking::run(move || {
                let mut keys = Vec::new();
                for Holding { key, version, .. } in &*holdings {
                    if view.header(keyspace, key)?.is_some_and(|now| now.version == *version) {
                        keys.push((keyspace, key.clone()));
                    }
                }
                Ok(keys)
            })
            .await?;
            if keys.is_empty() {
                return Ok(());
            }
            let writes = keys.iter().map(|(_, key)| Write::erase(keyspace, key.clone())).collect();
            let unchanged = Condition::Unchanged { since, keys };
            outcome =
                self.storage.write(writes, unchanged, Durability::Buffered, soon()).await.map(drop);
            if !outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Conflict) {
                break;
            }
        }
        outcome
    }

    pub(super) fn count(&self, purpose: Purpose, traffic: Traffic) {
        let meter = if purpose == Purpose::Stream { &self.streamed } else { &self.repaired };
        *meter.total.lock() += traffic;
        meter.records.increment(traffic.records);
        meter.bytes.increment(traffic.bytes);
    }

    /// How many records this node's repairs have read, here and on its peers.
    pub(super) fn scanned(&self) -> u64 {
        self.repaired.total.lock().scanned
    }

    pub(super) fn status(&self) -> ReplicaStatus {
        let (repaired, streamed) = (*self.repaired.total.lock(), *self.streamed.total.lock());
        let owned = self.membership.map().partitions_of(self.id());
        let mut status = ReplicaStatus::default();
        status.last_repair_ms = self.last_repair.lock().map(|time| time.0);
        (status.records_repaired, status.repair_bytes) = (repaired.records, repaired.bytes);
        (status.records_streamed, status.streamed_bytes) = (streamed.records, streamed.bytes);
        status.damaged_partitions = owned.intersection(&self.replica.abstentions()).len() as u64;
        status
    }
}

pub(super) fn mending() -> Error {
    Error::unavailable("a damaged table is being replaced; retry when that is done")
}

/// Whether `node` is alone in a ring that has never changed.
pub(super) fn is_solitary(map: &ClusterMap, node: NodeId) -> bool {
    map.lone_owner() == Some(node) && map.ring_epoch <= Epoch(1)
}

/// The result of whichever finishes first. The other is dropped.
pub async fn either<T>(one: impl Future<Output = T>, other: impl Future<Output = T>) -> T {
    tokio::select! {
        biased;
        result = one => result,
        result = other => result,
    }
}
