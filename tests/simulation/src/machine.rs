//! A machine: a disk and a wall clock that last, and a node's process that comes and goes.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use clewdb::simulated::{Node, Settings};
use clewdb_actors::cluster::clock::TimeSource;
use clewdb_actors::storage;
use clewdb_actors::testing::SimulatedDisk;
use clewdb_protocol::feature::FeatureLevel;
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::version::UnixMillis;
use clewdb_protocol::{Error, Result};
use tokio::sync::SetOnce;

use crate::network::{Boot, PeerNetwork, Port, Wires, address_of};
use crate::plan::Plan;
use crate::process::{self, Host, Process};
use crate::trace::{self, ensure};
use crate::workload::{Access, User, Workload};

pub const DATA: &str = "/data";
/// The true time at which every run begins.
const BEGINNING: UnixMillis = UnixMillis(1_800_000_000_000);

#[derive(Debug, Default)]
pub struct WallClock {
    /// How far it is ahead of the true time.
    pub error_ms: AtomicI64,
}

impl TimeSource for WallClock {
    fn wall(&self) -> UnixMillis {
        let time = BEGINNING.after(process::now());
        UnixMillis(time.0.saturating_add_signed(self.error_ms.load(Relaxed)))
    }

    fn steady(&self) -> Duration {
        process::now()
    }
}

pub struct Machine {
    pub index: usize,
    pub disk: SimulatedDisk,
    pub clock: Arc<WallClock>,
    /// When its node is to be started, if it is down. `None` keeps it down.
    pub start_at: Option<Duration>,
    /// Why its node last failed to start, or stopped by itself.
    pub last_failure: Option<Error>,
    /// The id of its node, once that has been a member.
    pub id: Option<NodeId>,
    /// The highest feature level of the release that its next process runs.
    pub supports: FeatureLevel,
    /// The machine of whose disk this one's is an outdated copy.
    pub copy_of: Option<usize>,
    boots: u32,
    running: Option<Running>,
}

struct Running {
    boot: Boot,
    fate: Arc<Fate>,
    process: Process,
}

#[derive(Default)]
struct Fate {
    started: SetOnce<Arc<Node>>,
    ended: OnceLock<Result<()>>,
}

impl Machine {
    pub fn new(index: usize, supports: FeatureLevel) -> Self {
        let disk = SimulatedDisk::new(rand::random());
        let (clock, start_at, last_failure, id, copy_of, boots, running) = Default::default();
        Self { index, disk, clock, start_at, last_failure, id, supports, copy_of, boots, running }
    }

    pub fn host(&self) -> Host {
        Host::Machine(self.index)
    }

    pub fn has_process(&self) -> bool {
        self.running.is_some()
    }

    /// Its node, once that has started.
    pub fn node(&self) -> Option<&Arc<Node>> {
        self.running.as_ref()?.fate.started.get()
    }

