//! Nodes that run membership and storage, and nothing else.

use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::admin::{Liveness, RingState};
use clewdb_protocol::peer::{Class, ClusterId, NodeId, PeerHandler};
use clewdb_protocol::{Result, Schema};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use crate::cluster::membership::{Config, Identity, Membership};
use crate::cluster::ring::MapChange;
use crate::cluster::wire;
use crate::storage::{self, Storage};
use crate::supervision::Tree;
use crate::testing::SimulatedDisk;
use crate::testing::{Endpoint, MemoryNetwork, ShiftedTime};

pub(super) fn deadline() -> Instant {
    Instant::now() + Duration::from_secs(30)
}

pub(super) async fn eventually(what: &str, holds: impl Fn() -> bool) {
    let deadline = deadline();
    while !holds() {
        assert!(Instant::now() < deadline, "it never came to pass that {what}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

pub(super) fn create(name: &str) -> MapChange {
    MapChange::CreateCollection { name: name.into(), schema: Schema::new() }
}

/// For a node whose address is its name.
pub(super) fn config(name: &str, seeds: &[&str]) -> Config {
    Config {
        name: Some(name.into()),
        advertise: Some(name.into()),
        seeds: seeds.iter().map(|&seed| seed.into()).collect(),
        probe_interval: Duration::from_millis(100),
        suspicion_timeout: Duration::from_millis(600),
        ..Config::default()
    }
}

/// A store under a tree of its own, so that it outlasts the nodes that are run on it.
pub(super) struct Disk {
    pub(super) storage: Storage,
    pub(super) device: SimulatedDisk,
    _tree: Tree,
}

impl Disk {
    pub(super) async fn new() -> Arc<Self> {
        Self::on(SimulatedDisk::new(0)).await
    }

    /// Keeps only what was synced.
    pub(super) async fn power_cut(self: Arc<Self>) -> Arc<Self> {
        Self::on(self.device.power_cut()).await
    }

    /// What a copy of the directory would hold, whether or not a node is running on it.
    pub(super) async fn copy(&self) -> Arc<Self> {
        Self::on(self.device.copy()).await
    }

    /// A store in a real directory.
    pub(super) async fn at(dir: &Path) -> Arc<Self> {
        Self::open(dir, storage::Config::default(), SimulatedDisk::new(0)).await
    }

    async fn on(device: SimulatedDisk) -> Arc<Self> {
        Self::open(Path::new("/store"), storage::Config::simulated(&device), device).await
    }

    async fn open(dir: &Path, config: storage::Config, device: SimulatedDisk) -> Arc<Self> {
        let tree = Tree::start().await.unwrap();
        let storage = Storage::open(tree.root(), dir, config).await.unwrap();
        Arc::new(Self { storage, device, _tree: tree })
    }
}

struct Router(Membership);

impl PeerHandler for Router {
    fn cluster(&self) -> Option<ClusterId> {
        Some(self.0.cluster())
    }

    fn handle(
        &self,
        from: NodeId,
        _: Class,
        message: Bytes,
        deadline: Instant,
    ) -> BoxFuture<'static, Result<Bytes>> {
        let membership = self.0.clone();
        async move { membership.handle(from, wire::split(message)?.1, deadline).await }.boxed()
    }
}

/// Dropping it is a crash.
pub(super) struct Node {
    pub(super) tree: Tree,
    pub(super) time: Arc<ShiftedTime>,
    pub(super) disk: Arc<Disk>,
    router: Arc<Router>,
    endpoint: Arc<Endpoint>,
}

impl Deref for Node {
    type Target = Membership;

    fn deref(&self) -> &Membership {
        &self.router.0
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.endpoint.close();
    }
}

impl std::fmt::Debug for Node {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name())
    }
}

impl Node {
    pub(super) async fn start(
        net: &MemoryNetwork,
        disk: Arc<Disk>,
        config: Config,
    ) -> Result<Self> {
        Self::start_shifted(net, disk, config, 0).await
    }

    pub(super) async fn start_shifted(
        net: &MemoryNetwork,
        disk: Arc<Disk>,
        config: Config,
        shift_ms: i64,
    ) -> Result<Self> {
        let (tree, time) = (Tree::start().await?, Arc::new(ShiftedTime::default()));
        time.set_shift_ms(shift_ms);
        let (storage, config) = (disk.storage.clone(), Config { time: time.clone(), ..config });
        let identity = Identity::load(&storage).await?;
        let endpoint = net.endpoint(identity.id, config.advertise.as_deref().unwrap_or_default());
        endpoint.set_version(config.max_feature_level.protocol_version());
        let membership =
            Membership::start(tree.root(), identity, storage, endpoint.clone(), config);
        let router = Arc::new(Router(membership.await?));
        endpoint.serve(&router);
        Ok(Self { tree, time, disk, router, endpoint })
    }

    pub(super) async fn fresh(net: &MemoryNetwork, name: &str, seeds: &[&str]) -> Self {
        Self::start(net, Disk::new().await, config(name, seeds)).await.unwrap()
    }

    pub(super) fn kill(self) -> Arc<Disk> {
        Arc::clone(&self.disk)
    }

    pub(super) async fn restart(self, net: &MemoryNetwork) -> Self {
        let config = config(self.name(), &[]);
        Self::start(net, self.kill().power_cut().await, config).await.unwrap()
    }

    pub(super) async fn make(&self, change: MapChange) -> Result<()> {
        self.change(change, deadline()).await.map(drop)
    }

    /// Reports that this node has its data for the ring change that `knower` has heard of.
    pub(super) fn finish_streaming(&self, knower: &Node) {
        self.report_streaming(knower.map().ring_epoch, 1.0, true);
    }

    /// What `cluster status` shows of the node called `name`.
    pub(super) fn sees(&self, name: &str) -> Option<(Liveness, RingState)> {
        let node = self.status().nodes.into_iter().find(|node| node.name == name)?;
        Some((node.liveness, node.ring))
    }

    pub(super) async fn sees_dead(&self, node: NodeId) {
        eventually("a node is seen dead", || self.liveness(node) == Liveness::Dead).await;
    }
}

pub(super) async fn settled(nodes: &[&Node]) {
    let agree = |a: &Node, b: &Node| a.map() == b.map() && a.liveness(b.id()) == Liveness::Alive;
    eventually("all agree", || nodes.iter().all(|a| nodes.iter().all(|b| agree(a, b)))).await;
}

/// Active nodes called "a", "b" and so on.
pub(super) async fn cluster<const N: usize>() -> (MemoryNetwork, [Node; N]) {
    cluster_with(|config| config).await
}

pub(super) async fn cluster_with<const N: usize>(
    adjust: impl Fn(Config) -> Config,
) -> (MemoryNetwork, [Node; N]) {
    let net = MemoryNetwork::new(0);
    let mut nodes = Vec::new();
    for name in &["a", "b", "c"][..N] {
        let config = adjust(config(name, &["a"]));
        let node = Node::start(&net, Disk::new().await, config).await.unwrap();
        node.make(MapChange::Join(name.to_string())).await.unwrap();
        node.finish_streaming(&node);
        node.make(MapChange::Activate(name.to_string())).await.unwrap();
        nodes.push(node);
    }
    settled(&nodes.iter().collect::<Vec<_>>()).await;
    (net, nodes.try_into().unwrap())
}
