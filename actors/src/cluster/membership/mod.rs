//! A node's membership of its cluster: the cluster map, the peers' liveness and the clock.
//!
//! The `ring-owner` actor runs the consensus and the `swim-prober` runs the failure detector. A node
//! publishes a map only once it is on disk, so it never goes back to an earlier one. Reads take no
//! lock and pass through no mailbox, so they go on while either actor restarts.

mod bootstrap;
mod config;
mod identity;
mod inbound;
mod introduction;
mod lineage;
mod owner;
mod peers;
mod prober;
mod published;
mod reachability;
mod recovery;
mod shared;
mod store;
#[cfg(test)]
mod tests;
mod upgrade;
mod upkeep;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::admin::{ClusterStatus, Liveness, NodeStatus};
use clewdb_protocol::peer::{ClusterId, Network, NodeId, Peer};
use clewdb_protocol::version::WriterId;
use clewdb_protocol::{Error, Result};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::clock::Clock;
use super::consensus::{self, Report};
use super::ring::{ChangeId, ClusterMap, Epoch, MapChange};
use crate::storage::Storage;
use crate::supervision::{CallError, Capacity, Context, Handle, Supervisor};
use bootstrap::Bootstrap;
pub use config::{Config, DEFAULT_REPLICAS};
pub use identity::Identity;
use lineage::Starts;
use owner::{Owner, OwnerMessage};
use prober::{Prober, ProberMessage};
pub use recovery::{Recovery, recover};
use shared::Shared;
pub(super) use store::stored_map;

/// How long a node that is behind waits for a map before it asks again.
const CATCH_UP_PAUSE: Duration = Duration::from_millis(100);
/// A change is given up this long before its caller's deadline, so that the caller hears why.
const ANSWER_MARGIN: Duration = Duration::from_millis(250);
const RENAME_TIMEOUT: Duration = Duration::from_secs(30);

/// One node's membership of its cluster. Clones are the same.
#[derive(Clone)]
pub struct Membership {
    shared: Arc<Shared>,
    owner: Handle<OwnerMessage>,
    prober: Handle<ProberMessage>,
}

impl Membership {
    /// Founds a cluster, is admitted through a seed or resumes, and then adds the `ring-owner` and
    /// the `swim-prober` to `supervisor`. It fails with the reason if this node is refused, and a
    /// refusal that comes later stops the whole tree.
    ///
    /// The network must be able to make calls. Peers' messages need reach [`handle`](Self::handle)
    /// only once this has returned.
    pub async fn start(
        supervisor: &Supervisor,
        Identity { id }: Identity,
        storage: Storage,
        network: Arc<dyn Network>,
        config: Config,
    ) -> Result<Self> {
        config.validate()?;
        let starts = Starts::load(id, storage.clone())?;
        let bootstrap = Bootstrap {
            id,
            storage: &storage,
            starts: &starts,
            network: &*network,
            config: &config,
        };
        let start = bootstrap.run().await?;
        let floor = store::load_clock(&storage)?.max(storage.latest_time());
        let writer = WriterId(rand::random());
        let clock = Clock::new(Arc::clone(&config.time), &start.name, writer, floor);
        clock.set_voters(id, |node| start.map.is_voter(node));
        for (welcome, heard) in start.welcomes.iter().filter(|it| start.map.is_voter(it.0.node)) {
            let age = config.time.steady().saturating_sub(*heard);
            clock.witness(welcome.node, welcome.wall.after(age));
        }
        for (welcome, _) in &start.welcomes {
            // A peer whose clock is wrong is simply not followed.
            _ = clock.observe_time(welcome.latest);
        }
        let is_in_touch = !start.welcomes.is_empty();
        let shared = Arc::new(Shared::new(id, start, starts, clock, storage, network, config)?);
        if is_in_touch {
            shared.introduce_to_first().await?;
        }
        let capacity = Capacity { messages: 1024, bytes: 32 << 20 };
        let membership =
            Self { shared, owner: Handle::new(capacity), prober: Handle::new(capacity) };
        membership.add_actors(supervisor).await?;
        // Where other voters are needed, the owner sees to these in the background.
        if let Some(correction) = membership.shared.correction()
            && membership.is_lone()
        {
            match membership.change(correction, Instant::now() + RENAME_TIMEOUT).await {
                // A node whose disk is full still starts, and the owner tries again.
                Err(cause) if store::is_disk_failure(&cause) => {}
                outcome => _ = outcome?,
            }
        }
        if membership.map().members.len() == 1 {
            // A node whose disk is full still starts, and the upkeep tries again.
            _ = membership.raise_level().await;
        }
        Ok(membership)
    }

    async fn add_actors(&self, supervisor: &Supervisor) -> Result<()> {
        let (membership, parent) = (self.clone(), supervisor.clone());
        let owner = move |context: Context<_>| {
            context.spawn(upkeep::run(membership.clone(), parent.clone()));
            std::future::ready(Owner::recover(Arc::clone(&membership.shared), &context))
        };
        supervisor.add("ring-owner", &self.owner, owner).await?;
        let shared = Arc::clone(&self.shared);
        let prober =
            move |context| std::future::ready(Ok(Prober::recover(Arc::clone(&shared), &context)));
        supervisor.add("swim-prober", &self.prober, prober).await
    }

