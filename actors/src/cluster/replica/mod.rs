//! This node's copy of its partitions: where replicated records enter it, and where peers read them.
//!
//! A request names the epoch of the map that it was routed by, and is refused if ownership has
//! changed since. A write holds a pass from before it looks at the map and the floors until storage
//! has it, so [`Replica::drain`] can wait for all that were let in under older ones.

mod abstentions;
mod cut_reads;
mod cuts;
mod fence;
mod floors;
mod history;
mod message;
mod prepare;
mod serve;
mod settle;
mod view;
mod write;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use arc_swap::ArcSwap;
use clewdb_protocol::admin::RingState;
use clewdb_protocol::partition::{PartitionId, PartitionSet};
use clewdb_protocol::peer::{Class, NodeId};
use clewdb_protocol::version::HybridTime;
use clewdb_protocol::{Durability, Error, Result};
use metrics::{Counter, counter};
use tokio::time::Instant;

use super::clock::Clock;
use super::decrees::Decrees;
use super::intents::Intents;
use super::membership::Membership;
use super::ring::{ClusterMap, Epoch};
use crate::search::{CollectionId, Search, record};
use crate::storage::{Condition, Keyspace, Storage};
pub use abstentions::Abstentions;
pub(super) use cuts::CUT_LEASE;
use cuts::Cuts;
use fence::Fence;
pub use floors::Floors;
use history::History;
pub(super) use message::{
    Answer, Changes, CutId, Held, ITEM_BYTES, Indexes, Listing, Prepare, Prepared, QuorumMessage,
    Request, Response, Route, Scan, Seen, Step, Want,
};
pub use message::{Origin, Receipt};
pub(super) use view::ReplyBudget;
pub use view::View;

/// Why a replica did not serve a request.
#[derive(Clone, Debug)]
pub enum Refusal {
    /// Ownership has changed since the request was routed, and nothing was applied. Catch up to
    /// this epoch, and route it again.
    Stale(Epoch),
    Failed(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Stale(epoch) => {
                Self::unavailable(format!("the ring has changed, as of epoch {epoch}; retry"))
            }
            Refusal::Failed(error) => error,
        }
    }
}

/// This node's copy of its partitions. Clones are the same replica.
#[derive(Clone)]
pub struct Replica(Arc<Inner>);

struct Inner {
    storage: Storage,
    search: Search,
    membership: Membership,
    clock: Clock,
    fence: Fence,
    /// The latest ring epoch before which every write is known to have been dealt with.
    fenced_epoch: AtomicU64,
    floors: ArcSwap<Floors>,
    abstentions: ArcSwap<Abstentions>,
    ownership: ArcSwap<Ownership>,
    intents: Intents,
    decrees: Decrees,
    has_its_votes: AtomicBool,
    history: Arc<History>,
    cuts: Cuts,
    abstained: Counter,
    refused_below_floor: Counter,
    discarded_below_floor: Counter,
}

/// What this node owns at one ring epoch.
#[derive(Default)]
struct Ownership {
    ring_epoch: Epoch,
    current: PartitionSet,
    current_or_next: PartitionSet,
}

impl Replica {
    /// Takes up the intents and the votes in `storage`. What damage has taken of them is left to
    /// mending, which must begin before the first request.
    pub async fn open(storage: Storage, search: Search, membership: Membership) -> Result<Self> {
        let stored = storage.snapshot();
        let (intents, strays) =
            Intents::load(&stored, false).or_else(|_| Intents::load(&stored, true))?;
        if !strays.is_empty() {
            // On a full disk they stay until the next start.
            _ = storage
                .write(strays, Condition::Always, Durability::Buffered, Instant::now() + CUT_LEASE)
                .await;
        }
        let replica = Self(Arc::new(Inner {
            intents,
            decrees: Decrees::open(storage.clone())?,
            has_its_votes: AtomicBool::new(true),
            history: Arc::default(),
            cuts: Cuts::default(),
            storage,
            search,
            clock: membership.clock().clone(),
            fenced_epoch: AtomicU64::new(membership.map().ring_epoch.0),
            membership,
            fence: Fence::default(),
            floors: ArcSwap::default(),
            abstentions: ArcSwap::default(),
            ownership: ArcSwap::default(),
            abstained: counter!("clewdb_abstentions_total"),
            refused_below_floor: counter!("clewdb_writes_below_floor_total"),
            discarded_below_floor: counter!("clewdb_late_records_discarded_total"),
        }));
        replica.pass_horizon().await;
        Ok(replica)
    }

    pub fn floors(&self) -> Arc<Floors> {
        self.0.floors.load_full()
    }

    /// Writes under way may still be judged by the old floors, until a [`drain`](Self::drain).
    pub fn set_floors(&self, floors: impl Into<Arc<Floors>>) {
        self.0.floors.store(floors.into());
    }

    /// The keys for which this node has lost data. It serves no reads of them, and takes only
    /// streamed records.
    pub fn abstentions(&self) -> Arc<Abstentions> {
        self.0.abstentions.load_full()
    }

    pub fn set_abstentions(&self, abstentions: Abstentions) {
        let is_intact = abstentions.is_empty();
        self.0.has_its_votes.store(!abstentions.is_everything(), SeqCst);
        self.0.abstentions.store(Arc::new(abstentions));
        if !is_intact {
            self.0.history.abandon(|_, _| true);
            self.end_cuts(|_| true);
        }
    }

