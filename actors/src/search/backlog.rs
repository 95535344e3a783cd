//! The ids that have changed since one index last absorbed them.
//!
//! An id enters before its write is acknowledged, and leaves only after the index has published
//! that write. So a search that takes [`Pending`] first, then the index's view, then a storage
//! snapshot, misses nothing: it ignores what the index says of those ids and reads their records.
//! The backlog outlives its actor, so a crash loses none of it.
//!
//! A document that the index cannot take is set aside: it stays here for searches to read, until it is
//! written again, and holds up nothing.

use std::collections::HashMap;
use std::sync::Arc;

use clewdb_protocol::{Error, Result, blocking};
use foldhash::fast::SeedableRandomState;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

/// The byte form of each id, and the sequence number of its latest write.
type Changes = HashMap<Arc<[u8]>, u64, SeedableRandomState>;

/// In place of the sequence number of a document that is set aside. No snapshot sees it.
const ASIDE: u64 = u64::MAX;

struct State {
    /// Copied on write, so that a search holds no lock.
    changes: Arc<Changes>,
    /// How many of them are set aside, and why the last one was.
    aside: (usize, Option<Error>),
    /// While the whole index is set aside it covers nothing, so no change is noted.
    is_suspended: bool,
}

/// The changes that one index has yet to absorb.
pub struct Backlog {
    state: Mutex<State>,
    limit: usize,
    grown: Notify,
    shrunk: Notify,
}

/// A backlog as it was at one moment.
#[derive(Clone, Default)]
pub struct Pending(Arc<Changes>);

/// Changes that an index has set out to absorb. Dropping it leaves them in the backlog.
pub struct Claim(Vec<(Arc<[u8]>, u64)>);

impl Backlog {
    /// An empty backlog that [admits](Self::admit) writes while it holds fewer than `limit` ids.
    pub fn new(limit: usize) -> Self {
        // Searches read the records in the table's order, which a simulation must be able to repeat.
        let hasher = match blocking::is_simulated() {
            true => SeedableRandomState::fixed(),
            false => SeedableRandomState::random(),
        };
        let changes = Arc::new(Changes::with_hasher(hasher));
        let state = Mutex::new(State { changes, aside: (0, None), is_suspended: false });
        Self { state, limit, grown: Notify::new(), shrunk: Notify::new() }
    }

    /// Adds ids, in their byte form, with the sequence numbers of the writes that changed them.
    pub fn note<'a>(&self, changed: impl IntoIterator<Item = (&'a [u8], u64)>) {
        if let State { changes, aside, is_suspended: false } = &mut *self.state.lock() {
            let changes = Arc::make_mut(changes);
            for (id, seq) in changed {
                aside.0 -= usize::from(changes.insert(id.into(), seq) == Some(ASIDE));
            }
        }
        self.grown.notify_waiters();
    }

    /// Sets a document aside as a snapshot at sequence number `visible` shows it, unless it has been
    /// written since.
    pub(super) fn set_aside(&self, id: &[u8], visible: u64, cause: Error) {
        let State { changes, aside, is_suspended } = &mut *self.state.lock();
        if !*is_suspended && changes.get(id).is_none_or(|seq| *seq <= visible) {
            Arc::make_mut(changes).insert(id.into(), ASIDE);
            *aside = (aside.0 + 1, Some(cause));
        }
        self.shrunk.notify_waiters();
    }

    /// How many documents are set aside, and why the last one was.
    pub(super) fn aside(&self) -> (u64, Option<Error>) {
        let (count, cause) = &self.state.lock().aside;
        (*count as u64, cause.as_ref().filter(|_| *count > 0).cloned())
    }

    /// Has the documents that are set aside tried again.
    pub(super) fn retry_aside(&self) {
        let State { changes, aside, .. } = &mut *self.state.lock();
        if std::mem::take(aside).0 > 0 {
            Arc::make_mut(changes)
                .values_mut()
                .filter(|seq| **seq == ASIDE)
                .for_each(|seq| *seq = 0);
            self.grown.notify_waiters();
        }
    }

    /// Forgets all changes, and notes no more. The published view must cover nothing.
    pub(super) fn suspend(&self) {
        let mut state = self.state.lock();
        let changes = Arc::new(Changes::with_hasher(state.changes.hasher().clone()));
        *state = State { changes, aside: (0, None), is_suspended: true };
        self.shrunk.notify_waiters();
    }

    /// Notes changes again. The index must then read storage for the earlier ones.
    pub(super) fn resume(&self) {
        self.state.lock().is_suspended = false;
    }

    pub(super) fn is_suspended(&self) -> bool {
        self.state.lock().is_suspended
    }

    pub fn pending(&self) -> Pending {
        Pending(Arc::clone(&self.state.lock().changes))
    }

    /// How many changes wait for the index. Those that are set aside do not.
    pub fn len(&self) -> usize {
        let state = self.state.lock();
        state.changes.len() - state.aside.0
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Waits until there is something to absorb.
    pub async fn changed(&self) {
        wait_until(&self.grown, || !self.is_empty()).await;
    }

    /// Waits until there is room for another request's writes.
    pub async fn admit(&self, deadline: Instant) -> Result<()> {
        let room = wait_until(&self.shrunk, || self.len() < self.limit);
        timeout_at(deadline, room).await.map_err(|_| {
            Error::overloaded(format!(
                "indexing is {} documents behind; slow down and retry",
                self.len()
            ))
        })
    }

    /// The `most` oldest changes that a snapshot at sequence number `visible` shows, in id order.
    pub fn oldest(&self, most: usize, visible: u64) -> Claim {
        let state = self.state.lock();
        let mut chosen: Vec<_> = state.changes.iter().filter(|(_, seq)| **seq <= visible).collect();
        if chosen.len() > most {
            chosen.select_nth_unstable_by_key(most, |(_, seq)| **seq);
            chosen.truncate(most);
        }
        let mut claim: Vec<_> =
            chosen.into_iter().map(|(id, seq)| (Arc::clone(id), *seq)).collect();
        drop(state);
        claim.sort_unstable();
        Claim(claim)
    }

    /// Forgets changes that the index has published. An id that has changed again stays.
    pub fn absorbed(&self, claim: &Claim) {
        let mut guard = self.state.lock();
        let changes = Arc::make_mut(&mut guard.changes);
        for (id, seq) in &claim.0 {
            if changes.get(id) == Some(seq) {
                changes.remove(id);
            }
        }
        // Searches iterate over the table, which takes as long as its capacity.
        if changes.len() < changes.capacity() / 8 {
            changes.shrink_to_fit();
        }
        drop(guard);
        self.shrunk.notify_waiters();
    }
}

