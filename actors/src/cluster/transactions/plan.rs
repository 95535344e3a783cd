//! A commit in terms of records: each key once, with what must hold of it and what it is to become.

use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::commit::{Check, Commit, DocumentWrite, Expect, Item};
use clewdb_protocol::partition::PartitionId;
use clewdb_protocol::version::{HybridTime, Stamp, UnixMillis, Version};
use clewdb_protocol::{DocId, Error, Mutation, Range, Result, memory};
use smallvec::SmallVec;

use crate::cluster::decrees::Slot;
use crate::cluster::intents::Expected;
use crate::cluster::replica::{ITEM_BYTES, Seen};
use crate::cluster::ring::ClusterMap;
use crate::search::record;
use crate::storage::{Header, Keyspace};

/// The position of a check that the caller did not list.
pub(super) const IMPLIED: usize = usize::MAX;

pub(super) struct Plan {
    /// In the order of their places.
    pub parts: Vec<Part>,
    pub ranges: Vec<Range>,
    pub home: PartitionId,
    /// Whether a part whose check fails is left out, rather than failing the whole.
    pub is_each_for_itself: bool,
    keeps_expiry: bool,
    /// The time of the snapshot on a ring, or else zero.
    pub since: HybridTime,
}

pub(super) struct Part {
    pub keyspace: Keyspace,
    pub key: Bytes,
    /// With their positions in the request, ascending.
    pub checks: SmallVec<[(usize, Expect); 1]>,
    /// What the snapshot has, if a check asks for that.
    pub before: Option<Header>,
    pub write: Option<Change>,
}

#[derive(Clone)]
pub(super) struct Change {
    pub value: Option<Bytes>,
    pub ttl: Option<Duration>,
}

impl Plan {
    /// Finds the collections, and checks the documents against their schemas.
    pub fn new(commit: Commit, map: &ClusterMap) -> Result<Self> {
        let home = commit.home();
        let Commit { snapshot, checks, ranges, mutations, documents, keep_expiry } = commit;
        let count = checks.len() + mutations.len() + documents.len();
        memory::charge(count * size_of::<Part>())?;
        let document = |collection: &str, id: &DocId| {
            Ok::<_, Error>((Keyspace::Documents, record::key(map.collection(collection)?.id, id)))
        };
        let mut parts = Vec::with_capacity(count);
        for (position, Check { item, expect }) in checks.into_iter().enumerate() {
            let place = match item {
                Item::Key(key) => (Keyspace::Keys, key),
                Item::Document(collection, id) => document(&collection, &id)?,
            };
            parts.push(Part::new(place, Some((position, expect)), None));
        }
        let implied = snapshot.map(|_| (IMPLIED, Expect::Unchanged));
        for Mutation { key, value, ttl } in mutations {
            parts.push(Part::new((Keyspace::Keys, key), implied, Some(Change { value, ttl })));
        }
        for write in documents {
            let (place, value) = match write {
                DocumentWrite::Delete(collection, id) => (document(&collection, &id)?, None),
                DocumentWrite::Upsert(collection, raw) => {
                    record::check(&map.collection(&collection)?.schema, &raw)?;
                    memory::charge(raw.size())?;
                    (document(&collection, &raw.id)?, Some(record::encode_raw(&raw)))
                }
            };
            parts.push(Part::new(place, implied, Some(Change { value, ttl: None })));
        }
        Ok(Self { ranges, keeps_expiry: keep_expiry, ..Self::of(parts, home) })
    }

    /// Of several parts for one key, all checks count, and the last write.
    pub fn of(mut parts: Vec<Part>, home: PartitionId) -> Self {
        parts.sort_by(|a, b| (a.keyspace, &a.key).cmp(&(b.keyspace, &b.key)));
        parts.dedup_by(|later, earlier| {
            let is_same = (later.keyspace, &later.key) == (earlier.keyspace, &earlier.key);
            if is_same {
                let is_new = |(_, check): &(_, Expect)| {
                    earlier.checks.last().is_none_or(|it| it.1 != *check)
                };
                let checks: SmallVec<[_; 1]> = later.checks.drain(..).filter(is_new).collect();
                earlier.checks.extend(checks);
                earlier.write = later.write.take().or(earlier.write.take());
            }
            is_same
        });
        let (ranges, since) = Default::default();
        Self { parts, ranges, home, is_each_for_itself: false, keeps_expiry: false, since }
    }

    pub fn writes(&self) -> impl Iterator<Item = (usize, &Part, &Change)> {
        let parts = self.parts.iter().enumerate();
        parts.filter_map(|(at, part)| Some((at, part, part.write.as_ref()?)))
    }

