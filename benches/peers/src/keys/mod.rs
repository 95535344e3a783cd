//! Embedded keys. Each engine's trial runs in a process of its own, so that its memory and the bytes
//! that it writes can be told apart.

mod clew;
mod fjall;
#[cfg(feature = "rocksdb")]
mod rocks;
mod trial;

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};

use crate::Run;
use crate::results::{Better, OURS, Results};

/// The peers' block cache. It holds all of the default data set, as the page cache does for ClewDB.
const PEER_CACHE_BYTES: usize = 1 << 30;

type Key = [u8; 16];

/// An engine under trial. The peers' calls block, and so are ready at their first poll.
trait Engine: Clone + Send + Sized + 'static {
    /// Whether each of many writers needs a thread.
    const BLOCKS: bool = true;

    async fn open(directory: &Path) -> Result<Self>;
    /// Returns once the write is with the operating system.
    async fn put(&self, key: &Key, value: &[u8]) -> Result<()>;
    fn put_synced(&self, key: &Key, value: &[u8]) -> impl Future<Output = Result<()>> + Send;
    async fn get<T>(&self, key: &Key, read: impl FnOnce(Option<&[u8]>) -> T) -> Result<T>;
    async fn scan(&self, from: &Key, limit: usize, visit: impl FnMut(&[u8], &[u8])) -> Result<()>;
    async fn compact(&self) -> Result<()>;
}

#[derive(Clone, Copy, ValueEnum)]
enum Name {
    Clewdb,
    Rocksdb,
    Fjall,
}

#[derive(Args)]
pub struct Suite {
    #[command(flatten)]
    run: Run,
    #[arg(long, default_value_t = 2_000_000)]
    keys: u64,
    #[arg(long, value_delimiter = ',', default_value = "clewdb,rocksdb,fjall")]
    engines: Vec<Name>,
}

impl Suite {
    pub fn run(self) -> Result<()> {
        let mut results = Results::default();
        for name in std::iter::repeat_n(&self.engines, self.run.rounds).flatten() {
            let (argument, title) = match name {
                Name::Clewdb => ("clewdb", OURS),
                Name::Rocksdb => ("rocksdb", "RocksDB"),
                Name::Fjall => ("fjall", "fjall"),
            };
            let directory = tempfile::tempdir_in(&self.run.out)?;
            let mut trial = Command::new(std::env::current_exe()?);
            trial.args(["keys-trial", argument, &self.keys.to_string()]).arg(directory.path());
            let output = trial.stderr(Stdio::inherit()).output()?;
            ensure!(output.status.success(), "the trial of {title} failed");
            for line in String::from_utf8(output.stdout)?.lines() {
                let (row, better, sample): (String, Better, f64) = serde_json::from_str(line)?;
                results.add(&row, better, title, sample);
            }
        }
        results.save(&self.run.out, &format!("keys-{}", self.keys))
    }
}

#[derive(Args)]
pub struct Trial {
    engine: Name,
    keys: u64,
    directory: PathBuf,
}

impl Trial {
    pub async fn run(self) -> Result<()> {
        match self.engine {
            Name::Clewdb => trial::run::<clew::Clew>(&self.directory, self.keys).await,
            #[cfg(not(feature = "rocksdb"))]
            Name::Rocksdb => anyhow::bail!("build with --features rocksdb, as benches/run does"),
            #[cfg(feature = "rocksdb")]
            Name::Rocksdb => trial::run::<rocks::Rocks>(&self.directory, self.keys).await,
            Name::Fjall => trial::run::<fjall::Fjall>(&self.directory, self.keys).await,
        }
    }
}
