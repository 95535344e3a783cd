//! Five `node` processes under load, and one fault after another for as long as asked.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::{Args, ValueEnum};
use clewdb::admin::Admin;
use clewdb::{Consistency, ErrorKind};
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rustix::process::Signal;

use crate::audit::{SKEW, audit};
use crate::fleet::{Fleet, name};
use crate::host::Launch;
use crate::load::Load;
use crate::network::Impairment;
use crate::processes::Processes;
use crate::{Outcome, PATIENCE, ensure, until};

const NODES: usize = 5;
/// Records that never change, and that make a table of keys the largest file on every node.
const BALLAST: u64 = 4_000;
/// Two within the skew bound, and two far past it.
const CLOCK_SHIFTS: [&str; 4] = ["+3", "-3", "+365d", "-1h"];
const TOLERATED_SHIFTS: Duration = Duration::from_secs(6);
const FAKETIME_DIRECTORIES: [&str; 4] =
    ["/usr/lib/x86_64-linux-gnu", "/usr/lib/aarch64-linux-gnu", "/usr/lib64", "/usr/lib"];

#[derive(Args)]
pub struct Options {
    /// No fault begins after this long
    #[arg(long, default_value = "20m", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// The faults to choose from [default: all that this machine allows]
    #[arg(long, value_delimiter = ',')]
    faults: Vec<Fault>,
    #[command(flatten)]
    pub processes: Processes,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Fault {
    Kill,
    KillAll,
    Pause,
    Wipe,
    Damage,
    FullDisk,
    Clock,
    Replace,
    Partition,
    OneWayCut,
    PacketLoss,
}

impl Fault {
    fn obstacle(self) -> Option<&'static str> {
        match self {
            Self::Clock if faketime().is_none() => Some("wrong clocks need libfaketime"),
            Self::FullDisk if !cfg!(target_os = "linux") => Some("a full disk needs Linux"),
            _ => None,
        }
    }
}

pub async fn run(
    random: &mut SmallRng,
    Options { duration, mut faults, processes }: Options,
) -> Outcome {
    if let Some(obstacle) = faults.iter().find_map(|fault| fault.obstacle()) {
        return Err(obstacle.into());
    }
    if faults.is_empty() {
        faults = Fault::value_variants().to_vec();
        faults
            .retain(|fault| fault.obstacle().inspect(|why| println!("Left out: {why}.")).is_none());
    }
    let fleet = processes.form(NODES).await?;
    fleet.direct(0).await?.with_consistency(Consistency::All).put_many(ballast()).await?;
    let load = Load::start(&fleet, "soak", random).await?;

    let mut soak = Soak { fleet, load, random: SmallRng::from_rng(random) };
    let (started, mut deck, mut count) = (Instant::now(), Vec::new(), 0);
    while started.elapsed() < duration {
        // Every fault comes up once before any comes up again.
        if deck.is_empty() {
            deck.clone_from(&faults);
            deck.shuffle(random);
        }
        let (fault, nodes) = (deck.swap_remove(0), soak.fleet.shuffled(random));
        println!("{:>5} s  {fault:?}, on {}", started.elapsed().as_secs(), name(nodes[0]));
        soak.inflict(fault, &nodes).await?;
        let (whole, served) = (soak.fleet.until_whole().await?, soak.load.until_served(5).await?);
        println!("         whole after {whole:.1?}, and all clients served {served:.1?} later");
        soak.fleet.check_actors().await?;
        count += 1;
    }

    println!("The audit, after {count} faults:");
    for node in soak.fleet.nodes() {
        soak.check_ballast(node, Consistency::Quorum).await?;
    }
    let shifts = if faults.contains(&Fault::Clock) { TOLERATED_SHIFTS } else { Duration::ZERO };
    audit(&soak.fleet, soak.load, SKEW + shifts).await
}

struct Soak {
    fleet: Fleet,
    load: Load,
    random: SmallRng,
}

impl Soak {
    /// Brings about `fault` on the first of `nodes`, and ends it again.
    async fn inflict(&mut self, fault: Fault, nodes: &[usize]) -> Outcome {
        let (victim, others) = (nodes[0], &nodes[1..]);
        match fault {
            Fault::Kill | Fault::KillAll => {
                let victims = if fault == Fault::Kill { &nodes[..1] } else { nodes };
                for &node in victims {
                    self.fleet.crash(node).await?;
                }
                self.linger().await;
                for &node in victims {
                    self.fleet.start(node).await?;
                }
            }
            Fault::Pause => {
                self.fleet.host(victim).signal(Signal::STOP)?;
                self.endure().await?;
                self.fleet.host(victim).signal(Signal::CONT)?;
            }
            Fault::FullDisk => {
                self.fleet.host(victim).set_disk_full(true)?;
                self.endure().await?;
                self.fleet.host(victim).set_disk_full(false)?;
            }
            Fault::Wipe => {
                self.fleet.destroy(victim).await?;
                self.remove(victim, others[0], true).await?;
                self.join(others[0]).await?;
            }
            Fault::Replace => {
                self.fleet.network.impair(Impairment::loss(0.02)).await?;
                self.join(others[0]).await?;
                self.remove(victim, others[0], false).await?;
                self.fleet.destroy(victim).await?;
                self.fleet.heal().await?;
            }
            Fault::Damage => self.damage(victim).await?,
            Fault::Clock => self.shift_clock(victim).await?,
            Fault::Partition => {
                self.fleet.network.impair(Impairment::partition(&nodes[..2], &nodes[2..])).await?;
                self.linger().await;
                self.fleet.heal().await?;
            }
            Fault::OneWayCut => {
                self.fleet.network.impair(Impairment::one_way(victim, others)).await?;
                self.endure().await?;
                self.fleet.heal().await?;
            }
            Fault::PacketLoss => {
                self.fleet.network.impair(Impairment::loss(0.1)).await?;
                self.endure().await?;
                self.fleet.heal().await?;
            }
        }
        Ok(())
    }