    pub fn bytes(&self) -> usize {
        self.parts.iter().map(Part::size).sum()
    }

    /// Whether a write of `part` depends on the record that it replaces.
    pub fn depends_on(&self, part: &Part) -> bool {
        self.keeps_expiry || !part.checks.is_empty()
    }

    /// The first check of `part` that fails if `current` is its record.
    pub fn failed_check(
        &self,
        part: &Part,
        current: Option<Header>,
        now: UnixMillis,
    ) -> Option<Failure> {
        let live = current.filter(|header| header.is_live(Some(now))).map(|header| header.version);
        let holds = |expect: &Expect| match *expect {
            Expect::Absent => live.is_none(),
            Expect::Present => live.is_some(),
            Expect::Version(version) => live == Some(version),
            Expect::Unchanged => self.is_unchanged(part.before, current, now),
        };
        let &(check, expect) = part.checks.iter().find(|(_, expect)| !holds(expect))?;
        Some(match expect {
            Expect::Unchanged => {
                Failure { check, outcome: Err(conflict(part.keyspace, &part.key)) }
            }
            _ => Failure { check, outcome: Ok(live) },
        })
    }

    /// Tombstones come and go by themselves, so a key that is as dead as it was has not changed.
    pub fn is_unchanged(
        &self,
        before: Option<Header>,
        current: Option<Header>,
        now: UnixMillis,
    ) -> bool {
        let is_dead = |header: Option<Header>| header.is_none_or(|it| !it.is_live(Some(now)));
        before.map(|it| it.version) == current.map(|it| it.version)
            || (is_dead(before)
                && is_dead(current)
                && current.is_none_or(|it| it.version.time() <= self.since))
    }

    /// Where a write goes, given the newest record of its key and its floor. It lies right
    /// above that record, so every plain write that the commit did not see comes after it.
    pub fn slot(
        &self,
        change: &Change,
        Seen { header, floor }: Seen,
        now: UnixMillis,
        born: UnixMillis,
    ) -> Slot {
        let live = header.filter(|header| header.is_live(Some(now)));
        // Another replica may still hold a tombstone that these have purged.
        let floor = Stamp { time: floor.max(HybridTime(1)), ..Stamp::ZERO };
        let base = header.map_or(floor, |it| {
            it.version.base.max(if live.is_some() { Stamp::ZERO } else { floor })
        });
        let kept = live.and_then(|header| header.expires_at).filter(|_| self.keeps_expiry);
        let expires_at = change.ttl.map(|ttl| born.after(ttl)).or(kept);
        Slot { base, expires_at: expires_at.filter(|_| change.value.is_some()) }
    }
}

/// A check that does not hold.
pub(super) struct Failure {
    pub check: usize,
    /// The version that the item has instead, or the conflict.
    pub outcome: Result<Option<Version>>,
}

impl Part {
    pub fn new(
        (keyspace, key): (Keyspace, Bytes),
        check: Option<(usize, Expect)>,
        write: Option<Change>,
    ) -> Self {
        Self { keyspace, key, checks: check.into_iter().collect(), before: None, write }
    }

    pub fn size(&self) -> usize {
        let value = self.write.as_ref().and_then(|change| change.value.as_ref());
        ITEM_BYTES + self.key.len() + value.map_or(0, Bytes::len)
    }

    pub fn needs_snapshot(&self) -> bool {
        self.checks.iter().any(|(_, expect)| *expect == Expect::Unchanged)
    }

    /// One state that its checks imply.
    pub fn expected(&self) -> Expected {
        match (self.checks.first().map(|(_, expect)| *expect), self.before) {
            (None, _) => Expected::Unknown,
            (Some(Expect::Present), _) => Expected::Present,
            (Some(Expect::Version(version)), _) => Expected::Version(version),
            (Some(Expect::Unchanged), Some(before)) if !before.tombstone => {
                Expected::Version(before.version)
            }
            (Some(Expect::Absent | Expect::Unchanged), _) => Expected::Absent,
        }
    }
}

pub(super) fn conflict(keyspace: Keyspace, key: &[u8]) -> Error {
    let id = record::split_key(key).and_then(|(_, id)| DocId::from_bytes(id));
    let what = match id.filter(|_| keyspace == Keyspace::Documents) {
        Some(id) => format!("document {}", serde_json::Value::from(id)),
        None => format!("key \"{}\"", key[..key.len().min(64)].escape_ascii()),
    };
    Error::conflict(format!(
        "another writer changed the {what} after the transaction began; run it again"
    ))
}
