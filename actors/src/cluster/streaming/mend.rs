//! Replaces what a damaged table held, from the other owners.
//!
//! A table spans a range of keys, and so every partition. The node therefore votes for none from
//! the moment it knows of the damage until it is whole, and a mark on disk carries that across a
//! restart. Unreadable blocks are dropped only once their replacement is on disk.

use std::sync::Arc;

use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::{Durability, Error, Result};

use super::intake::gather;
use super::sweep;
use crate::cluster::repair::digest::REPLICATED;
use crate::cluster::repair::message::Purpose;
use crate::cluster::repair::pull::Pull;
use crate::cluster::repair::site::{Site, soon};
use crate::cluster::ring::ClusterMap;
use crate::storage::{Condition, Damage, Keyspace, Write};

const MARK: &[u8] = b"repair/mending";
const FORMAT: u8 = 1;

/// The damaged tables that hold replicated records.
pub fn damage(site: &Site) -> Vec<Damage> {
    let mut damage = site.storage.damage();
    damage.retain(|damage| REPLICATED.contains(&damage.keyspace));
    damage
}

/// Stops voting if there is something to replace and another copy to replace it from, and says
/// whether that is so. Without another copy, reads that meet the damage fail and the rest go on.
pub fn abstain_if_needed(site: &Site, map: &ClusterMap) -> Result<bool> {
    let marked = match site.storage.get(Keyspace::Meta, MARK)?.and_then(|mark| mark.value) {
        Some(mark) if *mark != [FORMAT] => {
            return Err(Error::unsupported(format!(
                "repair/mending is not of format {FORMAT}, which this release reads; upgrade this node"
            )));
        }
        mark => mark.is_some(),
    };
    let me = site.id();
    let has_copy = |partition| {
        map.owners(partition).current.iter().any(|&owner| owner != me && !map.is_lost(owner))
    };
    let needed = (marked || !damage(site).is_empty())
        && site.is_in_ring(map)
        && map.partitions_of(me).iter().all(has_copy);
    site.replica.set_abstentions(if needed { PartitionSet::ALL } else { PartitionSet::EMPTY });
    Ok(needed)
}

pub async fn mend(site: &Arc<Site>, map: &Arc<ClusterMap>) -> Result<()> {
    write(site, Write::local(Keyspace::Meta, MARK, vec![FORMAT])).await?;
    site.replica.drain(soon()).await?;
    let partitions = map.partitions_of(site.id()).union(&map.incoming(site.id()));
    for Damage { table, keyspace, range, error } in damage(site) {
        tracing::warn!(%error, "replacing a damaged table from the other replicas");
        let fetch = |pull: Pull| pull.range(keyspace, range.clone());
        gather(site, map, &partitions, Purpose::Replace, fetch).await?;
        site.storage.drop_damaged(table, soon()).await?;
    }

    // A dropped block may have held tombstones, and uncovered what they deleted. Rebuilding the
    // trees also reads every table, so any further damage comes to light before voting resumes.
    site.trees.invalidate();
    site.trees.read(&PartitionSet::ALL, |_| ()).await?;
    gather(site, map, &partitions, Purpose::Replace, |pull| pull.differences()).await?;
    sweep::sweep(site).await?;

    write(site, Write::erase(Keyspace::Meta, MARK)).await?;
    tracing::info!("the damaged tables have been replaced");
    Ok(())
}

async fn write(site: &Site, write: Write) -> Result<()> {
    site.storage.write(vec![write], Condition::Always, Durability::Synced, soon()).await.map(drop)
}
