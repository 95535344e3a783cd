//! Whole nodes in one process, joined by a network in memory.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::admin::{Liveness, RingState};
use clewdb_protocol::commit::Commit;
use clewdb_protocol::partition::PartitionId;
use clewdb_protocol::peer::{Class, ClusterId, NodeId, PeerHandler};
use clewdb_protocol::request::{Options, SnapshotId};
use clewdb_protocol::version::Version;
use clewdb_protocol::{Consistency, Durability, Error, Mutation, Result};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::cluster::coordinator::{Coordinator, Snapshot};
use crate::cluster::membership::Identity;
use crate::cluster::replica::{Origin, Receipt, Refusal};
use crate::cluster::ring::MapChange;
use crate::cluster::{Cluster, Config};
use crate::search::{self, Search};
use crate::storage::{self, Keyspace, Record, Storage};
use crate::supervision::Tree;
use crate::testing::SimulatedDisk;
use crate::testing::{Endpoint, MemoryNetwork, ShiftedTime};

pub const STORE: &str = "/store";
const PATIENCE: Duration = Duration::from_secs(60);

pub fn deadline() -> Instant {
    Instant::now() + PATIENCE
}

/// Waits until `condition` holds, and fails the test if it never does.
pub async fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = deadline();
    while !condition() {
        assert!(Instant::now() < deadline, "it never happened that {what}");
        sleep(Duration::from_millis(5)).await;
    }
}

pub fn at(consistency: Consistency) -> Options {
    Options { consistency: Some(consistency), ..Options::default() }
}

pub fn mutation(key: &str, value: Option<&str>) -> Mutation {
    let bytes = |text: &str| Bytes::copy_from_slice(text.as_bytes());
    Mutation { key: bytes(key), value: value.map(bytes), ttl: None }
}

/// Puts of `value` to `k0`, `k1` and so on.
pub fn puts(count: usize, value: &str) -> Vec<Mutation> {
    (0..count).map(|n| mutation(&format!("k{n}"), Some(value))).collect()
}

/// Settings under which only reads bring a replica up to date.
pub fn without_healing(config: &mut Config) {
    config.hints.enabled = false;
    without_anti_entropy(config);
}

pub fn without_anti_entropy(config: &mut Config) {
    config.repair.background = false;
}

/// What a node does with one class of its peers' messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Reception {
    #[default]
    Open,
    /// They wait until this changes.
    Stalled,
    /// Each waits for a tenth of a second.
    Slow,
    Refused,
    Overloaded,
    /// A planted bug: writes are stored without comparing versions.
    Careless,
}

/// Stands between the network and a node.
struct Door {
    cluster: Cluster,
    storage: Storage,
    reception: watch::Sender<[Reception; 4]>,
    received: [AtomicU64; 4],
    stall_gossip_when: Mutex<Option<Box<dyn Fn() -> bool + Send>>>,
}

impl PeerHandler for Door {
    fn cluster(&self) -> Option<ClusterId> {
        self.cluster.cluster()
    }

    fn handle(
        &self,
        from: NodeId,
        class: Class,
        message: Bytes,
        deadline: Instant,
    ) -> BoxFuture<'static, Result<Bytes>> {
        self.received[class as usize].fetch_add(1, Relaxed);
        if self.stall_gossip_when.lock().take_if(|condition| condition()).is_some() {
            self.reception.send_modify(|all| all[Class::Gossip as usize] = Reception::Stalled);
        }
        let (cluster, mut reception) = (self.cluster.clone(), self.reception.subscribe());
        let storage = self.storage.clone();
        async move {
            let moving = reception.wait_for(|all| all[class as usize] != Reception::Stalled);
            match moving.await.map(|all| all[class as usize]) {
                Ok(Reception::Open) => {}
                Ok(Reception::Slow) => sleep(Duration::from_millis(100)).await,
                Ok(Reception::Overloaded) => return Err(Error::overloaded("the test says so")),
                Ok(Reception::Careless) => super::planted::overwrite(&storage, &message).await?,
                _ => return Err(Error::unavailable("the test has shut the door")),
            }
            cluster.handle(from, class, message, deadline).await
        }
        .boxed()
    }
}

/// A running node.
pub struct TestNode {
    pub id: NodeId,
    pub name: String,
    pub cluster: Cluster,
    pub storage: Storage,
    pub search: Search,
    pub tree: Tree,
    endpoint: Arc<Endpoint>,
    door: Arc<Door>,
}

