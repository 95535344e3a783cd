//! One run: build a cluster, put it under load and faults, heal it, and audit it.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::blocking;
use clewdb_protocol::peer::ProtocolVersion;
use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};

use crate::plan::{Plan, pick, up_to};
use crate::workload::{Access, User, Workload};
use crate::world::{Failed, World};
use crate::{audit, branches, entropy, faults, operator, process, trace};

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub seed: u64,
    /// A digest of every message, request and fault, with its time.
    pub trace: u64,
    pub virtual_seconds: u64,
    pub failure: Option<String>,
    pub branches: BTreeMap<String, u64>,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, trace, virtual_seconds, failure, .. } = self;
        write!(f, "seed {seed}: trace {trace:016x}, {virtual_seconds} virtual seconds, ")?;
        match failure {
            None => f.write_str("passed"),
            Some(why) => write!(f, "FAILED {why}\n  replay it with --seed {seed} --trace"),
        }
    }
}

/// A process may call this once.
pub fn run(seed: u64) -> Report {
    entropy::seed(seed);
    // A new thread has drawn no chance yet, and unoptimised futures need a large stack.
    let thread = std::thread::Builder::new().stack_size(64 << 20).spawn(move || {
        branches::install();
        blocking::simulate(|| Duration::from_millis(pick(&[0, 0, 0, 0, 1, 1, 2, 5, 25])));
        std::panic::set_hook(Box::new(|panic| trace::fail(panic)));
        let plan = Plan::draw();
        trace::event(format_args!("{plan:?}"));
        let mut world = World::new(plan);
        let scenario = std::panic::AssertUnwindSafe(|| scenario(&mut world).is_ok());
        let completed = std::panic::catch_unwind(scenario).unwrap_or(false);
        // The process is about to end, so the nodes need not be taken apart.
        std::mem::forget(world);
        let failure = trace::failure().or_else(|| (!completed).then(|| "it broke off".into()));
        let (trace, virtual_seconds) = (trace::digest(), process::now().as_secs());
        Report { seed, trace, virtual_seconds, failure, branches: branches::counts() }
    });
    thread.expect("a thread starts").join().expect("a run catches its panics")
}

fn scenario(world: &mut World) -> Result<(), Failed> {
    build_ring(world)?;
    for spare in &mut world.machines[world.plan.nodes..] {
        spare.start_at = Some(process::now() + up_to(world.plan.length / 3));
    }
    let released = pick(&[Access::Remote, Access::Released]);
    for access in [Access::Remote, Access::Remote, released] {
        let version = match access {
            Access::Released => ProtocolVersion::V1,
            _ => ProtocolVersion::NEWEST,
        };
        let db = world.connect(any_order(world), version)?;
        world.clients.spawn(User::new(&world.workload, db, access).work());
    }
    let db = world.connect(any_order(world), ProtocolVersion::NEWEST)?;
    world.clients.spawn(operator::change_the_ring(db, Arc::clone(&world.workload)));

    world.workload.set_running(true);
    faults::inject(world)?;
    world.workload.set_running(false);
    trace::event("the faults have ended");
    audit::audit(world)
}

fn build_ring(world: &mut World) -> Result<(), Failed> {
    let start = |world: &mut World, index: usize| {
        world.machines[index].start_at = Some(process::now());
        world.run_until(|world| {
            let machine = &world.machines[index];
            machine.node().map(drop).ok_or_else(|| format!("n{index}: {:?}", machine.last_failure))
        })
    };
    start(world, 0)?;
    let db = world.connect([0], ProtocolVersion::NEWEST)?;
    world.succeed("storing the first data", Workload::prepare(db.clone()))?;
    for index in 1..world.plan.nodes {
        start(world, index)?;
        let (admin, name) = (db.admin(), format!("n{index}"));
        world.succeed("a join", async move {
            admin.join(&name).await?;
            admin.activate(&name, |_| {}).await
        })?;
    }
    Ok(())
}

fn any_order(world: &World) -> Vec<usize> {
    let mut machines = Vec::from_iter(0..world.machines.len());
    machines.shuffle(&mut rand::rng());
    machines
}
