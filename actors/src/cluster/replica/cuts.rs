//! This node's part in the snapshots of a ring: how a cut is made, and how long it is kept.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use clewdb_protocol::version::HybridTime;
use clewdb_protocol::{Error, Result};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::history::History;
use super::{CutId, Refusal, Replica, View};
use crate::cluster::decrees::Marks;
use crate::cluster::intents::{Index, Intent};
use crate::cluster::ring::Epoch;

/// How long a cut is kept without a word from its coordinator.
pub const CUT_LEASE: Duration = Duration::from_secs(20);
/// How long a snapshot has to choose its time.
const OPENING_LEASE: Duration = Duration::from_secs(3);
const MOST_CUTS: usize = 1 << 16;
/// The memory of the settled intents that cuts still need. Past it, those that need most are ended.
const MOST_KEPT_BYTES: usize = 64 << 20;
/// How far the horizon is put ahead at once. A node that restarts may wait as long.
const HORIZON_STEP: Duration = Duration::from_millis(500);

/// The open cuts, each with the time of its last renewal.
pub(super) type Cuts = Mutex<BTreeMap<CutId, (Arc<Cut>, Instant)>>;

/// This node as it was at one hybrid time.
pub(super) struct Cut {
    pub(super) time: HybridTime,
    pub(super) view: View,
    /// At least those that had been placed by then, and not applied.
    intents: Vec<Arc<Intent>>,
    index: OnceLock<Index>,
    history: Arc<History>,
}

impl Cut {
    pub(super) fn intents(&self) -> &Index {
        self.index.get_or_init(|| Index::from_iter(&self.intents))
    }
}

impl Drop for Cut {
    fn drop(&mut self) {
        self.history.close();
    }
}

impl Replica {
    /// The first round of a snapshot. Returns the earliest time that it may choose.
    pub(super) fn begin_cut(&self, epoch: Epoch, id: CutId) -> Result<HybridTime, Refusal> {
        self.map_for(epoch)?;
        self.check_intact()?;
        if self.0.cuts.lock().len() >= MOST_CUTS {
            Err(Error::overloaded(format!(
                "it is part of {MOST_CUTS} snapshots, which is the limit"
            )))?;
        }
        self.0.history.begin(id);
        Ok(self.0.clock.latest())
    }

    /// The second round. From its answer on, no commit that this node takes part in has a time up to
    /// `time` unless the cut knows of it, also after a restart.
    pub(super) async fn make_cut(
        &self,
        epoch: Epoch,
        id: CutId,
        time: HybridTime,
        deadline: Instant,
    ) -> Result<(), Refusal> {
        let (inner, after) = (&*self.0, HybridTime(time.0.saturating_add(1)));
        self.pass(after)?;
        if !inner.cuts.lock().contains_key(&id) {
            // An intent enters the history before it leaves the table, so in this order none is missed.
            let pending = inner.intents.all();
            let view = self.view(epoch)?;
            let (snapshot, mut intents) = inner.history.cut(id, time).ok_or_else(cut_lost)?;
            intents.extend(pending);
            intents.retain(|intent| intent.placed_after <= time);
            let (view, history) = (view.at(snapshot), Arc::clone(&inner.history));
            let cut = Arc::new(Cut { time, view, intents, index: OnceLock::new(), history });
            inner.cuts.lock().insert(id, (cut, Instant::now()));
            self.check_intact()?;
        }
        if inner.decrees.marks().horizon < after {
            let horizon = HybridTime::at(inner.clock.cluster_time().wall().after(HORIZON_STEP));
            inner.decrees.raise(Marks { horizon, ..Marks::default() }, deadline).await?;
        }
        Ok(())
    }

    /// Moves the clock past every snapshot of earlier starts. It waits first, so that the clock is
    /// no further ahead of the peers' than it was then.
    pub(super) async fn pass_horizon(&self) {
        let (clock, horizon) = (&self.0.clock, self.0.decrees.marks().horizon);
        let lead = horizon.wall().since(clock.now());
        if !lead.is_zero() {
            tokio::time::sleep(lead.min(HORIZON_STEP)).await;
        }
        // A clock that is wrong by more than the skew bound is outside every promise.
        _ = clock.observe_time(horizon);
    }

    pub(super) fn cut(&self, id: CutId) -> Result<Arc<Cut>> {
        self.0.cuts.lock().get(&id).map(|(cut, _)| Arc::clone(cut)).ok_or_else(cut_lost)
    }

    pub(super) fn lease_cuts(&self, renewed: &[CutId], released: &[CutId]) {
        let (mut cuts, now) = (self.0.cuts.lock(), Instant::now());
        for id in renewed {
            cuts.entry(*id).and_modify(|(_, renewed_at)| *renewed_at = now);
        }
        let ended = Vec::from_iter(released.iter().filter_map(|id| cuts.remove(id)));
        drop((cuts, ended));
        self.0.history.abandon(|id, _| released.contains(&id));
    }

    /// Lets go of the cuts whose coordinators have fallen silent, and of those that keep too much.
    pub(in crate::cluster) fn expire_cuts(&self) {
        let now = Instant::now();
        self.end_cuts(|renewed_at| now > renewed_at + CUT_LEASE);
        self.0.history.abandon(|_, began| now > began + OPENING_LEASE);

        let cuts =
            Vec::from_iter(self.0.cuts.lock().iter().map(|(id, (cut, _))| (*id, Arc::clone(cut))));
        let kept = |cut: &Cut| {
            cut.intents.iter().filter(|it| it.fate().is_some()).map(|it| it.bytes).sum()
        };
        let mut sizes: Vec<(usize, CutId)> =
            cuts.iter().map(|(id, cut)| (kept(cut), *id)).collect();
        sizes.sort_unstable();
        let mut total = 0;
        sizes.retain(|(bytes, _)| {
            total += bytes;
            total > MOST_KEPT_BYTES
        });
        self.lease_cuts(&[], &Vec::from_iter(sizes.into_iter().map(|(_, id)| id)));
    }

    pub(super) fn end_cuts(&self, is_over: impl Fn(Instant) -> bool) {
        let mut cuts = self.0.cuts.lock();
        let ended = Vec::from_iter(cuts.extract_if(.., |_, (_, renewed_at)| is_over(*renewed_at)));
        drop((cuts, ended));
    }
}

fn cut_lost() -> Error {
    Error::unavailable("it no longer has its part of the snapshot")
}
