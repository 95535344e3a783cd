//! The node's budget for requests, and who may take how much of it.
//!
//! Clients and other nodes have shares of their own, so that coordinators which are full still serve
//! each other as replicas. Each share has a lane for small requests, which large ones cannot enter.
//! A request that is larger than its lane is let in while it is nearly alone there.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use metrics::{Counter, Gauge, counter, gauge};
use parking_lot::Mutex;

use crate::{Error, Result};

/// What a request is taken to cost beside its own bytes. It also bounds their number.
pub const REQUEST_OVERHEAD: usize = 8 << 10;
/// A request up to this size may fill the last quarter of the small lane too.
const TINY_BYTES: usize = 32 << 10;
/// A request that grows past this size moves to the large lane.
const SMALL_BYTES: usize = 512 << 10;
/// A grant grows in such steps, so that most charges touch nothing that is shared.
const STEP: usize = 4 << 10;
/// More than this buys nothing: the processors are full long before.
const LARGEST_DEFAULT: usize = 2 << 30;
/// How long the memory that the process may use is taken to stay the same.
const RECHECK: Duration = Duration::from_millis(100);

/// The memory for a node's requests. Clones are the same budget.
#[derive(Clone, Debug)]
pub struct Budget {
    /// For requests over QUIC, over HTTP and from the embedding program.
    pub clients: Arc<Pool>,
    /// For what other nodes ask of this one.
    pub peers: Arc<Pool>,
}

#[derive(Debug)]
struct Size {
    setting: Option<usize>,
    /// Gives the memory that the process may use, which can be changed while it runs.
    detect: fn() -> usize,
    available: AtomicUsize,
    detected_at: Mutex<Instant>,
}

/// A share of a budget, within that of a parent.
#[derive(Debug)]
pub struct Pool {
    size: Arc<Size>,
    /// The part of the budget that each lane has, and what it holds.
    sixteenths: [usize; 2],
    used: [AtomicUsize; 2],
    parent: Option<Arc<Pool>>,
    meters: Option<(Gauge, Counter)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Lane {
    Small,
    Large,
}

/// Bytes taken from a pool, until this is dropped.
#[derive(Debug)]
pub struct Grant {
    pool: Arc<Pool>,
    lane: Lane,
    bytes: usize,
}

impl Budget {
    /// A budget of `setting` bytes, or else a quarter of the memory that `detect` says the process
    /// may use. One request may take that quarter in any case.
    pub fn new(setting: Option<usize>, detect: fn() -> usize) -> Self {
        let size = Size::new(setting, detect);
        let pool = |caller: &'static str, sixteenths| {
            let held = gauge!("clewdb_large_request_bytes", "caller" => caller);
            let refused = counter!("clewdb_memory_refusals_total", "caller" => caller);
            Pool::new(Arc::clone(&size), sixteenths, None, Some((held, refused)))
        };
        Self { clients: pool("client", [2, 8]), peers: pool("node", [2, 4]) }
    }

    /// A budget of `bytes`, in a process that has all the memory it wants.
    pub fn of(bytes: usize) -> Self {
        Self::new(Some(bytes), || usize::MAX)
    }

    /// Its present size.
    pub fn bytes(&self) -> usize {
        self.clients.size.bytes()
    }
}

impl Size {
    fn new(setting: Option<usize>, detect: fn() -> usize) -> Arc<Self> {
        let (available, detected_at) = (detect().into(), Mutex::new(Instant::now()));
        Arc::new(Self { setting, detect, available, detected_at })
    }

    fn bytes(&self) -> usize {
        self.setting.unwrap_or_else(|| (self.available.load(Relaxed) / 4).min(LARGEST_DEFAULT))
    }

    fn most_for_one(&self) -> usize {
        self.bytes().max(self.available.load(Relaxed) / 4)
    }

    fn refresh(&self) {
        if let Some(mut then) = self.detected_at.try_lock().filter(|then| then.elapsed() > RECHECK)
        {
            self.available.store((self.detect)(), Relaxed);
            *then = Instant::now();
        }
    }
}

impl Pool {
    fn new(
        size: Arc<Size>,
        sixteenths: [usize; 2],
        parent: Option<Arc<Self>>,
        meters: Option<(Gauge, Counter)>,
    ) -> Arc<Self> {
        Arc::new(Self { size, sixteenths, used: Default::default(), parent, meters })
    }

    /// A pool of `bytes` that is part of no budget.
    pub(crate) fn apart(bytes: usize) -> Arc<Self> {
        Self::new(Size::new(Some(bytes), || 0), [8, 8], None, None)
    }

    /// A pool for one of this one's users, which leaves some of each lane to the others.
    pub(crate) fn share(self: &Arc<Self>) -> Arc<Self> {
        let [small, large] = self.sixteenths;
        let sixteenths = [small / 2, large * 3 / 4];
        Self::new(Arc::clone(&self.size), sixteenths, Some(Arc::clone(self)), None)
    }

