//! Snapshots of a ring: the states of a majority of every partition's owners at one hybrid time.
//!
//! In the first round each node starts to keep its history, and gives its time. In the second, each
//! makes its cut at the highest of those. Callers that arrive during one opening share the next.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::backoff::Backoff;
use clewdb_protocol::feature::Feature;
use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::peer::{Class, NodeId};
use clewdb_protocol::version::HybridTime;
use clewdb_protocol::{Error, Result};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};

use super::Coordinator;
use crate::cluster::quorum::{
    Attempt, Cost, Level, Round, Spread, Steps, Verdict, Votes, unexpected_reply,
};
use crate::cluster::replica::{CUT_LEASE, CutId, Response, Route, Step};
use crate::cluster::ring::ClusterMap;
use crate::storage::{Header, Keyspace};

/// How long the nodes of the first round have for the second, before others are tried.
const SECOND_ROUND: Duration = Duration::from_millis(1_500);
const PAUSES: (Duration, Duration) = (Duration::from_millis(2), Duration::from_millis(200));
const AVOIDED_FOR: Duration = Duration::from_secs(10);
/// How many second rounds may fail.
const TRIES: usize = 4;
/// How many records' versions a snapshot remembers for its commits, and the longest key of one.
const REMEMBERED: (usize, usize) = (512, 128);

/// A snapshot of the ring. Its nodes let go of their cuts soon after it is dropped.
pub struct Cut {
    pub(in crate::cluster) id: CutId,
    pub(in crate::cluster) time: HybridTime,
    pub(in crate::cluster) map: Arc<ClusterMap>,
    /// This node first, if it is one of them.
    pub(in crate::cluster) nodes: Vec<NodeId>,
    seen: Mutex<BTreeMap<(Keyspace, Bytes), Option<Header>>>,
}

impl Cut {
    /// The votes that a read needs of these owners. They are always the same nodes, or a write that
    /// has reached a minority would come and go.
    pub(super) fn votes(&self, owners: &[NodeId]) -> Votes {
        let present = self.nodes.iter().copied().filter(|node| owners.contains(node));
        let chosen = Vec::from_iter(present.take(Level::Majority.of(owners.len())));
        Votes::write(&chosen, &[], Level::All)
    }

    pub(super) fn remember(&self, keyspace: Keyspace, key: &[u8], header: Option<Header>) {
        let mut seen = self.seen.lock();
        if seen.len() < REMEMBERED.0 && key.len() <= REMEMBERED.1 {
            seen.insert((keyspace, Bytes::copy_from_slice(key)), header);
        }
    }

    /// What a read has found of a key, if that is remembered.
    pub(super) fn recall(&self, keyspace: Keyspace, key: &Bytes) -> Option<Option<Header>> {
        self.seen.lock().get(&(keyspace, key.clone())).copied()
    }
}

/// The snapshots that this node has opened.
#[derive(Default)]
pub(super) struct Cuts {
    /// How many openings have begun.
    begun: AtomicU64,
    /// The number and the result of the latest. It is locked while one is under way.
    latest: tokio::sync::Mutex<(u64, Weak<Cut>)>,
    leases: Mutex<Vec<Lease>>,
    /// The nodes that failed a second round, which needs their disks, and until when to do without them.
    avoided: Mutex<BTreeMap<NodeId, Instant>>,
}

struct Lease {
    id: CutId,
    cut: Weak<Cut>,
    /// All that were asked in the first round.
    nodes: Vec<NodeId>,
    renewed_at: Instant,
}

impl Coordinator {
    pub(super) async fn open_cut(&self, deadline: Instant) -> Result<Arc<Cut>> {
        self.0.membership.require(Feature::Transactions)?;
        let cuts = &self.0.cuts;
        let arrived = cuts.begun.load(SeqCst);
        let late = |_| Error::unavailable("no snapshot could be opened before the deadline; retry");
        let mut latest = timeout_at(deadline, cuts.latest.lock()).await.map_err(late)?;
        if latest.0 > arrived
            && let Some(cut) = latest.1.upgrade()
        {
            return Ok(cut);
        }
        let (number, mut backoff) =
            (cuts.begun.fetch_add(1, SeqCst) + 1, Backoff::new(PAUSES.0, PAUSES.1));
        let mut tries = 0;
        loop {
            tries += 1;
            match self.try_open_cut(deadline).await? {
                Ok(cut) => {
                    *latest = (number, Arc::downgrade(&cut));
                    return Ok(cut);
                }
                Err(cause) if tries == TRIES || Instant::now() + PAUSES.1 >= deadline => {
                    return Err(cause);
                }
                Err(_) => sleep(backoff.jittered()).await,
            }
        }
    }

