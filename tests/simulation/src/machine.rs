//! A machine: a disk and a wall clock that last, and a node's process that comes and goes.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use clewdb::simulated::{Node, Settings};
use clewdb_actors::cluster::clock::TimeSource;
use clewdb_actors::storage;
use clewdb_actors::testing::SimulatedDisk;
use clewdb_protocol::peer::{NodeId, ProtocolVersion};
use clewdb_protocol::version::UnixMillis;
use clewdb_protocol::{Error, Result};

use crate::network::{Boot, PeerNetwork, Port, Wires, address_of};
use crate::plan::Plan;
use crate::process::{self, Host, Process};
use crate::trace;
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
    started: OnceLock<Arc<Node>>,
    ended: OnceLock<Result<()>>,
}

impl Machine {
    pub fn new(index: usize) -> Self {
        let (disk, clock) = (SimulatedDisk::new(rand::random()), Arc::default());
        Self { index, disk, clock, start_at: None, last_failure: None, id: None, boots: 0, running: None }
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
        let version = ProtocolVersion::NEWEST;
        let serve = async move {
            trace::event("starting");
            let connect = |node| PeerNetwork { wires: wires.clone(), boot, node, version };
            let node = Arc::new(Node::start(settings, connect).await?);
            let (peers, service) = (Arc::new(node.cluster.clone()), Arc::clone(&node.service));
            wires.serve(boot, Port { node: node.cluster.membership().id(), version, peers, service });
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
        self.id = self.id.or_else(|| fate.started.get().map(|it| it.cluster.membership().id()));
        fate.ended.get().cloned()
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
        cluster.membership.name = Some(self.host().to_string());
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
        settings
    }
}
