//! Conditional writes and transactions, as the same work for each engine.
//!
//! Each of the requests in flight belongs to a worker. But for the hot key a worker has keys of its
//! own, so no condition may fail, and it knows what every read must return.

use std::collections::BTreeSet;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clewdb::{Bytes, Database, RecordVersion};
use clewdb_bench::{Records, Target};
use futures_util::future::try_join_all;

use super::{IN_FLIGHT, SPELL, records};
use crate::results::Better::Higher;
use crate::results::Results;

const KEYS_PER_WORKER: u64 = 64;
const HOT_KEY: &str = "hot";

/// What the rows need of an engine. Every write is synced on a majority before it is answered.
pub(super) trait Store: Target + Clone + Send + Sync + 'static {
    type Version: Copy + Send + 'static;

    /// Writes `key` if it has that version, or is absent, and gives the new one.
    fn swap(
        &self,
        key: &str,
        version: Option<Self::Version>,
        value: Vec<u8>,
    ) -> impl Future<Output = Result<Self::Version>> + Send;

    /// Reads both keys at one instant, writes both unless either has changed, and gives what it read.
    fn replace_both(
        &self,
        keys: &[String; 2],
        values: [Vec<u8>; 2],
    ) -> impl Future<Output = Result<Vec<Option<Bytes>>>> + Send;

    /// Replaces the value of `key` by its [`successor`], however many tries that takes, and gives that.
    fn increment(&self, key: &str) -> impl Future<Output = Result<Vec<u8>>> + Send;
}

/// The value of the hot key that follows `old`.
pub(super) fn successor(old: Option<&[u8]>) -> Vec<u8> {
    records().value(0, old.map_or(0, revision) + 1)
}

/// A value starts with its revision.
fn revision(value: &[u8]) -> u64 {
    value.first_chunk().map_or(0, |word| u64::from_le_bytes(*word))
}

pub(super) async fn measure(store: &impl Store, engine: &str, results: &mut Results) -> Result<()> {
    let mut add = |row, rate| results.add(&format!("Three nodes, {row}"), Higher, engine, rate);
    let workers = (0..u64::from(IN_FLIGHT)).map(|number| Worker::fill(store.clone(), number));
    let (workers, rate) = race(try_join_all(workers).await?, Worker::swap_until).await?;
    try_join_all(workers.iter().map(Worker::check)).await?;
    add("conditional writes", rate);

    let (workers, rate) = race(workers, Worker::transact_until).await?;
    try_join_all(workers.iter().map(Worker::check)).await?;
    add("two-key transactions", rate);

    let (workers, rate) = race(workers, Worker::increment_until).await?;
    let counts = Vec::from_iter(workers.iter().flat_map(|worker| &worker.counts).copied());
    let total = counts.len() as u64;
    ensure!(BTreeSet::from_iter(counts).into_iter().eq(1..=total), "an increment was lost");
    let last = store.read(HOT_KEY).await?;
    ensure!(last == Some(records().value(0, total).into()), "the hot key is not {total}");
    add("increments of one key", rate);
    Ok(())
}

/// Runs each worker as a task for one spell. The time includes what is under way at its end.
async fn race<S: Store, F>(
    workers: Vec<Worker<S>>,
    work: impl Fn(Worker<S>, Instant) -> F,
) -> Result<(Vec<Worker<S>>, f64)>
where
    F: Future<Output = Result<Worker<S>>> + Send + 'static,
{
    let began = Instant::now();
    let start = |worker| tokio::spawn(work(Worker { done: 0, ..worker }, began + SPELL));
    let ended = try_join_all(workers.into_iter().map(start)).await?;
    let workers = ended.into_iter().collect::<Result<Vec<_>>>()?;
    let done: usize = workers.iter().map(|worker| worker.done).sum();
    Ok((workers, done as f64 / began.elapsed().as_secs_f64()))
}

struct Worker<S: Store> {
    store: S,
    records: Records,
    owned: Vec<Record<S::Version>>,
    /// What each of its increments has made of the hot key.
    counts: Vec<u64>,
    done: usize,
}

#[derive(Clone, Copy)]
struct Record<V> {
    number: u64,
    revision: u64,
    /// That of its last conditional write.
    version: V,
}

impl<S: Store> Worker<S> {
    async fn fill(store: S, worker: u64) -> Result<Self> {
        let (records, mut owned) = (records(), Vec::new());
        for number in worker * KEYS_PER_WORKER..(worker + 1) * KEYS_PER_WORKER {
            let version = store.swap(&records.key(number), None, records.value(number, 0)).await?;
            owned.push(Record { number, revision: 0, version });
        }
        Ok(Self { store, records, owned, counts: Vec::new(), done: 0 })
    }

    async fn swap_until(mut self, end: Instant) -> Result<Self> {
        while Instant::now() < end {
            let place = self.done % self.owned.len();
            let Record { number, revision, version } = self.owned[place];
            let (key, value) = (self.records.key(number), self.records.value(number, revision + 1));
            let version = self.store.swap(&key, Some(version), value).await?;
            self.owned[place] = Record { number, revision: revision + 1, version };
            self.done += 1;
        }
        Ok(self)
    }

    async fn transact_until(mut self, end: Instant) -> Result<Self> {
        while Instant::now() < end {
            let places = [0, 1].map(|offset| (2 * self.done + offset) % self.owned.len());
            let pair = places.map(|place| (self.owned[place].number, self.owned[place].revision));
            let keys = pair.map(|(number, _)| self.records.key(number));
            let values = |step| pair.map(|(number, old)| self.records.value(number, old + step));
            let read = self.store.replace_both(&keys, values(1)).await?;
            ensure!(
                read == values(0).map(|it| Some(it.into())),
                "a transaction read a wrong value"
            );
            places.into_iter().for_each(|place| self.owned[place].revision += 1);
            self.done += 1;
        }
        Ok(self)
    }

    async fn increment_until(mut self, end: Instant) -> Result<Self> {
        while Instant::now() < end {
            self.counts.push(revision(&self.store.increment(HOT_KEY).await?));
            self.done += 1;
        }
        Ok(self)
    }

    async fn check(&self) -> Result<()> {
        for &Record { number, revision, .. } in &self.owned {
            let value = self.store.read(&self.records.key(number)).await?;
            let expected = Some(self.records.value(number, revision).into());
            ensure!(value == expected, "record {number} is not at revision {revision}");
        }
        Ok(())
    }
}

impl Store for Database {
    type Version = RecordVersion;

    async fn swap(
        &self,
        key: &str,
        version: Option<RecordVersion>,
        value: Vec<u8>,
    ) -> Result<RecordVersion> {
        Ok(self.put_if(key, value, version).await?)
    }

    async fn replace_both(
        &self,
        keys: &[String; 2],
        values: [Vec<u8>; 2],
    ) -> Result<Vec<Option<Bytes>>> {
        let mut transaction = self.transaction().await?;
        let (first, second) =
            tokio::try_join!(transaction.get(&keys[0]), transaction.get(&keys[1]))?;
        keys.iter().zip(values).for_each(|(key, value)| transaction.put(key, value));
        transaction.commit().await?;
        Ok(vec![first, second])
    }

    async fn increment(&self, key: &str) -> Result<Vec<u8>> {
        let new = self.update(key, |old| Ok(Some(successor(old.as_deref())))).await?;
        new.context("an update gave no value")
    }
}
