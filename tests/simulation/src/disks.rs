//! The faults of a disk that a node meets when it starts or scrubs: a damaged log, a damaged table,
//! and no room.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use clewdb_actors::storage::{FileSystem, Keyspace, Offline};
use clewdb_actors::testing::SimulatedDisk;
use clewdb_protocol::admin::VerifyReport;
use clewdb_protocol::{ErrorKind, Result};
use rand::{random_bool, random_range};

use crate::faults::Fault;
use crate::machine::{self, Machine};
use crate::trace::{self, ensure};
use crate::world::{Failed, World};
use crate::{backups, branches, process};

/// How long a fault waits for a node to stop or to start. No other fault begins or ends meanwhile.
const WAIT: Duration = Duration::from_secs(5);

fn store() -> PathBuf {
    Path::new(machine::DATA).join("storage")
}

/// What `verify` would say if the machine's node stopped now.
pub fn verify(disk: &SimulatedDisk) -> Result<VerifyReport> {
    Offline(Arc::new(disk.copy())).verify(&store())
}

/// Flips a byte in a block of any keyspace, unless there is no table. A running node finds that only
/// by a scrub or a backup.
pub fn damage_table(disk: &SimulatedDisk) -> bool {
    if disk.damage_block(&store(), &Keyspace::ALL, rand::random()).is_none() {
        return false;
    }
    let salvaged = backups::check_salvage(disk, &store());
    ensure!(salvaged.is_ok(), "salvage failed: {salvaged:?}");
    true
}

/// Stops or kills a node, and cuts, zeroes, garbles or removes its newest log. Returns whether that
/// lost anything which the node must notice.
pub fn damage_log(world: &mut World, target: usize) -> Result<bool, Failed> {
    let (machine, is_clean) = (&mut world.machines[target], random_bool(0.7));
    if machine.node().is_none() {
        return Ok(false);
    }
    match is_clean {
        true => machine.shut_down(Duration::ZERO),
        false => machine.halt(&world.wires, SimulatedDisk::process_killed),
    }
    if !wait_for(world, target, |machine| !machine.has_process())? {
        return Ok(false);
    }
    let (sound, damaged) = (&world.machines[target].disk, world.machines[target].disk.copy());
    let reports =
        spoil_newest_log(&damaged).and_then(|()| verify(sound).ok().zip(verify(&damaged).ok()));
    let Some((before, after)) = reports else { return Ok(false) };
    if after.damage.is_empty() {
        // After a crash the last writes may look torn, and a failing disk records no end.
        let is_recorded =
            is_clean && !world.plan.has(Fault::FullDisk) && !world.plan.has(Fault::DyingDisk);
        ensure!(!is_recorded || before.records == after.records, "a cut log passes for sound");
        return Ok(false);
    }
    branches::reach(if is_clean {
        "logs damaged after a shutdown"
    } else {
        "logs damaged after a kill"
    });
    world.machines[target].disk = damaged;
    Ok(true)
}

fn spoil_newest_log(disk: &SimulatedDisk) -> Option<()> {
    let names = disk.list(&store()).ok()?.into_iter();
    let log = store().join(names.filter(|name| name.ends_with(".log")).max()?);
    let mut bytes = disk.map(&log).ok()?.to_vec();
    let at = random_range(0..=bytes.iter().rposition(|&byte| byte != 0)?);
    trace::event(format_args!("damaging {} at {at}", log.display()));
    match random_range(0..4) {
        0 => bytes.truncate(at),
        1 => bytes[at..].fill(0),
        2 => bytes[at] ^= 0x55,
        _ => return disk.remove(&log).ok(),
    }
    disk.replace_contents(&log, &bytes).ok()
}

/// Kills a node that is up, and has it start again with no room on its disk.
pub fn restart_when_full(world: &mut World, target: usize) -> Result<(), Failed> {
    let machine = &mut world.machines[target];
    machine.halt(&world.wires, SimulatedDisk::process_killed);
    machine.disk.set_capacity(Some(0));
    machine.last_failure = None;
    wait_for(world, target, |machine| machine.node().is_some() || machine.last_failure.is_some())?;
    match &world.machines[target].last_failure {
        Some(failure) => {
            let is_the_disks = matches!(failure.kind(), ErrorKind::Io | ErrorKind::OutcomeUnknown);
            ensure!(!is_the_disks, "a node does not start on a full disk: {failure}");
        }
        None => branches::reach("starts on a full disk"),
    }
    Ok(())
}

fn wait_for(world: &mut World, target: usize, holds: fn(&Machine) -> bool) -> Result<bool, Failed> {
    let end = process::now() + WAIT;
    while !holds(&world.machines[target]) && process::now() < end {
        world.run_for(world.plan.latency)?;
    }
    Ok(holds(&world.machines[target]))
}
