//! Tells compaction which tombstones may go.
//!
//! A node that has never shared the ring drops them at will, and remembers the latest that it let
//! go. When it gains a peer, that becomes its first settled floor, so a compaction that is still
//! running drops nothing that the trees count. From then on only settled floors release tombstones.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use arc_swap::ArcSwap;
use clewdb_protocol::version::{HybridTime, UnixMillis};

use super::digest;
use crate::cluster::clock::Clock;
use crate::cluster::replica::Floors;
use crate::search::record;
use crate::storage::{Header, Keyspace, Retention};

/// Set in [`Release::solitary`] once the node has shared the ring.
const SHARED: u64 = 1 << 63;

pub struct Release {
    clock: Clock,
    floors: ArcSwap<Floors>,
    /// Above the death of every record that was dropped at will.
    solitary: AtomicU64,
}

impl Release {
    pub fn new(clock: Clock, floors: Arc<Floors>, solitary: bool) -> Self {
        let solitary = AtomicU64::new(if solitary { 0 } else { SHARED });
        Self { clock, floors: ArcSwap::new(floors), solitary }
    }

    /// The floors that are on disk.
    pub fn floors(&self) -> Arc<Floors> {
        self.floors.load_full()
    }

    pub fn set_floors(&self, floors: Arc<Floors>) {
        self.floors.store(floors);
    }

    /// Stops dropping at will, and returns the floor that covers all that went.
    pub fn end_solitude(&self) -> HybridTime {
        HybridTime(self.solitary.fetch_or(SHARED, SeqCst) & !SHARED)
    }

    fn drops_at_will(&self, death: HybridTime) -> bool {
        // A stamp may be ahead of the clock, and a floor that is would refuse new writes.
        let cover = |mark: u64| {
            let allowed = mark & SHARED == 0 && death.wall() <= self.clock.now();
            allowed.then(|| mark.max(death.0 + 1))
        };
        self.solitary.try_update(SeqCst, SeqCst, cover).is_ok()
    }
}

impl Retention for Release {
    fn expiry_time(&self) -> Option<UnixMillis> {
        self.clock.expiry_time()
    }

    fn may_purge(&self, keyspace: Keyspace, key: &[u8], tombstone: &Header) -> bool {
        !digest::REPLICATED.contains(&keyspace)
            || digest::death(tombstone).is_some_and(|death| self.drops_at_will(death))
            || digest::is_buried(
                tombstone,
                self.floors.load().settled(record::partition(keyspace, key)),
            )
    }
}
