//! The items of a read that spans partitions, such as a scan, a count or a search.
//!
//! Partitions with the same owners get the same votes, so each such group is one item. A small ring
//! has only a few groups.

use std::collections::BTreeMap;
use std::sync::Arc;

use clewdb_protocol::partition::{PartitionId, PartitionSet};
use clewdb_protocol::peer::NodeId;
use smallvec::SmallVec;

use super::{Level, Votes};
use crate::cluster::ring::{ClusterMap, Epoch};

/// The partitions of one ring epoch, grouped by their owners.
#[derive(Default)]
pub(super) struct Groups {
    pub(super) ring_epoch: Epoch,
    groups: Vec<Group>,
}

struct Group {
    current: Vec<NodeId>,
    next: Vec<NodeId>,
    partitions: PartitionSet,
}

impl Groups {
    pub(super) fn of(map: &ClusterMap) -> Self {
        Self::new(map.ring_epoch, |partition| {
            let owners = map.owners(partition);
            [owners.current.to_vec(), owners.next.unwrap_or_default().to_vec()]
        })
    }

    /// `owners` gives a partition's current owners and its next ones.
    pub(super) fn new(ring_epoch: Epoch, owners: impl Fn(PartitionId) -> [Vec<NodeId>; 2]) -> Self {
        let mut by_owners = BTreeMap::<_, PartitionSet>::new();
        for partition in PartitionId::all() {
            let mut owners = owners(partition);
            owners.iter_mut().for_each(|nodes| nodes.sort_unstable());
            by_owners.entry(owners).or_default().insert(partition);
        }
        let groups = by_owners.into_iter();
        let groups =
            groups.map(|([current, next], partitions)| Group { current, next, partitions });
        Self { ring_epoch, groups: groups.collect() }
    }
}

/// The groups that hold a partition which a read wants.
pub struct Cover {
    groups: Arc<Groups>,
    /// The position in `groups` of each item.
    items: SmallVec<[u16; 8]>,
}

impl Cover {
    pub(super) fn new(groups: Arc<Groups>, wanted: &PartitionSet) -> Self {
        let is_wanted =
            |(_, group): &(_, &Group)| !group.partitions.intersection(wanted).is_empty();
        let items = (0..).zip(&groups.groups).filter(is_wanted).map(|(at, _)| at).collect();
        Self { groups, items }
    }

    /// The votes that each item needs.
    pub(super) fn votes(&self, level: Level, replicas: usize) -> impl Iterator<Item = Votes> {
        self.owners().map(move |(current, next)| Votes::read(current, next, level, replicas))
    }

    /// The current and the next owners of each item.
    pub fn owners(&self) -> impl Iterator<Item = (&[NodeId], &[NodeId])> {
        let groups = self.items.iter().map(|&at| &self.groups.groups[usize::from(at)]);
        groups.map(|group| (&group.current[..], &group.next[..]))
    }

    /// All the partitions of `items`, including those that the read does not want.
    pub fn partitions(&self, items: impl IntoIterator<Item = u32>) -> PartitionSet {
        let group = |item| &self.groups.groups[usize::from(self.items[item as usize])];
        items.into_iter().fold(PartitionSet::EMPTY, |all, item| all.union(&group(item).partitions))
    }
}
