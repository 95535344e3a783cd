//! The nodes of a run, numbered from 0, with their data in one temporary directory.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use clewdb::admin::{Liveness, RingState};
use clewdb::{Client, Consistency, Database};
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use tempfile::TempDir;

use crate::host::{Host, Launch};
use crate::network::Network;
use crate::{Outcome, ensure, until};

/// Small and quick, so that a short run meets flushes, repairs and the collection of tombstones.
const SETTINGS: [(&str, &str); 6] = [
    ("memory", "4MiB"),
    ("probe-interval", "200ms"),
    ("suspicion-timeout", "2s"),
    ("repair-interval", "1s"),
    ("tombstone-grace", "20s"),
    ("index-save-interval", "5s"),
];

pub struct Fleet {
    running: BTreeMap<usize, (Host, SocketAddr)>,
    pub network: Network,
    pub launch: Launch,
    /// What each node that there has ever been advertises.
    fronts: Vec<SocketAddr>,
    token: String,
    root: TempDir,
}

pub fn name(node: usize) -> String {
    format!("n{node}")
}

impl Fleet {
    /// A ring of `size` nodes.
    pub async fn form(size: usize, launch: Launch, network: Network) -> Outcome<Self> {
        let (running, fronts, token) = Default::default();
        let mut fleet = Self { running, network, launch, fronts, token, root: TempDir::new()? };
        let founder = fleet.add().await?;
        fleet.token = std::fs::read_to_string(fleet.data(founder).join("admin.token"))?;
        fleet.token.truncate(fleet.token.trim_end().len());
        std::fs::copy(fleet.data(founder).join("cluster.key"), fleet.key())?;
        for _ in 1..size {
            let (node, admin) = (name(fleet.add().await?), fleet.direct(founder).await?.admin());
            admin.join(&node).await?;
            admin.activate(&node, |_| {}).await?;
        }
        println!("{size} nodes have formed a ring, with 3 copies of each record.");
        Ok(fleet)
    }

    /// Starts a new node, which owns nothing unless it is the first.
    pub async fn add(&mut self) -> Outcome<usize> {
        let node = self.fronts.len();
        self.fronts.push(self.network.add(node).await?);
        self.start(node).await.map(|()| node)
    }

    pub async fn start(&mut self, node: usize) -> Outcome {
        self.start_as(node, &self.launch.clone()).await
    }

    pub async fn start_as(&mut self, node: usize, launch: &Launch) -> Outcome {
        let mut settings = SETTINGS.map(|(flag, value)| (flag, value.to_owned())).to_vec();
        settings.push(("advertise", self.fronts[node].to_string()));
        if node > 0 {
            settings.push(("cluster-key", self.key().display().to_string()));
            settings
                .extend(self.running.keys().map(|&seed| ("seed", self.fronts[seed].to_string())));
        }
        let place = self.network.place(node)?;
        let (host, addr) = launch.start(&name(node), &self.data(node), place, &settings).await?;
        self.network.started(node, addr);
        self.running.insert(node, (host, addr));
        Ok(())
    }

    pub async fn crash(&mut self, node: usize) -> Outcome {
        let (host, _) = self.running.remove(&node).ok_or("the node is not running")?;
        // A dropped node closes its connections, which a crashed one would not have done.
        self.network.stopped(node, matches!(host, Host::Embedded(_)));
        host.crash().await
    }

    /// Crashes a node for good, and takes away its disk and its address.
    pub async fn destroy(&mut self, node: usize) -> Outcome {
        self.crash(node).await?;
        self.network.remove(node);
        Ok(std::fs::remove_dir_all(self.data(node))?)
    }

    /// Ends a fault of the network, which proves nothing unless it has dropped packets.
    pub async fn heal(&self) -> Outcome {
        let dropped = self.network.heal().await?;
        println!("         {dropped} packets were dropped");
        ensure(dropped > 0, || "the fault had no effect on the network".into())
    }

    pub fn nodes(&self) -> Vec<usize> {
        self.running.keys().copied().collect()
    }

    pub fn shuffled(&self, random: &mut SmallRng) -> Vec<usize> {
        let mut nodes = self.nodes();
        nodes.shuffle(random);
        nodes
    }

    pub fn host(&self, node: usize) -> &Host {
        &self.running[&node].0
    }

    pub fn data(&self, node: usize) -> PathBuf {
        self.root.path().join(name(node))
    }

    fn key(&self) -> PathBuf {
        self.root.path().join("cluster.key")
    }

    /// A client that starts at `node`, and moves on if that fails.
    pub async fn client(&self, node: usize) -> Outcome<Client> {
        Ok(Client::connect(self.fronts[node], &self.token).await?)
    }

    /// A handle whose requests `node` coordinates.
    pub async fn direct(&self, node: usize) -> Outcome<Database> {
        Ok(match &self.running[&node] {
            (Host::Embedded(node), _) => Database::clone(node),
            (Host::Process(_), addr) => {
                Database::clone(&*Client::connect(*addr, &self.token).await?)
            }
        })
    }

    /// Waits until `observer` holds that `node` is dead.
    pub async fn until_dead(&self, node: usize, observer: usize) -> Outcome<Duration> {
        let (admin, started) = (self.direct(observer).await?.admin(), Instant::now());
        until("a node was declared dead", async || {
            let mut nodes = admin.status().await?.nodes.into_iter();
            let dead = nodes.any(|n| n.name == name(node) && n.liveness == Liveness::Dead);
            ensure(dead, || format!("{} still believes in {}", name(observer), name(node)))
        })
        .await?;
        Ok(started.elapsed())
    }

    /// Waits until every node sees all the others alive and active, and can write to all replicas.
    pub async fn until_whole(&self) -> Outcome<Duration> {
        let started = Instant::now();
        for node in self.nodes() {
            until(&format!("{} was in a whole ring", name(node)), async || {
                let db = self.direct(node).await?.with_timeout(Duration::from_secs(3));
                let nodes = db.admin().status().await?.nodes;
                let well = nodes
                    .iter()
                    .filter(|n| (n.liveness, n.ring) == (Liveness::Alive, RingState::Active));
                ensure(well.count() == self.running.len(), || format!("it sees {nodes:?}"))?;
                Ok(db.with_consistency(Consistency::All).put("probe", "").await?)
            })
            .await?;
        }
        Ok(started.elapsed())
    }

    /// Fails if an actor has crashed by itself since its node started.
    pub async fn check_actors(&self) -> Outcome {
        for node in self.nodes() {
            for actor in self.direct(node).await?.admin().actors().await? {
                ensure(actor.crashes == 0, || format!("on {}, unasked: {actor:?}", name(node)))?;
            }
        }
        Ok(())
    }
}
