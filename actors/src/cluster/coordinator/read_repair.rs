//! Read repair: a read writes the newest version that it found to the owners that lack it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::{Durability, Error, Result};
use tokio::time::{Instant, timeout_at};

use super::Coordinator;
use super::read::{KeyVersions, Lookup};
use crate::cluster::quorum::{Attempt, Level, Round, Votes, WriteBatch, part_length};
use crate::cluster::replica::{Origin, Response};
use crate::cluster::ring::ClusterMap;
use crate::search::record;
use crate::storage::{Keyspace, Record};

/// How long a repair that nobody waits for gives the late replies, and then its own writes.
const BACKGROUND_TIMEOUT: Duration = Duration::from_secs(10);

impl Coordinator {
    /// Writes each record to the owners that have yet to vote for it, until it has its quorum.
    pub(super) async fn repair(
        &self,
        map: &Arc<ClusterMap>,
        keyspace: Keyspace,
        repairs: Vec<((Bytes, Record), Votes)>,
        deadline: Instant,
    ) -> Result<Attempt> {
        self.0.read_repairs.increment(repairs.len() as u64);
        let (mut rest, mut votes): (Vec<_>, Vec<_>) = repairs.into_iter().unzip();
        while !rest.is_empty() {
            let records: Vec<_> = rest.drain(..part_length(&rest)).collect();
            let tracker = votes.drain(..records.len()).collect();
            let (origin, durability) = (Origin::Repair, Durability::Synced);
            let batch = WriteBatch { origin, keyspace, records, durability };
            match self.0.quorum.write_to(map, batch, tracker, deadline).await {
                Ok(Attempt::Reached) => {}
                Ok(Attempt::Stale) => return Ok(Attempt::Stale),
                Err(cause) => {
                    return Err(Error::unavailable(format!(
                        "the replicas disagree, and the newest version could not be written to \
                         enough of them; retry later ({cause})"
                    )));
                }
            }
        }
        Ok(Attempt::Reached)
    }

    /// Waits for the late replies of `round`, and then brings every replica that answered up to date.
    pub(super) fn repair_in_background(&self, mut lookup: Lookup, round: Round<Response>) {
        let (coordinator, bytes) = (self.clone(), lookup.keys.iter().map(KeyVersions::size).sum());
        let Round { mut tracker, mut calls, .. } = round;
        self.0.quorum.finish_in_background(bytes, async move {
            // A replica that never answers must not keep the others from being repaired.
            let until = Instant::now() + BACKGROUND_TIMEOUT;
            while let Ok(Some((node, items, outcome))) = timeout_at(until, calls.next()).await {
                lookup.absorb(&coordinator.0.clock, &mut tracker, node, &items, outcome);
            }
            let map = coordinator.0.membership.map();
            let repair = |seen: &KeyVersions| {
                let owners = map.owners(record::partition(lookup.keyspace, &seen.key));
                let behind: Vec<_> = seen.behind().filter(|&node| owners.contains(node)).collect();
                let record = seen.record().filter(|_| !behind.is_empty())?;
                Some((record, Votes::write(&behind, &[], Level::All)))
            };
            let repairs = lookup.keys.iter().filter_map(repair).collect();
            let deadline = Instant::now() + BACKGROUND_TIMEOUT;
            // What fails here is left to anti-entropy.
            _ = Box::pin(coordinator.repair(&map, lookup.keyspace, repairs, deadline)).await;
        });
    }
}
