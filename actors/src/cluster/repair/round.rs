//! Rounds of repair. In a round a node pulls from every other owner of its partitions, so once
//! each node has run one, every replica holds all that any held before.

use std::collections::BTreeMap;
use std::sync::Arc;

use clewdb_protocol::admin::RepairReport;
use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::{Error, Result};
use futures_util::{StreamExt, stream};
use tokio::time::Instant;

use super::message::{Answer, Ask, Purpose, Traffic};
use super::pull::Pull;
use super::site::Site;
use crate::cluster::ring::ClusterMap;

/// How many nodes work at once for one request.
pub const NODES_AT_ONCE: usize = 16;

/// Each owner of `partitions` but `except`, with those of them that it owns. Lost nodes are left out.
pub fn owners_of(
    map: &ClusterMap,
    partitions: &PartitionSet,
    except: NodeId,
) -> BTreeMap<NodeId, PartitionSet> {
    let mut owners = BTreeMap::<_, PartitionSet>::new();
    for partition in partitions.iter() {
        for &owner in map.owners(partition).current {
            if owner != except && !map.is_lost(owner) {
                owners.entry(owner).or_default().insert(partition);
            }
        }
    }
    owners
}

/// Runs this node's round. A peer that fails does not keep it from the others.
pub async fn here(site: &Arc<Site>, map: &Arc<ClusterMap>, ask_the_dead: bool) -> Result<Traffic> {
    site.membership.standing()?;
    site.check_intact()?;
    let (mut traffic, mut failure) = (Traffic::default(), None);
    for (peer, shared) in owners_of(map, &map.partitions_of(site.id()), site.id()) {
        let pulled = if site.is_dead(peer) && !ask_the_dead {
            Err(Error::unavailable(format!("node {:?} does not answer", map.name_of(peer))))
        } else {
            Pull::new(site, map, peer, &shared, Purpose::Repair).differences().await
        };
        match pulled {
            Ok(pulled) => traffic += pulled,
            Err(error) => _ = failure.get_or_insert(error),
        }
    }
    failure.map_or(Ok(traffic), Err)
}

/// Has every owner run a round.
pub async fn everywhere(site: &Arc<Site>, deadline: Instant) -> Result<RepairReport> {
    let map = site.membership.map();
    let nodes: Vec<_> = map.voters().collect();
    let rounds = stream::iter(nodes).map(|node| site.ask(&map, node, Ask::Round, deadline));
    let answers: Vec<_> = rounds.buffered(NODES_AT_ONCE).collect().await;
    let mut report = RepairReport::default();
    let mut total = Traffic::default();
    for answer in answers {
        match answer.map_err(|error| error.about("the repair is incomplete"))?.0 {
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
