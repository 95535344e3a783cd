//! Read repair: a read writes the newest version that it found to the owners that lack it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::peer::{Class, NodeId};
use clewdb_protocol::version::Version;
use clewdb_protocol::{Durability, Error, ErrorKind, Result};
use tokio::time::{Instant, timeout_at};

use super::Coordinator;
use super::read::{KeyVersions, Lookup};
use crate::cluster::quorum::{Attempt, Level, Round, Votes, WriteBatch, part_length};
use crate::cluster::replica::{Held, Origin, Request, Response, Route, Want};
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

    /// Writes what `holder` has of `keys` to a majority of their owners. Returns each version that a
    /// majority now has, or `None` for no record. After a change of the ring the list ends early.
    pub(in crate::cluster) async fn write_back_from(
        &self,
        holder: NodeId,
        keyspace: Keyspace,
        keys: &[Bytes],
        deadline: Instant,
    ) -> Result<Vec<Option<Version>>> {
        let (quorum, map, mut versions) = (self.quorum(), self.0.membership.map(), Vec::new());
        let route = Route { epoch: map.epoch, is_majority: true };
        let mut most = 1024;
        while versions.len() < keys.len() {
            let keys = &keys[versions.len()..keys.len().min(versions.len() + most)];
            let wanted = keys.iter().map(|key| (key.clone(), Want::ValueAbove(Version::ZERO)));
            let request = Request::Read { keyspace, keys: wanted.collect() };
            // The next attempt of the caller does without a holder that fails.
            let answer = quorum.call_replica(holder, Class::Quorum, route, request, deadline).await;
            let answers = match answer {
                Ok(Response::Found(answers)) if answers.len() == keys.len() => answers,
                // The values may not fit in one reply.
                Err(error) if error.kind() != ErrorKind::Unavailable && keys.len() > 1 => {
                    most = keys.len().div_ceil(4);
                    continue;
                }
                _ => break,
            };
            let Ok(found) = answers.into_iter().collect::<Result<Vec<_>, _>>() else { break };
            let repair = |(key, held): (&Bytes, &Option<Held>)| {
                let votes = quorum.write_back_votes(
                    &map,
                    keyspace,
                    key,
                    Level::Majority,
                    [holder].into_iter(),
                );
                Some(((key.clone(), held.clone().filter(Held::is_whole)?.into_record()), votes))
            };
            let repairs = Vec::from_iter(keys.iter().zip(&found).filter_map(repair));
            self.0.write_backs.increment(repairs.len() as u64);
            if let Attempt::Stale = self.repair(&map, keyspace, repairs, deadline).await? {
                break;
            }
            versions.extend(found.iter().map(|held| held.as_ref().map(|held| held.header.version)));
        }
        Ok(versions)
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