    /// Takes `bytes`, with the errors of [`Reservation::grow`](super::Reservation::grow).
    pub fn grant(self: &Arc<Self>, bytes: usize) -> Result<Grant> {
        let mut grant = self.empty_grant();
        grant.extend_to(bytes).map(|()| grant)
    }

    /// A grant of nothing, which can be extended.
    pub fn empty_grant(self: &Arc<Self>) -> Grant {
        Grant { pool: Arc::clone(self), lane: Lane::Small, bytes: 0 }
    }

    /// The bytes that are taken.
    pub fn used(&self) -> usize {
        self.used.iter().map(|used| used.load(Relaxed)).sum()
    }

    fn lineage(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |pool| pool.parent.as_deref())
    }

    /// Adds `more` bytes for a request that has `own` in the lane, and says whether they fit.
    fn add(&self, lane: Lane, own: usize, more: usize) -> bool {
        let mut fits = true;
        for pool in self.lineage() {
            let before = pool.used[lane as usize].fetch_add(more, Relaxed);
            let capacity = pool.size.bytes() / 16 * pool.sixteenths[lane as usize];
            // The last quarter of the large lane is for requests that have begun, so that most
            // refusals come before any work is done.
            let may_fill = if lane == Lane::Small { own + more <= TINY_BYTES } else { own > 0 };
            let ceiling = if may_fill { capacity } else { capacity / 4 * 3 };
            let is_nearly_alone = lane == Lane::Large && before - own <= capacity / 4;
            fits &= before + more <= ceiling || is_nearly_alone;
            pool.show(lane);
        }
        fits
    }

    fn try_add(&self, lane: Lane, own: usize, more: usize) -> bool {
        let fits = self.add(lane, own, more);
        if !fits {
            self.remove(lane, more);
        }
        fits
    }

    fn remove(&self, lane: Lane, bytes: usize) {
        for pool in self.lineage() {
            pool.used[lane as usize].fetch_sub(bytes, Relaxed);
            pool.show(lane);
        }
    }

    fn show(&self, lane: Lane) {
        if let (Lane::Large, Some((held, _))) = (lane, &self.meters) {
            held.set(self.used[lane as usize].load(Relaxed) as f64);
        }
    }

    #[cold]
    fn refuse(&self, error: Error) -> Error {
        self.lineage().flat_map(|pool| &pool.meters).for_each(|(_, refused)| refused.increment(1));
        error
    }
}

impl Grant {
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// The most that it can ever be extended to.
    pub(crate) fn most(&self) -> usize {
        self.pool.size.most_for_one()
    }

    #[inline]
    pub(crate) fn extend_to(&mut self, bytes: usize) -> Result<()> {
        if bytes <= self.bytes { Ok(()) } else { self.extend(bytes) }
    }

    fn extend(&mut self, needed: usize) -> Result<()> {
        let (pool, bytes) = (&*self.pool, needed.min(usize::MAX / 4).next_multiple_of(STEP));
        if self.lane == Lane::Small {
            if bytes <= SMALL_BYTES && pool.try_add(Lane::Small, self.bytes, bytes - self.bytes) {
                self.bytes = bytes;
                return Ok(());
            }
            if bytes <= TINY_BYTES {
                return Err(pool.refuse(overloaded("requests")));
            }
            pool.size.refresh();
        }
        if needed > self.most() {
            return Err(pool.refuse(Error::invalid(format!(
                "the request needs more memory than the {} MiB that this node has for one; make it \
                 smaller or split it, or give the node more memory",
                self.most() >> 20
            ))));
        }
        let own = if self.lane == Lane::Large { self.bytes } else { 0 };
        if !pool.try_add(Lane::Large, own, bytes - own) {
            return Err(pool.refuse(overloaded("large requests")));
        }
        self.moved_to(Lane::Large, bytes);
        Ok(())
    }

    /// Extends it whether or not there is room.
    pub(crate) fn force_to(&mut self, bytes: usize) {
        if bytes <= self.bytes {
            return;
        }
        let lane = if bytes <= SMALL_BYTES { self.lane } else { Lane::Large };
        let own = if self.lane == lane { self.bytes } else { 0 };
        self.pool.add(lane, own, bytes - own);
        self.moved_to(lane, bytes);
    }

    fn moved_to(&mut self, lane: Lane, bytes: usize) {
        if self.lane != lane {
            self.shrink_to(0);
        }
        (self.lane, self.bytes) = (lane, bytes);
    }

    pub(super) fn shrink_to(&mut self, bytes: usize) {
        if bytes < self.bytes {
            self.pool.remove(self.lane, self.bytes - bytes);
            self.bytes = bytes;
        }
    }

    /// Takes over another grant of the same pool.
    pub(crate) fn absorb(&mut self, mut other: Self) {
        debug_assert!(Arc::ptr_eq(&self.pool, &other.pool));
        if self.lane != other.lane {
            self.pool.add(self.lane, self.bytes, other.bytes);
            self.pool.remove(other.lane, other.bytes);
        }
        self.bytes += std::mem::take(&mut other.bytes);
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

fn overloaded(what: &str) -> Error {
    Error::overloaded(format!("the node has too many {what} under way; slow down and retry"))
}
