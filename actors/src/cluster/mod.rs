//! Membership and replication.
//!
//! [`Cluster`] starts the parts under one supervisor, and hands each peer's message to the part
//! that it is for.

pub mod clock;
mod config;
mod consensus;
pub mod coordinator;
mod decrees;
pub mod documents;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
pub mod hints;
mod intents;
pub mod membership;
mod merkle;
mod packer;
pub mod quorum;
pub mod repair;
pub mod replica;
pub mod ring;
pub mod scrub;
mod streaming;
mod swim;
#[cfg(test)]
pub(crate) mod tests;
mod tombstones;
pub mod transactions;
mod transfer;
pub mod wire;

use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::admin::{ClusterStatus, Liveness, ReplicaStatus};
use clewdb_protocol::peer::{Class, ClusterId, Network, NodeId, PeerHandler};
use clewdb_protocol::{Error, Result, codec, memory};
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::search::{Search, SetAside};
use crate::storage::{self, Storage};
use crate::supervision::{RestartPolicy, Strategy, Supervisor};
use clock::Clock;
pub use config::Config;
use coordinator::Coordinator;
use hints::{Hints, Replayer};
use membership::{Identity, Membership};
use merkle::Trees;
use quorum::Quorum;
use repair::Repair;
use replica::{QuorumMessage, Replica, Route};
use scrub::Scrub;
use streaming::Streaming;
use tombstones::FloorStore;
use transactions::Transactions;
use transfer::{Client, Eraser, Meters, Puller, Throttle};
use wire::Service;

/// How long the status waits for the nodes' own reports, and for how many at once.
const REPORT_TIMEOUT: Duration = Duration::from_secs(2);
const REPORTS_AT_ONCE: usize = 256;

type DocumentHandler =
    dyn Fn(NodeId, Bytes, Instant) -> BoxFuture<'static, Result<Bytes>> + Send + Sync;

/// One node's part in its cluster. Clones are the same.
#[derive(Clone)]
pub struct Cluster(Arc<Parts>);

struct Parts {
    branch: Supervisor,
    membership: Membership,
    replica: Replica,
    coordinator: Coordinator,
    transactions: Transactions,
    hints: Hints,
    repair: Repair,
    search: Search,
    scrub: Scrub,
    network: Arc<dyn Network>,
    documents: OnceLock<Box<DocumentHandler>>,
}

