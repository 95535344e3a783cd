//! The demo's nodes: real `serve` processes of this same program.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use clewdb_protocol::trust::KEY_FILE;
use clewdb_protocol::{Error, Result, blocking};

const START_TIMEOUT: Duration = Duration::from_secs(60);

/// A running node. Dropping it kills the process.
pub(super) struct Process {
    pub(super) name: &'static str,
    pub(super) data: PathBuf,
    pub(super) addr: String,
    /// The address of its HTTP server, if this build has one.
    pub(super) http: Option<String>,
    child: Child,
}

impl Process {
    /// Starts a node under `root`, which founds a cluster unless it is given a seed.
    pub(super) async fn start(
        root: &Path,
        name: &'static str,
        seed: Option<&Self>,
    ) -> Result<Self> {
        let program = program()?;
        let data = root.join(name);
        let mut command = Command::new(&program);
        command.args(["serve", "--name", name, "--listen", "127.0.0.1:0", "--stop-with-stdin"]);
        command.arg("--data").arg(&data).stdin(Stdio::piped()).stdout(Stdio::piped());
        if let Some(seed) = seed {
            command.args(["--seed", &seed.addr, "--cluster-key"]).arg(seed.data.join(KEY_FILE));
        }
        // The user's own settings must not point a demo node at real data or a real cluster.
        for (variable, _) in std::env::vars_os() {
            if variable.as_encoded_bytes().starts_with(b"CLEWDB_") {
                command.env_remove(variable);
            }
        }
        command.env("CLEWDB_LOG", "error");

        let mut child = command.spawn().map_err(|cause| Error::io("start", &program, &cause))?;
        let stdout = child.stdout.take();
        let mut process = Self { name, data, addr: String::new(), http: None, child };
        let ready = blocking::spawn(|| BufReader::new(stdout?).lines().next()?.ok());
        let ready = tokio::time::timeout(START_TIMEOUT, ready).await.ok().and_then(|r| r.ok()?);
        let field = |name: &str| ready.as_deref()?.split(' ').find_map(|it| it.strip_prefix(name));
        let silent = || Error::unavailable(format!("the demo's node {name} did not start"));
        process.addr = field("addr=").ok_or_else(silent)?.to_owned();
        process.http = field("http=").filter(|&http| http != "off").map(str::to_owned);
        Ok(process)
    }

    pub(super) fn id(&self) -> u32 {
        self.child.id()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only if the process has already gone.
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

pub(super) fn program() -> Result<PathBuf> {
    std::env::current_exe().map_err(|cause| Error::io("find", Path::new("this program"), &cause))
}
