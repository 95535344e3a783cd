//! The times below which a partition takes no more writes, so that its tombstones can go.

use clewdb_protocol::partition::PARTITIONS;
use clewdb_protocol::version::HybridTime;

/// Two floors for each partition, by its index. They are compared with a version's latest time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Floors {
    /// Below this, clients' writes are refused and hints are discarded.
    pub sealed: Box<[HybridTime; PARTITIONS]>,
    /// Below this the replicas are known to agree, so repairs are discarded too.
    pub settled: Box<[HybridTime; PARTITIONS]>,
}

impl Default for Floors {
    fn default() -> Self {
        let none = || Box::new([HybridTime::default(); PARTITIONS]);
        Self { sealed: none(), settled: none() }
    }
}
