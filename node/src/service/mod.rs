//! Hands each request to the subsystem that performs it, however it arrived.

mod admin;
mod driving;
mod embedded;
mod latency;
mod leases;

use std::sync::{Arc, Weak};

use bytes::Bytes;
use clewdb_actors::cluster::Cluster;
use clewdb_actors::cluster::coordinator::Snapshot;
use clewdb_actors::cluster::documents::Documents;
use clewdb_actors::cluster::ring::MapChange;
use clewdb_actors::storage::{Keyspace, Record, Storage};
use clewdb_actors::supervision::Tree;
use clewdb_protocol::admin::Liveness;
use clewdb_protocol::commit::VersionedValue;
use clewdb_protocol::memory::Budget;
use clewdb_protocol::request::{MAX_TIMEOUT, Options, Request, Response, SnapshotId};
use clewdb_protocol::trust::{KeyStore, TokenId};
use clewdb_protocol::version::{HybridTime, SKEW_BOUND, Stamp, Version};
use clewdb_protocol::{Range, Result};
pub(crate) use embedded::Embedded;
use futures_util::future::BoxFuture;
use latency::Latencies;
pub(crate) use leases::Leases;
use tokio::time::Instant;

use crate::edge::{Edge, Service, SessionId};

/// The session of the program that embeds the node. No connection has it.
const EMBEDDED: SessionId = SessionId(0);

/// What only a node with a socket has.
pub(crate) struct Listening {
    pub(crate) edge: Edge,
    pub(crate) keys: KeyStore,
}

/// Performs requests. Clones are the same.
#[derive(Clone)]
pub(crate) struct Dispatcher(Arc<Parts>);

struct Parts {
    /// Weak, since the tree's own actors hold the dispatcher.
    tree: Weak<Tree>,
    storage: Storage,
    cluster: Cluster,
    documents: Documents,
    leases: Leases,
    listening: Option<Listening>,
    budget: Budget,
    latencies: Latencies,
}

impl Dispatcher {
    pub(crate) fn new(
        tree: &Arc<Tree>,
        storage: Storage,
        cluster: Cluster,
        documents: Documents,
        leases: Leases,
        listening: Option<Listening>,
        budget: Budget,
    ) -> Self {
        let (tree, latencies) = (Arc::downgrade(tree), Latencies::register());
        Self(Arc::new(Parts {
            tree,
            storage,
            cluster,
            documents,
            leases,
            listening,
            budget,
            latencies,
        }))
    }
}

impl Parts {
    async fn perform(
        &self,
        session: SessionId,
        request: Request,
        options: Options,
    ) -> Result<Response> {
        let coordinator = self.cluster.coordinator();
        let leased = |id: Option<SnapshotId>| id.map(|id| self.leases.get(session, id)).transpose();
        let deadline = || Instant::now() + options.timeout;
        // Everything but a write is boxed, which keeps small the future that each request allocates.
        Ok(match request {
            Request::Write { mutations, atomic: false } => {
                coordinator.write_keys(mutations, &options).await?;
                Response::Done
            }
            Request::Put(mutation) => {
                let stamp = Box::pin(coordinator.write_keys(vec![mutation], &options)).await?;
                Response::Committed(Some(Version::of(stamp)))
            }
            Request::Get { key, snapshot: None } if let Some(value) = coordinator.try_get(&key) => {
                Response::Value(value?)
            }
            Request::Get { key, snapshot } => {
                let snapshot = leased(snapshot)?;
                let mut values =
                    Box::pin(coordinator.get_many(vec![key], snapshot.as_ref(), &options)).await?;
                Response::Value(values.pop().flatten())
            }
            Request::GetMany { keys, snapshot } => {
                let snapshot = leased(snapshot)?;
                Response::Values(
                    Box::pin(coordinator.get_many(keys, snapshot.as_ref(), &options)).await?,
                )
            }
            Request::Scan { range, reverse, limit, snapshot, pin } => {
                let pin_for = (pin && snapshot.is_none()).then_some(session);
                Box::pin(self.scan(range, reverse, limit, leased(snapshot)?, pin_for, &options))
                    .await?
            }
            Request::OpenSnapshot => Response::Snapshot(
                self.leases.grant(session, Box::pin(coordinator.snapshot(&options)).await?)?,
            ),
            Request::ReleaseSnapshot(id) => {
                self.leases.release(session, id);
                Response::Done
            }
            request @ (Request::Write { .. } | Request::Commit { .. } | Request::Atomic(_)) => {
                Box::pin(self.commit(session, request, &options)).await?
            }
            Request::Outcome { id, home, written } => {
                Box::pin(self.cluster.transactions().outcome(id, home, written, &options)).await?
            }
            Request::GetVersioned { keys, snapshot } => {
                Box::pin(self.get_versioned(keys, leased(snapshot)?, &options)).await?
            }
            Request::GetDocuments { collection, ids, snapshot } => {
                let snapshot = leased(snapshot)?;
                let found =
                    self.documents.get_versioned(&collection, ids, snapshot.as_ref(), options);
                Response::VersionedDocuments(Box::pin(found).await?)
            }
            Request::ListCollections => Response::Collections(self.documents.list()?),
            Request::ChangeAliases(changes) => {
                Box::pin(self.cluster.membership().change(MapChange::Aliases(changes), deadline()))
                    .await?;
                Response::Done
            }
            Request::Collection(name, request) => {
                Box::pin(self.documents.perform(name, request, options)).await?
            }
            Request::Admin(request) => {
                Response::Json(Box::pin(self.administer(request, deadline())).await?)
            }
        })
    }

