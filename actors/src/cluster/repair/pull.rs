//! Brings this node every record that one peer holds in some partitions.
//!
//! The peer keeps nothing between requests, and this node saves no position: what has arrived is in
//! its trees and in the lists that it sends, so a pull that starts over fetches none of it again.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::{Durability, Range, Result, blocking};
use roaring::RoaringBitmap;
use tokio::time::Instant;

use super::descent::Descent;
use super::digest::{FANOUT, REPLICATED};
use super::message::{Answer, Ask, Page, PageRequest, Purpose, Traffic};
use super::page::{self, Holding, Selection};
use super::site::{self, Site, soon};
use crate::cluster::replica::Origin;
use crate::cluster::ring::ClusterMap;
use crate::storage::{Keyspace, Record};

/// The first pause that gives writes in flight time to land. It doubles with each look.
const SETTLING: Duration = Duration::from_millis(2);

pub struct Pull {
    site: Arc<Site>,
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
    pub fn new(
        site: &Arc<Site>,
        map: &Arc<ClusterMap>,
        source: NodeId,
        partitions: &PartitionSet,
        purpose: Purpose,
    ) -> Self {
        let (site, map) = (Arc::clone(site), Arc::clone(map));
        let partitions = Box::new(partitions.clone());
        Self { site, map, source, partitions, purpose, traffic: Traffic::default() }
    }

    /// Compares trees, and fetches what differs. It reads nothing if they are equal.
    ///
    /// A node that is not yet, or no longer, a full replica may hold records whose tombstones have
    /// been purged. Unless this is a plain repair, it erases them.
    pub async fn differences(mut self) -> Result<Traffic> {
        let prune = self.purpose != Purpose::Repair;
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

    /// Fetches what is missing or unreadable in `range`. It needs no trees, and erases nothing.
    pub async fn range(mut self, keyspace: Keyspace, range: Range) -> Result<Traffic> {
        self.fetch(&Pass { keyspace, leaves: Arc::new(self.leaves()), prune: false }, range)
            .await?;
        Ok(self.traffic)
    }

    fn leaves(&self) -> RoaringBitmap {
        let mut leaves = RoaringBitmap::new();
        for first in self.partitions.iter().map(|partition| partition.index() as u32 * FANOUT) {
            leaves.insert_range(first..first + FANOUT);
        }
        leaves
    }

    async fn compare(&mut self, both_ways: bool) -> Result<RoaringBitmap> {
        let (site, partitions) = (Arc::clone(&self.site), &self.partitions.clone());
        let purpose = self.purpose;
        let mut descent = Descent::new(both_ways);
        while let Some((depth, nodes)) = descent.question() {
            if descent.looks() > 0 {
                tokio::time::sleep(SETTLING * (1 << descent.looks())).await;
            }
            let ours = || site.trees.read(partitions, |f| f.digests(partitions, depth, nodes));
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
            let snapshot = self.site.storage.snapshot();
            let cursor = match self.purpose {
                Purpose::Replace => snapshot.readable_cursor(pass.keyspace, &range),
                _ => snapshot.cursor(pass.keyspace, &range, false),
            };
            drop(snapshot);
            let selection = Selection {
                keyspace: pass.keyspace,
                leaves: Arc::clone(&pass.leaves),
                floors: self.site.ledger.floors(),
                map: self.site.membership.map(),
            };
            let (holdings, stretch) =
                blocking::run(move || page::survey(cursor, &selection)).await?;
            self.count(Traffic { scanned: stretch.scanned, ..Traffic::default() });
            let window = page::up_to(&range, stretch.resume.as_ref());
            self.fetch_window(pass, &leaves, window, holdings).await?;
            let Some(resume) = stretch.resume else { return Ok(()) };
            range = range.starting_at(resume);
        }
    }

    /// Fetches the pages of a range in which this node has exactly `holdings`.
    async fn fetch_window(
        &mut self,
        pass: &Pass,
        leaves: &Bytes,
        mut range: Range,
        mut holdings: Vec<Holding>,
    ) -> Result<()> {
        loop {
            let request = PageRequest {
                purpose: self.purpose,
                keyspace: pass.keyspace,
                range: range.clone(),
                leaves: leaves.clone(),
                held: holdings.iter().map(Holding::summary).collect(),
                bytes: self.site.throttle.page_bytes(),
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
            let passed = holdings.partition_point(|h| resume.as_ref().is_none_or(|k| h.key < k));
            let passed: Vec<_> = holdings.drain(..passed).collect();
            if pass.prune {
                self.prune(pass.keyspace, passed, &unmatched).await?;
            }
            self.site.membership.catch_up(epoch, self.source, soon()).await?;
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
        passed: Vec<Holding>,
        unmatched: &[u32],
    ) -> Result<()> {
        let floors = self.site.ledger.floors();
        let deleted = (0..).zip(passed).filter(|(position, held)| {
            held.version.base.time < floors.settled(held.place.partition)
                && unmatched.binary_search(position).is_ok()
        });
        let deleted: Vec<_> = deleted.map(|(_, held)| held).collect();
        if deleted.is_empty() { Ok(()) } else { self.site.erase(keyspace, deleted).await }
    }

    /// Returns how many of `records` were news.
    async fn apply(&self, keyspace: Keyspace, mut records: Vec<(Bytes, Record)>) -> Result<u64> {
        if self.purpose == Purpose::Repair {
            self.pass_over_runaways(&mut records)?;
        }
        if records.is_empty() {
            return Ok(0);
        }
        let origin = if self.purpose == Purpose::Repair { Origin::Repair } else { Origin::Stream };
        let (replica, epoch) = (&self.site.replica, self.map.epoch);
        // A read counts on what an owner shows it, so a power cut must not take that back.
        let serves_reads = self.map.is_voter(self.site.id());
        let durability = if serves_reads { Durability::Synced } else { Durability::Buffered };
        let receipt = replica.apply(epoch, origin, keyspace, records, durability, soon());
        let receipt = receipt.await?;
        if !receipt.abstained.is_empty() {
            return Err(site::mending());
        }
        Ok(receipt.applied as u64)
    }

    /// A version from a runaway clock would have its whole page refused, in every round. It lies
    /// above any floor, so a repair can leave it for when its time has come. A new owner cannot,
    /// since it may be taking over the only copy.
    fn pass_over_runaways(&self, records: &mut Vec<(Bytes, Record)>) -> Result<()> {
        let (clock, offered, mut refusal) = (&self.site.clock, records.len(), None);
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
        let (answer, bytes) = self.site.ask(&self.map, self.source, ask, soon()).await?;
        self.count(Traffic { bytes, ..Traffic::default() });
        let pause = self.site.throttle.charge(bytes, Instant::now());
        if !pause.is_zero() {
            tokio::time::sleep(pause).await;
        }
        Ok(answer)
    }

    fn count(&mut self, traffic: Traffic) {
        self.traffic += traffic;
        self.site.count(self.purpose, traffic);
    }
}
