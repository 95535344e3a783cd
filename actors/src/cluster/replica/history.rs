//! What lets a replica show itself as it was at a time that a snapshot has yet to choose.
//!
//! The replica *passes* the time of each version before it stores the record. While a snapshot is
//! being opened, it keeps the state that it had just before each such step. So its state at a time t
//! has no record from after t, and whatever that state lacks is answered with a time after t.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use clewdb_protocol::version::{HybridTime, Version};
use parking_lot::Mutex;
use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::CutId;
use crate::cluster::intents::{Fate, Intent};
use crate::storage::{Keyspace, Snapshot, Storage};

/// With more steps than this, the oldest opening is given up.
const MOST_STEPS: usize = 1 << 16;
/// How many of the latest transactional writes are remembered while snapshots are open.
const MOST_WRITES: usize = 1 << 16;

enum Step {
    /// The state at every time below this one, back to the step of this kind before.
    Passed(HybridTime, Snapshot),
    Settled(Arc<Intent>),
}

#[derive(Default)]
pub(super) struct History {
    /// It rises only under the lock, and after the step has been kept.
    passed: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    steps: VecDeque<Step>,
    /// The number of the first of `steps`, among all that were ever kept.
    first: usize,
    /// For each snapshot that has yet to choose its time: its first step, and when it began.
    openings: BTreeMap<CutId, (usize, Instant)>,
    /// How many snapshots have chosen theirs, and are still open.
    cuts: usize,
    /// The hashed key and the version of each claim that has been committed meanwhile.
    writes: VecDeque<(u64, Version)>,
    /// The latest time of one that did not fit.
    overflowed_at: HybridTime,
}

fn hash(keyspace: Keyspace, key: &[u8]) -> u64 {
    xxh3_64_with_seed(key, keyspace as u64)
}

impl State {
    fn keep(&mut self, step: Step) {
        self.steps.push_back(step);
        if self.steps.len() > MOST_STEPS {
            let first = self.first;
            self.openings.retain(|_, (start, _)| *start > first);
            self.trim();
        }
    }

    fn trim(&mut self) {
        let end = self.first + self.steps.len();
        let needed = self.openings.values().map(|(start, _)| *start).min().unwrap_or(end);
        self.steps.drain(..needed - self.first);
        self.first = needed;
        if self.openings.is_empty() && self.cuts == 0 {
            self.writes = VecDeque::new();
        }
    }
}

impl History {
    pub(super) fn passed(&self) -> HybridTime {
        HybridTime(self.passed.load(SeqCst))
    }

    /// The clock must be past `time` already.
    #[inline]
    pub(super) fn pass(&self, time: HybridTime, storage: &Storage) {
        if time <= self.passed() {
            return;
        }
        let mut state = self.state.lock();
        if time <= self.passed() {
            return;
        }
        if !state.openings.is_empty() {
            state.keep(Step::Passed(time, storage.snapshot()));
        }
        self.passed.store(time.0, SeqCst);
    }

    /// Notes an intent whose records are visible, before it is let go.
    pub(super) fn settle(&self, intent: &Arc<Intent>, fate: &Fate) {
        let mut state = self.state.lock();
        if !state.openings.is_empty() {
            state.keep(Step::Settled(Arc::clone(intent)));
        }
        let Fate::Committed(committed) = fate else { return };
        if (state.openings.is_empty() && state.cuts == 0) || intent.claims.len() > MOST_WRITES {
            state.overflowed_at = state.overflowed_at.max(committed.stamp.time);
            return;
        }
        for claim in &intent.claims {
            let Some(version) = claim.rank_in(committed) else { continue };
            if state.writes.len() == MOST_WRITES
                && let Some((_, oldest)) = state.writes.pop_front()
            {
                state.overflowed_at = state.overflowed_at.max(oldest.time());
            }
            state.writes.push_back((hash(claim.keyspace, &claim.key), version));
        }
    }

    /// Keeps history for the snapshot `id`, whose time must then be no earlier than the clock is now.
    pub(super) fn begin(&self, id: CutId) {
        let mut state = self.state.lock();
        let next = state.first + state.steps.len();
        state.openings.entry(id).or_insert((next, Instant::now()));
    }

    /// The state at `time`, which has been passed, and the intents that have been settled since. The
    /// snapshot counts as open until it is [closed](Self::close).
    pub(super) fn cut(&self, id: CutId, time: HybridTime) -> Option<(Snapshot, Vec<Arc<Intent>>)> {
        let mut state = self.state.lock();
        let (start, _) = state.openings.remove(&id)?;
        let mut steps = state.steps.range(start - state.first..);
        let snapshot = steps.find_map(|step| match step {
            Step::Passed(passed, snapshot) if *passed > time => Some(snapshot.clone()),
            _ => None,
        });
        let settled = steps.filter_map(|step| match step {
            Step::Settled(intent) => Some(Arc::clone(intent)),
            Step::Passed(..) => None,
        });
        let cut = snapshot.map(|snapshot| (snapshot, settled.collect()));
        state.cuts += usize::from(cut.is_some());
        state.trim();
        cut
    }

    pub(super) fn close(&self) {
        let mut state = self.state.lock();
        state.cuts -= 1;
        state.trim();
    }

    /// Gives up the openings that `is_over` picks by their id and their start.
    pub(super) fn abandon(&self, is_over: impl Fn(CutId, Instant) -> bool) {
        let mut state = self.state.lock();
        state.openings.retain(|id, (_, began)| !is_over(*id, *began));
        state.trim();
    }

    /// Whether a commit after `time` may have given one of `keys` a version below the one beside it.
    pub(super) fn may_have_undercut<'k>(
        &self,
        time: HybridTime,
        keyspace: Keyspace,
        keys: impl Iterator<Item = (&'k [u8], Version)>,
    ) -> bool {
        let shown = BTreeMap::from_iter(keys.map(|(key, version)| (hash(keyspace, key), version)));
        let state = self.state.lock();
        let undercuts = |(key, version): &(u64, Version)| {
            version.time() > time && shown.get(key).is_some_and(|shown| version < shown)
        };
        state.overflowed_at > time || state.writes.iter().any(undercuts)
    }
}
