//! A UDP relay in front of every node, which drops packets on demand and needs no privileges.
//!
//! Each node advertises its front at the relay. A node sends from the port that it listens on, which
//! tells the relay who is speaking. Clients' packets always pass.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::UdpSocket;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::network::Impairment;

const LOOPBACK: &str = "127.0.0.1:0";
/// Each socket has a buffer of this size.
pub const PACKET_BYTES: usize = 9_000;
/// A caller's way back is closed after more silence than a connection survives.
const IDLE: Duration = Duration::from_secs(10);

#[derive(Default)]
struct Rules {
    listening: HashMap<usize, SocketAddr>,
    muted: HashMap<usize, SocketAddr>,
    impairment: Impairment,
    dropped: u64,
}

impl Rules {
    fn node_at(&self, addr: SocketAddr) -> Option<usize> {
        self.listening.iter().find(|(_, at)| **at == addr).map(|(&node, _)| node)
    }

    fn passes(&mut self, from: SocketAddr, to: SocketAddr) -> bool {
        if self.muted.values().any(|&muted| muted == from) {
            return false;
        }
        let link = self.node_at(from).zip(self.node_at(to));
        let Impairment { cuts, loss } = &self.impairment;
        let passes = link.is_none_or(|link| !cuts.contains(&link) && !rand::random_bool(*loss));
        self.dropped += u64::from(!passes);
        passes
    }
}

#[derive(Default)]
pub struct Relay {
    rules: Arc<Mutex<Rules>>,
    fronts: JoinSet<io::Result<()>>,
}

impl Relay {
    /// Opens the address that `node` is to advertise.
    pub async fn open_front(&mut self, node: usize) -> io::Result<SocketAddr> {
        let front = UdpSocket::bind(LOOPBACK).await?;
        let addr = front.local_addr()?;
        self.fronts.spawn(forward(Arc::new(front), node, Arc::clone(&self.rules)));
        Ok(addr)
    }

    /// Says where `node` listens now, if anywhere.
    pub fn route(&self, node: usize, addr: Option<SocketAddr>) {
        let listening = &mut self.rules.lock().listening;
        listening.remove(&node);
        listening.extend(addr.map(|addr| (node, addr)));
    }

    /// Drops all that `node` still sends from its present port, until it is [unmuted](Self::unmute).
    pub fn mute(&self, node: usize) {
        let Rules { listening, muted, .. } = &mut *self.rules.lock();
        muted.extend(listening.get(&node).map(|&addr| (node, addr)));
    }

    pub fn unmute(&self, node: usize) {
        self.rules.lock().muted.remove(&node);
    }

    /// How many sockets it has open. Each has one task, which holds the rules.
    pub fn sockets(&self) -> usize {
        Arc::strong_count(&self.rules) - 1
    }

    pub fn impair(&self, impairment: Impairment) {
        let mut rules = self.rules.lock();
        (rules.impairment, rules.dropped) = (impairment, 0);
    }

    /// How many packets the present impairment has dropped.
    pub fn dropped(&self) -> u64 {
        self.rules.lock().dropped
    }
}

/// Gives each caller a socket of its own toward the node, by which the answers find their way back.
async fn forward(front: Arc<UdpSocket>, node: usize, rules: Arc<Mutex<Rules>>) -> io::Result<()> {
    let (mut backs, mut returns) = (HashMap::<_, Weak<UdpSocket>>::new(), JoinSet::new());
    let mut packet = vec![0; PACKET_BYTES];
    loop {
        let Ok((length, caller)) = front.recv_from(&mut packet).await else { continue };
        let target = {
            let mut rules = rules.lock();
            rules.listening.get(&node).copied().filter(|&target| rules.passes(caller, target))
        };
        let Some(target) = target else { continue };
        let back = match backs.get(&caller).and_then(Weak::upgrade) {
            Some(back) => back,
            None => {
                while returns.try_join_next().is_some() {}
                backs.retain(|_, back| back.strong_count() > 0);
                let back = Arc::new(UdpSocket::bind(LOOPBACK).await?);
                returns.spawn(answer(Arc::clone(&back), Arc::clone(&front), caller, rules.clone()));
                backs.insert(caller, Arc::downgrade(&back));
                back
            }
        };
        // A packet that cannot be sent is one more that was lost.
        _ = back.send_to(&packet[..length], target).await;
    }
}

async fn answer(
    back: Arc<UdpSocket>,
    front: Arc<UdpSocket>,
    caller: SocketAddr,
    rules: Arc<Mutex<Rules>>,
) {
    let mut packet = vec![0; PACKET_BYTES];
    while let Ok(received) = timeout(IDLE, back.recv_from(&mut packet)).await {
        let Ok((length, node)) = received else { continue };
        if rules.lock().passes(node, caller) {
            _ = front.send_to(&packet[..length], caller).await;
        }
    }
}
