//! Erases the partitions that this node no longer owns.
//!
//! Nothing is remembered: the trees tell whether there is anything to erase, so a node that was
//! down at the change cleans up when it learns of it. A later change may give a partition back at any
//! moment, so each page is judged by a map newer than its snapshot, and a record written since
//! is spared.

use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::{Range, Result, blocking};

use super::Parts;
use crate::cluster::merkle::digest::Place;
use crate::cluster::ring::ClusterMap;
use crate::cluster::transfer::{page, step_deadline};
use crate::storage::Keyspace;

/// Whether this node holds a record of a partition that it neither owns nor gains.
pub(super) async fn is_needed(parts: &Parts, map: &ClusterMap) -> Result<bool> {
    let kept = map.partitions_of(parts.membership.id()).union(&map.incoming(parts.membership.id()));
    let foreign = PartitionSet::ALL.difference(&kept);
    if foreign.is_empty() {
        return Ok(false);
    }
    parts.replica.drain(step_deadline()).await?;
    parts.trees.read(&foreign, |forest| forest.records(&foreign) > 0).await
}

/// Erases, within `ranges`, the records of partitions that this node does not own and the documents
/// of dropped collections.
pub(super) async fn run(parts: &Parts, ranges: Vec<(Keyspace, Range)>) -> Result<()> {
    for (keyspace, mut range) in ranges {
        loop {
            let cursor = parts.storage.snapshot().cursor(keyspace, &range, false);
            let (map, me) = (parts.membership.map(), parts.membership.id());
            if !map.is_voter(me) {
                return Ok(());
            }
            let (unowned, end) = blocking::run(move || {
                page::list(cursor, |entry| {
                    let place = Place::of(keyspace, entry.key);
                    let owned = map.owners(place.partition).contains(me);
                    (!owned || page::is_dropped(&map, keyspace, entry.key)).then_some(place)
                })
            })
            .await?;
            parts.puller.eraser.erase(keyspace, unowned).await?;
            let Some(resume) = end.resume else { break };
            range = range.starting_at(resume);
        }
    }
    Ok(())
}