impl TestNode {
    pub fn coordinator(&self) -> &Coordinator {
        self.cluster.coordinator()
    }

    /// Puts, or with `None` deletes.
    pub async fn write(&self, key: &str, value: Option<&str>, options: &Options) -> Result<()> {
        self.coordinator().write_keys(vec![mutation(key, value)], options).await.map(drop)
    }

    /// Writes `value` to `key`, unless it or one of `reads` has changed since `snapshot`.
    pub async fn commit(
        &self,
        snapshot: &Snapshot,
        reads: &[&str],
        key: &str,
        value: &str,
    ) -> Result<()> {
        let reads = reads.iter().map(|key| Bytes::copy_from_slice(key.as_bytes())).collect();
        let commit = Commit::of_keys(Some(SnapshotId(0)), reads, vec![mutation(key, Some(value))]);
        self.cluster
            .transactions()
            .commit(commit, Some(snapshot), &Options::default())
            .await
            .map(drop)
    }

    pub async fn put(&self, key: &str, value: &str) -> Result<()> {
        self.write(key, Some(value), &Options::default()).await
    }

    pub async fn delete(&self, key: &str) -> Result<()> {
        self.write(key, None, &Options::default()).await
    }

    pub async fn read(&self, key: &str, options: &Options) -> Result<Option<String>> {
        let keys = vec![Bytes::copy_from_slice(key.as_bytes())];
        Ok(self.coordinator().get_many(keys, None, options).await?.remove(0).map(text))
    }

    pub async fn get(&self, key: &str) -> Result<Option<String>> {
        self.read(key, &Options::default()).await
    }

    /// This node's own record of `key`, which may be a tombstone.
    pub fn record(&self, key: &str) -> Option<Record> {
        self.storage.get(Keyspace::Keys, key.as_bytes()).unwrap()
    }

    /// This node's own value of `key`.
    pub fn stored(&self, key: &str) -> Option<String> {
        self.record(key)?.value.map(text)
    }

    /// Writes to this replica alone, as a write that reached no other would have.
    pub async fn plant(&self, key: &str, record: Record) -> Result<Receipt, Refusal> {
        self.apply(Origin::Client, key, record).await
    }

    pub async fn apply(
        &self,
        origin: Origin,
        key: &str,
        record: Record,
    ) -> Result<Receipt, Refusal> {
        let (replica, epoch) = (self.cluster.replica(), self.cluster.membership().map().epoch);
        let records = vec![(Bytes::copy_from_slice(key.as_bytes()), record)];
        replica.apply(epoch, origin, Keyspace::Keys, records, Durability::Synced, deadline()).await
    }

    /// A version above all that this node has seen.
    pub fn version(&self) -> Version {
        Version::of(self.cluster.clock().stamp().unwrap())
    }

    pub fn owns(&self, key: &str) -> bool {
        let map = self.cluster.membership().map();
        map.owners(PartitionId::of(key.as_bytes())).current.contains(&self.id)
    }

    pub fn pending_hints(&self) -> u64 {
        self.cluster.replica_status().pending_hints
    }

    pub fn receive(&self, class: Class, reception: Reception) {
        self.door.reception.send_modify(|all| all[class as usize] = reception);
    }

    /// Stalls gossip from the first message that arrives while `condition` holds.
    pub fn stall_gossip_when(&self, condition: impl Fn() -> bool + Send + 'static) {
        *self.door.stall_gossip_when.lock() = Some(Box::new(condition));
    }

    /// How many messages of `class` have come to this node.
    pub fn received(&self, class: Class) -> u64 {
        self.door.received[class as usize].load(Relaxed)
    }
}

pub fn text(bytes: Bytes) -> String {
    String::from_utf8(bytes.into()).unwrap()
}

/// What outlives a node's process.
struct Machine {
    /// Holds the saved indexes. The store is on `disk`, at [`STORE`].
    dir: Arc<TempDir>,
    disk: SimulatedDisk,
    time: Arc<ShiftedTime>,
    running: Option<Arc<TestNode>>,
}

/// Nodes numbered from 0, and named `n0`, `n1` and so on.
pub struct TestCluster {
    pub network: MemoryNetwork,
    configure: Box<dyn Fn(&mut Config) + Send + Sync>,
    machines: Mutex<Vec<Machine>>,
}

