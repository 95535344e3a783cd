//! The consistent-hash ring: which nodes own each partition.
//!
//! Every node must derive the same table from the same members, so the hash and the walk are fixed
//! for good. Adding a node changes a partition's owners only by putting that node among them.

use std::collections::BTreeMap;

use clewdb_protocol::partition::{PARTITIONS, PartitionId, PartitionSet};
use clewdb_protocol::peer::NodeId;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

const VIRTUAL_NODES: u32 = 150;
/// How many salts a joining node may try, and the imbalance at which it stops trying.
const SALTS: u32 = 32;
const GOOD_ENOUGH: f64 = 0.1;

/// Chooses among the ways in which a node's virtual nodes can fall on the ring.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Salt(u32);

/// The owners of every partition.
#[derive(Debug)]
pub struct Ring {
    copies: usize,
    /// `copies` owners for each partition in turn.
    owners: Vec<NodeId>,
}

impl Ring {
    pub(super) fn new(nodes: &[(NodeId, Salt)], replicas: usize) -> Self {
        let copies = replicas.min(nodes.len());
        let mut points: Vec<_> = nodes
            .iter()
            .flat_map(|&(node, salt)| (0..VIRTUAL_NODES).map(move |i| (point(node, salt, i), node)))
            .collect();
        points.sort_unstable();
        let mut owners = Vec::with_capacity(PARTITIONS * copies);
        let mut first = 0;
        for partition in 0..PARTITIONS {
            let position = (partition as u64) << (u64::BITS - PARTITIONS.ilog2());
            while points.get(first).is_some_and(|&(point, _)| point < position) {
                first += 1;
            }
            let start = owners.len();
            for &(_, node) in points[first..].iter().chain(&points[..first]) {
                if owners.len() == start + copies {
                    break;
                }
                if !owners[start..].contains(&node) {
                    owners.push(node);
                }
            }
        }
        Self { copies, owners }
    }

    /// The salt with which `node` leaves the shares most even beside `others`. Chance alone would
    /// now and then leave a node more than a quarter off.
    pub(super) fn best_salt(others: &[(NodeId, Salt)], node: NodeId, replicas: usize) -> Salt {
        let mut best = (f64::INFINITY, Salt(0));
        // A larger ring takes longer to build, and one node's salt matters less to it.
        for salt in (0..SALTS).take((512 / others.len().max(1)).max(1)).map(Salt) {
            let nodes = [others, &[(node, salt)]].concat();
            let imbalance = Self::new(&nodes, replicas).imbalance();
            if imbalance < best.0 {
                best = (imbalance, salt);
            }
            if imbalance <= GOOD_ENOUGH {
                break;
            }
        }
        best.1
    }

    /// How many owners each partition has: N, or every node if there are fewer.
    pub fn copies(&self) -> usize {
        self.copies
    }

    /// The owners of `partition`, in the order of the ring.
    #[inline]
    pub fn owners(&self, partition: PartitionId) -> &[NodeId] {
        &self.owners[partition.index() * self.copies..][..self.copies]
    }

    pub fn partitions_of(&self, node: NodeId) -> PartitionSet {
        PartitionId::all().filter(|&partition| self.owners(partition).contains(&node)).collect()
    }

    /// Each node's part of all stored copies.
    pub fn shares(&self) -> BTreeMap<NodeId, f64> {
        let mut counts = BTreeMap::new();
        self.owners.iter().for_each(|&node| *counts.entry(node).or_insert(0.0) += 1.0);
        counts.values_mut().for_each(|count| *count /= self.owners.len() as f64);
        counts
    }

    /// How far from even the most uneven share is, as a part of an even one.
    pub(super) fn imbalance(&self) -> f64 {
        let shares = self.shares();
        shares.values().map(|share| (share * shares.len() as f64 - 1.0).abs()).fold(0.0, f64::max)
    }
}

fn point(node: NodeId, salt: Salt, index: u32) -> u64 {
    let mut bytes = [0; 16];
    bytes[..8].copy_from_slice(&node.0.to_le_bytes());
    bytes[8..12].copy_from_slice(&salt.0.to_le_bytes());
    bytes[12..].copy_from_slice(&index.to_le_bytes());
    xxh3_64(&bytes)
}
