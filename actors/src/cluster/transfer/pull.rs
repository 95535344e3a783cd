//! Brings this node every record that one peer holds in some partitions.
//!
//! The peer keeps nothing between requests, and this node saves no position: what has arrived is in
//! its trees and in the lists that it sends, so a pull that starts over fetches none of it again.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::backoff::Backoff;
use clewdb_protocol::feature::Feature;
use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::{Durability, Range, Result, blocking};
use roaring::RoaringBitmap;
use tokio::time::Instant;

use super::message::{Answer, Ask, Page, PageRequest, Purpose, Traffic};
use super::page::{self, LocalRecord, Selection};
use super::{Puller, step_deadline};
use crate::cluster::merkle::Descent;
use crate::cluster::merkle::digest::{FANOUT, REPLICATED};
use crate::cluster::replica::{Abstentions, Origin, rebuilding};
use crate::cluster::ring::ClusterMap;
use crate::storage::{Keyspace, Record};

/// The first and the longest pause before leaves that differ are compared again. The pauses give
/// writes in flight time to land.
const RECHECK_PAUSES: (Duration, Duration) = (Duration::from_millis(4), Duration::from_millis(64));

pub struct Pull {
    puller: Arc<Puller>,
    /// The pull fails if the ring moves on from this map's.
    map: Arc<ClusterMap>,
    source: NodeId,
    partitions: Box<PartitionSet>,
    purpose: Purpose,
    traffic: Traffic,
}

/// One pass over a range of keys.
struct Pass {
    keyspace: Keyspace,
    leaves: Arc<RoaringBitmap>,
    /// Whether to erase what the peer's floors prove to be deleted.
    prune: bool,
}

impl Pull {
    pub(super) fn new(
        puller: Arc<Puller>,
        map: Arc<ClusterMap>,
        source: NodeId,
        partitions: &PartitionSet,
        purpose: Purpose,
    ) -> Self {
        let partitions = Box::new(partitions.clone());
        Self { puller, map, source, partitions, purpose, traffic: Traffic::default() }
    }

    /// Compares trees, and fetches what differs. It reads nothing if they are equal.
    ///
    /// A node that is not yet, or no longer, a full replica may hold records whose tombstones have
    /// been purged. Unless this is a plain repair, it erases them.
    pub async fn differences(mut self) -> Result<Traffic> {
        let prune = self.purpose != Purpose::Repair;
        if self.purpose == Purpose::Stream {
            self.fetch_votes().await?;
        }
        if prune {
            self.settle_intents().await?;
        }
        let leaves = self.compare(prune).await?;
        if !leaves.is_empty() {
            let leaves = Arc::new(leaves & self.leaves());
            for keyspace in REPLICATED {
                let pass = Pass { keyspace, leaves: Arc::clone(&leaves), prune };
                self.fetch(&pass, Range::all()).await?;
            }
        }
        Ok(self.traffic)
    }

    /// Fetches what is missing or unreadable among the `lost` keys. It needs no trees. With `prune`
    /// it erases what [`differences`](Self::differences) would, which needs them to be readable.
    pub async fn ranges(mut self, lost: Abstentions, prune: bool) -> Result<Traffic> {
        self.settle_intents().await?;
        let leaves = Arc::new(self.leaves());
        for (keyspace, range) in lost.ranges() {
            self.fetch(&Pass { keyspace, leaves: Arc::clone(&leaves), prune }, range).await?;
        }
        Ok(self.traffic)
    }

    /// Fetches the peer's votes on the commits that these partitions decide, and no records.
    pub async fn votes(mut self) -> Result<Traffic> {
        self.fetch_votes().await.map(|()| self.traffic)
    }

