//! Changes that depend on what they read: partial updates, and deletes by filter.
//!
//! Such a change takes a version just above the one that it read, so any put or delete that it did
//! not see beats it. It goes in steps. Each step has a deadline of its own, and once one has been
//! written the later ones outlast overload and short outages, so that the change reaches its end.

use std::collections::BTreeSet;

use bytes::Bytes;
use clewdb_protocol::completion::STEP_TIMEOUT;
use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::request::PAGE_ITEMS;
use clewdb_protocol::version::{Stamp, Version, WriterId};
use clewdb_protocol::{DocId, Error, Filter, Result, Selector, limits, memory};
use serde_json::Value;
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::{Instant, timeout_at};

use super::job::{Job, Stored};
use super::listing::Listing;
use super::patch::Plan;
use crate::search::record;
use crate::storage::{Keyspace, Record};

const STRIPES: usize = 256;
/// How many documents are locked, read and rewritten together.
const STEP_IDS: usize = 256;

/// Keeps this node's read-modify-writes of one document from overlapping.
pub(super) struct Locks(Vec<Mutex<()>>);

impl Locks {
    pub(super) fn new() -> Self {
        Self((0..STRIPES).map(|_| Mutex::new(())).collect())
    }

    /// Stripes are taken in ascending order, so two callers cannot deadlock.
    async fn lock(&self, ids: &[DocId], deadline: Instant) -> Result<Vec<MutexGuard<'_, ()>>> {
        let stripes: BTreeSet<_> = ids.iter().map(|id| id.partition().index() % STRIPES).collect();
        let mut guards = Vec::with_capacity(stripes.len());
        for stripe in stripes {
            guards.push(timeout_at(deadline, self.0[stripe].lock()).await.map_err(|_| {
                Error::overloaded("other updates were under way until the deadline; retry later")
            })?);
        }
        Ok(guards)
    }
}

struct Rewrite<'a> {
    job: &'a Job<'a>,
    /// `None` deletes.
    plan: Option<&'a Plan<'a>>,
    /// With no filter the documents were named by id, and must exist.
    filter: Option<&'a Filter>,
    /// Whether it may take many steps, and so goes on past its caller's deadline.
    is_long: bool,
    /// How many documents have been changed.
    changed: usize,
}

/// The records that replace the first `ids` of a step, with their memory.
struct Rewritten {
    ids: usize,
    records: Vec<(Bytes, Record)>,
    _memory: memory::Reservation,
}

impl Job<'_> {
    pub(super) async fn rewrite(&self, selector: Selector, plan: Option<&Plan<'_>>) -> Result<()> {
        let (mut ids, filter) = match selector {
            Selector::Ids(ids) => (ids, None),
            Selector::Matching(filter) => (Vec::new(), Some(filter)),
            _ => return Err(Error::unsupported("this node does not know that kind of selector")),
        };
        ids.sort_unstable();
        ids.dedup();
        let is_long = filter.is_some() || ids.len() > STEP_IDS;
        let mut rewrite = Rewrite { job: self, plan, filter: filter.as_ref(), is_long, changed: 0 };
        let outcome = match filter {
            Some(_) => rewrite.matches().await,
            None => rewrite.ids(&ids).await,
        };
        outcome.map_err(|error| match rewrite.changed {
            0 => error,
            changed => Error::outcome_unknown(format!(
                "only some documents were changed ({changed} or more), and the request is safe to \
                 repeat: {error}"
            )),
        })
    }
}

impl<'a> Rewrite<'a> {
    async fn matches(&mut self) -> Result<()> {
        let mut from = None;
        loop {
            let (filter, start) = (self.filter, &from);
            let list = |job: Job<'a>| async move {
                job.list(&PartitionSet::ALL, filter, start.clone(), PAGE_ITEMS).await
            };
            let Listing { ids, next, memory: _memory } = self.step(list).await?;
            self.ids(&Vec::from_iter(ids.into_iter().map(|(id, _)| id))).await?;
            if next.is_none() {
                return Ok(());
            }
            from = next;
        }
    }

    async fn ids(&mut self, mut ids: &[DocId]) -> Result<()> {
        let node = self.job.node;
        while !ids.is_empty() {
            let step = &ids[..ids.len().min(STEP_IDS)];
            let _locked = self.step(|job| node.locks.lock(step, job.deadline)).await?;
            let ring_epoch = node.membership.map().ring_epoch;
            let rewritten = self.step(|job| self.read_and_change(job, step)).await?;
            let records = &rewritten.records;
            if !records.is_empty() {
                // A repeat has the same versions, so it cannot apply the change twice.
                let write = |job: Job<'a>| async move {
                    let (records, options) = (records.clone(), job.options());
                    let keyspace = Keyspace::Documents;
                    node.coordinator.write_derived(keyspace, records, ring_epoch, &options).await
                };
                self.step(write).await?;
                self.changed += records.len();
            }
            ids = &ids[rewritten.ids..];
        }
        Ok(())
    }

    /// Until something is changed, a caller who is still waiting hears of a failure at once.
    async fn step<T, F: Future<Output = Result<T>>>(
        &self,
        act: impl Fn(Job<'a>) -> F,
    ) -> Result<T> {
        let job = self.job;
        let attempt = || {
            let is_renewed = self.is_long || self.changed > 0;
            let least = if is_renewed { Instant::now() + STEP_TIMEOUT } else { job.deadline };
            memory::scoped(act(job.until(job.deadline.max(least))))
        };
        if self.changed == 0 {
            match attempt().await {
                Err(_) if self.is_long && Instant::now() >= job.deadline => {}
                outcome => return outcome,
            }
        }
        job.node.coordinator.persist(attempt).await
    }

    async fn read_and_change(&self, job: Job<'_>, ids: &[DocId]) -> Result<Rewritten> {
        let read = job.read_some(ids.iter()).await?;
        let clock = job.node.membership.clock();
        read.iter().flatten().try_for_each(|stored| clock.observe(stored.version))?;
        let stamp = clock.stamp()?;

        let mut rewritten = Rewritten { ids: 0, records: Vec::new(), _memory: memory::current() };
        let mut bytes = 0;
        for (id, stored) in ids.iter().zip(read) {
            rewritten.ids += 1;
            if let Some(record) = self.record_for(&job, id, stored, stamp).await? {
                bytes += record.value.as_ref().map_or(0, Bytes::len);
                rewritten.records.push((job.key(id), record));
            }
            if bytes >= limits::VALUE_BYTES / 4 {
                break;
            }
        }
        Ok(rewritten)
    }

    async fn record_for(
        &self,
        job: &Job<'_>,
        id: &DocId,
        stored: Option<Stored>,
        stamp: Stamp,
    ) -> Result<Option<Record>> {
        let stored = match stored {
            Some(stored) if job.matches(id, &stored, self.filter).await? => stored,
            None if self.filter.is_none() => {
                let id = Value::from(id.clone());
                return Err(Error::not_found(format!("there is no document {id} to update")));
            }
            _ => return Ok(None),
        };
        let (mut base, mut value) = (stored.version.base, None);
        if let Some(plan) = self.plan {
            let _decoded = memory::reserve(stored.size_decoded(true)?)?;
            let mut document = stored.to_raw(id.clone(), true)?;
            plan.apply(job, &mut document).await?;
            memory::charge(document.size())?;
            value = Some(record::encode_raw(&document));
        } else {
            // The next base up, so that no partial update of the old one can undo the delete.
            base.writer = WriterId(base.writer.0.saturating_add(1));
        }
        Ok(Some(Record { version: Version { base, patch: stamp }, expires_at: None, value }))
    }
}
