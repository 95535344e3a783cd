//! The times below which a partition takes no more writes, so that its tombstones can go.

use clewdb_protocol::partition::{PARTITIONS, PartitionId};
use clewdb_protocol::version::HybridTime;

/// Two floors for each partition, by its index. They are compared with a version's latest time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Floors {
    /// Below this, clients' writes are refused and hints are discarded.
    pub sealed: Box<[HybridTime; PARTITIONS]>,
    /// Below this the replicas are known to agree, so repairs are discarded too.
    pub settled: Box<[HybridTime; PARTITIONS]>,
}

impl Floors {
    pub fn sealed(&self, partition: PartitionId) -> HybridTime {
        self.sealed[partition.index()]
    }

    pub fn settled(&self, partition: PartitionId) -> HybridTime {
        self.settled[partition.index()]
    }

    /// Never lowers a floor, and seals all that it settles.
    pub fn raise(&mut self, partition: PartitionId, sealed: HybridTime, settled: HybridTime) {
        self.sealed[partition.index()] = self.sealed(partition).max(sealed).max(settled);
        self.settled[partition.index()] = self.settled(partition).max(settled);
    }
}

impl Default for Floors {
    fn default() -> Self {
        let none = || Box::new([HybridTime::default(); PARTITIONS]);
        Self { sealed: none(), settled: none() }
    }
}
