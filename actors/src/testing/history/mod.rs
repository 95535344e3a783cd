//! Records what concurrent clients saw, and checks it against what a cluster promises.
//!
//! The promise is not linearizability. Writes have one order, which follows real time for one
//! client, and for two clients beyond their clocks' skew. A quorum read returns a write that is no
//! earlier in that order than any that was acknowledged, or returned by a read, before it began.

mod agreement;
mod check;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use clewdb_protocol::{ErrorKind, Result};
use parking_lot::Mutex;

pub use agreement::{Disagreement, View, agree};
pub use check::{Breach, Violation};

/// Names a client whose writes take rising versions, and that makes one call at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClientId(pub usize);

/// What a client was told of its write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Acknowledged,
    /// Nothing was applied.
    Refused,
    /// It may take effect at any time, or never.
    Unknown,
    /// The same, but it had its place in the order of writes by the time that its call ended.
    Stamped,
}

impl Outcome {
    /// What the result of a write says. A disk that fails may have taken the write first.
    pub fn of<T>(result: &Result<T>) -> Self {
        match result.as_ref().map_err(|error| error.kind()) {
            Ok(_) => Self::Acknowledged,
            Err(ErrorKind::OutcomeUnknown | ErrorKind::Io | ErrorKind::Corruption) => Self::Unknown,
            Err(_) => Self::Refused,
        }
    }
}

/// A put, or with no value a delete. No two puts to one key may have the same value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Write {
    pub client: ClientId,
    pub value: Option<Bytes>,
    pub began: Duration,
    pub ended: Duration,
    pub outcome: Outcome,
}

/// A read that was answered, at a consistency that overlaps the writes'.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Read {
    /// Whether no later read may return anything older. A search or a read at `one` does not write
    /// back what it saw, and so makes no such promise.
    pub settles: bool,
    pub value: Option<Bytes>,
    pub began: Duration,
    pub ended: Duration,
}

#[derive(Default)]
struct Calls {
    writes: Vec<Write>,
    reads: Vec<Read>,
}

/// How many calls of each kind a history holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub acknowledged: usize,
    pub refused: usize,
    pub unknown: usize,
    pub reads: usize,
}

/// The calls made on keys that had no value at first.
///
/// End it with a read of every key, or a write that was lost late goes unnoticed.
pub struct History {
    clock: Box<dyn Fn() -> Duration + Send + Sync>,
    keys: Mutex<BTreeMap<Bytes, Calls>>,
    embedded: Mutex<Vec<ClientId>>,
}

impl Default for History {
    fn default() -> Self {
        let origin = Instant::now();
        Self::on(move || origin.elapsed())
    }
}

impl History {
    /// A history that takes its times from `clock`.
    pub fn on(clock: impl Fn() -> Duration + Send + Sync + 'static) -> Self {
        Self { clock: Box::new(clock), keys: Mutex::default(), embedded: Mutex::default() }
    }

    /// Notes that `client` runs inside a node, so that none of its writes is stamped after its call.
    pub fn set_embedded(&self, client: ClientId) {
        self.embedded.lock().push(client);
    }

    /// Runs and records `call`, which writes `value` to `key`. Its outcome stays unknown if this
    /// future is dropped.
    pub async fn write(
        &self,
        client: ClientId,
        key: impl AsRef<[u8]>,
        value: Option<&[u8]>,
        call: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let (key, value, began) = (key.as_ref(), value.map(Bytes::copy_from_slice), self.now());
        let write = Write { client, value, began, ended: Duration::MAX, outcome: Outcome::Unknown };
        let position = self.with_calls(key, |calls| {
            calls.writes.push(write);
            calls.writes.len() - 1
        });
        let result = call.await;
        let outcome = match Outcome::of(&result) {
            Outcome::Unknown if self.embedded.lock().contains(&client) => Outcome::Stamped,
            outcome => outcome,
        };
        self.with_calls(key, |calls| {
            (calls.writes[position].ended, calls.writes[position].outcome) = (self.now(), outcome);
        });
        result
    }

    /// Runs `call`, which reads `key` at quorum, and records its answer if it has one.
    pub async fn read(
        &self,
        key: impl AsRef<[u8]>,
        call: impl Future<Output = Result<Option<Bytes>>>,
    ) -> Result<Option<Bytes>> {
        let began = self.now();
        let value = call.await?;
        self.saw(key, value.clone(), began);
        Ok(value)
    }

    /// The time since the history began.
    pub fn now(&self) -> Duration {
        (self.clock)()
    }

    /// Records that a quorum read or scan, which `began` then and has just ended, gave `value`.
    pub fn saw(&self, key: impl AsRef<[u8]>, value: Option<Bytes>, began: Duration) {
        let read = Read { settles: true, value, began, ended: self.now() };
        self.with_calls(key.as_ref(), |calls| calls.reads.push(read));
    }

    /// The same for a search or another read that [settles](Read::settles) nothing.
    pub fn saw_unsettled(&self, key: impl AsRef<[u8]>, value: Option<Bytes>, began: Duration) {
        let read = Read { settles: false, value, began, ended: self.now() };
        self.with_calls(key.as_ref(), |calls| calls.reads.push(read));
    }

    /// Allows that the acknowledged writes to some keys were lost, unless a read has settled them.
    pub fn excuse_loss(&self, of: impl Fn(&[u8]) -> bool) {
        let mut keys = self.keys.lock();
        let writes = keys.iter_mut().filter(|(key, _)| of(key)).flat_map(|(_, it)| &mut it.writes);
        for write in writes.filter(|write| write.outcome == Outcome::Acknowledged) {
            write.outcome = Outcome::Stamped;
        }
    }

    pub fn totals(&self) -> Totals {
        let mut totals = Totals::default();
        for Calls { writes, reads } in self.keys.lock().values() {
            totals.reads += reads.len();
            for write in writes {
                *match write.outcome {
                    Outcome::Acknowledged => &mut totals.acknowledged,
                    Outcome::Refused => &mut totals.refused,
                    Outcome::Unknown | Outcome::Stamped => &mut totals.unknown,
                } += 1;
            }
        }
        totals
    }

    /// Finds a read that breaks the promise. Different clients' writes that lie within `skew` of
    /// each other may order either way.
    ///
    /// It reports no sound history. It may miss a breach that only the choice among several deletes
    /// would show. The time that it takes grows with the square of one key's writes.
    pub fn check(&self, skew: Duration) -> Result<(), Box<Violation>> {
        let keys = self.keys.lock();
        keys.iter().try_for_each(|(key, calls)| check::key(key, &calls.writes, &calls.reads, skew))
    }

    fn with_calls<T>(&self, key: &[u8], edit: impl FnOnce(&mut Calls) -> T) -> T {
        edit(self.keys.lock().entry(Bytes::copy_from_slice(key)).or_default())
    }
}