    /// Starts a task in its node's process, if the node is up.
    pub fn spawn<F>(&self, task: impl FnOnce(Arc<Node>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        if let Some((running, node)) = self.running.as_ref().zip(self.node()) {
            running.process.spawn(task(Arc::clone(node)));
        }
    }

    pub fn start(&mut self, wires: &Wires, workload: &Arc<Workload>) {
        self.boots += 1;
        let (boot, fate) = (Boot(self.host(), self.boots), Arc::<Fate>::default());
        let (process, settings) = (Process::start(self.host()), self.settings(&workload.plan));
        wires.attach(boot);
        let (wires, workload, report) = (wires.clone(), Arc::clone(workload), Arc::clone(&fate));
        let version = self.supports.protocol_version();
        let serve = async move {
            trace::event("starting");
            let connect = |node| PeerNetwork { wires: wires.clone(), boot, node, version };
            let node = Arc::new(Node::start(settings, connect).await?);
            let (peers, service) = (Arc::new(node.cluster.clone()), Arc::clone(&node.service));
            wires.serve(
                boot,
                Port { node: node.cluster.membership().id(), version, peers, service },
            );
            tokio::spawn(User::new(&workload, node.database.clone(), Access::Embedded).work());
            trace::event("started");
            _ = report.started.set(Arc::clone(&node));
            node.tree.stopped().await
        };
        let report = Arc::clone(&fate);
        process.spawn(async move { _ = report.ended.set(serve.await) });
        self.running = Some(Running { boot, fate, process });
    }

    /// Runs its process until `end`, and gives the outcome if that has ended by itself.
    pub fn step(&mut self, wires: &Wires, end: Duration) -> Option<Result<()>> {
        let Running { boot, fate, process } = self.running.as_mut()?;
        wires.collect(*boot).for_each(|message| process.spawn(message));
        process.step(end);
        if let Some(membership) = fate.started.get().map(|node| node.cluster.membership()) {
            self.id = Some(membership.id());
            ensure!(membership.unreadable_messages() == 0, "{} was sent too new a message", boot.0);
        }
        fate.ended.get().cloned()
    }

    /// Shuts its node down cleanly, and keeps it down for `span`.
    pub fn shut_down(&mut self, span: Duration) {
        self.start_at = self.start_at.map(|_| process::now() + span);
        let Some(Running { fate, process, .. }) = &self.running else { return };
        let fate = Arc::clone(fate);
        process.spawn(async move { _ = fate.started.wait().await.tree.shutdown().await });
    }

    /// Replaces an older release with this one.
    pub fn upgrade(&mut self, downtime: Duration) {
        if std::mem::replace(&mut self.supports, FeatureLevel::NEWEST) < FeatureLevel::NEWEST {
            self.shut_down(downtime);
        }
    }

    /// Ends its process at once. `aftermath` gives the disk as the next process finds it.
    pub fn halt(&mut self, wires: &Wires, aftermath: fn(&SimulatedDisk) -> SimulatedDisk) {
        self.disk = aftermath(&self.disk);
        wires.state().paused.remove(&self.host());
        if let Some(Running { boot, fate, process }) = self.running.take() {
            process.enter(|| {
                wires.detach(boot);
                drop(fate);
            });
        }
    }

    /// The timers are shorter than a real node's, so that a short run sees each of them many times.
    fn settings(&self, plan: &Plan) -> Settings {
        let mut settings = Settings { data: DATA.into(), ..Settings::default() };
        settings.storage = storage::Config {
            memory_bytes: plan.memory_bytes,
            table_bytes: 4 << 10,
            block_bytes: 512,
            level0_tables: 2,
            ..storage::Config::simulated(&self.disk)
        };
        settings.search.index_threads = 1;
        settings.search.save_interval = Duration::from_secs(4);

        let cluster = &mut settings.cluster;
        let others = (0..plan.nodes + plan.spares).filter(|&other| other != self.index);
        cluster.membership.seeds = others.filter(|_| self.index > 0).map(address_of).collect();
        cluster.membership.name =
            Some(Host::Machine(self.copy_of.unwrap_or(self.index)).to_string());
        cluster.membership.max_feature_level = self.supports;
        cluster.membership.advertise = Some(address_of(self.index));
        cluster.membership.replicas = Some(plan.replicas);
        cluster.membership.time = self.clock.clone();
        cluster.membership.seed_timeout = Duration::from_secs(4);
        cluster.membership.probe_interval = Duration::from_millis(250);
        cluster.membership.suspicion_timeout = Duration::from_secs(1);
        cluster.quorum.hedge_after = plan.latency * 4;
        cluster.hints.enabled = plan.hints;
        cluster.repair.interval = plan.repair_interval;
        cluster.repair.tombstone_grace = plan.tombstone_grace;
        cluster.transactions.retention = plan.tombstone_grace * 2;
        cluster.scrub.interval = Duration::from_secs(3);
        cluster.scrub.bytes_per_second = 64 << 10;
        settings
    }
}
