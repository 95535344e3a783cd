//! Where the callers of one handle wait for each other, instead of conflicting at the node.
//!
//! Nothing here is needed for safety, which the node's checks give. An item has a queue only while
//! somebody holds or awaits its turn, and turns are given in the order in which they were asked for.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{OwnedMutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};
use tokio::time::{Instant, timeout, timeout_at};

use crate::commit::Item;
use crate::{Error, RecordVersion, Result};

/// The longest that a commit is held back for a transaction that runs alone, whose closure may be
/// slow, or may itself be waiting for that commit.
const COURTESY: Duration = Duration::from_secs(1);

/// A key's value and version, or `None` if it is absent.
pub(super) type State = Option<(Bytes, RecordVersion)>;

#[derive(Default)]
pub(super) struct Contention {
    queues: Mutex<BTreeMap<Item, Queue>>,
    /// Orders the arrivals of callers against the sending of writes.
    events: AtomicU64,
    /// Shared by the commits of `transact`, and held alone by one that keeps losing.
    commits: RwLock<()>,
}

#[derive(Default)]
struct Queue {
    callers: usize,
    last: Arc<tokio::sync::Mutex<Option<Written>>>,
}

/// What the holder of a turn wrote, for the next one.
pub(super) struct Written {
    pub(super) state: State,
    /// The [event](Contention::event) just before the write was sent.
    pub(super) sent: u64,
    /// How many writes in a row have been made since the key was last read.
    pub(super) streak: u32,
}

/// The sole right, within the handle, to write an item.
pub(super) struct Turn<'a> {
    last: OwnedMutexGuard<Option<Written>>,
    inherited: Option<Written>,
    _place: Place<'a>,
}

struct Place<'a> {
    contention: &'a Contention,
    item: Item,
}

impl Contention {
    /// A number above all that were given before.
    pub(super) fn event(&self) -> u64 {
        self.events.fetch_add(1, SeqCst)
    }

    pub(super) fn has_queue(&self, items: &[Item]) -> bool {
        let queues = self.queues.lock();
        items.iter().any(|item| queues.contains_key(item))
    }

    /// Waits for the turn of `item`. Who takes several must take them in ascending order.
    pub(super) async fn turn(&self, item: Item, deadline: Instant) -> Result<Turn<'_>> {
        let arrived = self.event();
        let last = {
            let mut queues = self.queues.lock();
            let queue = queues.entry(item.clone()).or_default();
            queue.callers += 1;
            Arc::clone(&queue.last)
        };
        let place = Place { contention: self, item };
        let mut last = timeout_at(deadline, last.lock_owned()).await.map_err(|_| {
            Error::overloaded(format!(
                "other updates of {} through this handle took all of the timeout; retry later",
                place.item
            ))
        })?;
        // A write that was sent after this caller arrived took effect during its call, and so is as
        // good as a read. An earlier one may have been overwritten before the call began.
        let inherited = last.take().filter(|written| written.sent > arrived);
        Ok(Turn { last, inherited, _place: place })
    }

    /// Holds back the handle's other commits. `None` if the deadline comes first.
    pub(super) async fn run_alone(&self, deadline: Instant) -> Option<RwLockWriteGuard<'_, ()>> {
        timeout_at(deadline, self.commits.write()).await.ok()
    }

    /// Lets those that run alone finish first, for a while.
    pub(super) async fn give_way(&self, deadline: Instant) -> Option<RwLockReadGuard<'_, ()>> {
        let patience = COURTESY.min(deadline.saturating_duration_since(Instant::now()));
        timeout(patience, self.commits.read()).await.ok()
    }

    #[cfg(test)]
    pub(super) fn queues(&self) -> usize {
        self.queues.lock().len()
    }
}

impl Turn<'_> {
    /// What the turn before wrote, if that can stand for a read.
    pub(super) fn inherit(&mut self) -> Option<Written> {
        self.inherited.take()
    }

    pub(super) fn pass_on(mut self, written: Written) {
        *self.last = Some(written);
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut queues = self.contention.queues.lock();
        let Some(queue) = queues.get_mut(&self.item) else { return };
        queue.callers -= 1;
        if queue.callers == 0 {
            queues.remove(&self.item);
        }
    }
}
