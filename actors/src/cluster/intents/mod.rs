//! The intents that this node holds: its promises to commits that are not yet settled here.
//!
//! An intent is in memory from before its rows are written until its records are visible. A request
//! looks for intents before and after it touches storage, and a commit reads its versions after it
//! has placed its intent. So of two that meet on a key, at least one sees the other.

mod index;
mod intent;
pub(super) mod layout;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use bytes::Bytes;
use clewdb_protocol::{Range, Result};
pub use index::{Found, Index, sift};
pub use intent::{AttemptId, Claim, Expected, Fate, Intent};
use metrics::{Counter, counter};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::storage::{Keyspace, Snapshot, Write};

pub struct Intents {
    index: Mutex<Index>,
    /// Spares a request the lock while there are none.
    count: AtomicUsize,
    waits: Counter,
}

/// How an attempt to place an intent ended.
pub enum Placing {
    Placed,
    /// The same attempt has one here already.
    Repeated,
    Rival(Arc<Intent>),
}

impl Intents {
    /// Loads what `stored` holds, and returns the erasures of rows that belong to no intent. With
    /// `skips_damage`, what cannot be read is left out.
    pub fn load(stored: &Snapshot, skips_damage: bool) -> Result<(Self, Vec<Write>)> {
        let (intents, strays) = layout::load(match skips_damage {
            true => stored.readable_cursor(Keyspace::Transactions, &layout::all_rows()),
            false => stored.cursor(Keyspace::Transactions, &layout::all_rows(), false),
        })?;
        let index = Index::from_iter(&Vec::from_iter(intents.into_iter().map(Arc::new)));
        let (count, waits) = (index.len().into(), counter!("clewdb_intent_waits_total"));
        Ok((Self { index: Mutex::new(index), count, waits }, strays))
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.count.load(SeqCst)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The oldest commit's come first.
    pub fn all(&self) -> Found {
        self.index.lock().iter().cloned().collect()
    }

    pub fn get(&self, attempt: AttemptId) -> Option<Arc<Intent>> {
        self.index.lock().get(attempt).cloned()
    }

    #[inline]
    pub fn on_keys<'k>(
        &self,
        keyspace: Keyspace,
        keys: impl Iterator<Item = &'k Bytes> + Clone,
    ) -> Found {
        if self.is_empty() {
            return Found::new();
        }
        let near = self.index.lock().near_keys(keyspace, keys.clone());
        sift(near, keyspace, keys)
    }

    pub fn in_range(&self, keyspace: Keyspace, range: &Range) -> Found {
        if self.is_empty() { Found::new() } else { self.index.lock().in_range(keyspace, range) }
    }

    pub fn place(&self, intent: &Arc<Intent>) -> Placing {
        // Comparing two large intents takes too long for the lock that every request needs.
        let cleared = if index::is_wide(intent) { self.all() } else { Found::new() };
        let is_rival =
            |other: &&Arc<Intent>| other.attempt != intent.attempt && other.conflicts_with(intent);
        if let Some(rival) = cleared.iter().find(is_rival) {
            return Placing::Rival(Arc::clone(rival));
        }
        let mut index = self.index.lock();
        if index.get(intent.attempt).is_some() {
            return Placing::Repeated;
        }
        if let Some(rival) = index.rival_of(intent, &cleared) {
            return Placing::Rival(Arc::clone(rival));
        }
        index.insert(intent);
        self.count.store(index.len(), SeqCst);
        Placing::Placed
    }

    /// Lets go of an intent whose records, if it has any, are visible.
    pub fn settle(&self, intent: &Intent, fate: Fate) {
        let mut index = self.index.lock();
        index.remove(intent.attempt);
        self.count.store(index.len(), SeqCst);
        drop(index);
        intent.seal_fate(fate);
    }

    /// Waits until each of `intents` is settled.
    #[inline]
    pub async fn wait_for(&self, intents: Found, deadline: Instant) -> Result<()> {
        if intents.is_empty() {
            return Ok(());
        }
        self.waits.increment(1);
        // All at once, so that the patience of each runs from now.
        let waits = intents.iter().map(|intent| intent.wait(deadline));
        Box::pin(futures_util::future::try_join_all(waits)).await.map(drop)
    }
}
