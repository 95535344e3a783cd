//! The writes that are committed together, and the conditions that let them in.
//!
//! Batches are judged in order, each against the store and the batches staged before it.

use std::hash::BuildHasher;
use std::panic::{AssertUnwindSafe, catch_unwind};

use clewdb_protocol::limits::{self, KEY_BYTES, REQUEST_BYTES};
use clewdb_protocol::{Durability, Error, Result};
use hashbrown::HashTable;

use crate::storage::observer::Observers;
use crate::storage::probe::Probe;
use crate::storage::read::{Changes, Published, View};
use crate::storage::table::OnDamage;
use crate::storage::{Applied, Change, Condition, Header, Keyspace, Previous, SeqNo, Write};

/// What a write costs in a memtable beside its key and value.
const WRITE_OVERHEAD: usize = 48;
/// Checking a range walks its keys in the memtables, which is too long for a caller's own thread.
const RANGE_WEIGHT: usize = 48 << 10;
/// The capacity that the group's buffers keep after a large batch.
const KEPT_CHANGES: usize = 1024;

pub(in crate::storage) struct Batch {
    writes: Vec<Write>,
    condition: Condition,
    pub durability: Durability,
    /// About how many bytes of memory it takes.
    pub weight: usize,
}

impl Batch {
    /// The limits leave room for what the layers above wrap around users' keys and values.
    pub fn new(writes: Vec<Write>, condition: Condition, durability: Durability) -> Result<Self> {
        let mut weight = WRITE_OVERHEAD;
        for write in &writes {
            limits::check_bytes("a stored key", write.key.len(), 4 * KEY_BYTES)?;
            limits::check_bytes("a stored record", write.size(), REQUEST_BYTES)?;
            weight += write.size() + WRITE_OVERHEAD;
        }
        if let Condition::Unchanged { keys, ranges, .. } = &condition {
            weight += ranges.len() * RANGE_WEIGHT;
            weight += keys.iter().map(|(_, key)| key.len() + WRITE_OVERHEAD).sum::<usize>();
        }
        limits::check_bytes("a stored batch", weight, 8 * REQUEST_BYTES)?;
        Ok(Self { writes, condition, durability, weight })
    }
}

#[derive(Default)]
pub(super) struct Group {
    pub changes: Vec<Change>,
    /// The last change to each key among the first `indexed`. Filled only when a condition asks.
    latest: HashTable<usize>,
    indexed: usize,
    hasher: foldhash::fast::RandomState,
}

impl Group {
    /// Adds the writes that meet the batch's condition, or after an error none.
    pub fn stage(&mut self, published: &Published, batch: Batch) -> Result<Applied> {
        let before = self.changes.len();
        let staged = self.try_stage(&published.view.load(), published.visible(), batch);
        staged.inspect_err(|_| self.truncate(before))?;
        let seq = SeqNo(published.visible().0 + self.changes.len() as u64);
        Ok(Applied { count: self.changes.len() - before, seq })
    }

    fn try_stage(&mut self, view: &View, visible: SeqNo, batch: Batch) -> Result<()> {
        let compare = match &batch.condition {
            Condition::Always => None,
            Condition::IfNewer => Some(OnDamage::Fail),
            Condition::IfNewerThanReadable => Some(OnDamage::Skip),
            Condition::Unchanged { since, keys, ranges } => {
                for range in ranges {
                    let is_within =
                        |it: &&Change| it.keyspace == Keyspace::Keys && range.contains(&it.key);
                    if let Some(staged) = self.changes.iter().find(is_within) {
                        return Err(conflict(&staged.key));
                    }
                    let span = (since.seq(), SeqNo::LATEST);
                    if since.seq() < visible
                        && let Some((key, _)) =
                            Changes::new(view, span, Keyspace::Keys, range).next()?
                    {
                        return Err(conflict(&key));
                    }
                }
                for (keyspace, key) in keys {
                    let latest = self.latest(view, *keyspace, key, OnDamage::Fail)?;
                    if latest.is_some_and(|(seq, _)| seq > since.seq()) {
                        return Err(conflict(key));
                    }
                }
                None
            }
        };
        for Write { keyspace, key, record } in batch.writes {
            let previous = match compare {
                Some(on_damage) => previous(self.latest(view, keyspace, &key, on_damage)?),
                None => Previous::Unknown,
            };
            if !matches!(previous, Previous::Was(stored) if stored.version >= record.version) {
                let seq = SeqNo(visible.0 + self.changes.len() as u64 + 1);
                self.changes.push(Change { seq, keyspace, key, record, previous });
            }
        }
        Ok(())
    }

    fn latest(
        &mut self,
        view: &View,
        keyspace: Keyspace,
        key: &[u8],
        on_damage: OnDamage,
    ) -> Result<Option<(SeqNo, Header)>> {
        let Self { changes, latest, indexed, hasher } = self;
        if !changes.is_empty() {
            let place = |index: usize| (changes[index].keyspace, &*changes[index].key);
            let hash = |index: &usize| hasher.hash_one(place(*index));
            for index in std::mem::replace(indexed, changes.len())..changes.len() {
                latest
                    .entry(hash(&index), |other| place(*other) == place(index), hash)
                    .insert(index);
            }
            let wanted = (keyspace, key);
            if let Some(&index) = latest.find(hasher.hash_one(wanted), |i| place(*i) == wanted) {
                return Ok(Some((changes[index].seq, changes[index].record.header())));
            }
        }
        stored(view, &Probe::new(keyspace, key, SeqNo::LATEST), on_damage)
    }

    /// Makes the changes visible all at once, and tells the observers. They must be in the log.
    pub fn apply(&mut self, published: &Published, observers: &Observers) {
        let Some(last) = self.changes.last().map(|change| change.seq) else { return };
        let (observers, view) = (observers.lock(), published.view.load());
        for Change { seq, keyspace, key, record, previous: known } in &mut self.changes {
            let probe = Probe::new(*keyspace, key, *seq);
            // A panic here would leave part of the group in the memtable.
            let ask = AssertUnwindSafe(|| observers.iter().any(|o| o.needs_previous(*keyspace)));
            if *known == Previous::Unknown && catch_unwind(ask).unwrap_or(true) {
                *known = stored(&view, &probe, OnDamage::Fail).map_or(Previous::Unknown, previous);
            }
            view.active.insert(&probe, record.borrowed());
        }
        published.reveal(last);
        for observer in observers.iter() {
            // The write is committed, and the other observers must still hear of it.
            if catch_unwind(AssertUnwindSafe(|| observer.committed(&self.changes))).is_err() {
                tracing::error!(seq = last.0, "an observer panicked, and may have missed writes");
            }
        }
    }

    pub fn truncate(&mut self, length: usize) {
        self.changes.truncate(length);
        self.changes.shrink_to(KEPT_CHANGES);
        if std::mem::take(&mut self.indexed) > 0 {
            self.latest.clear();
            self.latest.shrink_to(KEPT_CHANGES, |_| 0);
        }
    }
}

#[inline]
fn stored(view: &View, probe: &Probe<'_>, on_damage: OnDamage) -> Result<Option<(SeqNo, Header)>> {
    Ok(view.find(probe, on_damage)?.map(|found| (found.seq, found.header)))
}

fn previous(latest: Option<(SeqNo, Header)>) -> Previous {
    match latest {
        Some((_, header)) if !header.is_erasure() => Previous::Was(header),
        _ => Previous::Absent,
    }
}

fn conflict(key: &[u8]) -> Error {
    Error::conflict(format!(
        "another writer changed the key \"{}\" after the transaction began; run it again",
        key[..key.len().min(64)].escape_ascii()
    ))
}