impl TestCluster {
    /// A ring of `nodes` active nodes.
    pub async fn start(nodes: usize) -> Self {
        Self::with(nodes, |_| {}).await
    }

    /// The same, with `configure` applied to each node's settings whenever it starts.
    pub async fn with(
        nodes: usize,
        configure: impl Fn(&mut Config) + Send + Sync + 'static,
    ) -> Self {
        let (network, configure) = (MemoryNetwork::new(0), Box::new(configure));
        let cluster = Self { network, configure, machines: Mutex::default() };
        for _ in 0..nodes {
            let index = cluster.add().await;
            if index > 0 {
                cluster.join(index).await;
            }
        }
        cluster.until_met().await;
        cluster
    }

    /// # Panics
    /// If the node is not running.
    pub fn node(&self, index: usize) -> Arc<TestNode> {
        self.machines.lock()[index].running.clone().expect("the node is running")
    }

    pub fn running(&self) -> Vec<Arc<TestNode>> {
        self.machines.lock().iter().filter_map(|machine| machine.running.clone()).collect()
    }

    /// The node's disk, until its next crash.
    pub fn disk(&self, index: usize) -> SimulatedDisk {
        self.machines.lock()[index].disk.clone()
    }

    /// Gives a node that is down another disk.
    pub fn replace_disk(&self, index: usize, disk: SimulatedDisk) {
        self.machines.lock()[index].disk = disk;
    }

    /// The node's wall clock, which outlives restarts.
    pub fn time(&self, index: usize) -> Arc<ShiftedTime> {
        Arc::clone(&self.machines.lock()[index].time)
    }

    /// Starts one more node, which is a member that owns nothing unless it is the first.
    pub async fn add(&self) -> usize {
        self.try_add().await.unwrap()
    }

    pub async fn try_add(&self) -> Result<usize> {
        let seed = self.machines.lock().len() as u64;
        self.try_add_on(SimulatedDisk::new(seed)).await
    }

    /// Starts one more machine, at an address of its own, on whatever `disk` holds.
    pub async fn try_add_on(&self, disk: SimulatedDisk) -> Result<usize> {
        let dir = Arc::new(TempDir::new().unwrap());
        let index = {
            let mut machines = self.machines.lock();
            machines.push(Machine { dir, disk, time: Arc::default(), running: None });
            machines.len() - 1
        };
        self.try_restart(index).await.map(|()| index)
    }

    /// Starts a node that has been stopped or killed.
    pub async fn restart(&self, index: usize) {
        self.try_restart(index).await.unwrap();
    }

    pub async fn try_restart(&self, index: usize) -> Result<()> {
        let (name, seeds) = (name_of(index), self.running());
        let mut config = Config::default();
        config.membership.name = Some(name.clone());
        config.membership.advertise = Some(name.clone());
        config.membership.seeds = seeds.into_iter().map(|seed| seed.name.clone()).collect();
        config.membership.time = self.time(index);
        config.membership.probe_interval = Duration::from_millis(100);
        config.membership.suspicion_timeout = Duration::from_secs(2);
        config.hints.replay_interval = Duration::from_millis(20);
        config.repair.interval = Duration::from_millis(500);
        (self.configure)(&mut config);

        let (dir, storage) = {
            let machine = &self.machines.lock()[index];
            (Arc::clone(&machine.dir), storage::Config::simulated(&machine.disk))
        };
        let tree = Tree::start().await?;
        let (root, dir) = (tree.root(), dir.path());
        let storage = Cluster::open_storage(root, Path::new(STORE), storage).await?;
        let indexes = dir.join("search");
        let search = Search::start(root, storage.clone(), &indexes, search::Config::default());
        let (search, identity) = (search.await?, Identity::load(&storage).await?);
        let endpoint = self.network.endpoint(identity.id, &name);
        let (store, network) = (storage.clone(), Arc::clone(&endpoint));
        let cluster =
            Cluster::start(root, identity, store, search.clone(), network, config).await?;
        let (reception, received, stall_gossip_when) = Default::default();
        let door = Arc::new(Door {
            cluster: cluster.clone(),
            storage: storage.clone(),
            reception,
            received,
            stall_gossip_when,
        });
        endpoint.serve(&door);
        let node =
            TestNode { id: identity.id, name, cluster, storage, search, tree, endpoint, door };
        self.machines.lock()[index].running = Some(Arc::new(node));
        Ok(())
    }

