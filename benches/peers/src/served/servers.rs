//! Server processes on loopback, which end when they are dropped.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};
use clewdb::Client;

pub(super) struct Server(Child);

impl Server {
    pub(super) fn start(command: &mut Command) -> Result<Self> {
        let started = command.spawn().map(Self);
        started.with_context(|| format!("cannot start {}", command.get_program().display()))
    }

    pub(super) fn pid(&self) -> String {
        self.0.id().to_string()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// Distinct ports that were free a moment ago.
pub(super) fn free_ports<const N: usize>() -> Result<[u16; N]> {
    let (mut ports, mut held) = ([0; N], Vec::new());
    for port in &mut ports {
        *port = held.push_mut(TcpListener::bind("127.0.0.1:0")?).local_addr()?.port();
    }
    Ok(ports)
}

/// A ClewDB node that is ready, and its address.
pub(super) fn serve(data: &Path, flags: &[&str]) -> Result<(Server, String)> {
    let mut command = Command::new(std::env::current_exe()?.with_file_name("node"));
    command.args(["serve", "--listen", "127.0.0.1:0", "--data"]).arg(data).args(flags);
    let mut server = Server::start(command.env("CLEWDB_LOG", "error").stdout(Stdio::piped()))?;
    let mut ready = String::new();
    BufReader::new(server.0.stdout.as_mut().context("no output")?).read_line(&mut ready)?;
    let addr = ready.split_whitespace().find_map(|word| word.strip_prefix("addr="));
    Ok((server, addr.context("the node did not start")?.to_owned()))
}

/// Active ClewDB nodes, and a client that talks to the first.
pub(super) struct Ring {
    pub(super) client: Client,
    pub(super) nodes: Vec<Server>,
}

impl Ring {
    pub(super) async fn start(scratch: &Path, size: usize) -> Result<Self> {
        let home = scratch.join("founder");
        let (founder, seed) = serve(&home, &[])?;
        let token = std::fs::read_to_string(home.join("admin.token"))?;
        let client = Client::connect(seed.as_str(), token.trim()).await?;
        let (mut nodes, key) = (vec![founder], home.join("cluster.key").display().to_string());
        for name in (1..size).map(|number| format!("node-{number}")) {
            let flags = ["--name", &name, "--seed", &seed, "--cluster-key", &key];
            nodes.push(serve(&scratch.join(&name), &flags)?.0);
            client.admin().join(&name).await?;
            client.admin().activate(&name, |_| ()).await?;
        }
        Ok(Self { client, nodes })
    }
}
