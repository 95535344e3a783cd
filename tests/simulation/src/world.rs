//! Steps all processes through virtual time, restarts nodes, and watches the maps that they hold.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use clewdb_actors::cluster::ring::{ClusterMap, Epoch};
use clewdb_actors::testing::SimulatedDisk;
use clewdb_protocol::feature::FeatureLevel;
use clewdb_protocol::peer::ProtocolVersion;
use clewdb_protocol::{Client, Database, Result};

use crate::branches;
use crate::machine::Machine;
use crate::network::{Boot, ClientNetwork, Wires, address_of};
use crate::plan::Plan;
use crate::process::{self, Host, Process};
use crate::trace::{self, ensure};
use crate::workload::Workload;

/// How long a node that has stopped by itself stays down, as under a service manager.
const RESTART_DELAY: Duration = Duration::from_millis(700);
/// Steps are this much longer while no message is on its way, which only delays the next ones.
const QUIET_STRIDE: u32 = 4;
/// How long the cluster has for anything that must happen once no fault is left.
const PATIENCE: Duration = Duration::from_secs(150);
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

pub struct World {
    pub plan: Arc<Plan>,
    pub wires: Wires,
    pub workload: Arc<Workload>,
    pub machines: Vec<Machine>,
    pub clients: Process,
    /// Every map that any node has held.
    maps: BTreeMap<Epoch, Arc<ClusterMap>>,
    /// The map that each machine's node held at the last look.
    held: BTreeMap<usize, Arc<ClusterMap>>,
}

/// The run has failed, and the trace says why.
pub struct Failed;

impl World {
    pub fn new(plan: Plan) -> Self {
        let (wires, plan) = (Wires::new(plan.latency), Arc::new(plan));
        wires.attach(Boot::CLIENTS);
        let supports = if plan.upgrades { FeatureLevel::V1 } else { FeatureLevel::NEWEST };
        Self {
            machines: (0..plan.nodes + plan.spares).map(|it| Machine::new(it, supports)).collect(),
            workload: Workload::new(Arc::clone(&plan)),
            clients: Process::start(Host::Clients),
            maps: BTreeMap::new(),
            held: BTreeMap::new(),
            wires,
            plan,
        }
    }

    /// The latest map that any node has held.
    pub fn map(&self) -> Option<&Arc<ClusterMap>> {
        self.maps.values().next_back()
    }

    pub fn run_for(&mut self, span: Duration) -> Result<(), Failed> {
        let end = process::now() + span;
        while process::now() < end {
            self.step();
            if trace::has_failed() {
                return Err(Failed);
            }
        }
        Ok(())
    }

    /// Runs until `look` gives a result. Until then it says what is missing.
    pub fn run_until<T>(
        &mut self,
        mut look: impl FnMut(&mut Self) -> Result<T, String>,
    ) -> Result<T, Failed> {
        let limit = process::now() + PATIENCE;
        loop {
            match look(self) {
                Ok(result) => return Ok(result),
                Err(missing) => ensure!(process::now() < limit, "after {PATIENCE:?}, {missing}"),
            }
            self.run_for(LOOK_INTERVAL)?;
        }
    }

    /// Runs `task` in the clients' process to its end.
    pub fn complete<T: Clone + Send + Sync + 'static>(
        &mut self,
        what: &str,
        task: impl Future<Output = T> + Send + 'static,
    ) -> Result<T, Failed> {
        let result = Arc::new(OnceLock::new());
        let slot = Arc::clone(&result);
        self.clients.spawn(async move { _ = slot.set(task.await) });
        self.run_until(|_| result.get().cloned().ok_or_else(|| format!("{what} has not ended")))
    }

    /// Like [`complete`](Self::complete), for a task that must succeed.
    pub fn succeed<T: Clone + Send + Sync + 'static>(
        &mut self,
        what: &str,
        task: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T, Failed> {
        self.complete(what, task)?.map_err(|error| {
            trace::fail(format_args!("{what} failed: {error:?}"));
            Failed
        })
    }

    /// Connects a real client, which tries these machines in this order.
    pub fn connect(
        &mut self,
        machines: impl IntoIterator<Item = usize>,
        version: ProtocolVersion,
    ) -> Result<Database, Failed> {
        let network = Arc::new(ClientNetwork { wires: self.wires.clone(), version });
        let addrs = Vec::from_iter(machines.into_iter().map(address_of));
        let client = self.succeed("connecting", Client::over(network, addrs))?;
        Ok(Database::clone(&client))
    }

    fn step(&mut self) {
        let stride = if self.wires.is_quiet() { QUIET_STRIDE } else { 1 };
        let (now, end) = (process::now(), process::now() + self.plan.latency * stride);
        for machine in &mut self.machines {
            if !machine.has_process() && machine.start_at.is_some_and(|at| at <= now) {
                machine.start(&self.wires, &self.workload);
            }
            let paused = self.wires.state().paused.contains(&machine.host());
            if !paused && let Some(outcome) = machine.step(&self.wires, end) {
                trace::event(format_args!("{} has exited: {outcome:?}", machine.host()));
                machine.halt(&self.wires, SimulatedDisk::process_killed);
                let latest = self.maps.values().next_back();
                let removed = latest.zip(machine.id).is_some_and(|(map, id)| map.is_lost(id));
                let restart = machine.start_at.filter(|_| !(removed && outcome.is_err()));
                machine.start_at = restart.map(|at| at.max(now + RESTART_DELAY));
                machine.last_failure = outcome.err();
                let refusal =
                    machine.last_failure.as_ref().filter(|it| it.message().contains(" copy of "));
                if let Some(refusal) = refusal {
                    ensure!(machine.copy_of.is_some(), "a node's own disk was refused: {refusal}");
                    branches::reach("copies refused");
                    machine.start_at = None;
                    if machine.copy_of == Some(machine.index) {
                        _ = self.workload.lost.set(machine.host().to_string());
                    }
                }
            }
        }
        self.wires.collect(Boot::CLIENTS).for_each(|message| self.clients.spawn(message));
        self.clients.step(end);
        process::settle(end);
        self.watch_maps();
        self.watch_level();
    }

    fn watch_level(&self) {
        let has_risen = |map: &Arc<ClusterMap>| map.feature_level >= FeatureLevel::V2;
        let mut staying = self.held.iter().filter(|(it, _)| self.machines[**it].start_at.is_some());
        let everywhere = staying.all(|(_, map)| has_risen(map));
        self.workload.level.watch(self.map().is_some_and(has_risen), everywhere);
    }

    /// There is one sequence of maps, and no node goes back in it.
    fn watch_maps(&mut self) {
        for machine in &self.machines {
            let Some(map) = machine.node().map(|node| node.cluster.membership().map()) else {
                continue;
            };
            let former = self.held.insert(machine.index, Arc::clone(&map));
            if former.as_ref().is_some_and(|former| Arc::ptr_eq(former, &map)) {
                continue;
            }
            let went_back =
                former.is_some_and(|it| it.epoch > map.epoch && machine.copy_of.is_none());
            ensure!(!went_back, "{} went back to epoch {}", machine.host(), map.epoch);
            let known = self.maps.entry(map.epoch).or_insert_with(|| {
                let members = map.members.values().map(|it| format!("{} {}", it.name, it.state));
                trace::event(format_args!("epoch {}: {:?}", map.epoch, Vec::from_iter(members)));
                Arc::clone(&map)
            });
            ensure!(*known == map, "the map has forked: {known:?} and {map:?}");
        }
    }
}
