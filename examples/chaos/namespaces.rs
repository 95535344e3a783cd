//! A network namespace for each node, joined by a bridge on which nftables drops packets.
//!
//! The bridge and the clients are in a namespace of their own too, so nothing has a route out and
//! the machine's network is never touched. No namespace is given a name: each lasts as long as a
//! process is in it, so two runs cannot collide, and however a run ends the kernel removes them all.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::process::CommandExt;
use std::process::Stdio;

use tokio::io::AsyncReadExt;
use tokio::process::{Child, Command};
use tokio::time::timeout;

use crate::network::{Impairment, Place};
use crate::{Outcome, PATIENCE, ensure};

/// In the range that is set aside for tests of networks (RFC 2544). The nodes follow it.
const BRIDGE: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
const PREFIX: u8 = 16;
const PORT: u16 = 7433;

pub struct Namespaces {
    /// For each node, a process that keeps its namespace until this one drops it or ends.
    keepers: BTreeMap<usize, Child>,
}

impl Namespaces {
    /// Fails, saying why, if this machine or this user cannot have them.
    pub async fn check_allowed() -> Outcome {
        ensure(rustix::process::geteuid().is_root(), || "this is not root".into())?;
        let trial = "ip link add name br0 type bridge && nft add table bridge chaos";
        shell(&format!("nsenter --version && setpriv --version && unshare --net sh -c '{trial}'"))
            .await
            .map(drop)
    }

    /// Starts this program afresh in an empty namespace, unless it is in one.
    pub async fn isolate_this_program() -> Outcome {
        if is_isolated().await? {
            return Ok(());
        }
        let mut again = std::process::Command::new("unshare");
        again.arg("--net").arg(std::env::current_exe()?).args(std::env::args_os().skip(1));
        Err(again.exec().into())
    }

    pub async fn new() -> Outcome<Self> {
        ensure(is_isolated().await?, || "this program is not in a namespace of its own".into())?;
        shell(&format!(
            "ip link set dev lo up
             ip link add name br0 address 02:00:00:00:00:01 up type bridge
             ip address add {BRIDGE}/{PREFIX} dev br0"
        ))
        .await?;
        let namespaces = Self { keepers: BTreeMap::new() };
        namespaces.impair(&Impairment::default()).await.map(|()| namespaces)
    }

    pub async fn add(&mut self, node: usize) -> Outcome<SocketAddr> {
        let mut keeper = Command::new("unshare");
        keeper.args(["--net", "sh", "-c", "echo; exec cat"]).kill_on_drop(true);
        let mut keeper = keeper.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        // It speaks once it is inside.
        timeout(PATIENCE, keeper.stdout.take().ok_or("no pipe")?.read_u8()).await??;
        let (pid, ip) = (keeper.id().ok_or("a namespace has ended")?, ip_of(node));
        shell(&format!(
            "ip link add name node{node} type veth peer name eth0 netns {pid}
             ip link set dev node{node} master br0 up
             nsenter --target {pid} --net sh -ec '
                 ip link set dev lo up
                 ip address add {ip}/{PREFIX} dev eth0
                 ip link set dev eth0 up'"
        ))
        .await?;
        self.keepers.insert(node, keeper);
        Ok((ip, PORT).into())
    }

    pub fn remove(&mut self, node: usize) {
        self.keepers.remove(&node);
    }

    pub fn place(&self, node: usize) -> Outcome<Place> {
        let keeper = self.keepers.get(&node).and_then(Child::id).ok_or("a namespace has ended")?;
        // A stopped node would not notice that this program has been killed.
        let entrance = format!("nsenter --target {keeper} --net setpriv --pdeathsig KILL");
        let entrance = entrance.split(' ').map(str::to_owned).collect();
        Ok(Place { listen: format!("{}:{PORT}", ip_of(node)), entrance })
    }

    /// Replaces the rules in one step. The bridge forwards only what one node sends to another.
    pub async fn impair(&self, Impairment { cuts, loss }: &Impairment) -> Outcome {
        let cut = |&(from, to)| format!("ip saddr {} ip daddr {}", ip_of(from), ip_of(to));
        let per_mille = (loss * 1000.0).round();
        let lose = format!("ether type ip numgen random mod 1000 lt {per_mille}");
        let matches = cuts.iter().map(cut).chain((per_mille > 0.0).then_some(lose));
        let rules: String = matches.map(|packets| packets + " counter drop; ").collect();
        let chain = format!("chain links {{ type filter hook forward priority 0; {rules}}}");
        shell(&format!("nft 'flush ruleset; table bridge chaos {{ {chain}; }}'")).await.map(drop)
    }

    /// How many packets the present rules have dropped.
    pub async fn dropped(&self) -> Outcome<u64> {
        let rules = shell("nft list ruleset").await?;
        let counts = rules.split("counter packets ").skip(1);
        Ok(counts.filter_map(|rest| rest.split(' ').next()?.parse::<u64>().ok()).sum())
    }
}

fn ip_of(node: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(BRIDGE.to_bits() + 1 + node as u32)
}

/// A new namespace has no address, not even on loopback.
async fn is_isolated() -> Outcome<bool> {
    Ok(shell("ip -oneline address").await?.is_empty())
}

/// Runs `script` up to its first failure, and returns what it printed.
async fn shell(script: &str) -> Outcome<String> {
    let mut shell = Command::new("sh");
    let output = timeout(PATIENCE, shell.args(["-ec", script]).kill_on_drop(true).output());
    let output = output.await??;
    ensure(output.status.success(), || String::from_utf8_lossy(&output.stderr).trim().to_owned())?;
    Ok(String::from_utf8(output.stdout)?)
}