    /// Whether this node has lost no data.
    pub fn is_intact(&self) -> bool {
        self.abstentions().is_empty()
    }

    /// Refuses work that needs all of this node's data while some of it is being replaced.
    pub fn check_intact(&self) -> Result<()> {
        self.is_intact().then_some(()).ok_or_else(rebuilding)
    }

    /// Whether this node owns or is gaining partitions under `map`, and has not been removed since.
    pub fn is_in_ring(&self, map: &ClusterMap) -> bool {
        let member = map.members.get(&self.0.membership.id());
        member.is_some_and(|member| member.state != RingState::None && !member.lost)
            && self.0.membership.standing().is_ok()
    }

    /// Waits until every write let in before this call is in storage, or never will be.
    pub async fn drain(&self, deadline: Instant) -> Result<()> {
        self.0.fence.wait(deadline).await?;
        // A caller that gave up has returned its pass, but may have left its write in the writer's
        // queue. A sync goes in behind it, where a small buffered write would overtake it.
        self.0.storage.sync(deadline).await
    }

    /// Checks that this node serves reads of all of `collection` in `partitions` as of `epoch`, which
    /// it first learns from `from` if need be. Check again after reading: a former owner erases what
    /// it has given up.
    pub async fn check_read(
        &self,
        epoch: Epoch,
        collection: CollectionId,
        partitions: &PartitionSet,
        from: NodeId,
        deadline: Instant,
    ) -> Result<(), Refusal> {
        self.prepare_for(epoch, from, deadline).await?;
        let map = self.map_for(epoch)?;
        check_owned(partitions, &self.ownership(&map).current)?;
        let lost = self.0.abstentions.load();
        if !lost.is_empty()
            && !partitions.is_empty()
            && lost.overlaps(Keyspace::Documents, &record::range(collection))
        {
            return Err(self.abstain().into());
        }
        Ok(())
    }

    /// Moves the clock past `time`, and ends every cut below it, before anything of that time is stored.
    #[inline]
    fn pass(&self, time: HybridTime) -> Result<()> {
        self.0.clock.observe_time(time)?;
        self.0.history.pass(time, &self.0.storage);
        Ok(())
    }

    /// Learns the map of `epoch` and meets `from`, as this node must before it answers.
    async fn prepare_for(&self, epoch: Epoch, from: NodeId, deadline: Instant) -> Result<()> {
        let membership = &self.0.membership;
        if membership.with_map(|map| map.epoch) < epoch {
            // Whatever became of the request for the map, the one in hand has not been applied.
            Box::pin(membership.catch_up(epoch, from, deadline)).await.map_err(|cause| {
                Error::unavailable(format!("cannot learn the map of epoch {epoch}: {cause}"))
            })?;
        }
        membership.meet(from, Class::Quorum, deadline).await
    }

    /// The current map, if it gives every partition the same owners as that of `epoch`.
    fn map_for(&self, epoch: Epoch) -> Result<Arc<ClusterMap>, Refusal> {
        let map = self.0.membership.map();
        if epoch < map.ring_epoch {
            Err(Refusal::Stale(map.epoch))
        } else if epoch > map.epoch {
            Err(Error::unavailable(format!("this node has yet to learn of epoch {epoch}; retry")))?
        } else {
            Ok(map)
        }
    }

    fn ownership(&self, map: &ClusterMap) -> Arc<Ownership> {
        let cached = self.0.ownership.load_full();
        if cached.ring_epoch == map.ring_epoch {
            return cached;
        }
        let node = self.0.membership.id();
        let current = map.partitions_of(node);
        let current_or_next = current.union(&map.incoming(node));
        let ownership =
            Arc::new(Ownership { ring_epoch: map.ring_epoch, current, current_or_next });
        self.0.ownership.store(Arc::clone(&ownership));
        ownership
    }

    /// Counts a read of a range that this node does not vote on, and gives its error.
    fn abstain(&self) -> Error {
        self.0.abstained.increment(1);
        Error::unavailable("this node is replacing damaged data in that range of keys; retry later")
    }
}

fn check_owned(wanted: &PartitionSet, owned: &PartitionSet) -> Result<()> {
    let foreign = wanted.difference(owned);
    let first = (!foreign.is_empty()).then(|| foreign.iter().next()).flatten();
    first.map_or(Ok(()), |partition| Err(not_owned(partition)))
}

fn not_owned(partition: PartitionId) -> Error {
    Error::unavailable(format!("this node does not serve partition {}; retry", partition.index()))
}

pub(super) fn abstaining(partition: PartitionId) -> Error {
    Error::unavailable(format!(
        "this node is replacing damaged data at that key, of partition {}; retry later",
        partition.index()
    ))
}

pub(super) fn rebuilding() -> Error {
    Error::unavailable("damaged data is being replaced; retry when that is done")
}

/// The partition of a key that a peer has named.
fn locate(keyspace: Keyspace, key: &[u8]) -> Result<PartitionId> {
    check_replicated(keyspace)?;
    if keyspace == Keyspace::Documents && record::split_key(key).is_none() {
        return Err(Error::invalid("a document's key is too short to name its collection"));
    }
    Ok(record::partition(keyspace, key))
}

fn check_replicated(keyspace: Keyspace) -> Result<()> {
    match keyspace {
        Keyspace::Keys | Keyspace::Documents => Ok(()),
        _ => Err(Error::invalid(format!("the keyspace {} is not replicated", keyspace.name()))),
    }
}
