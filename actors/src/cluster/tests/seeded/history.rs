//! What an observer of all nodes has seen, and the checks that need such a view.

use std::collections::BTreeMap;
use std::sync::Arc;

use clewdb_protocol::Result;
use clewdb_protocol::admin::RingState;

use crate::cluster::ring::{ChangeId, ClusterMap, Epoch};

/// How often each rare branch was reached.
pub(super) type Branches = BTreeMap<&'static str, u64>;

#[derive(Default)]
pub(super) struct History {
    maps: BTreeMap<Epoch, Arc<ClusterMap>>,
    pub(super) outcomes: BTreeMap<ChangeId, Result<()>>,
    pub(super) branches: Branches,
    pub(super) messages: u64,
}

impl History {
    pub(super) fn reach(&mut self, branch: &'static str) {
        *self.branches.entry(branch).or_default() += 1;
    }

    pub(super) fn latest_map(&self) -> Arc<ClusterMap> {
        Arc::clone(self.maps.values().next_back().unwrap())
    }

    /// Checks that every node which adopts an epoch has the same map for it.
    pub(super) fn adopted(&mut self, map: &Arc<ClusterMap>) {
        if let Some(first) = self.maps.get(&map.epoch) {
            assert!(Arc::ptr_eq(first, map) || first == map, "the map forked:\n{first:?}\n{map:?}");
            return;
        }
        if let Some(former) = self.maps.values().next_back().cloned() {
            let count = |map: &ClusterMap, state| map.in_state(state).count();
            let leaving = count(map, RingState::Leaving);
            assert!(count(map, RingState::Joining) + leaving.min(1) <= 1, "two changes: {map:?}");
            match count(&former, RingState::Leaving) {
                0 if leaving == 1 && former.is_changing() => self.reach("join cancelled"),
                1.. if leaving == 0 => self.reach("removal finished"),
                1 if leaving == 2 => self.reach("node lost during a removal"),
                _ if map.voters().count() > former.voters().count() => self.reach("node activated"),
                _ => {}
            }
        }
        self.maps.insert(map.epoch, Arc::clone(map));
    }
}
