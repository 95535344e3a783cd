//! Which entries a flush or a compaction keeps.
//!
//! Of each key it keeps the newest entry, and the newest that each open snapshot sees. A tombstone
//! goes only if every snapshot sees it, which keeps it for conflict checks, and if nothing older can
//! lie below it.

use std::sync::Arc;

use clewdb_protocol::version::UnixMillis;

use crate::storage::engine::Engine;
use crate::storage::levels::{LEVELS, Levels};
use crate::storage::{Entry, Header, Keyspace, Retention, SeqNo};

/// What may be let go at one moment.
#[derive(Default)]
pub(super) struct Rules {
    /// Ascending.
    pub snapshots: Vec<SeqNo>,
    pub expiry_time: Option<UnixMillis>,
    retention: Option<Arc<dyn Retention>>,
}

impl Rules {
    pub fn of(engine: &Engine) -> Self {
        let retention = engine.retention.lock().clone();
        let expiry_time = retention.as_ref().and_then(|retention| retention.expiry_time());
        Self { snapshots: engine.shared.published.open_snapshots(), expiry_time, retention }
    }

    pub fn may_purge(&self, keyspace: Keyspace, key: &[u8], tombstone: &Header) -> bool {
        tombstone.is_erasure()
            || self.retention.as_ref().is_some_and(|r| r.may_purge(keyspace, key, tombstone))
    }
}

pub(in crate::storage) struct Sieve {
    pub keyspace: Keyspace,
    rules: Rules,
    /// The tree and the output's level, if tombstones may go.
    place: Option<(Levels, usize)>,
    key: Vec<u8>,
    /// How many snapshots are too old to see the last entry.
    blind: Option<usize>,
}

impl Sieve {
    /// Must be made after the inputs were chosen, so that it knows each snapshot that needs them.
    pub fn of(engine: &Engine, keyspace: Keyspace) -> Self {
        Self { rules: Rules::of(engine), ..Self::newest(keyspace) }
    }

    /// Keeps the newest entry of each key as it is.
    pub fn newest(keyspace: Keyspace) -> Self {
        Self { keyspace, rules: Rules::default(), place: None, key: Vec::new(), blind: None }
    }

    /// Also drops the tombstones that hide nothing deeper than `level`.
    pub(super) fn above(self, tree: &Levels, level: usize) -> Self {
        Self { place: Some((tree.clone(), level)), ..self }
    }

    /// Takes the entries in order. Returns what to write, and whether that starts another key.
    #[inline]
    pub fn sift<'a>(&mut self, mut entry: Entry<'a>) -> Option<(Entry<'a>, bool)> {
        let blind = self.rules.snapshots.partition_point(|snapshot| *snapshot < entry.seq);
        let newer = self.blind.replace(blind).filter(|_| *self.key == *entry.key);
        match newer {
            Some(newer) if newer == blind => return None,
            Some(_) => {}
            None => entry.key.clone_into(&mut self.key),
        }
        if !entry.record.header().is_live(self.rules.expiry_time) {
            entry.record.value = None;
            if blind == 0
                && self.hides_nothing(entry.key)
                && self.rules.may_purge(self.keyspace, entry.key, &entry.record.header())
            {
                return None;
            }
        }
        Some((entry, newer.is_none()))
    }

    fn hides_nothing(&self, key: &[u8]) -> bool {
        self.place.as_ref().is_some_and(|(tree, level)| {
            (level + 1..LEVELS).all(|deeper| tree.overlapping(deeper, key, key).is_empty())
        })
    }
}
