//! What a record must pass on its way into storage.

use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use clewdb_protocol::partition::PartitionId;
use clewdb_protocol::version::{Stamp, Version};
use clewdb_protocol::{Durability, Error, Result};
use tokio::time::Instant;

use super::{Floors, Origin, Ownership, Receipt, Refusal, Replica, locate, not_owned};
use crate::cluster::ring::{ClusterMap, Epoch};
use crate::search::{CollectionId, record};
use crate::storage::{Condition, Keyspace, Record, Write};

/// What one write's records are judged by.
struct Rules<'a> {
    origin: Origin,
    keyspace: Keyspace,
    map: &'a ClusterMap,
    ownership: &'a Ownership,
    floors: &'a Floors,
}

impl Replica {
    /// Stores those of `records` that are newer than what this node has, all in one step.
    ///
    /// Nothing was applied unless the error is `OutcomeUnknown`, `Io` or `Corruption`. If the
    /// future is dropped, the records are applied or not as a whole.
    pub async fn apply(
        &self,
        epoch: Epoch,
        origin: Origin,
        keyspace: Keyspace,
        records: Vec<(Bytes, Record)>,
        durability: Durability,
        deadline: Instant,
    ) -> Result<Receipt, Refusal> {
        let map = self.map_for(epoch)?;
        self.fence_off_earlier_rings(&map, deadline).await?;
        if keyspace == Keyspace::Documents {
            Box::pin(self.wait_for_indexes(&map, records.iter().map(|(key, _)| key), deadline))
                .await?;
        }
        let _pass = self.0.fence.enter();
        let (writes, condition, abstained) = self.validate(epoch, origin, keyspace, records)?;
        if writes.is_empty() {
            return Ok(Receipt { applied: 0, abstained });
        }
        let applied = self.0.storage.write(writes, condition, durability, deadline).await?;
        Ok(Receipt { applied: applied.count, abstained })
    }

    /// Has every later [`drain`](Self::drain) wait until the result is dropped. A write that does not
    /// come through [`apply`](Self::apply) must hold this from before it looks at the map.
    pub(in crate::cluster) fn enter_fence(&self) -> impl Send + use<> {
        self.0.fence.enter()
    }

    /// Writes on the fast path compare no versions, so none of them may land after one of a later ring.
    #[inline]
    pub(super) async fn fence_off_earlier_rings(
        &self,
        map: &ClusterMap,
        deadline: Instant,
    ) -> Result<()> {
        if self.0.fenced_epoch.load(SeqCst) < map.ring_epoch.0 {
            let drained = Box::pin(self.drain(deadline)).await;
            drained.map_err(|cause| Error::unavailable(cause.message()))?;
            self.0.fenced_epoch.fetch_max(map.ring_epoch.0, SeqCst);
        }
        Ok(())
    }

    /// Waits while an index of one of these documents is too far behind.
    pub(in crate::cluster) async fn wait_for_indexes(
        &self,
        map: &ClusterMap,
        keys: impl Iterator<Item = &Bytes>,
        deadline: Instant,
    ) -> Result<()> {
        let mut admitted = None;
        for key in keys {
            let collection = live_collection(map, key);
            if let Some(id) = collection.filter(|_| collection != admitted) {
                self.0.search.admit(id, deadline).await?;
                admitted = collection;
            }
        }
        Ok(())
    }

    /// The writes to make, how to compare them, and the positions of those abstained from.
    fn validate(
        &self,
        epoch: Epoch,
        origin: Origin,
        keyspace: Keyspace,
        records: Vec<(Bytes, Record)>,
    ) -> Result<(Vec<Write>, Condition, Vec<u32>), Refusal> {
        let map = self.map_for(epoch)?;
        let (ownership, floors) = (self.ownership(&map), self.0.floors.load());
        let abstentions = self.0.abstentions.load();
        let rules = Rules { origin, keyspace, map: &map, ownership: &ownership, floors: &floors };

        let (mut writes, mut abstained) = (Vec::with_capacity(records.len()), Vec::new());
        let mut condition = Condition::IfNewer;
        for (position, (key, record)) in (0..).zip(records) {
            let partition = locate(keyspace, &key)?;
            if !ownership.current_or_next.contains(partition) {
                return Err(not_owned(partition).into());
            }
            if record.version.base == Stamp::ZERO {
                return Err(Error::invalid("a replicated record has no version").into());
            }
            self.pass(record.version.time())?;
            if abstentions.contains(keyspace, &key) {
                if origin != Origin::Stream {
                    abstained.push(position);
                    continue;
                }
                condition = Condition::IfNewerThanReadable;
            }
            if self.is_wanted(&rules, partition, &key, &record)? {
                writes.push(Write { keyspace, key, record });
            }
        }
        if !abstained.is_empty() {
            self.0.abstained.increment(1);
        }
        Ok((writes, condition, abstained))
    }

    /// Whether to store a record, or to acknowledge and discard it.
    fn is_wanted(
        &self,
        &Rules { origin, keyspace, map, ownership, floors }: &Rules<'_>,
        partition: PartitionId,
        key: &[u8],
        record: &Record,
    ) -> Result<bool> {
        let version = record.version;
        if keyspace == Keyspace::Documents && live_collection(map, key).is_none() {
            let dropped = || Error::not_found("the collection has been dropped");
            return if origin == Origin::Client { Err(dropped()) } else { Ok(false) };
        }
        let (sealed, settled) = (floors.sealed(partition), floors.settled(partition));
        let discard = || {
            self.0.discarded_below_floor.increment(1);
            Ok(false)
        };
        match origin {
            Origin::Client if version.time() < sealed => {
                self.0.refused_below_floor.increment(1);
                return Err(too_old(version, floors, partition));
            }
            Origin::Hint if version.time() < sealed => return discard(),
            Origin::Repair if version.time() < settled => return discard(),
            Origin::Stream => return Ok(true),
            _ => {}
        }
        // A delete by filter has a patch stamp too, on a base of its own that is stored nowhere.
        if version.patch == Stamp::ZERO || record.value.is_none() {
            return Ok(true);
        }
        // A partial update of something whose delete has been purged would bring it back.
        let purgeable = version.base.time < settled;
        if purgeable && !ownership.current.contains(partition) {
            // The base may be yet to be streamed, so its absence says nothing.
            Ok(origin != Origin::Hint)
        } else if purgeable || map.is_lone() {
            // A stored tombstone would not stop the update, because it may be purged before the
            // two are compared. A ring of one may purge even above its floor.
            let stored = self.0.storage.header(keyspace, key)?;
            Ok(stored.is_some_and(|stored| stored.version.base == version.base))
        } else {
            Ok(true)
        }
    }
}

pub(super) fn live_collection(map: &ClusterMap, key: &[u8]) -> Option<CollectionId> {
    record::split_key(key).map(|(id, _)| id).filter(|&id| map.catalog.by_id(id).is_some())
}

fn too_old(version: Version, floors: &Floors, partition: PartitionId) -> Error {
    let age = floors.sealed(partition).wall().since(version.time().wall());
    Error::invalid(format!(
        "the write's version is {} ms below the floor under which deletes are forgotten; check \
         the writer's clock, and make it again as a new write",
        age.as_millis()
    ))
}
