//! Answers peers. Nothing here passes through a mailbox but the request for a round, so a node goes
//! on serving as a source while its own actors restart.

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::partition::{PartitionId, PartitionSet};
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::version::{HybridTime, SKEW_BOUND};
use clewdb_protocol::{Error, Result, blocking, limits};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use roaring::RoaringBitmap;
use tokio::time::{Instant, timeout, timeout_at};

use super::digest::REPLICATED;
use super::forest::Forest;
use super::message::{Answer, Ask, PageRequest, Purpose, Request};
use super::page::{self, HELD_RECORDS, Selection};
use super::pull::Pull;
use super::site::Site;
use super::{ledger, repairer};
use crate::cluster::ring::ClusterMap;
use crate::supervision::CallError;

/// How long a question waits for trees before it is told to ask again.
const PATIENCE: Duration = Duration::from_secs(2);

// Boxed, because answering a request may take asking others.
pub fn answer(
    site: &Arc<Site>,
    from: NodeId,
    Request { epoch, ring_epoch, ask }: Request,
    deadline: Instant,
) -> BoxFuture<'_, Result<Answer>> {
    let work = async move {
        site.membership.catch_up(epoch, from, deadline).await?;
        site.membership.check_peer(from)?;
        let map = site.membership.map();
        site.check_ring(ring_epoch)?;
        let answer = dispatch(site, &map, ask, deadline).await?;
        // What was read is the whole truth only if this node owned it throughout.
        site.check_ring(ring_epoch).map(|()| answer)
    };
    let late = |_| Err(Error::unavailable("it did not finish before the deadline; retry later"));
    timeout_at(deadline, work).map(move |answer| answer.unwrap_or_else(late)).boxed()
}

async fn dispatch(
    site: &Arc<Site>,
    map: &Arc<ClusterMap>,
    ask: Ask,
    deadline: Instant,
) -> Result<Answer> {
    match ask {
        Ask::Open => {
            let mut entry = site.ledger.lock().await;
            entry.end_solitude(deadline).await?;
            site.replica.drain(deadline).await?;
            let floors = ledger::encode(&site.ledger.floors());
            Ok(Answer::Opened { floors, intact: site.is_intact() })
        }
        Ask::Digests { purpose, partitions, depth, nodes } => {
            let digests = |forest: &Forest| forest.digests(&partitions, depth, &nodes);
            check_purpose(site, purpose)?;
            from_trees(site, &partitions, |forest| digests(forest).map(Answer::Digests)).await
        }
        Ask::Count(partitions) => {
            from_trees(site, &partitions, |forest| Ok(Answer::Count(forest.records(&partitions))))
                .await
        }
        Ask::Page(request) => fill_page(site, request).await,
        Ask::Round => {
            let round = site.repairer.call_retrying(0, deadline, repairer::Message::Demand);
            round.await.map_err(CallError::of_read)?.map(Answer::Pulled)
        }
        Ask::Pull { source, partitions } => {
            site.check_intact()?;
            let pull = Pull::new(site, map, source, &partitions, Purpose::Repair);
            let traffic = pull.differences().await?;
            site.storage.sync(deadline).await?;
            Ok(Answer::Pulled(traffic))
        }
        Ask::Seal { partitions, floor } => {
            if floor.wall() > site.clock.now().after(SKEW_BOUND) {
                return Err(Error::invalid("the floor is in its future; correct the clocks"));
            }
            raise(site, map, &partitions, (floor, HybridTime(0)), deadline).await
        }
        Ask::Settle { partitions, floor } => {
            let floors = site.ledger.floors();
            if partitions.iter().any(|partition| floors.sealed(partition) < floor) {
                return Err(Error::invalid("it was asked to settle a floor that it never sealed"));
            }
            raise(site, map, &partitions, (floor, floor), deadline).await
        }
    }
}

fn check_purpose(site: &Site, purpose: Purpose) -> Result<()> {
    if purpose == Purpose::Replace { Ok(()) } else { site.check_intact() }
}

async fn from_trees(
    site: &Site,
    partitions: &PartitionSet,
    read: impl FnOnce(&Forest) -> Result<Answer>,
) -> Result<Answer> {
    let answer = timeout(PATIENCE, site.trees.read(partitions, read)).await;
    answer.unwrap_or(Ok(Ok(Answer::Building)))?
}

async fn fill_page(site: &Site, request: PageRequest) -> Result<Answer> {
    let PageRequest { keyspace, purpose, .. } = request;
    if !REPLICATED.contains(&keyspace) {
        return Err(Error::invalid(format!("the keyspace {} is not shared", keyspace.name())));
    }
    limits::check_count("the number of records held", request.held.len(), HELD_RECORDS)?;
    let leaves = RoaringBitmap::deserialize_from(&*request.leaves)
        .map_err(|cause| Error::invalid(format!("a set of leaves is malformed: {cause}")))?;

    check_purpose(site, purpose)?;
    let intact = site.is_intact();
    let snapshot = site.storage.snapshot();
    let cursor = match intact {
        true => snapshot.cursor(keyspace, &request.range, false),
        false => snapshot.readable_cursor(keyspace, &request.range),
    };
    // Damage may have been found, and its blocks dropped, since the first look.
    check_purpose(site, purpose)?;
    let intact = intact && site.is_intact();
    let (floors, map) = (site.ledger.floors(), site.membership.map());
    let selection = Selection { keyspace, leaves: Arc::new(leaves), floors, map };
    blocking::run(move || page::fill(cursor, &selection, &request, intact)).await.map(Answer::Page)
}

async fn raise(
    site: &Site,
    map: &ClusterMap,
    partitions: &PartitionSet,
    floors: (HybridTime, HybridTime),
    deadline: Instant,
) -> Result<Answer> {
    // Checked under the lock that `Open` takes, so floors stand still while others stream from them.
    let mut entry = site.ledger.lock().await;
    site.check_ring(map.ring_epoch)?;
    if map.is_changing() {
        return Err(Error::unavailable("the ring is changing; retry when it has"));
    }
    site.check_intact()?;
    let floors = |p: PartitionId| if partitions.contains(p) { floors } else { Default::default() };
    entry.raise(floors, deadline).await.map(|()| Answer::Done)
}
