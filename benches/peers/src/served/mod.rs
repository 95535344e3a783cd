//! Served keys on loopback: 100-byte values, synced writes, and 64 requests in flight.

mod conditions;
mod etcd;
mod redis;
mod servers;

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use clewdb_bench::{Distribution, Load, Records, Report, Target, Workload};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio_util::sync::CancellationToken;

use self::servers::Ring;
use crate::Run;
use crate::process::{self, MIB};
use crate::results::Better::{Higher, Lower};
use crate::results::{OURS, Results};

const IN_FLIGHT: u16 = 64;
const SPELL: Duration = Duration::from_secs(2);
const IDLE_SPELL: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Puts and gets on one node, beside Redis
    One,
    /// YCSB A and C on three nodes, beside etcd
    Three,
    /// Puts and gets on one node and on three, with no peer
    Plain,
    /// Conditional writes, transactions and a hot key on three nodes, beside etcd
    Conditions,
    /// Latency while a replica is killed
    Failover,
    /// The cost of an idle node
    Idle,
}

#[derive(Args)]
pub struct Suite {
    #[command(flatten)]
    run: Run,
    #[arg(long, value_delimiter = ',', default_value = "one,three,conditions,failover,idle")]
    parts: Vec<Part>,
}

impl Suite {
    pub async fn run(self) -> Result<()> {
        let mut results = Results::default();
        for part in self.parts.iter().flat_map(|part| std::iter::repeat_n(part, self.run.rounds)) {
            let scratch = tempfile::tempdir_in(&self.run.out)?;
            match part {
                Part::One => one_node(scratch.path(), &mut results).await?,
                Part::Three => three_nodes(scratch.path(), &mut results).await?,
                Part::Plain => plain(scratch.path(), &mut results).await?,
                Part::Conditions => conditional(scratch.path(), &mut results).await?,
                Part::Failover => failover(scratch.path(), &mut results).await?,
                Part::Idle => idle(scratch.path(), &mut results).await?,
            }
        }
        results.save(&self.run.out, "served")
    }
}

fn records() -> Records {
    Records { prefix: String::new(), value_bytes: 100 }
}

fn load(workload: Workload, distribution: Distribution, count: u64) -> Load {
    let (records, concurrency, rate, duration) = (records(), IN_FLIGHT, None, SPELL);
    Load { records, count, workload, distribution, concurrency, rate, duration }
}

async fn fill(target: &impl Target, Load { records, count, .. }: &Load) -> Result<()> {
    let put = async |number| target.write(&records.key(number), records.value(number, 0)).await;
    Ok(stream::iter(0..*count).map(put).buffer_unordered(256).try_collect().await?)
}

async fn measure(target: &impl Target, load: &Load) -> Result<Report> {
    let report = load.run(target, &CancellationToken::new()).await?;
    ensure!(report.errors + report.missing + report.wrong == 0, "{report:?}");
    Ok(report)
}

/// Measures ClewDB, and gives each row's name and load.
async fn put_and_get(
    scratch: &Path,
    nodes: usize,
    name: &str,
    results: &mut Results,
) -> Result<[(String, Load); 2]> {
    let rows = [("put", Workload::Write), ("get", Workload::C)].map(|(row, workload)| {
        (format!("{name}, {row}"), load(workload, Distribution::Uniform, 100_000))
    });
    let ring = Ring::start(scratch, nodes).await?;
    fill(&*ring.client, &rows[0].1).await?;
    for (row, load) in &rows {
        results.add(row, Higher, OURS, measure(&*ring.client, load).await?.per_second);
    }
    Ok(rows)
}

async fn plain(scratch: &Path, results: &mut Results) -> Result<()> {
    for (nodes, name) in [(1, "One node"), (3, "Three nodes")] {
        put_and_get(tempfile::tempdir_in(scratch)?.path(), nodes, name, results).await?;
    }
    Ok(())
}

async fn one_node(scratch: &Path, results: &mut Results) -> Result<()> {
    let rows = put_and_get(scratch, 1, "One node", results).await?;
    let server = redis::Redis::start(scratch)?;
    server.fill(&rows[0].1)?;
    for (row, load) in &rows {
        for connections in [1, 4, 64] {
            let column = format!("Redis, {connections} × {}", IN_FLIGHT / connections);
            results.add(row, Higher, &column, server.measure(load, connections)?);
        }
    }
    Ok(())
}

async fn three_nodes(scratch: &Path, results: &mut Results) -> Result<()> {
    async fn ycsb(target: &impl Target, engine: &str, results: &mut Results) -> Result<()> {
        let loads = [Workload::A, Workload::C].map(|it| load(it, Distribution::Zipfian, 20_000));
        fill(target, &loads[0]).await?;
        for load in &loads {
            let row = format!("Three nodes, YCSB {:?}", load.workload);
            results.add(&row, Higher, engine, measure(target, load).await?.per_second);
        }
        Ok(())
    }
    ycsb(&*Ring::start(scratch, 3).await?.client, OURS, results).await?;
    let (_servers, leader) = etcd::start(scratch).await?;
    ycsb(&leader, "etcd", results).await
}

async fn conditional(scratch: &Path, results: &mut Results) -> Result<()> {
    conditions::measure(&*Ring::start(scratch, 3).await?.client, OURS, results).await?;
    let (_servers, leader) = etcd::start(scratch).await?;
    conditions::measure(&leader, "etcd", results).await
}

/// YCSB A at half of what the ring can take, before and while it loses a replica.
async fn failover(scratch: &Path, results: &mut Results) -> Result<()> {
    let p99 = |report: Report| report.latencies.last().map(|all| all.p99_ms).context("no requests");
    let Ring { client, mut nodes } = Ring::start(scratch, 3).await?;
    let mut load = load(Workload::A, Distribution::Zipfian, 20_000);
    fill(&*client, &load).await?;
    load.rate = Some(measure(&*client, &load).await?.per_second as u32 / 2);
    load.duration = Duration::from_secs(4);
    let steady = p99(measure(&*client, &load).await?)?;
    // The run spans the time that the others take to find it dead.
    load.duration = Duration::from_secs(8);
    let kill = async {
        tokio::time::sleep(Duration::from_secs(1)).await;
        drop(nodes.pop());
    };
    let killed = p99(tokio::join!(measure(&*client, &load), kill).0?)?;
    results.add("Half load, p99 in ms", Lower, OURS, steady);
    results.add("The same with a replica killed", Lower, OURS, killed);
    Ok(())
}

async fn idle(scratch: &Path, results: &mut Results) -> Result<()> {
    let began = Instant::now();
    let (node, _) = servers::serve(&scratch.join("idle"), &[])?;
    results.add("Idle node, ms until ready", Lower, OURS, began.elapsed().as_secs_f64() * 1e3);
    let before = process::cpu_seconds(&node.pid())?;
    tokio::time::sleep(IDLE_SPELL).await;
    let share = (process::cpu_seconds(&node.pid())? - before) / IDLE_SPELL.as_secs_f64();
    results.add("Idle node, % of a core", Lower, OURS, 100.0 * share);
    let resident = process::resident_bytes(&node.pid())? / MIB;
    results.add("Idle node, MiB resident", Lower, OURS, resident);
    Ok(())
}
