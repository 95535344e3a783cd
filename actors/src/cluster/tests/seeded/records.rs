//! Quorum reads and writes, and the streaming of a ring change, on records that are only versions.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use clewdb_protocol::partition::PartitionId;
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::version::{SKEW_BOUND, Version};
use rand::RngExt;

use super::history::{History, Promise};
use super::node::{BEGINNING, Content, Node};
use super::secs;
use crate::cluster::coordinator::{Level, Tally, Verdict};
use crate::cluster::ring::consensus::Report;
use crate::cluster::ring::{ClusterMap, Epoch};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key(u8);

impl Key {
    pub(super) fn all() -> impl Iterator<Item = Self> {
        (0..48).map(Self)
    }

    pub(super) fn partition(self) -> PartitionId {
        PartitionId::of(&[self.0])
    }
}

#[derive(Clone)]
pub(super) enum RecordMessage {
    /// Reads the key, after writing the version if there is one.
    Access {
        id: u64,
        key: Key,
        write: Option<Version>,
    },
    /// The replica's version, or its refusal.
    Answer {
        id: u64,
        version: Option<Version>,
    },
    Fetch(Epoch),
    Fetched(Epoch, BTreeMap<Key, Version>),
}

enum Step {
    Write,
    /// With what it must return at least, and the tally of its write-back.
    Read(Promise, Box<Tally>),
    WriteBack,
}

pub(super) struct Operation {
    key: Key,
    /// That of the map from which the tallies were made.
    epoch: Epoch,
    tally: Tally,
    step: Step,
    version: Version,
    deadline: Duration,
}

impl Operation {
    fn is_reading(&self) -> bool {
        matches!(self.step, Step::Read(..))
    }
}

/// The old owners that this node has streamed from. A crash loses it.
#[derive(Default)]
pub(super) struct Stream {
    ring_epoch: Epoch,
    sources: BTreeSet<NodeId>,
    done: bool,
}

fn tally(map: &ClusterMap, key: Key, make: impl Fn(&[NodeId], &[NodeId]) -> Tally) -> Tally {
    let owners = map.owners(key.partition());
    make(owners.current, owners.next.unwrap_or_default()).without(|node| map.is_lost(node))
}

impl Node {
    pub(super) fn write(&mut self, key: Key, history: &mut History) {
        let Ok(stamp) = self.clock.stamp() else { return history.reach("skewed clock refused") };
        let map = self.map();
        let tally = tally(&map, key, |current, next| Tally::write(current, next, Level::Majority));
        let (epoch, version, deadline) = (map.epoch, Version::of(stamp), self.now() + secs(2));
        self.begin(Operation { key, epoch, tally, step: Step::Write, version, deadline });
    }

    pub(super) fn read(&mut self, key: Key, level: Level, history: &mut History) {
        let map = self.map();
        let back = tally(&map, key, |current, next| match level {
            Level::All => Tally::write(current, next, level),
            _ => Tally::write_back(current, next, level),
        });
        self.begin(Operation {
            key,
            epoch: map.epoch,
            tally: tally(&map, key, |now, next| Tally::read(now, next, level, Level::Majority)),
            step: Step::Read(*history.promise(key), Box::new(back)),
            version: Version::ZERO,
            deadline: self.now() + secs(2),
        });
    }

    fn begin(&mut self, operation: Operation) {
        let (id, key) = (self.random.random(), operation.key);
        let write = (!operation.is_reading()).then_some(operation.version);
        for node in operation.tally.nodes() {
            self.post(node, RecordMessage::Access { id, key, write });
        }
        self.operations.insert(id, operation);
    }

