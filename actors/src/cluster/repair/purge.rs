//! Tombstone collection. A tombstone is dropped only once every owner is known to have it.
//!
//! One owner of a partition takes all of them through four steps. Each **seals** a floor, after
//! which no version below it can enter the partition. The leader pulls from each, and each from
//! the leader, after which they hold the same below it. Each then **settles** the floor, and
//! compaction may drop what was deleted before it. A step that fails anywhere ends the attempt for that
//! owner's partitions. Every step is safe to repeat, and two leaders do no harm.

use std::collections::BTreeMap;
use std::time::Duration;

use clewdb_protocol::Result;
use clewdb_protocol::partition::{PartitionId, PartitionSet};
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::request::MAX_TIMEOUT;
use clewdb_protocol::version::{HybridTime, UnixMillis};
use futures_util::{StreamExt, stream};
use tokio::time::Instant;

use super::round::NODES_AT_ONCE;
use super::{Inner, Repair};
use crate::cluster::merkle;
use crate::cluster::ring::ClusterMap;
use crate::cluster::transfer::message::Ask;
use crate::cluster::transfer::{owners_of, step_deadline};

/// The floor that lies between `periods` and one more of `grace` before `now`. Floors move in whole
/// periods, so all leaders choose the same, and trees are rebuilt once for all of them.
pub fn floor_before(now: UnixMillis, grace: Duration, periods: u64) -> HybridTime {
    let period = UnixMillis(0).after(grace).0;
    HybridTime::at(UnixMillis((now.0 / period).saturating_sub(periods) * period))
}

/// Leads a collection wherever one is due. Does nothing, and sends nothing, if none is.
pub async fn collect(repair: &Repair, map: &ClusterMap) -> Result<()> {
    let Inner { config, membership, floors, .. } = &*repair.0;
    let (me, clock) = (membership.id(), membership.clock());
    let paused = map.is_changing() || floors.is_solitary() || !map.is_voter(me);
    let Some(now) = clock.expiry_time().filter(|_| !paused) else { return Ok(()) };
    let partitions = due(repair, map, now).await?;
    let peers = owners_of(map, &partitions, me);
    let mut floor = floor_before(now, config.tombstone_grace, 1);
    if peers.is_empty() {
        // Nobody can say whether the clock is right, and a floor never comes down. Every later
        // stamp is above the latest, whatever the clock does.
        floor = floor.min(HybridTime(clock.latest().0.saturating_add(1)));
    }
    let mut attempt = Attempt { repair, map, partitions, failure: None };
    let own = BTreeMap::from([(me, PartitionSet::ALL)]);
    let long_deadline = || Instant::now() + MAX_TIMEOUT;

    let seal = |partitions| Ask::Seal { partitions, floor };
    // The peers are first, because they refuse a floor that is in their future.
    attempt.step(&peers, seal, step_deadline).await;
    attempt.step(&own, seal, step_deadline).await;
    for (&source, shared) in &peers {
        let from_source = BTreeMap::from([(me, shared.clone())]);
        attempt
            .step(&from_source, |partitions| Ask::Pull { source, partitions }, long_deadline)
            .await;
    }
    attempt.step(&peers, |partitions| Ask::Pull { source: me, partitions }, long_deadline).await;
    // The leader is last, so that it tries again if another missed this.
    let settle = |partitions| Ask::Settle { partitions, floor };
    attempt.step(&peers, settle, step_deadline).await;
    attempt.step(&own, settle, step_deadline).await;
    attempt.failure.map_or(Ok(()), |error| Err(error.about("tombstones are kept for now")))
}

/// A partition's first owner leads. Another steps in a period later, as it must if it alone missed
/// the last step.
async fn due(repair: &Repair, map: &ClusterMap, now: UnixMillis) -> Result<PartitionSet> {
    let Inner { config, membership, trees, floors, puller, .. } = &*repair.0;
    let me = membership.id();
    let floor = |periods| floor_before(now, config.tombstone_grace, periods);
    let owned = map.partitions_of(me);
    if !merkle::are_needed(map) {
        let floors = floors.floors();
        return Ok(owned.iter().filter(|&p| floors.settled(p) < floor(1)).collect());
    }
    let leads = |partition| map.owners(partition).current.first() == Some(&me);
    let (first, second) = (floor(1), floor(2));
    let due = trees.read(&owned, |forest| {
        let due = |&p: &PartitionId| forest.has_purgeable(p, if leads(p) { first } else { second });
        owned.iter().filter(due).collect()
    });
    let due: PartitionSet = due.await?;
    let dead =
        owners_of(map, &due, me).into_iter().filter(|(node, _)| puller.client.is_dead(*node));
    Ok(dead.fold(due, |due, (_, partitions)| due.difference(&partitions)))
}

struct Attempt<'a> {
    repair: &'a Repair,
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
        let Self { repair, map, .. } = *self;
        let mut asks = Vec::new();
        for (&node, share) in shares {
            let share = Box::new(share.intersection(&self.partitions));
            if !share.is_empty() {
                let (ask, deadline) = (ask(share.clone()), deadline());
                asks.push(async move { (repair.ask(map, node, ask, deadline).await, share) });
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