/// As JSON, so that it can gain fields.
#[derive(Serialize, Deserialize)]
struct Report(#[serde(with = "codec::json")] ReplicaStatus);

impl Cluster {
    /// Opens the store that a node is to [start](Self::start) on. A damaged log is no error if other
    /// nodes have the same data: the node then abstains until it has replaced what it lost.
    pub async fn open_storage(
        root: &Supervisor,
        dir: &Path,
        config: storage::Config,
    ) -> Result<Storage> {
        Storage::open_with(root, dir, config, streaming::on_lost_writes).await
    }

    /// Founds a cluster, is admitted to one or resumes, and adds the `cluster` branch to `root`.
    ///
    /// `network` must be able to make calls. Peers' messages need reach this node only afterwards.
    pub async fn start(
        root: &Supervisor,
        identity: Identity,
        storage: Storage,
        search: Search,
        network: Arc<dyn Network>,
        config: Config,
    ) -> Result<Self> {
        config.validate()?;
        let branch = root.branch("cluster", Strategy::OneForOne, RestartPolicy::default()).await?;
        let (store, links) = (|| storage.clone(), Arc::clone(&network));
        let membership =
            Membership::start(&branch, identity, store(), links, config.membership).await?;
        config.quorum.validate(membership.map().replicas)?;

        let replica = Replica::open(store(), search.clone(), membership.clone()).await?;
        let hints = Hints::new(config.hints);
        let sink = hints.clone();
        let quorum = Quorum::new(
            config.quorum,
            membership.clone(),
            replica.clone(),
            Box::new(move |node, keyspace, records| sink.leave(node, keyspace, records)),
        );
        let coordinator =
            Coordinator::new(store(), membership.clone(), replica.clone(), quorum.clone());
        // Repair comes first, because it restores the floors that hints are held against. The
        // `coordinator` actor comes last, so that it stops first and can still leave hints.
        let client = Client { membership: membership.clone() };
        let eraser = Eraser { storage: store(), search: search.clone() };
        let (repair, streaming) =
            start_transfers(&branch, &replica, client, eraser, config.repair).await?;
        let (members, local) = (membership.clone(), replica.clone());
        let scrub = Scrub::start(&branch, config.scrub, store(), members, local, streaming).await?;
        let parts = (membership.clone(), replica.clone(), coordinator.clone());
        let transactions =
            Transactions::start(&branch, config.transactions, store(), parts).await?;
        let replayer = Replayer { storage, membership: membership.clone(), quorum: quorum.clone() };
        hints.start(&branch, replayer).await?;
        quorum.start(&branch).await?;

        let documents = OnceLock::new();
        let parts = Parts {
            branch,
            membership,
            replica,
            coordinator,
            transactions,
            hints,
            repair,
            search,
            scrub,
            network,
            documents,
        };
        Ok(Self(Arc::new(parts)))
    }

    /// The `cluster` branch.
    pub fn supervisor(&self) -> &Supervisor {
        &self.0.branch
    }

    pub fn network(&self) -> &Arc<dyn Network> {
        &self.0.network
    }

    pub fn membership(&self) -> &Membership {
        &self.0.membership
    }

    pub fn clock(&self) -> &Clock {
        self.0.membership.clock()
    }

    pub fn replica(&self) -> &Replica {
        &self.0.replica
    }

    pub fn coordinator(&self) -> &Coordinator {
        &self.0.coordinator
    }

    pub fn transactions(&self) -> &Transactions {
        &self.0.transactions
    }

    pub fn repair(&self) -> &Repair {
        &self.0.repair
    }

    pub fn scrub(&self) -> &Scrub {
        &self.0.scrub
    }

    /// Has `handler` answer the peers' messages about documents, less their service byte. It must
    /// not hold this `Cluster`, which would then never be dropped.
    ///
    /// # Panics
    /// If there is a handler already.
    pub fn serve_documents(
        &self,
        handler: impl Fn(NodeId, Bytes, Instant) -> BoxFuture<'static, Result<Bytes>>
        + Send
        + Sync
        + 'static,
    ) {
        assert!(self.0.documents.set(Box::new(handler)).is_ok(), "documents have one handler");
    }

    /// What this node reports of its own data.
    pub fn replica_status(&self) -> ReplicaStatus {
        let (mut status, pending) = (self.0.repair.status(), self.0.hints.pending());
        (status.pending_hints, status.hint_bytes) = (pending.hints, pending.bytes);
        let SetAside { documents, indexes } = self.0.search.set_aside();
        (status.documents_set_aside, status.indexes_set_aside) = (documents, indexes);
        self.0.scrub.describe(&mut status);
        status
    }

    /// The cluster as this node sees it, with the reports of the nodes that answer promptly.
    pub async fn status(&self, deadline: Instant) -> ClusterStatus {
        let deadline = deadline.min(Instant::now() + REPORT_TIMEOUT);
        let members: Vec<_> = self.0.membership.map().members.keys().copied().collect();
        let ask = |node| async move { (node, self.report_of(node, deadline).await) };
        let reports = stream::iter(members).map(ask).buffer_unordered(REPORTS_AT_ONCE);
        let reports: Vec<(NodeId, _)> = reports.collect().await;

        let mut status = self.0.membership.status();
        for (id, report) in reports {
            let id = id.to_string();
            if let Some(node) = status.nodes.iter_mut().find(|node| node.id == id) {
                node.replica = report.unwrap_or_default();
            }
        }
        status
    }

    async fn report_of(&self, node: NodeId, deadline: Instant) -> Option<ReplicaStatus> {
        let Parts { membership, network, .. } = &*self.0;
        if node == membership.id() {
            return Some(self.replica_status());
        }
        let peer = membership.peer(node).filter(|_| membership.liveness(node) != Liveness::Dead)?;
        let message = wire::encode(Service::Quorum, &QuorumMessage::Status).ok()?;
        let reply = network.call(&peer, Class::Quorum, message, deadline).await.ok()?;
        codec::decode(&reply).ok().map(|Report(status)| status)
    }

    async fn route(self, from: NodeId, message: Bytes, deadline: Instant) -> Result<Bytes> {
        let Parts { membership, replica, repair, scrub, documents, .. } = &*self.0;
        // The other services' futures are boxed to keep that of every quorum request small.
        match wire::split(message)? {
            (Service::Members, message) => membership.handle(from, message, deadline).boxed().await,
            (Service::Quorum, message) => {
                let (route, request, is_timed) = match codec::decode(&message)? {
                    QuorumMessage::Timed(route, request) => (route, request, true),
                    QuorumMessage::Replica(epoch, request) => {
                        (Route { epoch, is_majority: true }, request, false)
                    }
                    QuorumMessage::Status => return codec::encode(&Report(self.replica_status())),
                };
                memory::charge(request.working_bytes(message.len()))?;
                let response = replica.serve(from, route, request, deadline).await?;
                response.encode(is_timed.then(|| membership.clock().latest()))
            }
            (Service::Repair, message) => repair.handle(from, message, deadline).boxed().await,
            (Service::Scrub, message) => scrub.handle(from, message, deadline).boxed().await,
            (Service::Documents, message) => match documents.get() {
                Some(handler) => handler(from, message, deadline).await,
                None => Err(Error::unavailable("this node is still starting; retry")),
            },
        }
    }
}

/// Adds the actors that move records in bulk. When it returns, the replica knows its floors and the
/// keys that it may not vote for.
async fn start_transfers(
    branch: &Supervisor,
    replica: &Replica,
    client: Client,
    eraser: Eraser,
    config: repair::Config,
) -> Result<(Repair, Streaming)> {
    let (storage, membership) = (eraser.storage.clone(), client.membership.clone());
    let trees = Arc::new(Trees::default());
    storage.observe(trees.clone());
    let floors = FloorStore::open(storage.clone(), replica.clone(), trees.clone(), &membership)?;
    let floors = Arc::new(floors);
    let puller = Arc::new(Puller {
        storage: storage.clone(),
        membership: membership.clone(),
        replica: replica.clone(),
        trees: trees.clone(),
        floors: floors.clone(),
        client,
        eraser,
        throttle: Throttle::new(config.bytes_per_second),
        meters: Meters::register(),
    });
    let (replica, shared) = (replica.clone(), puller.clone());
    let parts = repair::Parts { storage, membership, replica, trees, floors, puller: shared };
    let repair = Repair::start(branch, parts, config).await?;
    Ok((repair, Streaming::start(branch, puller).await?))
}

impl PeerHandler for Cluster {
    fn cluster(&self) -> Option<ClusterId> {
        Some(self.0.membership.cluster())
    }

    fn handle(
        &self,
        from: NodeId,
        _: Class,
        message: Bytes,
        deadline: Instant,
    ) -> BoxFuture<'static, Result<Bytes>> {
        self.clone().route(from, message, deadline).boxed()
    }
}