    async fn fetch_votes(&mut self) -> Result<()> {
        let (purpose, mut after) = (self.purpose, None);
        while self.puller.membership.allows(Feature::Transactions) {
            let ask = Ask::Votes { purpose, partitions: self.partitions.clone(), after };
            let page = match self.ask(ask).await? {
                Answer::Votes(page) if page.resume.is_none() || page.resume > after => page,
                other => return Err(other.unexpected()),
            };
            let Puller { storage, membership, replica, .. } = &*self.puller;
            if !page.votes.is_empty() {
                storage.allow_transactions(step_deadline()).await?;
            }
            let mut stamps = page.votes.iter().filter_map(|(_, vote)| vote.stamp());
            stamps.try_for_each(|stamp| membership.clock().observe_time(stamp.time))?;
            replica.decrees().merge(&page, !replica.has_its_votes(), step_deadline()).await?;
            after = page.resume;
            if after.is_none() {
                break;
            }
        }
        Ok(())
    }

    /// A commit may be on the peer only as an intent, which no page shows.
    async fn settle_intents(&mut self) -> Result<()> {
        if self.puller.membership.allows(Feature::Transactions) {
            self.ask(Ask::SettleIntents).await?;
        }
        Ok(())
    }

    fn leaves(&self) -> RoaringBitmap {
        let mut leaves = RoaringBitmap::new();
        for first in self.partitions.iter().map(|partition| partition.index() as u32 * FANOUT) {
            leaves.insert_range(first..first + FANOUT);
        }
        leaves
    }

    async fn compare(&mut self, both_ways: bool) -> Result<RoaringBitmap> {
        let (puller, partitions) = (Arc::clone(&self.puller), &self.partitions.clone());
        let purpose = self.purpose;
        let mut descent = Descent::new(both_ways);
        let mut backoff = Backoff::new(RECHECK_PAUSES.0, RECHECK_PAUSES.1);
        while let Some((depth, nodes)) = descent.question() {
            if descent.looks() > 0 {
                tokio::time::sleep(backoff.pause()).await;
            }
            let ours = || puller.trees.read(partitions, |f| f.digests(partitions, depth, nodes));
            let before = ours().await??;
            let partitions = partitions.clone();
            let theirs = match self
                .ask(Ask::Digests { purpose, partitions, depth, nodes: nodes.to_vec() })
                .await?
            {
                Answer::Building => continue,
                Answer::Digests(theirs) if theirs.len() == nodes.len() => theirs,
                other => return Err(other.unexpected()),
            };
            let after = ours().await??;
            descent.answer(&theirs, &before, &after);
        }
        Ok(descent.into_leaves())
    }

    async fn fetch(&mut self, pass: &Pass, mut range: Range) -> Result<()> {
        let mut leaves = Vec::new();
        pass.leaves.serialize_into(&mut leaves).expect("a vector takes every write");
        let leaves = Bytes::from(leaves);
        loop {
            let snapshot = self.puller.storage.snapshot();
            let cursor = match self.purpose {
                Purpose::Replace => snapshot.readable_cursor(pass.keyspace, &range),
                _ => snapshot.cursor(pass.keyspace, &range, false),
            };
            drop(snapshot);
            let selection = Selection {
                keyspace: pass.keyspace,
                leaves: Arc::clone(&pass.leaves),
                floors: self.puller.floors.floors(),
                map: self.puller.membership.map(),
            };
            let (held, end) =
                blocking::run(move || page::list_selected(cursor, &selection)).await?;
            self.count(Traffic { scanned: end.scanned, ..Traffic::default() });
            let window = page::up_to(&range, end.resume.as_ref());
            self.fetch_window(pass, &leaves, window, held).await?;
            let Some(resume) = end.resume else { return Ok(()) };
            range = range.starting_at(resume);
        }
    }

