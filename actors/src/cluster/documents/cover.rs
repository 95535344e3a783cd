//! Which nodes to ask, so that every partition is heard from often enough. No I/O happens here.

use std::collections::BTreeMap;

use clewdb_protocol::partition::{PartitionId, PartitionSet};
use clewdb_protocol::peer::NodeId;

use crate::cluster::ring::{ClusterMap, Epoch};

/// The partitions, gathered by who owns them. A small ring has only a few such groups.
pub(super) struct Groups {
    pub(super) ring_epoch: Epoch,
    /// By the current owners, and the next ones if the ring is changing.
    by_owners: BTreeMap<[Vec<NodeId>; 2], PartitionSet>,
}

/// The partitions that one node is asked about.
pub(super) type Share = (NodeId, PartitionSet);

impl Groups {
    pub(super) fn of(map: &ClusterMap) -> Self {
        Self::new(map.ring_epoch, |partition| {
            let owners = map.owners(partition);
            [owners.current.to_vec(), owners.next.unwrap_or_default().to_vec()]
        })
    }

    fn new(ring_epoch: Epoch, owners: impl Fn(PartitionId) -> [Vec<NodeId>; 2]) -> Self {
        let mut by_owners = BTreeMap::<_, PartitionSet>::new();
        for partition in PartitionId::all() {
            let mut owners = owners(partition);
            owners.iter_mut().for_each(|nodes| nodes.sort_unstable());
            by_owners.entry(owners).or_default().insert(partition);
        }
        Self { ring_epoch, by_owners }
    }

    /// Gives each of `wanted` to its `copies` owners of the lowest cost. Since one order serves all
    /// partitions, the shares fall on few nodes. A node with no cost cannot be asked.
    ///
    /// While the ring changes, half of the next owners are asked as well, if only about an empty
    /// share. One of them would know if the change were complete and writes went to them alone.
    ///
    /// Fails with the owners of a partition that has too few left.
    pub(super) fn cover<C: Ord>(
        &self,
        wanted: &PartitionSet,
        copies: usize,
        cost: impl Fn(NodeId) -> Option<C>,
    ) -> Result<Vec<Share>, &[NodeId]> {
        let cheapest = |owners: &[NodeId], count: usize| {
            let mut usable: Vec<_> = owners.iter().filter_map(|&n| Some((cost(n)?, n))).collect();
            usable.sort_unstable();
            (usable.len() >= count).then(|| usable.into_iter().take(count).map(|(_, node)| node))
        };
        let mut shares = BTreeMap::<_, PartitionSet>::new();
        for ([current, next], partitions) in &self.by_owners {
            let partitions = partitions.intersection(wanted);
            if partitions.is_empty() {
                continue;
            }
            for node in cheapest(current, copies.min(current.len())).ok_or(&current[..])? {
                let share = shares.entry(node).or_default();
                *share = share.union(&partitions);
            }
            let witnesses = if copies > 1 { next.len().div_ceil(2) } else { 0 };
            for node in cheapest(next, witnesses).ok_or(&next[..])? {
                shares.entry(node).or_default();
            }
        }
        Ok(shares.into_iter().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Five nodes, and three neighbours to a partition.
    fn groups() -> Groups {
        Groups::new(Epoch(1), |p| {
            [(0..3).map(|step| NodeId((p.index() as u64 + step) % 5)).collect(), vec![]]
        })
    }

    #[test]
    fn each_wanted_partition_goes_to_exactly_that_many_of_its_usable_owners() {
        let wanted: PartitionSet = PartitionId::all().step_by(3).collect();
        for copies in 1..=2 {
            let shares = groups().cover(&wanted, copies, |n| (n.0 != 2).then_some(n.0)).unwrap();
            for partition in PartitionId::all() {
                let asked: Vec<_> =
                    shares.iter().filter(|(_, set)| set.contains(partition)).collect();
                assert_eq!(asked.len(), if wanted.contains(partition) { copies } else { 0 });
                let owns = |node: u64| (node + 5 - partition.index() as u64 % 5) % 5 < 3;
                assert!(asked.iter().all(|(node, _)| node.0 != 2 && owns(node.0)));
            }
        }
    }

    #[test]
    fn a_changing_ring_is_witnessed_by_half_of_the_next_owners() {
        let groups =
            Groups::new(Epoch(1), |_| [[0, 1, 2], [1, 2, 3]].map(|ids| ids.map(NodeId).into()));
        let shares = groups.cover(&PartitionSet::ALL, 2, |node| Some(node.0)).unwrap();
        let sizes: Vec<_> = shares.iter().map(|(node, share)| (node.0, share.len())).collect();
        assert_eq!(sizes, [(0, 4096), (1, 4096), (2, 0)]);
    }

    #[test]
    fn a_partition_with_too_few_usable_owners_fails_the_cover() {
        let groups = groups();
        let outcome = groups.cover(&PartitionSet::ALL, 2, |node| (node.0 > 1).then_some(()));
        assert_eq!(outcome, Err(&[NodeId(0), NodeId(1), NodeId(2)][..]));
    }
}
