//! The faults, and how each begins and ends. Faults overlap unless one says otherwise.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use clewdb::simulated::Node;
use clewdb_actors::cluster::clock::TimeSource;
use clewdb_actors::supervision;
use clewdb_actors::testing::SimulatedDisk;
use clewdb_protocol::feature::FeatureLevel;
use rand::seq::IndexedRandom;
use rand::{random_bool, random_range};

use crate::machine::Machine;
use crate::network::end_of;
use crate::plan::{pick, up_to};
use crate::process::{self, Host};
use crate::world::{Failed, World};
use crate::{backups, branches, disks, trace};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Loss,
    Delay,
    Duplication,
    Partition,
    Pause,
    Shutdown,
    Kill,
    PowerCut,
    /// A power cut on all machines.
    Blackout,
    /// The disk fails in the middle of what the node is doing, and then the power goes.
    DyingDisk,
    /// The disk fills up, and the node may be restarted on it.
    FullDisk,
    KilledActor,
    Compaction,
    Backup,
    WrongClock,
    /// One clock is off by far more than the nodes tolerate.
    ClockJump,
    /// A block of a table is damaged, and the node may go on running.
    Damage,
    /// The log of a node that is down loses writes.
    DamagedLog,
    /// A machine is gone for good, and its node is removed by force.
    LostMachine,
    /// An older copy of a node's directory is started on another machine, beside the node.
    Twin,
    /// A node's directory is replaced by an older copy of it.
    OlderCopy,
    /// A node at feature level 1 is shut down, and comes back as this release.
    Upgrade,
}

/// Ends a fault.
type Remedy = Box<dyn FnOnce(&mut World)>;

impl Fault {
    /// All that a plan chooses among.
    pub const ALL: [Self; 21] = [
        Self::Loss,
        Self::Delay,
        Self::Duplication,
        Self::Partition,
        Self::Pause,
        Self::Shutdown,
        Self::Kill,
        Self::PowerCut,
        Self::Blackout,
        Self::DyingDisk,
        Self::FullDisk,
        Self::KilledActor,
        Self::Compaction,
        Self::Backup,
        Self::WrongClock,
        Self::ClockJump,
        Self::Damage,
        Self::DamagedLog,
        Self::LostMachine,
        Self::Twin,
        Self::OlderCopy,
    ];
    pub const LONGEST_DELAY: Duration = Duration::from_millis(400);

    /// Whether it leaves a node running, or gone, without what that node has acknowledged.
    pub fn destroys(self) -> bool {
        matches!(
            self,
            Self::Damage | Self::DamagedLog | Self::LostMachine | Self::Twin | Self::OlderCopy
        )
    }
}

/// Injects the plan's faults for its length, and then ends those that are left.
pub fn inject(world: &mut World) -> Result<(), Failed> {
    let end = process::now() + world.plan.length;
    let (mut faults, mut remedies) = (world.plan.faults.clone(), Vec::<(Duration, Remedy)>::new());
    let mut next = process::now();
    while process::now() < end {
        let due = remedies.iter().map(|(at, _)| *at).fold(next.min(end), Duration::min);
        world.run_for(due.saturating_sub(process::now()))?;
        for (_, remedy) in Vec::from_iter(remedies.extract_if(.., |(at, _)| *at <= due)) {
            remedy(world);
        }
        if process::now() < next {
            continue;
        }
        // Commits begin on the beat, so a fault soon after it finds them at any of their steps.
        let calm = up_to(world.plan.calm).as_millis() / world.plan.beat.as_millis();
        next = process::now() + world.plan.beat * calm as u32 + world.plan.until_beat(16);
        let Some(&fault) = faults.choose(&mut rand::rng()) else { continue };
        let (target, span) = (random_range(0..world.machines.len()), pick(&[300, 2_000, 7_000]));
        let span = up_to(Duration::from_millis(span));
        if let Some(remedy) = begin(world, fault, target, span)? {
            trace::event(format_args!("FAULT {fault:?} on n{target} for {span:?}"));
            branches::reach(&format!("fault {fault:?}"));
            faults.retain(|&other| other != fault || !fault.destroys());
            remedies.push((process::now() + span, remedy));
        }
    }
    remedies.into_iter().for_each(|(_, remedy)| remedy(world));
    world.machines.iter_mut().for_each(|machine| machine.upgrade(Duration::ZERO));
    Ok(())
}

