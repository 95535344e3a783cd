//! Breaks a cluster on purpose while clients use it, and checks all that they saw.
//!
//! ```text
//! cargo run --release --example chaos -- actors
//! cargo run --release --example chaos -- nodes
//! cargo run --release --example chaos -- partition
//! ```
//!
//! These need no set-up, stay on loopback and in a temporary directory, and exit with 1 on any
//! violation. `docs/chaos.md` says what is checked, and how to run the soak and the bank.

mod actors;
mod audit;
mod bank;
mod fleet;
mod footprint;
mod host;
mod load;
mod namespaces;
mod network;
mod nodes;
mod partition;
mod processes;
mod relay;
mod soak;

use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::{Parser, Subcommand};
use rand::SeedableRng;
use rand::rngs::SmallRng;

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// How long the cluster has to recover from anything, on a machine that may be busy.
const PATIENCE: Duration = Duration::from_secs(90);

#[derive(Parser)]
#[command(name = "chaos", about = "Breaks a cluster under load, and checks what its clients saw")]
struct Arguments {
    /// Chooses the faults and the clients' calls [default: a random one]
    #[arg(long, global = true)]
    seed: Option<u64>,
    #[command(subcommand)]
    scenario: Scenario,
}

#[derive(Subcommand)]
enum Scenario {
    /// Kills and panics every kind of actor in turn, and then at random
    Actors {
        /// How many random faults follow the first round
        #[arg(long, default_value_t = 1_000)]
        faults: usize,
    },
    /// Crashes and restarts nodes, one at a time and all at once
    Nodes,
    /// Cuts and heals the links between nodes
    Partition,
    /// Runs real processes through faults of machines, disks, clocks and the network
    Soak(soak::Options),
    /// Runs transactions on real processes through kills and partitions
    Bank(bank::Options),
}

#[tokio::main]
async fn main() -> ExitCode {
    let Arguments { seed, mut scenario } = Arguments::parse();
    if let Scenario::Soak(soak::Options { processes, .. })
    | Scenario::Bank(bank::Options { processes, .. }) = &mut scenario
        && let Err(obstacle) = processes.choose_network().await
    {
        eprintln!("There can be no network namespaces: {obstacle}");
        return ExitCode::FAILURE;
    }
    let seed = seed.unwrap_or_else(|| rand::random::<u32>().into());
    let (mut random, started) = (SmallRng::seed_from_u64(seed), Instant::now());
    println!("Seed {seed}.");
    let outcome = match scenario {
        Scenario::Actors { faults } => actors::run(&mut random, faults).await,
        Scenario::Nodes => nodes::run(&mut random).await,
        Scenario::Partition => partition::run(&mut random).await,
        Scenario::Soak(options) => soak::run(&mut random, options).await,
        Scenario::Bank(options) => bank::run(&mut random, options).await,
    };
    match outcome {
        Ok(()) => {
            println!("No violation, in {:.0?}.", started.elapsed());
            ExitCode::SUCCESS
        }
        Err(violation) => {
            eprintln!("FAILED with --seed {seed}: {violation}");
            ExitCode::FAILURE
        }
    }
}

/// Repeats `attempt` until it succeeds, or fails with its last error once patience has run out.
async fn until<T>(what: &str, mut attempt: impl AsyncFnMut() -> Outcome<T>) -> Outcome<T> {
    let started = Instant::now();
    loop {
        match attempt().await {
            Ok(value) => return Ok(value),
            Err(cause) if started.elapsed() > PATIENCE => {
                return Err(format!("waited {PATIENCE:?} until {what}: {cause}").into());
            }
            // Short at first, since some of these waits are measured.
            Err(_) => {
                let pause = (started.elapsed() / 20).min(Duration::from_millis(250));
                tokio::time::sleep(pause.max(Duration::from_millis(1))).await;
            }
        }
    }
}

fn ensure(holds: bool, otherwise: impl FnOnce() -> String) -> Outcome {
    if holds { Ok(()) } else { Err(otherwise().into()) }
}
