//! Decides from whom to fetch partitions, and when enough has been fetched.
//!
//! A write was acknowledged by a majority of a partition's owners. The sources that were read to
//! the end must include one of any such majority.

use std::collections::{BTreeMap, BTreeSet};

use clewdb_protocol::partition::{PartitionId, PartitionSet};
use clewdb_protocol::peer::NodeId;

use crate::cluster::ring::ClusterMap;
use crate::cluster::transfer::owners_of;

pub struct Plan<'a> {
    map: &'a ClusterMap,
    partitions: &'a PartitionSet,
    /// Every other owner that is not lost, with its share of the partitions.
    pub sources: BTreeMap<NodeId, PartitionSet>,
}

impl<'a> Plan<'a> {
    pub fn new(map: &'a ClusterMap, partitions: &'a PartitionSet, me: NodeId) -> Self {
        Self { map, partitions, sources: owners_of(map, partitions, me) }
    }

    /// Whether having read `finished` to the end is enough for every partition. It may hold
    /// this node, whose own copy counts where it is an owner already.
    pub fn is_met_by(&self, finished: &BTreeSet<NodeId>) -> bool {
        self.partitions.iter().all(|partition: PartitionId| {
            let owners = self.map.owners(partition).current;
            let among = |test: &dyn Fn(&NodeId) -> bool| owners.iter().filter(|o| test(o)).count();
            let survivors =
                among(&|owner| self.sources.contains_key(owner) || finished.contains(owner));
            among(&|owner| finished.contains(owner)) >= survivors.min(owners.len() / 2 + 1)
        })
    }

    /// The sources, with each partition given to one of them only.
    pub fn disjoint_shares(&self) -> Vec<(NodeId, PartitionSet)> {
        let mut left = self.partitions.clone();
        let take = |(&source, share): (&NodeId, &PartitionSet)| {
            let taken = share.intersection(&left);
            left = left.difference(share);
            (source, taken)
        };
        self.sources.iter().map(take).filter(|(_, share)| !share.is_empty()).collect()
    }
}
