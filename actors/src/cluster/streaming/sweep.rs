//! Erases the partitions that this node no longer owns.
//!
//! Nothing is remembered: the trees tell whether there is anything to erase, so a node that was
//! down at the change sweeps when it learns of it. A later change may give a partition back at any
//! moment, so each stretch is judged by a map newer than its snapshot, and a record written since
//! is spared.

use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::{Range, Result, blocking};

use crate::cluster::repair::digest::{Place, REPLICATED};
use crate::cluster::repair::page;
use crate::cluster::repair::site::{Site, soon};
use crate::cluster::ring::ClusterMap;

/// Whether this node holds a record of a partition that it neither owns nor gains.
pub async fn has_strays(site: &Site, map: &ClusterMap) -> Result<bool> {
    let kept = map.partitions_of(site.id()).union(&map.incoming(site.id()));
    let foreign = PartitionSet::ALL.difference(&kept);
    if foreign.is_empty() {
        return Ok(false);
    }
    site.replica.drain(soon()).await?;
    site.trees.read(&foreign, |forest| forest.records(&foreign) > 0).await
}

/// Erases strays, and the documents of dropped collections.
pub async fn sweep(site: &Site) -> Result<()> {
    for keyspace in REPLICATED {
        let mut range = Range::all();
        loop {
            let cursor = site.storage.snapshot().cursor(keyspace, &range, false);
            let (map, me) = (site.membership.map(), site.id());
            if !map.is_voter(me) {
                return Ok(());
            }
            let (strays, stretch) = blocking::run(move || {
                page::list(cursor, |entry| {
                    let place = Place::of(keyspace, entry.key);
                    let owned = map.owners(place.partition).contains(me);
                    (!owned || page::is_dropped(&map, keyspace, entry.key)).then_some(place)
                })
            })
            .await?;
            site.erase(keyspace, strays).await?;
            let Some(resume) = stretch.resume else { break };
            range = range.starting_at(resume);
        }
    }
    Ok(())
}
