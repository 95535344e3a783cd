//! The durable record of each partition's floors.
//!
//! Floors only rise, one change at a time, and in this order: the replica enforces them, the
//! writes and intents that it let in earlier finish, they reach the disk, and only then do trees and
//! compaction let anything go.

use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use clewdb_protocol::partition::PartitionId;
use clewdb_protocol::version::HybridTime;
use clewdb_protocol::{Durability, Error, ErrorKind, Result};
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::Instant;

use super::retention::TombstoneRetention;
use crate::cluster::membership::Membership;
use crate::cluster::merkle::Trees;
use crate::cluster::replica::{Floors, Replica};
use crate::storage::{Condition, Keyspace, Storage, Write};

const KEY: &[u8] = b"repair/floors";
const FORMAT: u8 = 1;

pub struct FloorStore {
    storage: Storage,
    replica: Replica,
    trees: Arc<Trees>,
    retention: Arc<TombstoneRetention>,
    /// What the replica enforces, which is ahead of the disk after a failed or cancelled change.
    enforced: Mutex<Arc<Floors>>,
}

/// The lock on the floors, through which they are raised.
pub struct FloorsGuard<'a> {
    store: &'a FloorStore,
    enforced: MutexGuard<'a, Arc<Floors>>,
}

impl FloorStore {
    /// Loads the floors, and gives them to the replica and to compaction.
    pub fn open(
        storage: Storage,
        replica: Replica,
        trees: Arc<Trees>,
        membership: &Membership,
    ) -> Result<Self> {
        let stored = storage.meta().get(KEY).cloned();
        let floors = Arc::new(stored.as_deref().map(decode).transpose()?.unwrap_or_default());
        replica.set_floors(Arc::clone(&floors));
        let retention = Arc::new(TombstoneRetention::new(membership, Arc::clone(&floors)));
        storage.set_retention(retention.clone());
        Ok(Self { storage, replica, trees, retention, enforced: Mutex::new(floors) })
    }

    /// The floors that are on disk.
    pub fn floors(&self) -> Arc<Floors> {
        self.retention.floors()
    }

    /// Whether this node has had no peer, and so drops tombstones without a floor.
    pub fn is_solitary(&self) -> bool {
        self.retention.is_solitary()
    }

    pub async fn lock(&self) -> FloorsGuard<'_> {
        FloorsGuard { store: self, enforced: self.enforced.lock().await }
    }
}

impl FloorsGuard<'_> {
    /// Raises each partition's sealed and settled floor to at least what `floors` gives for it.
    pub async fn raise(
        &mut self,
        floors: impl Fn(PartitionId) -> (HybridTime, HybridTime),
        deadline: Instant,
    ) -> Result<()> {
        let FloorStore { storage, replica, trees, retention, .. } = self.store;
        let dropped = retention.end_solitude();
        let mut raised = Floors::clone(&self.enforced);
        for partition in PartitionId::all() {
            let (sealed, settled) = floors(partition);
            raised.raise(partition, sealed, settled.max(dropped));
        }
        if raised == *retention.floors() {
            return Ok(());
        }
        let raised = Arc::new(raised);
        *self.enforced = Arc::clone(&raised);
        replica.set_floors(Arc::clone(&raised));
        replica.drain(deadline).await?;
        // A commit that was told of the old floors builds on them.
        replica.settle_intents(deadline).await?;
        let write = Write::local(Keyspace::Meta, KEY, encode(&raised));
        storage.write(vec![write], Condition::Always, Durability::Synced, deadline).await?;
        trees.raise(&raised);
        retention.set_floors(raised);
        Ok(())
    }

    /// Stops dropping tombstones without a floor, and settles one above those already dropped.
    pub async fn end_solitude(&mut self, deadline: Instant) -> Result<()> {
        self.raise(|_| Default::default(), deadline).await
    }
}

pub fn encode(floors: &Floors) -> Bytes {
    let pairs: Vec<_> = PartitionId::all().map(|p| (floors.sealed(p), floors.settled(p))).collect();
    let mut out = vec![FORMAT];
    for run in pairs.chunk_by(|one, next| one == next) {
        out.put_u16_le(run.len() as u16);
        out.put_u64_le(run[0].0.0);
        out.put_u64_le(run[0].1.0);
    }
    out.into()
}

pub fn decode(mut bytes: &[u8]) -> Result<Floors> {
    let malformed = || Error::new(ErrorKind::Corruption, "the record repair/floors is malformed");
    let format = bytes.try_get_u8().map_err(|_| malformed())?;
    if format != FORMAT {
        return Err(Error::unsupported(format!(
            "repair/floors has format {format} and this release reads {FORMAT}; upgrade this node"
        )));
    }
    let (runs, []) = bytes.as_chunks::<18>() else { return Err(malformed()) };
    let (mut floors, mut partitions) = (Floors::default(), PartitionId::all());
    for mut run in runs.iter().map(<[u8; 18]>::as_slice) {
        let (length, sealed, settled) = (run.get_u16_le(), run.get_u64_le(), run.get_u64_le());
        for _ in 0..length {
            let partition = partitions.next().ok_or_else(malformed)?;
            floors.raise(partition, HybridTime(sealed), HybridTime(settled));
        }
    }
    partitions.next().map_or(Ok(floors), |_| Err(malformed()))
}
