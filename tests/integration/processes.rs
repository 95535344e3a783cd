//! Real `node` processes on loopback, and the command line that drives them.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use clewdb::Client;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

pub const PATIENCE: Duration = Duration::from_secs(60);

/// The binary that cargo built or the one in `CLEWDB_BIN`, untouched by the settings of whoever runs
/// the tests.
pub fn program() -> Command {
    let binary = std::env::var_os("CLEWDB_BIN");
    let mut command = Command::new(binary.unwrap_or_else(|| env!("CARGO_BIN_EXE_node").into()));
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("CLEWDB_")) {
        command.env_remove(name);
    }
    command
}

#[derive(Debug)]
pub struct Outcome {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    pub fn of(command: &mut Command) -> Self {
        // Standard input stays open, so a `serve` that should have failed dies with the test.
        let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = piped.spawn().unwrap();
        let _stdin = child.stdin.take();
        let output = child.wait_with_output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            code: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    #[track_caller]
    pub fn succeeds(self) -> String {
        assert_eq!(self.code, Some(0), "{self:?}");
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> Vec<Value> {
        self.succeeds().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    #[track_caller]
    pub fn fails(self, code: i32, saying: &str) {
        assert!(self.code == Some(code) && self.stderr.contains(saying), "{saying:?} in {self:?}");
        assert_eq!(self.stdout, "");
    }
}

pub struct Server {
    pub name: String,
    pub data: PathBuf,
    pub addr: String,
    pub http: String,
    pub token: String,
    flags: Vec<String>,
    cap: Option<u64>,
    child: Child,
}

impl Server {
    /// Starts a node that keeps its data in `root/name`.
    pub fn start(root: &Path, name: &str, flags: &[&str]) -> Self {
        Self::start_capped(root, name, flags, None)
    }

    /// Like [`start`](Self::start), under a `cap` on its private memory that its peers get too.
    pub fn start_capped(root: &Path, name: &str, flags: &[&str], cap: Option<u64>) -> Self {
        let (data, flags) = (root.join(name), flags.iter().map(|flag| flag.to_string()).collect());
        let (child, [addr, http]) = launch(&[], &data, name, "127.0.0.1:0", &flags, cap);
        let token = std::fs::read_to_string(data.join("admin.token")).unwrap_or_default();
        Self {
            name: name.to_owned(),
            data,
            addr,
            http,
            token: token.trim().to_owned(),
            flags,
            cap,
            child,
        }
    }

    /// Starts a node that knows this one's cluster and owns nothing yet.
    pub fn start_peer(&self, name: &str, flags: &[&str]) -> Self {
        self.start_peer_capped(name, flags, self.cap)
    }

    pub fn start_peer_capped(&self, name: &str, flags: &[&str], cap: Option<u64>) -> Self {
        let key = self.data.join("cluster.key");
        let joining = ["--seed", &self.addr, "--cluster-key", key.to_str().unwrap()];
        let mut peer =
            Self::start_capped(self.data.parent().unwrap(), name, &[&joining, flags].concat(), cap);
        peer.token.clone_from(&self.token);
        peer
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub fn kill(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }

    pub fn terminate(&mut self) -> ExitStatus {
        kill_process(self.pid(), Signal::TERM).unwrap();
        self.child.wait().unwrap()
    }

    pub fn restart(&mut self) {
        self.restart_under(&[]);
    }

    /// Restarts it through `wrapper`, a command that ends by executing the rest of its arguments.
    pub fn restart_under(&mut self, wrapper: &[&str]) {
        (self.child, [_, self.http]) =
            launch(wrapper, &self.data, &self.name, &self.addr, &self.flags, self.cap);
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = program();
        command.args(args).env("CLEWDB_ADDR", &self.addr).env("CLEWDB_TOKEN", &self.token);
        command
    }

    pub fn run(&self, args: &[&str]) -> Outcome {
        Outcome::of(&mut self.command(args))
    }

    pub async fn client(&self) -> Client {
        Client::connect(self.addr.as_str(), &self.token).await.unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

fn launch(
    wrapper: &[&str],
    data: &Path,
    name: &str,
    listen: &str,
    flags: &Vec<String>,
    cap: Option<u64>,
) -> (Child, [String; 2]) {
    let (mut command, cap) = (program(), cap.map(|bytes| format!("--data={bytes}")));
    let capping = cap.iter().flat_map(|cap| ["prlimit", cap]);
    if let [first, rest @ ..] = &Vec::from_iter(capping.chain(wrapper.iter().copied()))[..] {
        let node = std::mem::replace(&mut command, Command::new(first));
        command.args(rest).arg(node.get_program());
        node.get_envs().for_each(|(name, _)| _ = command.env_remove(name));
    }
    command.args(["serve", "--stop-with-stdin", "--name", name, "--listen", listen]);
    command.args(["--http", "127.0.0.1:0"]).args(flags).arg("--data").arg(data);
    command.env("CLEWDB_LOG", "error").stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let (stdout, (sender, first_line)) = (child.stdout.take().unwrap(), mpsc::channel());
    std::thread::spawn(move || sender.send(BufReader::new(stdout).lines().next()));
    let line = first_line.recv_timeout(PATIENCE).unwrap().expect("the node did not start").unwrap();
    assert!(line.starts_with("ready "), "{line}");
    let field = |name| line.split(' ').find_map(|word| word.strip_prefix(name));
    (child, [field("addr=").unwrap(), field("http=").unwrap_or_default()].map(str::to_owned))
}

pub fn lone() -> (TempDir, Server) {
    let root = tempfile::tempdir().unwrap();
    let server = Server::start(root.path(), "a", &[]);
    (root, server)
}

pub fn ring_of_three() -> (TempDir, [Server; 3]) {
    let (root, a) = lone();
    let [b, c] = ["b", "c"].map(|name| a.start_peer(name, &[]));
    for name in ["b", "c"] {
        a.run(&["cluster", "join", name, "--activate"]).succeeds();
    }
    (root, [a, b, c])
}

/// Runs `check` with a lone node in all three places, and then with the nodes of a ring.
pub fn on_one_and_on_three(check: impl Fn([&Server; 3])) {
    println!("on a lone node");
    let (_root, server) = lone();
    check([&server; 3]);
    drop(server);

    println!("on a ring of three");
    let (_root, servers) = ring_of_three();
    check(servers.each_ref());
}
