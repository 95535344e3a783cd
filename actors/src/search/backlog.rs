//! The ids that have changed since one index last absorbed them.
//!
//! An id enters before its write is acknowledged, and leaves only after the index has published
//! that write. So a search that takes [`Pending`] first, then the index's view, then a storage
//! snapshot, misses nothing: it ignores what the index says of those ids and reads their records.
//! The backlog outlives its actor, so a crash loses none of it.

use std::collections::HashMap;
use std::sync::Arc;

use clewdb_protocol::{Error, Result, blocking};
use foldhash::fast::SeedableRandomState;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

/// The byte form of each id, and the sequence number of its latest write.
type Changes = HashMap<Arc<[u8]>, u64, SeedableRandomState>;

/// The changes that one index has yet to absorb.
pub struct Backlog {
    /// Copied on write, so that a search holds no lock.
    changes: Mutex<Arc<Changes>>,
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
        let changes = Mutex::new(Arc::new(Changes::with_hasher(hasher)));
        Self { changes, limit, grown: Notify::new(), shrunk: Notify::new() }
    }

    /// Adds ids, in their byte form, with the sequence numbers of the writes that changed them.
    pub fn note<'a>(&self, changed: impl IntoIterator<Item = (&'a [u8], u64)>) {
        let changed = changed.into_iter().map(|(id, seq)| (Arc::from(id), seq));
        Arc::make_mut(&mut self.changes.lock()).extend(changed);
        self.grown.notify_waiters();
    }

    pub fn pending(&self) -> Pending {
        Pending(Arc::clone(&self.changes.lock()))
    }

    pub fn len(&self) -> usize {
        self.changes.lock().len()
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
        let changes = self.changes.lock();
        let mut chosen: Vec<_> = changes.iter().filter(|(_, seq)| **seq <= visible).collect();
        if chosen.len() > most {
            chosen.select_nth_unstable_by_key(most, |(_, seq)| **seq);
            chosen.truncate(most);
        }
        let mut claim: Vec<_> =
            chosen.into_iter().map(|(id, seq)| (Arc::clone(id), *seq)).collect();
        drop(changes);
        claim.sort_unstable();
        Claim(claim)
    }

    /// Forgets changes that the index has published. An id that has changed again stays.
    pub fn absorbed(&self, claim: &Claim) {
        let mut guard = self.changes.lock();
        let changes = Arc::make_mut(&mut guard);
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
