//! What lies between the nodes, and the faults that it can have. Clients' packets always pass.

use std::net::SocketAddr;

use crate::Outcome;
use crate::namespaces::Namespaces;
use crate::relay::Relay;

pub enum Network {
    Relay(Relay),
    Namespaces(Namespaces),
}

/// Which packets between nodes are dropped.
#[derive(Default)]
pub struct Impairment {
    /// All from the first node of each pair to the second.
    pub cuts: Vec<(usize, usize)>,
    /// This part of the rest.
    pub loss: f64,
}

impl Impairment {
    pub fn partition(one: &[usize], other: &[usize]) -> Self {
        let pairs = one.iter().flat_map(|&a| other.iter().flat_map(move |&b| [(a, b), (b, a)]));
        Self { cuts: pairs.collect(), loss: 0.0 }
    }

    pub fn one_way(from: usize, to: &[usize]) -> Self {
        Self { cuts: to.iter().map(|&to| (from, to)).collect(), loss: 0.0 }
    }

    pub fn loss(loss: f64) -> Self {
        Self { cuts: Vec::new(), loss }
    }
}

/// Where a node runs.
pub struct Place {
    pub listen: String,
    /// The command that takes a program there, if it needs one.
    pub entrance: Vec<String>,
}

impl Network {
    pub fn relay() -> Self {
        Self::Relay(Relay::default())
    }

    /// Makes room for a new node, and returns the address that it is to advertise.
    pub async fn add(&mut self, node: usize) -> Outcome<SocketAddr> {
        match self {
            Self::Relay(relay) => Ok(relay.open_front(node).await?),
            Self::Namespaces(namespaces) => namespaces.add(node).await,
        }
    }

    /// Takes away the room of a node that is gone for good.
    pub fn remove(&mut self, node: usize) {
        if let Self::Namespaces(namespaces) = self {
            namespaces.remove(node);
        }
    }

    pub fn place(&self, node: usize) -> Outcome<Place> {
        match self {
            Self::Relay(_) => Ok(Place { listen: "127.0.0.1:0".into(), entrance: Vec::new() }),
            Self::Namespaces(namespaces) => namespaces.place(node),
        }
    }

    pub fn started(&self, node: usize, addr: SocketAddr) {
        if let Self::Relay(relay) = self {
            relay.unmute(node);
            relay.route(node, Some(addr));
        }
    }

    /// With `mute`, what the node still sends is dropped.
    pub fn stopped(&self, node: usize, mute: bool) {
        if let Self::Relay(relay) = self {
            if mute {
                relay.mute(node);
            }
            relay.route(node, None);
        }
    }

    pub async fn impair(&self, impairment: Impairment) -> Outcome {
        match self {
            Self::Relay(relay) => relay.impair(impairment),
            Self::Namespaces(namespaces) => namespaces.impair(&impairment).await?,
        }
        Ok(())
    }

    /// Ends the impairment, and returns how many packets it dropped.
    pub async fn heal(&self) -> Outcome<u64> {
        let dropped = match self {
            Self::Relay(relay) => relay.dropped(),
            Self::Namespaces(namespaces) => namespaces.dropped().await?,
        };
        self.impair(Impairment::default()).await.map(|()| dropped)
    }

    /// How many sockets it has open in this process, each with one task.
    pub fn sockets(&self) -> usize {
        match self {
            Self::Relay(relay) => relay.sockets(),
            Self::Namespaces(_) => 0,
        }
    }
}