    /// Fetches the pages of a range in which this node has exactly `held`.
    async fn fetch_window(
        &mut self,
        pass: &Pass,
        leaves: &Bytes,
        mut range: Range,
        mut held: Vec<LocalRecord>,
    ) -> Result<()> {
        loop {
            let request = PageRequest {
                purpose: self.purpose,
                keyspace: pass.keyspace,
                range: range.clone(),
                leaves: leaves.clone(),
                held: held.iter().map(LocalRecord::summary).collect(),
                bytes: self.puller.throttle.page_bytes(),
            };
            let Page { epoch, records, resume, unmatched, scanned } = match self
                .ask(Ask::Page(request))
                .await?
            {
                Answer::Page(page) if page.resume.as_ref().is_none_or(|k| k > range.start()) => {
                    page
                }
                other => return Err(other.unexpected()),
            };
            let passed = held.partition_point(|h| resume.as_ref().is_none_or(|k| h.key < k));
            let passed: Vec<_> = held.drain(..passed).collect();
            if pass.prune {
                self.prune(pass.keyspace, passed, &unmatched).await?;
            }
            self.puller.membership.catch_up(epoch, self.source, step_deadline()).await?;
            let records = self.apply(pass.keyspace, records).await?;
            self.count(Traffic { records, scanned, bytes: 0 });
            let Some(resume) = resume else { return Ok(()) };
            range = range.starting_at(resume);
        }
    }

    /// Below the settled floor all owners hold the same, so what the peer lacks there was deleted.
    async fn prune(
        &self,
        keyspace: Keyspace,
        passed: Vec<LocalRecord>,
        unmatched: &[u32],
    ) -> Result<()> {
        let floors = self.puller.floors.floors();
        let deleted = (0..).zip(passed).filter(|(position, held)| {
            held.version.base.time < floors.settled(held.place.partition)
                && unmatched.binary_search(position).is_ok()
        });
        let deleted: Vec<_> = deleted.map(|(_, held)| held).collect();
        if deleted.is_empty() { Ok(()) } else { self.puller.eraser.erase(keyspace, deleted).await }
    }

    /// Returns how many of `records` were newer than the stored ones.
    async fn apply(&self, keyspace: Keyspace, mut records: Vec<(Bytes, Record)>) -> Result<u64> {
        if self.purpose == Purpose::Repair {
            self.skip_future_versions(&mut records)?;
        }
        if records.is_empty() {
            return Ok(0);
        }
        let origin = if self.purpose == Purpose::Repair { Origin::Repair } else { Origin::Stream };
        let (replica, epoch) = (&self.puller.replica, self.map.epoch);
        // A read counts on what an owner shows it, so a power cut must not take that back.
        let serves_reads = self.map.is_voter(self.puller.membership.id());
        let durability = if serves_reads { Durability::Synced } else { Durability::Buffered };
        let receipt = replica.apply(epoch, origin, keyspace, records, durability, step_deadline());
        let receipt = receipt.await?;
        if !receipt.abstained.is_empty() {
            return Err(rebuilding());
        }
        Ok(receipt.applied as u64)
    }

    /// A version from a runaway clock would have its whole page refused, in every round. It lies
    /// above any floor, so a repair can leave it for when its time has come. A new owner cannot,
    /// since it may be taking over the only copy.
    fn skip_future_versions(&self, records: &mut Vec<(Bytes, Record)>) -> Result<()> {
        let (clock, offered, mut refusal) = (self.puller.membership.clock(), records.len(), None);
        records.retain(|(_, it)| clock.observe(it.version).map_err(|e| refusal = Some(e)).is_ok());
        if let Some(error) = refusal {
            // It may be this node's clock that is wrong.
            clock.check()?;
            let (count, source) = (offered - records.len(), self.map.name_of(self.source));
            tracing::warn!(%error, count, source, "leaving records out of a repair");
        }
        Ok(())
    }

    async fn ask(&mut self, ask: Ask) -> Result<Answer> {
        let (answer, bytes) =
            self.puller.client.ask(&self.map, self.source, ask, step_deadline()).await?;
        self.count(Traffic { bytes, ..Traffic::default() });
        let pause = self.puller.throttle.charge(bytes, Instant::now());
        if !pause.is_zero() {
            tokio::time::sleep(pause).await;
        }
        Ok(answer)
    }

    fn count(&mut self, traffic: Traffic) {
        self.traffic += traffic;
        self.puller.meters.add(self.purpose, traffic);
    }
}
