//! Three etcd members with their defaults. Reads are linearizable, and all go to the leader.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Result, bail};
use clewdb::{Bytes, Error, ErrorKind, Range};
use clewdb_bench::Target;
use etcd_client::{Client, KvClient};

use super::servers::{Server, free_ports};

#[derive(Clone)]
pub(super) struct Leader(KvClient);

pub(super) async fn start(scratch: &Path) -> Result<(Vec<Server>, Leader)> {
    let urls = free_ports::<6>()?.map(|port| format!("http://127.0.0.1:{port}"));
    let (for_clients, for_peers) = urls.split_at(3);
    let members: Vec<_> = (0..3).map(|n| format!("etcd-{n}={}", for_peers[n])).collect();
    let mut servers = Vec::new();
    for (n, (clients, peers)) in for_clients.iter().zip(for_peers).enumerate() {
        let mut command = Command::new("etcd");
        command.args(["--name", &format!("etcd-{n}"), "--initial-cluster", &members.join(",")]);
        command.args(["--listen-client-urls", clients, "--advertise-client-urls", clients]);
        command.args(["--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers]);
        servers.push(Server::start(command.current_dir(scratch).stderr(Stdio::null()))?);
    }
    for url in for_clients.iter().cycle().take(200) {
        tokio::time::sleep(Duration::from_millis(50)).await;
        if let Ok(mut client) = Client::connect([url], None).await
            && let Ok(status) = client.status().await
            && status.header().is_some_and(|header| header.member_id() == status.leader())
        {
            return Ok((servers, Leader(client.kv_client())));
        }
    }
    bail!("etcd elected no leader")
}

fn failure(cause: etcd_client::Error) -> Error {
    Error::new(ErrorKind::Unavailable, cause.to_string())
}

impl Target for Leader {
    async fn read(&self, key: &str) -> clewdb::Result<Option<Bytes>> {
        let mut reply = self.0.clone().get(key, None).await.map_err(failure)?;
        Ok(reply.take_kvs().pop().map(|found| found.into_key_value().1.into()))
    }

    async fn write(&self, key: &str, value: Vec<u8>) -> clewdb::Result<()> {
        self.0.clone().put(key, value, None).await.map(drop).map_err(failure)
    }

    async fn read_range(&self, _: Range, _: usize) -> clewdb::Result<Vec<(Bytes, Bytes)>> {
        Err(Error::new(ErrorKind::Unsupported, "this suite has no scans"))
    }
}
