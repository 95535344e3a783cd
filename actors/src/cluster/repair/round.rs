//! Rounds of repair. In a round a node pulls from every other owner of its partitions, so once
//! each node has run one, every replica holds all that any held before.

use std::sync::Arc;

use clewdb_protocol::admin::RepairReport;
use clewdb_protocol::{Error, Result};
use futures_util::{StreamExt, stream};
use tokio::time::Instant;

use super::{Inner, Repair};
use crate::cluster::ring::ClusterMap;
use crate::cluster::transfer::message::{Answer, Ask, Purpose, Traffic};
use crate::cluster::transfer::owners_of;

/// How many nodes work at once for one request.
pub const NODES_AT_ONCE: usize = 16;

impl Repair {
    /// Runs this node's round. A peer that fails does not stop the pulls from the others.
    pub(super) async fn run_round(
        &self,
        map: &Arc<ClusterMap>,
        try_dead_peers: bool,
    ) -> Result<Traffic> {
        let Inner { membership, replica, puller, .. } = &*self.0;
        membership.standing()?;
        replica.check_intact()?;
        let (mut traffic, mut failure) = (Traffic::default(), None);
        for (peer, shared) in owners_of(map, &map.partitions_of(membership.id()), membership.id()) {
            let pulled = if puller.client.is_dead(peer) && !try_dead_peers {
                Err(Error::unavailable(format!("node {:?} does not answer", map.name_of(peer))))
            } else {
                puller.pull(map, peer, &shared, Purpose::Repair).differences().await
            };
            match pulled {
                Ok(pulled) => traffic += pulled,
                Err(error) => _ = failure.get_or_insert(error),
            }
        }
        failure.map_or(Ok(traffic), Err)
    }

    /// Gives every replica in the cluster each record that another held when this was called.
    /// If a node cannot be reached, the others are still repaired and the error names it.
    pub async fn run(&self, deadline: Instant) -> Result<RepairReport> {
        let map = self.0.membership.map();
        let nodes: Vec<_> = map.voters().collect();
        let rounds = stream::iter(nodes).map(|node| self.ask(&map, node, Ask::Round, deadline));
        let answers: Vec<_> = rounds.buffered(NODES_AT_ONCE).collect().await;
        let mut report = RepairReport::default();
        let mut total = Traffic::default();
        for answer in answers {
            match answer.map_err(|error| error.about("the repair is incomplete"))? {
                Answer::Pulled(traffic) => total += traffic,
                other => return Err(other.unexpected()),
            }
            report.nodes += 1;
        }
        report.records_repaired = total.records;
        report.bytes_transferred = total.bytes;
        report.records_scanned = total.scanned;
        Ok(report)
    }
}
