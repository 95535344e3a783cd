//! Nodes under a memory cap, and the measures of how they bear up.

use std::pin::pin;
use std::time::Duration;

use tempfile::TempDir;
use tokio::sync::{Mutex, MutexGuard};

use crate::http;
use crate::processes::Server;

pub const MIB: usize = 1 << 20;
/// Past this much private memory, touched or not, an allocation fails and the node ends.
const CAP: u64 = 1 << 30;
/// How soon a refusal must come. An unoptimised build parses about twenty times as slowly.
pub const PROMPTLY: Duration = Duration::from_secs(if cfg!(debug_assertions) { 20 } else { 1 });
/// Budgets that a test can exceed many times over in a few seconds.
pub const SMALL: [&str; 4] = ["--memory", "16MiB", "--in-flight-bytes", "16MiB"];

static MACHINE: Mutex<()> = Mutex::const_new(());

pub struct Rig {
    /// The first takes the load.
    pub nodes: Vec<Server>,
    pub root: TempDir,
    _machine: MutexGuard<'static, ()>,
}

impl Rig {
    /// A ring of `size` nodes, once no other test is running.
    pub async fn start(size: usize, flags: &[&str]) -> Self {
        let (_machine, root) = (MACHINE.lock().await, tempfile::tempdir().unwrap());
        let mut nodes = vec![Server::start_capped(root.path(), "n0", flags, Some(CAP))];
        for name in (1..size).map(|number| format!("n{number}")) {
            nodes.push(nodes[0].start_peer(&name, flags));
            nodes[0].run(&["cluster", "join", &name, "--activate"]).succeeds();
        }
        Self { nodes, root, _machine }
    }

    /// Runs `load`. Meanwhile no node's resident memory may grow by `most_mib`, and no node may be
    /// suspected. Afterwards the ring must serve.
    pub async fn bears<T>(&self, what: &str, most_mib: usize, load: impl Future<Output = T>) -> T {
        let resident = || self.nodes.iter().map(|node| memory(node, "RssAnon"));
        let (before, mut growth, mut load) = (Vec::from_iter(resident()), 0, pin!(load));
        let mut samples = tokio::time::interval(Duration::from_millis(20));
        let outcome = loop {
            tokio::select! {
                outcome = &mut load => break outcome,
                _ = samples.tick() => {
                    let grown = resident().zip(&before).map(|(now, then)| now.saturating_sub(*then));
                    growth = grown.fold(growth, usize::max);
                }
            }
        };
        println!("{what}: resident memory grew by at most {} MiB", growth / MIB);
        assert!(growth < most_mib * MIB);
        assert_eq!([self.verdicts("suspect").await, self.verdicts("dead").await], [0, 0]);
        self.nodes[0].run(&["put", "afterwards", "", "--consistency", "all"]).succeeds();
        outcome
    }

    /// How often any node has come to hold another `liveness`.
    pub async fn verdicts(&self, liveness: &str) -> u64 {
        self.total(&format!("clewdb_cluster_verdicts_total{{liveness=\"{liveness}\"}}")).await
    }

    /// How many requests and connections over QUIC have been answered with `Overloaded`.
    pub async fn refusals(&self) -> u64 {
        counter(&self.nodes[0], "clewdb_quic_overloaded_total{caller=\"client\"}").await
    }

    async fn total(&self, series: &str) -> u64 {
        let each = self.nodes.iter().map(|node| counter(node, series));
        futures_util::future::join_all(each).await.into_iter().sum()
    }
}

async fn counter(node: &Server, series: &str) -> u64 {
    let (_, scrape) = http::call(node, "GET /metrics", b"").await;
    let value = scrape.lines().find_map(|line| line.strip_prefix(series));
    value.unwrap_or_else(|| panic!("{series} is not in {scrape}")).trim().parse().unwrap()
}

/// A field of the process's status, in bytes.
pub fn memory(node: &Server, field: &str) -> usize {
    let path = format!("/proc/{}/status", node.pid().as_raw_nonzero());
    let status = std::fs::read_to_string(path).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).expect("the node has ended");
    line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() << 10
}

/// A JSON array of `count` copies of `item`.
pub fn list(item: &str, count: usize) -> String {
    let mut text = format!("[{}", format!("{item},").repeat(count));
    text.truncate(text.len() - usize::from(count > 0));
    text + "]"
}

/// Bytes that do not compress.
pub fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    rand::fill(&mut bytes[..]);
    bytes
}