    async fn linger(&mut self) {
        tokio::time::sleep(Duration::from_millis(self.random.random_range(500..6_000))).await;
    }

    /// With no more than one node affected, every client must be served during the fault.
    async fn endure(&mut self) -> Outcome {
        self.linger().await;
        self.load.until_served(5).await.map(drop)
    }

    async fn admin(&self, node: usize) -> Outcome<Admin> {
        Ok(self.fleet.direct(node).await?.with_timeout(PATIENCE).admin())
    }

    /// Adds a node, which is killed and restarted while it joins.
    async fn join(&mut self, through: usize) -> Outcome {
        let (node, admin) = (self.fleet.add().await?, self.admin(through).await?);
        until("the join began", async || Ok(admin.join(&name(node)).await?)).await?;
        tokio::time::sleep(Duration::from_millis(self.random.random_range(0..300))).await;
        self.fleet.crash(node).await?;
        self.fleet.start(node).await?;
        let activate = async || {
            Ok(tokio::time::timeout(PATIENCE, admin.activate(&name(node), |_| {})).await??)
        };
        until("the new node was active", activate).await
    }

    async fn remove(&self, node: usize, through: usize, force: bool) -> Outcome {
        let (admin, node) = (self.admin(through).await?, name(node));
        until("the node was removed", async || {
            let removal = async {
                if force {
                    admin.force_remove(&node, |_| {}).await
                } else {
                    admin.remove(&node, |_| {}).await
                }
            };
            match tokio::time::timeout(PATIENCE, removal).await? {
                // An earlier attempt has done it.
                Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
                outcome => Ok(outcome?),
            }
        })
        .await
    }

    /// Flips a bit in a table. The node must answer rightly at once, and then mend itself.
    async fn damage(&mut self, node: usize) -> Outcome {
        self.admin(node).await?.compact().await?;
        self.fleet.crash(node).await?;
        let table = largest_table(&self.fleet.data(node).join("storage"))?;
        let mut bytes = std::fs::read(&table)?;
        let offset = self.random.random_range(0..bytes.len() / 2);
        bytes[offset] ^= 1;
        std::fs::write(&table, bytes)?;
        self.fleet.start(node).await?;

        self.fleet.until_whole().await?;
        self.check_ballast(node, Consistency::One).await?;
        let admin = self.admin(node).await?;
        until("the damaged table was replaced", async || {
            admin.compact().await?;
            let damage = admin.storage().await?.damage;
            ensure(damage.is_empty() && !table.exists(), || format!("{table:?}, {damage:?}"))?;
            self.check_ballast(node, Consistency::All).await
        })
        .await
    }

    /// Restarts a node with a wrong clock, and later with the right one.
    async fn shift_clock(&mut self, node: usize) -> Outcome {
        let shift = CLOCK_SHIFTS[self.random.random_range(0..CLOCK_SHIFTS.len())];
        println!("         its clock is off by {shift}");
        let mut shifted = self.fleet.launch.clone();
        if let (Launch::Process { environment, .. }, Some(library)) = (&mut shifted, faketime()) {
            environment.push(("LD_PRELOAD", library.display().to_string()));
            environment.push(("FAKETIME", shift.into()));
            environment.push(("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()));
        }
        self.fleet.crash(node).await?;
        self.fleet.start_as(node, &shifted).await?;
        // The clients have left this node, so it is given a write to stamp. It may refuse.
        _ = self.fleet.direct(node).await?.put("probe", shift).await;
        self.endure().await?;
        self.fleet.crash(node).await?;
        self.fleet.start(node).await
    }

    async fn check_ballast(&self, node: usize, consistency: Consistency) -> Outcome {
        let db = self.fleet.direct(node).await?.with_consistency(consistency);
        let values = db.get_many(ballast().map(|(key, _)| key)).await?;
        ballast().zip(values).try_for_each(|((key, expected), value)| {
            let intact = value.as_deref() == Some(&expected[..]);
            ensure(intact, || format!("{key} reads as {value:?} through {}", name(node)))
        })
    }
}

fn ballast() -> impl Iterator<Item = (String, [u8; 256])> {
    (0..BALLAST).map(|n| (format!("ballast/{n}"), SmallRng::seed_from_u64(n).random()))
}

fn largest_table(directory: &Path) -> Outcome<PathBuf> {
    let mut tables = Vec::new();
    for file in std::fs::read_dir(directory)? {
        let file = file?;
        if file.path().extension().is_some_and(|extension| extension == "sst") {
            tables.push((file.metadata()?.len(), file.path()));
        }
    }
    Ok(tables.into_iter().max().ok_or("the node has no table")?.1)
}

fn faketime() -> Option<PathBuf> {
    let library = |directory| Path::new(directory).join("faketime/libfaketimeMT.so.1");
    FAKETIME_DIRECTORIES.into_iter().map(library).find(|library| library.exists())
}
