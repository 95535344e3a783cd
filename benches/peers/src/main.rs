//! ClewDB beside other engines. `benches/run` prepares what each suite needs, and runs it.

#[cfg(feature = "embedded")]
mod keys;
mod process;
mod results;
mod served;
#[cfg(feature = "embedded")]
mod text;
#[cfg(feature = "embedded")]
mod vector_worker;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Parser};

#[derive(Parser)]
enum Command {
    /// Embedded keys, beside RocksDB and fjall
    #[cfg(feature = "embedded")]
    Keys(keys::Suite),
    /// Served keys, beside Redis and etcd, and an idle node
    Served(served::Suite),
    /// BM25, beside tantivy
    #[cfg(feature = "embedded")]
    Text(text::Suite),
    #[command(hide = true)]
    #[cfg(feature = "embedded")]
    KeysTrial(keys::Trial),
    #[command(hide = true)]
    #[cfg(feature = "embedded")]
    VectorWorker(vector_worker::Worker),
}

#[derive(Args)]
struct Run {
    /// Where the table and the JSON go. The engines keep their data there meanwhile
    #[arg(long, env = "CLEWDB_BENCH_DIR")]
    out: PathBuf,
    /// How often the engines take turns. Each figure is the median
    #[arg(long, default_value_t = 3)]
    rounds: usize,
}

fn main() -> Result<()> {
    let runtime = tokio::runtime::Runtime::new()?;
    match Command::parse() {
        #[cfg(feature = "embedded")]
        Command::Keys(suite) => suite.run(),
        Command::Served(suite) => runtime.block_on(suite.run()),
        #[cfg(feature = "embedded")]
        Command::Text(suite) => runtime.block_on(suite.run()),
        #[cfg(feature = "embedded")]
        Command::KeysTrial(trial) => runtime.block_on(trial.run()),
        #[cfg(feature = "embedded")]
        Command::VectorWorker(worker) => runtime.block_on(worker.run()),
    }
}
