//! What an observer of all nodes has seen, and the checks that need such a view.

use std::collections::BTreeMap;
use std::sync::Arc;

use clewdb_protocol::Result;
use clewdb_protocol::admin::RingState;
use clewdb_protocol::version::Version;

use super::records::Key;
use crate::cluster::ring::{ChangeId, ClusterMap, Epoch};

/// How often each rare branch was reached.
pub(super) type Branches = BTreeMap<&'static str, u64>;

/// What a quorum read of one key must return at least.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Promise {
    pub(super) written: Version,
    pub(super) read: Version,
}

#[derive(Default)]
pub(super) struct History {
    maps: BTreeMap<Epoch, Arc<ClusterMap>>,
    pub(super) outcomes: BTreeMap<ChangeId, Result<()>>,
    /// For each key, the highest versions that quorum writes and reads have returned.
    promised: BTreeMap<Key, Promise>,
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

    pub(super) fn promise(&mut self, key: Key) -> &mut Promise {
        self.promised.entry(key).or_default()
    }

    /// A write is forfeit once most of its owners are removed by force. A version that was never
    /// acknowledged, only read, is forfeit with half of them.
    pub(super) fn check(&self, key: Key, found: Version, promise: Promise) {
        let ever_lost = |enough: fn(usize, usize) -> bool| {
            self.maps.values().any(|map| {
                let owners = map.owners(key.partition()).current;
                enough(owners.iter().filter(|&&node| map.is_lost(node)).count(), owners.len())
            })
        };
        let kept = (found >= promise.written || ever_lost(|lost, all| 2 * lost > all))
            && (found >= promise.read || ever_lost(|lost, all| 2 * lost >= all));
        assert!(kept, "{key:?} has {found:?} after {promise:?}");
    }
}
