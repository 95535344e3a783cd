//! Replaces what a damaged table held, from the other owners.
//!
//! A table spans a range of keys, and so every partition. The node therefore votes for none from
//! the moment it knows of the damage until it is whole, and a mark on disk carries that across a
//! restart. Unreadable blocks are dropped only once their replacement is on disk.

use std::sync::Arc;

use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::{Durability, Error, Result};

use super::inbound::pull_from_owners;
use super::{Parts, cleanup};
use crate::cluster::merkle::digest::REPLICATED;
use crate::cluster::ring::ClusterMap;
use crate::cluster::transfer::message::Purpose;
use crate::cluster::transfer::{Pull, step_deadline};
use crate::storage::{Condition, Damage, Keyspace, Write};

/// The key of the mark. It is part of the stored format.
const MARK: &[u8] = b"repair/mending";
const FORMAT: u8 = 1;

/// The damaged tables that hold replicated records.
pub(super) fn damage(parts: &Parts) -> Vec<Damage> {
    let mut damage = parts.storage.damage();
    damage.retain(|damage| REPLICATED.contains(&damage.keyspace));
    damage
}

/// Stops voting if there is something to replace and another copy to replace it from, and says
/// whether that is so. Without another copy, reads that meet the damage fail and the rest go on.
pub(super) fn abstain_if_needed(parts: &Parts, map: &ClusterMap) -> Result<bool> {
    let marked = match parts.storage.get(Keyspace::Meta, MARK)?.and_then(|mark| mark.value) {
        Some(mark) if *mark != [FORMAT] => {
            return Err(Error::unsupported(format!(
                "repair/mending is not of format {FORMAT}, which this release reads; upgrade this node"
            )));
        }
        mark => mark.is_some(),
    };
    let me = parts.membership.id();
    let has_copy = |partition| {
        map.owners(partition).current.iter().any(|&owner| owner != me && !map.is_lost(owner))
    };
    let needed = (marked || !damage(parts).is_empty())
        && parts.replica.is_in_ring(map)
        && map.partitions_of(me).iter().all(has_copy);
    parts.replica.set_abstentions(if needed { PartitionSet::ALL } else { PartitionSet::EMPTY });
    Ok(needed)
}

pub(super) async fn run(parts: &Parts, map: &Arc<ClusterMap>) -> Result<()> {
    write(parts, Write::local(Keyspace::Meta, MARK, vec![FORMAT])).await?;
    parts.replica.drain(step_deadline()).await?;
    let partitions =
        map.partitions_of(parts.membership.id()).union(&map.incoming(parts.membership.id()));
    for Damage { table, keyspace, range, error } in damage(parts) {
        tracing::warn!(%error, "replacing a damaged table from the other replicas");
        let fetch = |pull: Pull| pull.range(keyspace, range.clone());
        pull_from_owners(parts, map, &partitions, Purpose::Replace, fetch).await?;
        parts.storage.drop_damaged(table, step_deadline()).await?;
    }

    // A dropped block may have held tombstones, and uncovered what they deleted. Rebuilding the
    // trees also reads every table, so any further damage comes to light before voting resumes.
    parts.trees.invalidate();
    parts.trees.read(&PartitionSet::ALL, |_| ()).await?;
    pull_from_owners(parts, map, &partitions, Purpose::Replace, |pull| pull.differences()).await?;
    cleanup::run(parts).await?;

    write(parts, Write::erase(Keyspace::Meta, MARK)).await?;
    tracing::info!("the damaged tables have been replaced");
    Ok(())
}

async fn write(parts: &Parts, write: Write) -> Result<()> {
    parts
        .storage
        .write(vec![write], Condition::Always, Durability::Synced, step_deadline())
        .await
        .map(drop)
}