    /// The inner error is worth another try.
    async fn try_open_cut(&self, deadline: Instant) -> Result<Result<Arc<Cut>>> {
        let (quorum, map, id) = (self.quorum(), self.0.membership.map(), CutId(rand::random()));
        let (cover, _) = quorum.cover(&map, &PartitionSet::ALL, Level::Majority);
        // Those of a write, so that the nodes meet every commit of this ring and of the next.
        let votes =
            cover.owners().map(|(current, next)| Votes::write(current, next, Level::Majority));
        let tracker = {
            let mut avoided = self.0.cuts.avoided.lock();
            avoided.retain(|_, until| *until > Instant::now());
            let sparing = |votes: Votes| {
                let fewer = votes.clone().without(|node| avoided.contains_key(&node));
                if fewer.verdict() == Verdict::Lost { votes } else { fewer }
            };
            votes.map(|votes| sparing(quorum.without_down(&map, votes))).collect()
        };
        let (mut time, mut nodes) = (HybridTime::default(), BTreeSet::new());
        let judge = |node, response| {
            let Response::Time(theirs) = response else { return Err(unexpected_reply()) };
            self.0
                .clock
                .observe_time(theirs)
                .map_err(|cause| Error::unavailable(cause.message()))?;
            time = time.max(theirs);
            nodes.insert((node != self.0.membership.id(), node));
            Ok(())
        };
        let (spread, step) = (Spread::Fewest(Cost::FewKeys), Step::BeginCut(id));
        let mut round = Round::new(Arc::clone(&map), tracker, deadline);
        let begun = quorum.attempt(&mut Steps { quorum, spread, step, judge }, &mut round).await;

        let nodes = Vec::from_iter(nodes.into_iter().map(|(_, node)| node));
        let asked = nodes.iter().copied().chain(round.calls.nodes()).collect();
        let cut = Arc::new(Cut { id, time, map, nodes, seen: Mutex::default() });
        let lease =
            Lease { id, cut: Arc::downgrade(&cut), nodes: asked, renewed_at: Instant::now() };
        self.0.cuts.leases.lock().push(lease);
        let changed =
            || Error::unavailable("the ring kept changing while a snapshot was opened; retry");
        if let Attempt::Stale = begun? {
            return Ok(Err(changed()));
        }
        let deadline = deadline.min(Instant::now() + SECOND_ROUND);
        let (made, failed) =
            quorum.tell_each(&cut.map, &cut.nodes, Step::MakeCut(id, time), deadline).await;
        self.0
            .cuts
            .avoided
            .lock()
            .extend(failed.into_iter().map(|node| (node, Instant::now() + AVOIDED_FOR)));
        Ok(match made {
            Ok(Attempt::Reached) => Ok(cut),
            Ok(Attempt::Stale) => Err(changed()),
            Err(cause) => Err(Error::unavailable(format!("no snapshot could be opened: {cause}"))),
        })
    }

    /// Tells the nodes which of this node's snapshots are still in use, and which have been dropped.
    /// A lost message does no harm: a lease outlasts several renewals, and ends by itself.
    pub(in crate::cluster) fn tend_cuts(&self) {
        let (now, mut news) = (Instant::now(), BTreeMap::<NodeId, [Vec<CutId>; 2]>::new());
        self.0.cuts.leases.lock().retain_mut(|lease| {
            let is_dropped = lease.cut.strong_count() == 0;
            if is_dropped || now >= lease.renewed_at + CUT_LEASE / 8 {
                lease.renewed_at = now;
                for &node in &lease.nodes {
                    news.entry(node).or_default()[usize::from(is_dropped)].push(lease.id);
                }
            }
            !is_dropped
        });
        let (quorum, deadline) = (self.quorum(), now + CUT_LEASE / 8);
        let route = Route { epoch: self.0.membership.map().epoch, is_majority: true };
        for (node, [renewed, released]) in news {
            let step = Step::LeaseCuts { renewed, released };
            let call = quorum.call_replica(node, Class::Quorum, route, step.into(), deadline);
            quorum.finish_in_background(0, async move { _ = call.await });
        }
    }
}