    pub fn id(&self) -> NodeId {
        self.shared.id
    }

    pub fn name(&self) -> &str {
        &self.shared.name
    }

    pub fn cluster(&self) -> ClusterId {
        self.shared.maps.peek().cluster
    }

    pub fn clock(&self) -> &Clock {
        &self.shared.clock
    }

    /// The latest map on this node's disk.
    pub fn map(&self) -> Arc<ClusterMap> {
        self.shared.maps.get()
    }

    /// Reads a part of that map, without the cost of sharing it.
    #[inline]
    pub fn with_map<T>(&self, read: impl FnOnce(&ClusterMap) -> T) -> T {
        read(&self.shared.maps.peek())
    }

    /// Follows [`map`](Self::map). Epochs may be skipped.
    pub fn maps(&self) -> watch::Receiver<Arc<ClusterMap>> {
        self.shared.maps.subscribe()
    }

    /// Whether this node is the whole ring, with no other joining.
    pub fn is_lone(&self) -> bool {
        self.shared.maps.peek().lone_owner() == Some(self.shared.id)
    }

    pub fn liveness(&self, node: NodeId) -> Liveness {
        self.shared.rosters.peek().liveness(node)
    }

    /// Where a member listens.
    pub fn peer(&self, node: NodeId) -> Option<Peer> {
        self.shared.peer(node)
    }

    /// Fails with the reason once this node has been removed from the cluster.
    pub fn standing(&self) -> Result<()> {
        self.check_peer(self.shared.id)
    }

    /// Refuses a node that has been removed. One that is new looks the same until this node has
    /// [caught up](Self::catch_up) with its epoch.
    pub fn check_peer(&self, node: NodeId) -> Result<()> {
        self.shared.maps.peek().check_standing(node)
    }

    /// Waits until this node has a map of at least `epoch`, which `from` is known to have.
    pub async fn catch_up(
        &self,
        epoch: Epoch,
        from: NodeId,
        deadline: Instant,
    ) -> Result<Arc<ClusterMap>> {
        let mut maps = self.maps();
        loop {
            let map = self.map();
            if map.epoch >= epoch {
                return Ok(map);
            }
            if Instant::now() >= deadline {
                return Err(Error::unavailable(format!(
                    "node {:?} has the cluster map of epoch {}, and did not get that of {epoch} in \
                     time; retry later",
                    self.shared.name, map.epoch
                )));
            }
            self.owner.try_send(0, OwnerMessage::Behind(from));
            _ = timeout_at(deadline.min(Instant::now() + CATCH_UP_PAUSE), maps.changed()).await;
        }
    }

    /// Has a majority of the active nodes apply `change`, once, and returns a map that includes it.
    /// By then the members that answer have that map too.
    ///
    /// After `OutcomeUnknown`, or if this future is dropped, the change may still take effect.
    pub async fn change(&self, change: MapChange, deadline: Instant) -> Result<Arc<ClusterMap>> {
        let time_left = deadline.saturating_duration_since(Instant::now());
        let mut request = consensus::Request {
            id: ChangeId(rand::random()),
            change,
            since: self.map().epoch,
            repeated: false,
            deadline: self.shared.steady() + time_left - ANSWER_MARGIN.min(time_left / 4),
        };
        let propose = |caller| {
            let message = OwnerMessage::Propose(request.clone(), caller);
            request.repeated = true;
            message
        };
        self.owner.call_retrying(0, deadline, propose).await.map_err(CallError::of_write)??;
        Ok(self.map())
    }

    /// Says how much of its data this node has received in the ring change of `ring_epoch`, from 0
    /// to 1. Every one of the map's [receivers](ClusterMap::receivers) must report that it is
    /// `done`, and again if the node restarts before the change is over.
    pub fn report_streaming(&self, ring_epoch: Epoch, progress: f64, done: bool) {
        let report = Some(Report::new(ring_epoch, progress, done));
        self.shared.report.send_if_modified(|latest| {
            let is_news = report > *latest;
            *latest = report.max(*latest);
            is_news
        });
    }

    /// The cluster as this node sees it, less what each node reports of its own data.
    pub fn status(&self) -> ClusterStatus {
        let mut status = ClusterStatus::default();
        let map = {
            let ring_change = self.shared.ring_change.lock();
            status.change.clone_from(&ring_change);
            self.map()
        };
        status.cluster = map.cluster.to_string();
        status.epoch = map.epoch.0;
        status.feature_level = map.feature_level.0.into();
        status.replicas = map.replicas;
        status.reported_by.clone_from(&self.shared.name);
        let shares = map.ring().shares();
        for (&id, member) in &map.members {
            let mut node = NodeStatus::default();
            node.name = member.name.to_string();
            node.id = id.to_string();
            node.addr = self.peer(id).map(|peer| peer.addr.to_string()).unwrap_or_default();
            node.version = self.shared.build_of(id).map(|build| build.release.to_string());
            node.liveness = self.liveness(id);
            node.ring = member.state;
            node.share = shares.get(&id).copied().unwrap_or_default();
            status.nodes.push(node);
        }
        status.nodes.sort_by(|a, b| a.name.cmp(&b.name));
        status
    }
}
