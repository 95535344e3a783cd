//! A bank on real `node` processes, which are killed and cut off for as long as asked.

mod books;
mod counter;
mod figures;
mod notes;
mod staff;

use std::time::{Duration, Instant};

use clap::{Args, value_parser};
use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;

use self::staff::Staff;
use crate::fleet::{Fleet, name};
use crate::network::Impairment;
use crate::processes::Processes;
use crate::{Outcome, until};

#[derive(Args)]
pub struct Options {
    /// No fault begins after this long, once there has been a kill and a partition
    #[arg(long, default_value = "20m", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// How many nodes there are
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u8).range(3..))]
    nodes: u8,
    #[command(flatten)]
    pub processes: Processes,
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Partition,
    KillAll,
    OneWayCut,
    /// A node on the larger side of a partition is killed, and starts again before it heals.
    KillInPartition,
}

const FAULTS: [Fault; 5] =
    [Fault::Kill, Fault::Partition, Fault::KillAll, Fault::OneWayCut, Fault::KillInPartition];

pub async fn run(
    random: &mut SmallRng,
    Options { duration, nodes, processes }: Options,
) -> Outcome {
    let mut fleet = processes.form(nodes.into()).await?;
    let staff = Staff::start(&fleet, random).await?;
    let (started, mut deck, mut count) = (Instant::now(), FAULTS, 0);
    while started.elapsed() < duration || count < 2 {
        linger(random).await;
        let (fault, nodes) = (deck[count % deck.len()], fleet.shuffled(random));
        println!("{:>5} s  {fault:?}, on {}", started.elapsed().as_secs(), name(nodes[0]));
        inflict(&mut fleet, &staff, fault, &nodes, random).await?;
        let (whole, served) = (fleet.until_whole().await?, staff.until_served().await?);
        println!("         whole after {whole:.1?}, and all work done again {served:.1?} later");
        fleet.check_actors().await?;
        staff.reconnect(&fleet).await?;
        count += 1;
        if count % deck.len() == 0 {
            deck.shuffle(random);
        }
    }

    let (bank, elapsed) = (staff.stop().await?, started.elapsed());
    println!("After {count} faults in {elapsed:.0?}:\n{}", bank.figures);
    for node in fleet.nodes() {
        let db = fleet.direct(node).await?;
        // The nodes may be asked again, but a wrong answer is final.
        let audit = async || Ok(bank.audit_all(&db).await?);
        until(&format!("{} answered the last audit", name(node)), audit).await?;
        bank.verdict()?;
    }
    println!("{}", bank.summary(&fleet.direct(0).await?).await?);
    fleet.check_actors().await?;
    bank.figures.check_progress(elapsed)
}

/// Brings about `fault` on the first of `nodes`, and ends it again. While it affects only one node,
/// every kind of work must go on.
async fn inflict(
    fleet: &mut Fleet,
    staff: &Staff,
    fault: Fault,
    nodes: &[usize],
    random: &mut SmallRng,
) -> Outcome {
    let (majority, minority) = nodes.split_at(nodes.len() / 2 + 1);
    let (cuts, victims) = match fault {
        Fault::Kill => (None, &nodes[..1]),
        Fault::KillAll => (None, nodes),
        Fault::Partition => (Some(Impairment::partition(majority, minority)), &[][..]),
        Fault::OneWayCut => (Some(Impairment::one_way(nodes[0], &nodes[1..])), &[][..]),
        Fault::KillInPartition => (Some(Impairment::partition(majority, minority)), &nodes[..1]),
    };
    let is_cut = cuts.is_some();
    if let Some(cuts) = cuts {
        fleet.network.impair(cuts).await?;
        linger(random).await;
    }
    for &node in victims {
        fleet.crash(node).await?;
    }
    linger(random).await;
    if matches!(fault, Fault::Kill | Fault::OneWayCut) {
        staff.until_served().await?;
    }
    for &node in victims {
        fleet.start(node).await?;
    }
    if is_cut { fleet.heal().await } else { Ok(()) }
}

async fn linger(random: &mut SmallRng) {
    tokio::time::sleep(Duration::from_millis(random.random_range(300..3_000))).await;
}