/// `None` if the fault cannot happen now.
fn begin(
    world: &mut World,
    fault: Fault,
    target: usize,
    span: Duration,
) -> Result<Option<Remedy>, Failed> {
    let (host, machine) = (Host::Machine(target), &mut world.machines[target]);
    let nothing: Remedy = Box::new(|_| {});
    Ok(Some(match fault {
        Fault::Loss => {
            world.wires.state().links.faults.loss = pick(&[0.02, 0.1, 0.3]);
            Box::new(|world| world.wires.state().links.faults.loss = 0.0)
        }
        Fault::Delay => {
            world.wires.state().links.faults.jitter = Fault::LONGEST_DELAY / pick(&[1, 4, 16]);
            Box::new(|world| world.wires.state().links.faults.jitter = Duration::ZERO)
        }
        Fault::Duplication => {
            world.wires.state().links.faults.duplication = pick(&[0.02, 0.2]);
            Box::new(|world| world.wires.state().links.faults.duplication = 0.0)
        }
        Fault::Partition => {
            partition(world, host);
            Box::new(|world| world.wires.state().links.heal())
        }
        Fault::Blackout => {
            for target in 0..world.machines.len() {
                _ = halt(world, target, SimulatedDisk::power_cut, up_to(span / 2));
            }
            nothing
        }
        Fault::WrongClock => {
            let most = world.plan.clock_error.as_millis() as i64;
            set_clock(world, target, pick(&[most, -most, 0, random_range(-most..=most)]));
            nothing
        }
        _ if !machine.has_process() => return Ok(None),
        Fault::Pause => {
            world.wires.state().paused.insert(host);
            Box::new(move |world| _ = world.wires.state().paused.remove(&host))
        }
        Fault::Shutdown => {
            machine.shut_down(span);
            nothing
        }
        Fault::Upgrade if machine.supports == FeatureLevel::NEWEST => return Ok(None),
        Fault::Upgrade => {
            machine.upgrade(span / 4);
            nothing
        }
        Fault::Twin | Fault::OlderCopy => {
            let Some(copy) = take_older_copy(world, target)? else { return Ok(None) };
            Box::new(move |world| start_copy(world, target, copy, fault == Fault::Twin))
        }
        Fault::Kill => halt(world, target, SimulatedDisk::process_killed, span),
        Fault::PowerCut => halt(world, target, SimulatedDisk::power_cut, span),
        Fault::DyingDisk => {
            machine.disk.die_at_call(machine.disk.calls() + random_range(0..20));
            Box::new(move |world| _ = halt(world, target, SimulatedDisk::power_cut, span / 4))
        }
        Fault::FullDisk => {
            machine.disk.set_capacity(Some(machine.disk.used_bytes() + random_range(0..2_000)));
            if machine.node().is_some() && random_bool(0.4) {
                disks::restart_when_full(world, target)?;
            }
            Box::new(move |world| world.machines[target].disk.set_capacity(None))
        }
        Fault::KilledActor => {
            let how = pick(&[supervision::Fault::Kill, supervision::Fault::Panic]);
            machine.spawn(|node| async move {
                let Some(actor) = node.tree.status().choose(&mut rand::rng()).cloned() else {
                    return;
                };
                trace::event(format_args!("{how:?} {}", actor.path));
                _ = node.tree.inject(&actor.path, how);
            });
            nothing
        }
        Fault::Compaction => {
            machine.spawn(|node| async move { _ = node.database.admin().compact().await });
            nothing
        }
        Fault::Backup => {
            let (disk, plan) = (machine.disk.clone(), Arc::clone(&world.plan));
            machine.spawn(|node| backups::back_up(node, disk, plan));
            nothing
        }
        Fault::ClockJump => return Ok(jump_clock(world, target, span)?.then_some(nothing)),
        Fault::Damage if !disks::damage_table(&machine.disk) => return Ok(None),
        Fault::Damage if random_bool(0.5) => {
            branches::reach("tables damaged under a running node");
            nothing
        }
        Fault::Damage => halt(world, target, SimulatedDisk::process_killed, span / 4),
        Fault::DamagedLog => return Ok(disks::damage_log(world, target)?.then_some(nothing)),
        Fault::LostMachine => {
            machine.start_at = None;
            _ = world.workload.lost.set(host.to_string());
            halt(world, target, SimulatedDisk::power_cut, span)
        }
    }))
}

