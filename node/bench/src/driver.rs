//! Sends a workload to a target from many tasks, and checks the answers.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use clewdb_protocol::{Database, Error, Range, Result, blocking};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::pacer::Pacer;
use super::report::{Measurements, Verdict};
use super::{Distribution, Operation, Operations, Records, Report, Workload};

/// Keeps a target that refuses at once from being asked in a tight loop.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(1);

/// A store of keys to measure.
pub trait Target: Clone + Send + Sync + 'static {
    /// A key's value.
    fn read(&self, key: &str) -> impl Future<Output = Result<Option<Bytes>>> + Send;

    /// Sets a key.
    fn write(&self, key: &str, value: Vec<u8>) -> impl Future<Output = Result<()>> + Send;

    /// The first `limit` keys and values in `range`.
    fn read_range(
        &self,
        range: Range,
        limit: usize,
    ) -> impl Future<Output = Result<Vec<(Bytes, Bytes)>>> + Send;
}

impl Target for Database {
    async fn read(&self, key: &str) -> Result<Option<Bytes>> {
        self.get(key).await
    }

    async fn write(&self, key: &str, value: Vec<u8>) -> Result<()> {
        self.put(key, value).await
    }

    async fn read_range(&self, range: Range, limit: usize) -> Result<Vec<(Bytes, Bytes)>> {
        let entries = self.scan(range).limit(limit).into_vec().await?;
        Ok(entries.into_iter().map(|entry| (entry.key, entry.value)).collect())
    }
}

/// One run, on records that have been loaded.
#[derive(Clone, Debug)]
pub struct Load {
    /// Their keys and values.
    pub records: Records,
    /// How many there are: at least one.
    pub count: u64,
    /// What is done to them.
    pub workload: Workload,
    /// To which of them.
    pub distribution: Distribution,
    /// The most operations under way at a time.
    pub concurrency: u16,
    /// Operations a second. Without it, each task sends its next one when it has an answer.
    pub rate: Option<u32>,
    /// How long new operations are sent.
    pub duration: Duration,
}

impl Load {
    /// Runs until the duration is over or `stop` is cancelled, and waits for what is under way.
    pub async fn run(&self, target: &impl Target, stop: &CancellationToken) -> Result<Report> {
        let (start, end) = (Instant::now(), stop.child_token());
        let _ends_when_dropped = end.clone().drop_guard();
        let pacer = self.rate.map(|rate| Arc::new(Pacer::new(start, rate)));
        if let Some(pacer) = pacer.clone() {
            let end = end.clone();
            blocking::spawn(move || pacer.run(&end));
        }
        let mut workers = JoinSet::new();
        for _ in 0..self.concurrency {
            // A token of its own, since asking one takes a lock.
            workers.spawn(self.clone().work(target.clone(), pacer.clone(), end.child_token()));
        }
        end.run_until_cancelled(tokio::time::sleep(self.duration)).await;
        let ended = Instant::now();
        end.cancel();

        let mut total = Measurements::new();
        while let Some(measurements) = workers.join_next().await {
            total.merge(
                measurements
                    .map_err(|cause| Error::unavailable(format!("a task failed: {cause}")))?,
            );
        }
        let took = start.elapsed();
        pacer.iter().flat_map(|pacer| pacer.unsent(ended)).for_each(|wait| total.add_unsent(wait));
        Ok(total.into_report(took))
    }

    async fn work(
        self,
        target: impl Target,
        pacer: Option<Arc<Pacer>>,
        end: CancellationToken,
    ) -> Measurements {
        let mut measurements = Measurements::new();
        let operations =
            Operations::new(self.workload, self.distribution, self.count, rand::random());
        for (operation, revision) in operations.zip(u64::from(rand::random::<u32>()) << 31..) {
            let began = match &pacer {
                _ if end.is_cancelled() => None,
                Some(pacer) => pacer.next().await,
                None => Some(Instant::now()),
            };
            let Some(began) = began else { break };
            let outcome = self.perform(&target, operation, revision).await;
            let failed = outcome.is_err();
            measurements.add(operation.kind(), began.elapsed(), outcome);
            if failed {
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
        measurements
    }

    async fn perform(
        &self,
        target: &impl Target,
        operation: Operation,
        revision: u64,
    ) -> Result<Verdict> {
        let records = &self.records;
        let judge = |number, value: Option<&[u8]>| match value {
            Some(value) if records.is_value_of(number, value) => Verdict::Right,
            Some(_) => Verdict::Wrong,
            None => Verdict::Missing,
        };
        Ok(match operation {
            Operation::Read(number) => {
                judge(number, target.read(&records.key(number)).await?.as_deref())
            }
            Operation::Update(number) | Operation::Insert(number) => {
                target.write(&records.key(number), records.value(number, revision)).await?;
                Verdict::Right
            }
            Operation::Modify(number) => {
                let key = records.key(number);
                let verdict = judge(number, target.read(&key).await?.as_deref());
                target.write(&key, records.value(number, revision)).await?;
                verdict
            }
            Operation::Scan(number, limit) => {
                let key = records.key(number);
                let range = Range::prefix(&records.prefix).starting_at(&key);
                let found = target.read_range(range, limit).await?;
                let first = found.first().filter(|(first, _)| *first == key);
                if found.len() > limit || !found.is_sorted_by(|a, b| a.0 < b.0) {
                    Verdict::Wrong
                } else {
                    judge(number, first.map(|(_, value)| &value[..]))
                }
            }
        })
    }
}