    async fn commit(
        &self,
        session: SessionId,
        request: Request,
        options: &Options,
    ) -> Result<Response> {
        // The older forms of a commit have no conditions, and are answered with no version.
        let is_general = matches!(request, Request::Atomic(_));
        let commit = request.into_commit().unwrap_or_default();
        let snapshot = commit.snapshot.map(|id| self.leases.get(session, id)).transpose()?;
        let response =
            self.cluster.transactions().commit(commit, snapshot.as_ref(), options).await?;
        Ok(if is_general { response } else { Response::Done })
    }

    async fn get_versioned(
        &self,
        keys: Vec<Bytes>,
        snapshot: Option<Snapshot>,
        options: &Options,
    ) -> Result<Response> {
        let found = self.cluster.coordinator().get_records(
            Keyspace::Keys,
            keys,
            snapshot.as_ref(),
            options,
        );
        let versioned = |record: Option<Record>| {
            let Record { version, expires_at, value } = record?;
            Some(VersionedValue {
                value: value?,
                version,
                expires_at_ms: expires_at.map(|at| at.0),
            })
        };
        Ok(Response::VersionedValues(found.await?.into_iter().map(versioned).collect()))
    }

    /// On a lone node, a scan that does not fit one page leases a snapshot to the session `pin_for`.
    async fn scan(
        &self,
        range: Range,
        reverse: bool,
        limit: usize,
        snapshot: Option<Snapshot>,
        pin_for: Option<SessionId>,
        options: &Options,
    ) -> Result<Response> {
        let coordinator = self.cluster.coordinator();
        let snapshot = match pin_for.filter(|_| coordinator.is_lone()) {
            Some(_) => Some(coordinator.snapshot(options).await?),
            None => snapshot,
        };
        let mut page =
            coordinator.scan_keys(range, reverse, limit, snapshot.as_ref(), options).await?;
        if let (Some(session), Some(snapshot), Some(_)) = (pin_for, snapshot, &page.resume) {
            page.pinned = Some(self.leases.grant(session, snapshot)?);
        }
        Ok(Response::Page(page))
    }
}

impl Service for Dispatcher {
    fn call(
        &self,
        session: SessionId,
        request: Request,
        mut options: Options,
    ) -> BoxFuture<'static, Result<Response>> {
        options.timeout = options.timeout.min(MAX_TIMEOUT);
        driving::drive(Arc::clone(&self.0), session, request, options)
    }

    fn try_get(&self, key: &[u8]) -> Option<Result<Option<Bytes>>> {
        let coordinator = self.0.cluster.coordinator();
        let timer = self.0.latencies.start_get();
        coordinator.try_get(key).inspect(|outcome| timer.finish(outcome))
    }

    fn end_session(&self, session: SessionId) {
        self.0.leases.end_session(session);
    }

    fn is_revoked(&self, token: TokenId) -> bool {
        self.0.cluster.membership().with_map(|map| {
            !map.revoked_tokens.is_empty() && map.revoked_tokens.contains(&token.to_string())
        })
    }

    fn time(&self) -> Option<HybridTime> {
        self.0.cluster.clock().trusted_cluster_time()
    }

    fn latest(&self) -> Option<HybridTime> {
        let clock = self.0.cluster.clock();
        Some(clock.latest()).filter(|latest| latest.wall().since(clock.now()) <= SKEW_BOUND)
    }

    fn observe(&self, time: HybridTime) -> Result<()> {
        self.0.cluster.clock().observe(Version::of(Stamp { time, ..Stamp::ZERO }))
    }

    fn is_lone(&self) -> bool {
        self.0.cluster.coordinator().is_lone()
    }

    fn nodes(&self) -> Vec<String> {
        let membership = self.0.cluster.membership();
        let map = membership.map();
        // A node that is cut off takes all others for dead, and they are its clients' way out.
        let mut nodes: Vec<_> = map.voters().collect();
        nodes.sort_by_cached_key(|&node| membership.liveness(node) == Liveness::Dead);
        let peers = nodes.into_iter().filter_map(|node| membership.peer(node));
        peers.map(|peer| peer.addr.to_string()).collect()
    }
}