/// Ends a machine's process, and keeps it down for `span`.
fn halt(
    world: &mut World,
    target: usize,
    aftermath: fn(&SimulatedDisk) -> SimulatedDisk,
    span: Duration,
) -> Remedy {
    let machine = &mut world.machines[target];
    machine.halt(&world.wires, aftermath);
    machine.start_at = machine.start_at.map(|at| at.max(process::now() + span));
    Box::new(|_| {})
}

/// Copies a machine's disk while its node is down, and waits until all others have seen it restart.
fn take_older_copy(world: &mut World, target: usize) -> Result<Option<SimulatedDisk>, Failed> {
    _ = halt(world, target, SimulatedDisk::process_killed, Duration::ZERO);
    let copy = world.machines[target].disk.copy();
    let end = process::now() + Duration::from_secs(2);
    while process::now() < end {
        world.run_for(world.plan.latency)?;
        let Some(node) = world.machines[target].node() else { continue };
        let membership = node.cluster.membership();
        let has_seen = |id| membership.map().members.contains_key(&id) && membership.has_met(id);
        if world.machines.iter().all(|machine| machine.id.is_some_and(has_seen)) {
            return Ok(Some(copy));
        }
    }
    Ok(None)
}

fn start_copy(world: &mut World, original: usize, copy: SimulatedDisk, beside_it: bool) {
    let index = if beside_it { world.machines.len() } else { original };
    match beside_it {
        true => world.machines.push(Machine::new(index, FeatureLevel::NEWEST)),
        false => _ = halt(world, original, SimulatedDisk::process_killed, Duration::ZERO),
    }
    let machine = &mut world.machines[index];
    (machine.disk, machine.copy_of, machine.start_at) =
        (copy, Some(original), Some(process::now()));
}

/// Cuts `host` and some others off from the rest, in both directions or in one.
fn partition(world: &World, host: Host) {
    let hosts = world.machines.iter().map(Machine::host);
    let hosts = hosts.chain(random_bool(0.3).then_some(Host::Clients));
    let (inside, outside): (Vec<_>, Vec<_>) =
        hosts.partition(|&it| it == host || random_bool(0.25));
    let (outward, inward) = pick(&[(true, true), (true, true), (true, false), (false, true)]);
    trace::event(format_args!("cutting {inside:?} from {outside:?}: out {outward}, in {inward}"));
    let links = &mut world.wires.state().links;
    for (&one, &other) in inside.iter().flat_map(|one| outside.iter().map(move |it| (one, it))) {
        if outward {
            links.cut(end_of(one), end_of(other));
        }
        if inward {
            links.cut(end_of(other), end_of(one));
        }
    }
}

fn set_clock(world: &World, target: usize, error_ms: i64) -> i64 {
    trace::event(format_args!("the clock of n{target} is off by {error_ms} ms"));
    world.workload.clock_changes.fetch_add(1, Relaxed);
    world.machines[target].clock.error_ms.swap(error_ms, Relaxed)
}

/// Only a node that has heard its peers can tell that its clock is wrong, so no other fault begins
/// meanwhile. Its peers remember the jump for a while, so only one machine's clock ever jumps. A node
/// that never has a peer must live with what its clock said.
fn jump_clock(world: &mut World, target: usize, span: Duration) -> Result<bool, Failed> {
    let (plan, machine) = (&world.plan, &world.machines[target]);
    let staying = machine.start_at.is_some_and(|at| at < process::now());
    let steady = plan.nodes >= 3 && !plan.ring_changes && !plan.destroys_a_copy() && staying;
    if !(plan.is_lone() || steady) || *world.workload.jumper.get_or_init(|| target) != target {
        return Ok(false);
    }
    let before = machine.clock.wall();
    let knows_better = |node: &Arc<Node>| {
        let clock = node.cluster.clock();
        clock.check().is_err() && clock.now().0.abs_diff(before.0) < 60_000
    };
    let former = set_clock(world, target, pick(&[3_600_000, -3_600_000, 31_536_000_000]));
    if !plan.is_lone() && !machine.node().is_some_and(knows_better) {
        set_clock(world, target, former);
        return Ok(false);
    }
    let end = process::now() + span / 2;
    while process::now() < end && world.machines[target].has_process() {
        world.run_for(world.plan.latency)?;
    }
    set_clock(world, target, former);
    Ok(true)
}
