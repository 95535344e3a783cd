//! Tombstone collection, on evidence.
//!
//! One owner of a partition takes all of them through four steps. Each **seals** a floor, after
//! which no version below it can enter the partition. The leader pulls from each, and each from
//! the leader, after which they hold the same below it. Each then **settles** the floor, and
//! compaction may drop what died before it. A step that fails anywhere ends the attempt for that
//! owner's partitions. Every step is safe to repeat, and two leaders do no harm.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::Result;
use clewdb_protocol::partition::{PartitionId, PartitionSet};
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::request::MAX_TIMEOUT;
use clewdb_protocol::version::{HybridTime, UnixMillis};
use futures_util::{StreamExt, stream};
use tokio::time::Instant;

use super::message::Ask;
use super::round::{NODES_AT_ONCE, owners_of};
use super::site::{Site, is_solitary, soon};
use crate::cluster::ring::ClusterMap;

/// The floor that lies between `periods` and one more of `grace` before `now`. Floors move in whole
/// periods, so all leaders choose the same, and trees are rebuilt once for all of them.
pub fn floor_before(now: UnixMillis, grace: Duration, periods: u64) -> HybridTime {
    let period = UnixMillis(0).after(grace).0;
    HybridTime::at(UnixMillis((now.0 / period).saturating_sub(periods) * period))
}

/// Leads a collection wherever one is due. Does nothing, and sends nothing, if none is.
pub async fn collect(site: &Arc<Site>, map: &ClusterMap) -> Result<()> {
    let me = site.id();
    let resting = map.is_changing() || is_solitary(map, me) || !map.is_voter(me);
    let Some(now) = site.clock.expiry_time().filter(|_| !resting) else { return Ok(()) };
    let partitions = due(site, map, now).await?;
    let peers = owners_of(map, &partitions, me);
    let mut floor = floor_before(now, site.config.tombstone_grace, 1);
    if peers.is_empty() {
        // Nobody can say whether the clock is right, and a floor never comes down. Every later
        // stamp is above the latest, whatever the clock does.
        floor = floor.min(HybridTime(site.clock.latest().0.saturating_add(1)));
    }
    let mut attempt = Attempt { site, map, partitions, failure: None };
    let own = BTreeMap::from([(me, PartitionSet::ALL)]);
    let unhurried = || Instant::now() + MAX_TIMEOUT;

    let seal = |partitions| Ask::Seal { partitions, floor };
    // The peers are first, because they refuse a floor that is in their future.
    attempt.step(&peers, seal, soon).await;
    attempt.step(&own, seal, soon).await;
    for (&source, shared) in &peers {
        let from_source = BTreeMap::from([(me, shared.clone())]);
        attempt.step(&from_source, |partitions| Ask::Pull { source, partitions }, unhurried).await;
    }
    attempt.step(&peers, |partitions| Ask::Pull { source: me, partitions }, unhurried).await;
    // The leader is last, so that it tries again if another missed this.
    let settle = |partitions| Ask::Settle { partitions, floor };
    attempt.step(&peers, settle, soon).await;
    attempt.step(&own, settle, soon).await;
    attempt.failure.map_or(Ok(()), |error| Err(error.about("tombstones are kept for now")))
}

/// A partition's first owner leads. Another steps in a period later, as it must if it alone missed
/// the last step.
async fn due(site: &Site, map: &ClusterMap, now: UnixMillis) -> Result<PartitionSet> {
    let floor = |periods| floor_before(now, site.config.tombstone_grace, periods);
    let owned = map.partitions_of(site.id());
    if map.is_lone() {
        let floors = site.ledger.floors();
        return Ok(owned.iter().filter(|&p| floors.settled(p) < floor(1)).collect());
    }
    let leads = |partition| map.owners(partition).current.first() == Some(&site.id());
    let (first, second) = (floor(1), floor(2));
    let due = site.trees.read(&owned, |forest| {
        let due = |&p: &PartitionId| forest.would_bury(p, if leads(p) { first } else { second });
        owned.iter().filter(due).collect()
    });
    let due: PartitionSet = due.await?;
    let dead = owners_of(map, &due, site.id()).into_iter().filter(|(node, _)| site.is_dead(*node));
    Ok(dead.fold(due, |due, (_, partitions)| due.difference(&partitions)))
}

struct Attempt<'a> {
    site: &'a Arc<Site>,
    map: &'a ClusterMap,
    /// Those for which every step has succeeded.
    partitions: PartitionSet,
    failure: Option<clewdb_protocol::Error>,
}

impl Attempt<'_> {
    /// Asks each node about its share of the partitions that are left.
    async fn step(
        &mut self,
        shares: &BTreeMap<NodeId, PartitionSet>,
        ask: impl Fn(Box<PartitionSet>) -> Ask,
        deadline: impl Fn() -> Instant,
    ) {
        let Self { site, map, .. } = *self;
        let mut asks = Vec::new();
        for (&node, share) in shares {
            let share = Box::new(share.intersection(&self.partitions));
            if !share.is_empty() {
                let (ask, deadline) = (ask(share.clone()), deadline());
                asks.push(async move { (site.ask(map, node, ask, deadline).await, share) });
            }
        }
        let mut answers = stream::iter(asks).buffer_unordered(NODES_AT_ONCE);
        while let Some((answer, share)) = answers.next().await {
            if let Err(error) = answer {
                self.partitions = self.partitions.difference(&share);
                self.failure.get_or_insert(error);
            }
        }
    }
}