    /// Ends a node as `kill -9` would.
    pub async fn kill(&self, index: usize) {
        _ = self.crash(index, SimulatedDisk::process_killed).tree.stopped().await;
    }

    /// Ends a node, and loses a random part of what it had not synced.
    pub fn cut_power(&self, index: usize) {
        self.crash(index, SimulatedDisk::power_cut);
    }

    fn crash(&self, index: usize, aftermath: fn(&SimulatedDisk) -> SimulatedDisk) -> Arc<TestNode> {
        let node = self.take(index);
        node.endpoint.close();
        let disk = &mut self.machines.lock()[index].disk;
        *disk = aftermath(disk);
        node.tree.kill();
        node
    }

    /// Shuts a node down cleanly.
    pub async fn stop(&self, index: usize) {
        let node = self.take(index);
        node.tree.shutdown().await.unwrap();
        node.endpoint.close();
    }

    fn take(&self, index: usize) -> Arc<TestNode> {
        self.machines.lock()[index].running.take().expect("the node is running")
    }

    /// Changes the map, and waits until all running members have the change.
    pub async fn change(&self, change: MapChange) {
        let epoch = self.member().cluster.membership().change(change, deadline()).await;
        let epoch = epoch.unwrap().epoch;
        self.until_all("have the new map", |node| node.cluster.membership().map().epoch >= epoch)
            .await;
    }

    /// Joins a node that has been added, waits for its data and activates it.
    pub async fn join(&self, index: usize) {
        self.change(MapChange::Join(name_of(index))).await;
        self.activate(index).await;
    }

    /// Waits for a joining node's data, and activates it.
    pub async fn activate(&self, index: usize) {
        let ready = || self.member().cluster.membership().status().change.is_some_and(|c| c.ready);
        eventually("the joining node had its data", ready).await;
        self.change(MapChange::Activate(name_of(index))).await;
    }

    /// Removes a node from the ring, and waits until its data has moved. It is left running.
    pub async fn remove(&self, index: usize) {
        self.remove_by(index, MapChange::Remove).await;
    }

    pub async fn force_remove(&self, index: usize) {
        self.remove_by(index, MapChange::ForceRemove).await;
    }

    async fn remove_by(&self, index: usize, change: fn(String) -> MapChange) {
        let name = name_of(index);
        self.change(change(name.clone())).await;
        let gone = |node: &TestNode| node.cluster.membership().map().node_named(&name).is_none();
        self.until_all("saw the removal end", gone).await;
    }

    /// Waits until every other running member holds this opinion of the node.
    pub async fn until_seen(&self, index: usize, liveness: Liveness) {
        let name = name_of(index);
        self.until_all(&format!("saw {name} as {liveness}"), |node| {
            let membership = node.cluster.membership();
            let id = membership.map().node_named(&name);
            node.name == name || id.is_some_and(|id| membership.liveness(id) == liveness)
        })
        .await;
    }

    /// Waits until every running member has had its start acknowledged by all the others.
    pub async fn until_met(&self) {
        let nodes = self.running();
        let has_met_all =
            |node: &TestNode| nodes.iter().all(|other| node.cluster.membership().has_met(other.id));
        self.until_all("met each other", has_met_all).await;
    }

    /// Waits until `condition` holds of every running node that has not been removed.
    pub async fn until_all(&self, what: &str, condition: impl Fn(&TestNode) -> bool) {
        let holds =
            |node: &Arc<TestNode>| node.cluster.membership().standing().is_err() || condition(node);
        eventually(&format!("all nodes {what}"), || self.running().iter().all(holds)).await;
    }

    /// The first running node that is active in the ring.
    fn member(&self) -> Arc<TestNode> {
        let is_active = |node: &Arc<TestNode>| {
            node.cluster.membership().map().in_state(RingState::Active).any(|id| id == node.id)
        };
        self.running().into_iter().find(is_active).expect("an active node is running")
    }

    /// Fails the test if an actor of a running node has been restarted.
    pub fn assert_no_restarts(&self) {
        for node in self.running() {
            let restarted = node.tree.status().into_iter().find(|actor| actor.restarts > 0);
            assert!(restarted.is_none(), "on {}: {restarted:?}", node.name);
        }
    }
}

pub fn name_of(index: usize) -> String {
    format!("n{index}")
}