async fn wait_until(signal: &Notify, holds: impl Fn() -> bool) {
    loop {
        // Made before the check, so that it hears of any change after it.
        let signalled = signal.notified();
        if holds() {
            return;
        }
        signalled.await;
    }
}

impl Pending {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether the index may be out of date for the id with this byte form.
    pub fn contains(&self, id: &[u8]) -> bool {
        self.0.contains_key(id)
    }

    /// The ids in their byte form, in no order.
    pub fn ids(&self) -> impl Iterator<Item = &[u8]> {
        self.0.keys().map(|id| &**id)
    }
}

impl Claim {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The ids in their byte form, in order.
    pub fn ids(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(|(id, _)| &**id)
    }

    /// Gives back the ids that `keep` refuses, such as those whose records cannot be read.
    pub fn retain(&mut self, mut keep: impl FnMut(&[u8]) -> bool) {
        self.0.retain(|(id, _)| keep(id));
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use clewdb_protocol::ErrorKind;

    use super::*;

    #[test]
    fn an_id_that_changes_while_it_is_absorbed_stays() {
        let backlog = Backlog::new(10);
        backlog.note([(&b"b"[..], 1), (b"a", 2), (b"c", 3), (b"d", 4)]);
        assert_eq!(backlog.oldest(9, 3).ids().collect::<Vec<_>>(), [b"a", b"b", b"c"]);
        let (claim, before) = (backlog.oldest(2, 4), backlog.pending());
        backlog.note([(&b"a"[..], 5)]);
        backlog.absorbed(&claim);
        let after = backlog.pending();
        assert!(after.contains(b"a") && !after.contains(b"b") && after.len() == 3);
        assert!(before.contains(b"b"));
    }

    #[tokio::test(start_paused = true)]
    async fn a_full_backlog_holds_writers_until_there_is_room() {
        let backlog = Backlog::new(1);
        let deadline = || Instant::now() + Duration::from_secs(1);
        tokio::join!(backlog.changed(), async { backlog.note([(&b"a"[..], 1)]) });
        assert_eq!(backlog.admit(deadline()).await.unwrap_err().kind(), ErrorKind::Overloaded);
        let absorb = async { backlog.absorbed(&backlog.oldest(1, 1)) };
        assert_eq!(tokio::join!(backlog.admit(deadline()), absorb).0, Ok(()));
    }
}
