//! The peer's side of a pull. It keeps nothing between requests and passes through no mailbox, so a
//! node goes on serving as a source while its own actors restart.

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::{Error, Result, blocking, limits};
use roaring::RoaringBitmap;
use tokio::time::{Instant, timeout};

use super::message::{Answer, PageRequest, Purpose};
use super::page::{self, HELD_RECORDS, Selection};
use crate::cluster::decrees::CommitId;
use crate::cluster::membership::Membership;
use crate::cluster::merkle::digest::REPLICATED;
use crate::cluster::merkle::{Forest, Trees};
use crate::cluster::replica::Replica;
use crate::cluster::tombstones::{FloorStore, floors};
use crate::storage::Storage;

/// How long a request waits for the trees before its sender is told to ask again.
const TREES_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Source {
    pub storage: Storage,
    pub membership: Membership,
    pub replica: Replica,
    pub trees: Arc<Trees>,
    pub floors: Arc<FloorStore>,
}

impl Source {
    /// Finishes the writes of earlier rings, and returns the floors that the puller must take over.
    pub async fn open(&self, deadline: Instant) -> Result<Answer> {
        let mut guard = self.floors.lock().await;
        guard.end_solitude(deadline).await?;
        self.replica.drain(deadline).await?;
        let floors = floors::encode(&self.floors.floors());
        Ok(Answer::Opened { floors, intact: self.replica.is_intact() })
    }

    pub async fn digests(
        &self,
        purpose: Purpose,
        partitions: &PartitionSet,
        depth: u8,
        nodes: &[u16],
    ) -> Result<Answer> {
        self.check_serves(purpose)?;
        let read = |forest: &Forest| forest.digests(partitions, depth, nodes).map(Answer::Digests);
        self.read_trees(partitions, read).await
    }

    pub async fn count(&self, partitions: &PartitionSet) -> Result<Answer> {
        self.read_trees(partitions, |forest| Ok(Answer::Count(forest.records(partitions)))).await
    }

    pub async fn page(&self, request: PageRequest) -> Result<Answer> {
        let PageRequest { keyspace, purpose, .. } = request;
        if !REPLICATED.contains(&keyspace) {
            return Err(Error::invalid(format!("the keyspace {} is not shared", keyspace.name())));
        }
        limits::check_count("the number of records held", request.held.len(), HELD_RECORDS)?;
        let leaves = RoaringBitmap::deserialize_from(&*request.leaves)
            .map_err(|cause| Error::invalid(format!("a set of leaves is malformed: {cause}")))?;

        self.check_serves(purpose)?;
        let intact = self.replica.is_intact();
        let snapshot = self.storage.snapshot();
        let cursor = match intact {
            true => snapshot.cursor(keyspace, &request.range, false),
            false => snapshot.readable_cursor(keyspace, &request.range),
        };
        // Damage may have been found, and its blocks dropped, since the first look.
        self.check_serves(purpose)?;
        let intact = intact && self.replica.is_intact();
        let (floors, map) = (self.floors.floors(), self.membership.map());
        let selection = Selection { keyspace, leaves: Arc::new(leaves), floors, map };
        blocking::run(move || page::fill(cursor, &selection, &request, intact))
            .await
            .map(Answer::Page)
    }

    pub async fn votes(
        &self,
        purpose: Purpose,
        partitions: Box<PartitionSet>,
        after: Option<CommitId>,
        deadline: Instant,
    ) -> Result<Answer> {
        // The puller may have lost intents and promises that were counted, so the commits that are
        // under way must not go on without it.
        if purpose == Purpose::Replace && after.is_none() {
            let now = self.membership.clock().cluster_time();
            self.replica.seal_commits(now, deadline).await?;
            self.storage.sync(deadline).await?;
        }
        self.check_serves(purpose)?;
        let page =
            self.replica.decrees().page(partitions, after, !self.replica.has_its_votes()).await?;
        self.check_serves(purpose).map(|()| Answer::Votes(page))
    }

    /// A node that has lost data gives what it has left only to another that has lost data.
    fn check_serves(&self, purpose: Purpose) -> Result<()> {
        if purpose == Purpose::Replace { Ok(()) } else { self.replica.check_intact() }
    }

    async fn read_trees(
        &self,
        partitions: &PartitionSet,
        read: impl FnOnce(&Forest) -> Result<Answer>,
    ) -> Result<Answer> {
        let answer = timeout(TREES_TIMEOUT, self.trees.read(partitions, read)).await;
        answer.unwrap_or(Ok(Ok(Answer::Building)))?
    }
}
