//! Replaces what damage has taken, from the other owners.
//!
//! A bad block costs the keys that it covers, and a damaged log may have held any key. The node does
//! not vote for those from the moment it knows of the damage until it is whole, and a mark on disk
//! carries that across a restart. Nothing damaged is dropped before its replacement is on disk.

use std::sync::Arc;

use clewdb_protocol::feature::Feature;
use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::{Durability, Result};

use super::inbound::pull_from_owners;
use super::{Parts, cleanup, mark};
use crate::cluster::membership;
use crate::cluster::replica::Abstentions;
use crate::cluster::ring::ClusterMap;
use crate::cluster::transfer::message::Purpose;
use crate::cluster::transfer::{Pull, step_deadline};
use crate::storage::{Condition, Damage, Keyspace, MetaRecords, Write};

/// The damaged tables that the engine cannot mend by itself.
pub(super) fn damage(parts: &Parts) -> Vec<Damage> {
    let mut damage = parts.storage.damage();
    damage.retain(|damage| damage.keyspace.is_mended_by_peers());
    damage
}

/// Whether another node has a copy of each partition that `node` owns.
fn has_other_copies(map: &ClusterMap, node: NodeId) -> bool {
    let has_copy = |partition| {
        map.owners(partition).current.iter().any(|&owner| owner != node && !map.is_lost(owner))
    };
    map.partitions_of(node).iter().all(has_copy)
}

pub(super) fn is_possible(parts: &Parts, map: &ClusterMap) -> bool {
    parts.replica.is_in_ring(map) && has_other_copies(map, parts.membership.id())
}

/// The mark with which a store whose log has lost writes may open, if other nodes have them too.
pub(in crate::cluster) fn on_lost_writes(meta: &MetaRecords) -> Option<(&'static [u8], Vec<u8>)> {
    let (node, map) = membership::stored_map(meta)?;
    // A joining node that has reported its data may become the only owner while it is down.
    let may_inherit = map.replicas == 1 && !map.incoming(node).is_empty();
    let can_mend = map.members.len() > 1 && has_other_copies(&map, node) && !may_inherit;
    can_mend.then(|| (mark::KEY, mark::encode(&Abstentions::everything())))
}

/// Stops voting for what is to be replaced if there is another copy to replace it from, and says
/// whether there is any such. Without another copy, reads that meet damage fail and the rest go on.
pub(super) fn abstain_if_needed(parts: &Parts, map: &ClusterMap, damage: &[Damage]) -> bool {
    let mut lost = parts.lost.lock();
    let needed = match damage {
        // No read fails for what a log has lost, so it must not vote where others still have it.
        [] => !lost.is_empty() && parts.replica.is_in_ring(map),
        _ => is_possible(parts, map),
    };
    if needed {
        *lost = lost.ranges().chain(damage.iter().flat_map(ranges_of)).collect();
    }
    parts.replica.set_abstentions(if needed { lost.clone() } else { Abstentions::default() });
    needed
}

/// A lost intent may have been for any key.
fn ranges_of(damage: &Damage) -> Vec<(Keyspace, clewdb_protocol::Range)> {
    match damage.keyspace {
        Keyspace::Transactions => Abstentions::everything().ranges().collect(),
        keyspace => damage.ranges.iter().map(|range| (keyspace, range.clone())).collect(),
    }
}

/// Drops the damaged intents and votes of a node that has no other copy to take them from. Otherwise
/// they would fail the commits beside them for good.
pub(super) async fn drop_irreplaceable(parts: &Parts, damage: &[Damage]) -> Result<()> {
    for table in damage.iter().filter(|table| table.keyspace == Keyspace::Transactions) {
        let cause = &table.report.problem;
        tracing::error!(
            ?cause,
            "dropping the only copy; a commit that is unsettled may be lost or split"
        );
        parts.storage.drop_damaged(table, step_deadline()).await?;
    }
    Ok(())
}

/// The node must already abstain from all of `damage`.
pub(super) async fn run(parts: &Parts, map: &Arc<ClusterMap>, damage: &[Damage]) -> Result<()> {
    let lost = parts.lost.lock().clone();
    save_mark(parts, &lost).await?;
    parts.replica.drain(step_deadline()).await?;
    let partitions =
        map.partitions_of(parts.membership.id()).union(&map.incoming(parts.membership.id()));
    let (of_commits, of_records): (Vec<_>, Vec<_>) =
        damage.iter().partition(|table| table.keyspace == Keyspace::Transactions);
    // The votes come first, since the others may need this node's to settle their intents.
    if lost.is_everything() {
        pull_from_owners(parts, map, &partitions, Purpose::Replace, Pull::votes).await?;
        for table in of_commits {
            parts.storage.drop_damaged(table, step_deadline()).await?;
        }
        parts.replica.resume_ballots();
    }
    for table in of_records {
        let cause = &table.report.problem;
        tracing::warn!(?cause, "replacing damaged blocks from the other replicas");
        let blocks = Abstentions::from_iter(ranges_of(table));
        let fetch = |pull: Pull| pull.ranges(blocks.clone(), false);
        pull_from_owners(parts, map, &partitions, Purpose::Replace, fetch).await?;
        parts.storage.drop_damaged(table, step_deadline()).await?;
    }

    // Rebuilding the trees reads every table, so any further damage comes to light before voting
    // resumes.
    parts.trees.invalidate();
    parts.trees.read(&PartitionSet::ALL, |_| ()).await?;
    // What was lost may have held tombstones and erasures, and uncovered what they had removed.
    if lost.is_everything() {
        let fetch = |pull: Pull| pull.differences();
        pull_from_owners(parts, map, &partitions, Purpose::Replace, fetch).await?;
    } else {
        let fetch = |pull: Pull| pull.ranges(lost.clone(), true);
        pull_from_owners(parts, map, &partitions, Purpose::Replace, fetch).await?;
    }
    cleanup::run(parts, lost.ranges().collect()).await?;

    parts.storage.discard_damaged_logs().await?;
    write(parts, Write::erase(Keyspace::Meta, mark::KEY)).await?;
    *parts.lost.lock() = Abstentions::default();
    tracing::info!("the damaged data has been replaced");
    Ok(())
}

async fn save_mark(parts: &Parts, lost: &Abstentions) -> Result<()> {
    let value = match parts.membership.allows(Feature::RangeMarks) {
        true => mark::encode(lost),
        false => mark::encode(&Abstentions::everything()),
    };
    write(parts, Write::local(Keyspace::Meta, mark::KEY, value)).await
}

async fn write(parts: &Parts, write: Write) -> Result<()> {
    parts
        .storage
        .write(vec![write], Condition::Always, Durability::Synced, step_deadline())
        .await
        .map(drop)
}
