//! Three etcd members with their defaults. Reads are linearizable, and all go to the leader.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clewdb::{Bytes, Error, ErrorKind, Range};
use clewdb_bench::Target;
use etcd_client::{
    Client, Compare, CompareOp, GetResponse, KvClient, Txn, TxnOp, TxnOpResponse, TxnResponse,
};

use super::conditions::{Store, successor};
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
        Ok(record_in(self.0.clone().get(key, None).await.map_err(failure)?).1)
    }

    async fn write(&self, key: &str, value: Vec<u8>) -> clewdb::Result<()> {
        self.0.clone().put(key, value, None).await.map(drop).map_err(failure)
    }

    async fn read_range(&self, _: Range, _: usize) -> clewdb::Result<Vec<(Bytes, Bytes)>> {
        Err(Error::new(ErrorKind::Unsupported, "this suite has no scans"))
    }
}

/// A key's version is the revision of its last change, which is 0 while it is absent.
impl Store for Leader {
    type Version = i64;

    async fn swap(&self, key: &str, version: Option<i64>, value: Vec<u8>) -> Result<i64> {
        let swap = Txn::new().when([is_at(key, version.unwrap_or(0))]);
        let reply = self.0.clone().txn(swap.and_then([TxnOp::put(key, value, None)])).await?;
        ensure!(reply.succeeded(), "etcd refused a write of {key}");
        Ok(reply.header().context("etcd gave no revision")?.revision())
    }

    async fn replace_both(
        &self,
        keys: &[String; 2],
        values: [Vec<u8>; 2],
    ) -> Result<Vec<Option<Bytes>>> {
        let gets = keys.each_ref().map(|key| TxnOp::get(key.as_str(), None));
        let found = records_in(&self.0.clone().txn(Txn::new().and_then(gets)).await?);
        let unchanged = keys.iter().zip(&found).map(|(key, (version, _))| is_at(key, *version));
        let puts =
            keys.iter().zip(values).map(|(key, value)| TxnOp::put(key.as_str(), value, None));
        let commit = Txn::new().when(Vec::from_iter(unchanged)).and_then(Vec::from_iter(puts));
        ensure!(self.0.clone().txn(commit).await?.succeeded(), "etcd refused a transaction");
        Ok(found.into_iter().map(|(_, value)| value).collect())
    }

    async fn increment(&self, key: &str) -> Result<Vec<u8>> {
        let mut client = self.0.clone();
        let (mut version, mut old) = record_in(client.get(key, None).await?);
        loop {
            let new = successor(old.as_deref());
            let swap =
                Txn::new().when([is_at(key, version)]).and_then([TxnOp::put(key, &*new, None)]);
            let reply = client.txn(swap.or_else([TxnOp::get(key, None)])).await?;
            if reply.succeeded() {
                return Ok(new);
            }
            (version, old) = records_in(&reply).pop().context("a failed txn read nothing")?;
        }
    }
}

fn is_at(key: &str, version: i64) -> Compare {
    Compare::mod_revision(key, CompareOp::Equal, version)
}

/// The version and the value that a get has found.
fn record_in(mut reply: GetResponse) -> (i64, Option<Bytes>) {
    let found = reply.take_kvs().pop();
    found.map_or((0, None), |it| (it.mod_revision(), Some(it.into_key_value().1.into())))
}

fn records_in(reply: &TxnResponse) -> Vec<(i64, Option<Bytes>)> {
    let record = |response| match response {
        TxnOpResponse::Get(reply) => Some(record_in(reply)),
        _ => None,
    };
    reply.op_responses().into_iter().filter_map(record).collect()
}