    pub(super) fn serve(
        &mut self,
        from: NodeId,
        epoch: Epoch,
        message: RecordMessage,
        history: &mut History,
    ) {
        let map = self.map();
        match message {
            RecordMessage::Access { id, key, write } => {
                if epoch < map.ring_epoch {
                    history.reach("stale epoch fenced");
                }
                let admitted = (map.ring_epoch..=map.epoch).contains(&epoch)
                    && write.is_none_or(|version| self.apply(key, version));
                let version = self.disk.records.get(&key).copied().unwrap_or_default();
                self.post(from, RecordMessage::Answer { id, version: admitted.then_some(version) });
            }
            RecordMessage::Answer { id, version } => self.count(id, from, version, history),
            RecordMessage::Fetch(ring_epoch) if ring_epoch == map.ring_epoch => {
                self.post(from, RecordMessage::Fetched(ring_epoch, self.disk.records.clone()));
            }
            RecordMessage::Fetched(ring_epoch, mut records)
                if ring_epoch == map.ring_epoch && ring_epoch == self.stream.ring_epoch =>
            {
                let incoming = map.incoming(self.id);
                records.retain(|key, _| incoming.contains(key.partition()));
                if records.into_iter().all(|(key, version)| self.apply(key, version)) {
                    self.stream.sources.insert(from);
                }
            }
            RecordMessage::Fetch(_) | RecordMessage::Fetched(..) => {}
        }
    }

    fn apply(&mut self, key: Key, version: Version) -> bool {
        if self.clock.observe(version).is_err() {
            return false;
        }
        let limit = BEGINNING.after(self.now() + SKEW_BOUND);
        assert!(version.time().wall() <= limit, "a version from the far future was stored");
        let stored = self.disk.records.entry(key).or_default();
        *stored = version.max(*stored);
        true
    }

    fn count(&mut self, id: u64, from: NodeId, answer: Option<Version>, history: &mut History) {
        let Some(mut operation) = self.operations.remove(&id) else { return };
        operation.tally.record(from, answer.is_some());
        if operation.is_reading() && operation.tally.serves_reads(from) {
            operation.version = operation.version.max(answer.unwrap_or_default());
        }
        let Operation { key, version, .. } = operation;
        match (operation.tally.verdict(), &operation.step) {
            (Verdict::Open, _) => _ = self.operations.insert(id, operation),
            (Verdict::Lost, _) => history.reach("quorum lost"),
            (Verdict::Reached, Step::Write) => {
                history.reach("quorum reached");
                history.promise(key).written = version.max(history.promise(key).written);
            }
            (Verdict::Reached, Step::WriteBack) => {
                history.promise(key).read = version.max(history.promise(key).read);
            }
            (Verdict::Reached, Step::Read(promise, back)) => {
                history.check(key, version, *promise);
                // A letter carries its sender's present epoch, which must be the tally's.
                if operation.epoch == self.map().epoch {
                    self.begin(Operation {
                        tally: Tally::clone(back),
                        step: Step::WriteBack,
                        ..operation
                    });
                }
            }
        }
    }

    /// Times requests out, and streams until a majority of each key's old owners has been heard.
    pub(super) fn advance_records(&mut self) {
        let (map, now) = (self.map(), self.now());
        self.operations.retain(|_, operation| now < operation.deadline);
        if self.stream.ring_epoch != map.ring_epoch {
            let done = !map.receivers().contains(&self.id);
            self.stream = Stream { ring_epoch: map.ring_epoch, sources: BTreeSet::new(), done };
        }
        if self.stream.done {
            return self.consensus.report(Report::new(map.ring_epoch, 1.0, true), now);
        }
        let sources = &self.stream.sources;
        let is_covered = |key: Key| {
            let owners = map.owners(key.partition()).current;
            let survivors = owners.iter().filter(|&&node| !map.is_lost(node));
            let heard = survivors.clone().filter(|node| sources.contains(node)).count();
            heard >= Level::Majority.of(owners.len()).min(survivors.count())
        };
        let incoming = map.incoming(self.id);
        let done = Key::all().filter(|key| incoming.contains(key.partition())).all(is_covered);
        for node in map.voters().filter(|node| !sources.contains(node)).collect::<Vec<_>>() {
            self.post(node, RecordMessage::Fetch(map.ring_epoch));
        }
        self.stream.done = done;
    }

    pub(super) fn stream_is_done(&self) -> bool {
        self.stream.done && self.stream.ring_epoch == self.map().ring_epoch
    }

    fn post(&mut self, to: NodeId, message: RecordMessage) {
        self.outbox.extend(self.peer(to).map(|to| (to, Content::Records(message))));
    }
}
