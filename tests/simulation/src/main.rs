//! A deterministic simulation of whole nodes and real clients, under faults.
//!
//! A seed decides everything about a run: the cluster, the requests, the faults, and every random
//! choice inside the nodes. Each run has a process of its own, so that no state of the libraries
//! carries over from one seed to the next.

mod audit;
mod backups;
mod batch;
mod branches;
mod disks;
mod entropy;
mod faults;
mod machine;
mod network;
mod operator;
mod plan;
mod process;
mod run;
mod trace;
mod workload;
mod world;

use std::process::ExitCode;

use clap::Parser;

/// Runs ClewDB's nodes and clients under faults, and checks what they promise.
#[derive(Parser)]
struct Arguments {
    /// The first seed [default: a random one]
    #[arg(long)]
    seed: Option<u64>,
    /// How many consecutive seeds to run
    #[arg(long, default_value_t = 1)]
    runs: u64,
    /// How many seeds to run at a time [default: one for each core]
    #[arg(long)]
    jobs: Option<std::num::NonZero<usize>>,
    /// Goes on after a seed has failed
    #[arg(long)]
    keep_going: bool,
    /// Runs one seed, and prints its requests, faults and nodes' logs. RUST_LOG filters the logs
    #[arg(long, requires = "seed", conflicts_with = "runs")]
    trace: bool,
    /// Runs one seed in this process, and prints its report as JSON
    #[arg(long, requires = "seed", hide = true)]
    report: bool,
}

fn main() -> ExitCode {
    let Arguments { seed, runs, jobs, keep_going, trace, report } = Arguments::parse();
    let passed = match seed {
        Some(seed) if report => {
            println!("{}", serde_json::json!(run::run(seed)));
            true
        }
        Some(seed) if trace => {
            trace::print();
            let report = run::run(seed);
            println!("{report}");
            report.failure.is_none()
        }
        _ => {
            let first = seed.unwrap_or_else(entropy::fresh_seed);
            let cores = || std::thread::available_parallelism().ok();
            let jobs = jobs.or_else(cores).map_or(1, std::num::NonZero::get);
            batch::run(first..first.saturating_add(runs), jobs, keep_going)
        }
    };
    if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
