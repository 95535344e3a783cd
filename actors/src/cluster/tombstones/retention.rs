//! Tells compaction which tombstones may go.
//!
//! A cluster's first and only member drops them at once, and remembers the latest that it dropped.
//! When it gains a peer, even one that owns nothing but may hold hints, that becomes its first
//! settled floor, so a compaction that is still running drops nothing that the trees count. From
//! then on a tombstone is dropped only below a settled floor.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use arc_swap::ArcSwap;
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::version::{HybridTime, UnixMillis};
use tokio::sync::watch;

use crate::cluster::clock::Clock;
use crate::cluster::membership::Membership;
use crate::cluster::merkle::digest;
use crate::cluster::replica::Floors;
use crate::cluster::ring::{ClusterMap, Epoch};
use crate::search::record;
use crate::storage::{Header, Keyspace, Retention};

/// Set in [`TombstoneRetention::solitary`] once the node has had a peer.
const SHARED: u64 = 1 << 63;

/// Whether `node` is the only member, in a ring that has never changed.
fn is_solitary(map: &ClusterMap, node: NodeId) -> bool {
    map.members.len() == 1 && map.lone_owner() == Some(node) && map.ring_epoch <= Epoch(1)
}

pub struct TombstoneRetention {
    node: NodeId,
    maps: watch::Receiver<Arc<ClusterMap>>,
    clock: Clock,
    floors: ArcSwap<Floors>,
    /// A time above the deletion of every record that was dropped without a floor.
    solitary: AtomicU64,
}

impl TombstoneRetention {
    /// It keeps no `Membership`, which holds the storage that holds this.
    pub fn new(membership: &Membership, floors: Arc<Floors>) -> Self {
        let (node, maps, clock) = (membership.id(), membership.maps(), membership.clock().clone());
        let solitary = AtomicU64::new(if is_solitary(&maps.borrow(), node) { 0 } else { SHARED });
        Self { node, maps, clock, floors: ArcSwap::new(floors), solitary }
    }

    /// Whether tombstones still go without a floor. The map ends that before the repairer hears of it.
    pub fn is_solitary(&self) -> bool {
        self.solitary.load(SeqCst) & SHARED == 0 && is_solitary(&self.maps.borrow(), self.node)
    }

    /// The floors that are on disk.
    pub fn floors(&self) -> Arc<Floors> {
        self.floors.load_full()
    }

    pub fn set_floors(&self, floors: Arc<Floors>) {
        self.floors.store(floors);
    }

    /// Stops dropping tombstones without a floor, and returns one that covers those dropped so far.
    pub fn end_solitude(&self) -> HybridTime {
        // A clock that was ahead may have expired records early, and a floor at their expiry would
        // refuse every write until then. No version that was dropped is above the present.
        let end = |mark: u64| {
            let present = self.clock.cluster_time().0.saturating_add(1);
            (mark & SHARED == 0).then(|| mark.min(present) | SHARED)
        };
        _ = self.solitary.try_update(SeqCst, SeqCst, end);
        HybridTime(self.solitary.load(SeqCst) & !SHARED)
    }

    fn may_drop_without_floor(&self, deleted: HybridTime) -> bool {
        // A stamp may be ahead of the clock, and a floor that is would refuse new writes.
        let cover = |mark: u64| {
            let allowed = mark & SHARED == 0 && deleted.wall() <= self.clock.now();
            allowed.then(|| mark.max(deleted.0 + 1))
        };
        self.is_solitary() && self.solitary.try_update(SeqCst, SeqCst, cover).is_ok()
    }
}

impl Retention for TombstoneRetention {
    fn expiry_time(&self) -> Option<UnixMillis> {
        self.clock.expiry_time()
    }

    fn may_purge(&self, keyspace: Keyspace, key: &[u8], tombstone: &Header) -> bool {
        !digest::REPLICATED.contains(&keyspace)
            || digest::deletion_time(tombstone)
                .is_some_and(|deleted| self.may_drop_without_floor(deleted))
            || digest::is_purgeable(
                tombstone,
                self.floors.load().settled(record::partition(keyspace, key)),
            )
    }
}
