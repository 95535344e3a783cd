//! Runs many seeds, each in a process of its own, and sums up what they reached.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use tokio::process::Command;

use crate::run::Report;

/// A run that takes this long in real time is taken to spin without letting virtual time pass.
const LONGEST_RUN: Duration = Duration::from_secs(300);

/// Says whether every seed passed.
pub fn run(seeds: Range<u64>, jobs: usize, keep_going: bool) -> bool {
    println!("seeds {} to {}", seeds.start, seeds.end.saturating_sub(1));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.expect("a runtime starts").block_on(async {
        let (began, mut runs, mut failed) = (Instant::now(), 0, 0);
        // For each branch: how often it was reached, and by how many seeds.
        let mut branches = BTreeMap::<String, (u64, u64)>::new();
        let mut reports = stream::iter(seeds).map(run_apart).buffered(jobs);
        while let Some(report) = reports.next().await {
            runs += 1;
            for (name, &count) in &report.branches {
                let (times, seeds) = branches.entry(name.clone()).or_default();
                (*times, *seeds) = (*times + count, *seeds + u64::from(count > 0));
            }
            println!("{report}");
            failed += u64::from(report.failure.is_some());
            if failed > 0 && !keep_going {
                break;
            }
        }
        println!("{:>10} {:>6}  branch", "times", "seeds");
        for (name, (times, seeds)) in branches {
            println!("{times:>10} {seeds:>6}  {name}");
        }
        println!("{failed} of {runs} seeds failed, in {:.1} s", began.elapsed().as_secs_f64());
        failed == 0
    })
}

async fn run_apart(seed: u64) -> Report {
    let run = async {
        let mut command = Command::new(std::env::current_exe().map_err(|e| e.to_string())?);
        command.args(["--report", "--seed", &seed.to_string()]).kill_on_drop(true);
        let output = tokio::time::timeout(LONGEST_RUN, command.output()).await;
        let output = output.map_err(|_| "the run did not end")?.map_err(|e| e.to_string())?;
        serde_json::from_slice(&output.stdout).map_err(|_| {
            format!("the run ended with {}: {}", output.status, output.stderr.escape_ascii())
        })
    };
    run.await.unwrap_or_else(|failure| Report { seed, failure: Some(failure), ..Report::default() })
}
