//! One running node: inside this program, or as a process of its own.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use clewdb::{Config, Node};
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::network::Place;
use crate::{Outcome, PATIENCE};

/// Settings, by the names of their flags.
pub type Settings = Vec<(&'static str, String)>;

pub enum Host {
    Embedded(Node),
    Process(Child),
}

/// How a node is started.
#[derive(Clone)]
pub enum Launch {
    Embedded,
    Process { program: PathBuf, environment: Settings },
}

impl Launch {
    /// Starts a node, and returns where it listens.
    pub async fn start(
        &self,
        name: &str,
        data: &Path,
        Place { listen, entrance }: Place,
        settings: &Settings,
    ) -> Outcome<(Host, SocketAddr)> {
        let Self::Process { program, environment } = self else {
            let config = Config::new(data).name(name).listen(listen);
            let config =
                settings.iter().fold(config, |config, (flag, value)| config.set(flag, value));
            let node = Node::start(config).await?;
            let addr = node.addr().ok_or("the node does not listen")?;
            return Ok((Host::Embedded(node), addr));
        };

        // With SIGXFSZ ignored, a limit on the size of files makes writes fail as on a full disk.
        let mut command = Command::new("/bin/sh");
        command
            .args(["-c", "trap '' XFSZ; exec \"$@\"", "sh"])
            .args(entrance)
            .arg(program)
            .env_clear();
        command.args(["serve", "--stop-with-stdin", "--listen", &listen, "--http", "off"]);
        command.args(["--log", "error", "--name", name, "--data"]).arg(data);
        for (flag, value) in settings {
            command.arg(format!("--{flag}")).arg(value);
        }
        command.envs(environment.clone()).kill_on_drop(true);
        let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = piped.spawn()?;
        let (stdout, stderr) = child.stdout.take().zip(child.stderr.take()).ok_or("no pipes")?;
        let (mut log, speaker) = (BufReader::new(stderr).lines(), name.to_owned());
        tokio::spawn(async move {
            while let Ok(Some(line)) = log.next_line().await {
                eprintln!("    {speaker} logs: {line}");
            }
        });

        let mut output = BufReader::new(stdout).lines();
        let ready = tokio::time::timeout(PATIENCE, output.next_line()).await??;
        let ready = ready.ok_or_else(|| format!("{name} did not start"))?;
        let addr = ready.split(' ').find_map(|word| word.strip_prefix("addr="));
        Ok((Host::Process(child), addr.ok_or_else(|| format!("{name} said {ready:?}"))?.parse()?))
    }
}

impl Host {
    /// Ends the node with no warning. It is an error if its process had ended by itself.
    pub async fn crash(self) -> Outcome {
        let Self::Process(mut child) = self else { return Ok(()) };
        if let Some(status) = child.try_wait()? {
            return Err(format!("a node had ended unasked, with {status}").into());
        }
        Ok(child.kill().await?)
    }

    pub fn signal(&self, signal: Signal) -> Outcome {
        Ok(kill_process(self.pid()?, signal)?)
    }

    /// Makes every write to a file fail, or lets them succeed again.
    #[cfg(target_os = "linux")]
    pub fn set_disk_full(&self, full: bool) -> Outcome {
        use rustix::process::{Resource, Rlimit, getrlimit, prlimit};
        let usual = getrlimit(Resource::Fsize);
        let limit = if full { Rlimit { current: Some(0), ..usual } } else { usual };
        Ok(prlimit(Some(self.pid()?), Resource::Fsize, limit).map(drop)?)
    }

    #[cfg(not(target_os = "linux"))]
    pub fn set_disk_full(&self, _: bool) -> Outcome {
        Err("only Linux can limit the files of a running process".into())
    }

    fn pid(&self) -> Outcome<Pid> {
        let Self::Process(child) = self else { return Err("the node is not a process".into()) };
        Ok(child.id().and_then(|id| Pid::from_raw(id as i32)).ok_or("the node has ended")?)
    }
}
