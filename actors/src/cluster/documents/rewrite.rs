//! Changes that depend on what they read: partial updates, and deletes by filter.
//!
//! Such a change takes a version just above the one that it read, so any put or delete that it did
//! not see beats it. It goes in steps. Each step has a deadline of its own, and once one has been
//! written the later ones outlast overload and short outages, so that the change reaches its end.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::completion::{LONG_STEP_TIMEOUT, STEP_TIMEOUT};
use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::request::PAGE_ITEMS;
use clewdb_protocol::version::{Stamp, Version, WriterId};
use clewdb_protocol::{DocId, Error, ErrorKind, Filter, Result, Selector, limits, memory};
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
    /// Whether a write that failed may have changed more.
    is_in_doubt: AtomicBool,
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
        let (changed, is_in_doubt) = (0, AtomicBool::new(false));
        let mut rewrite =
            Rewrite { job: self, plan, filter: filter.as_ref(), is_long, changed, is_in_doubt };
        let outcome = match filter {
            Some(_) => rewrite.matches().await,
            None => rewrite.ids(&ids).await,
        };
        outcome.map_err(|error| match rewrite.changed {
            0 if error.kind() == ErrorKind::OutcomeUnknown => error,
            0 if !rewrite.is_in_doubt.into_inner() => error,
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
            // It holds no lock, and under a rare filter it reads the whole collection.
            let Listing { ids, next, memory: _memory } = self.step(LONG_STEP_TIMEOUT, list).await?;
            self.ids(&Vec::from_iter(ids.into_iter().map(|(id, _)| id))).await?;
            if next.is_none() {
                return Ok(());
            }
            from = next;
        }
    }

    async fn ids(&mut self, mut ids: &[DocId]) -> Result<()> {
        while !ids.is_empty() {
            let step = &ids[..ids.len().min(STEP_IDS)];
            let (passed, changed) = self.step(STEP_TIMEOUT, |job| self.change(job, step)).await?;
            (ids, self.changed) = (&ids[passed..], self.changed + changed);
        }
        Ok(())
    }

    /// Until something is changed, a caller who is still waiting hears of a failure at once.
    async fn step<T, F: Future<Output = Result<T>>>(
        &self,
        timeout: Duration,
        act: impl Fn(Job<'a>) -> F,
    ) -> Result<T> {
        let (job, started) = (self.job, Instant::now());
        let attempt = || {
            let is_renewed = self.is_long || self.changed > 0;
            let deadline = if is_renewed { Instant::now() + timeout } else { job.deadline };
            memory::scoped(act(job.until(deadline)))
        };
        if self.changed == 0 {
            match attempt().await {
                Err(_) if self.is_long && Instant::now() >= job.deadline.min(started + timeout) => {
                }
                outcome => return outcome,
            }
        }
        job.node.coordinator.persist(attempt).await
    }

    /// Changes the first of `ids`. Returns how many it has passed, and how many of those it changed.
    /// The locks end with a failure too, so that other updates go on while this one waits.
    async fn change(&self, job: Job<'_>, ids: &[DocId]) -> Result<(usize, usize)> {
        let node = job.node;
        let _locked = node.locks.lock(ids, job.deadline).await?;
        let ring_epoch = node.membership.map().ring_epoch;
        let (passed, records) = self.read_and_change(&job, ids).await?;
        if self.changed == 0 && self.filter.is_none() && passed < ids.len() {
            check_present(&job, &ids[passed..]).await?;
        }
        let changed = records.len();
        if changed > 0 {
            let (keyspace, options) = (Keyspace::Documents, job.options());
            let writing = node.coordinator.write_derived(keyspace, records, ring_epoch, &options);
            writing.await.inspect_err(|error| {
                self.is_in_doubt.fetch_or(error.kind() == ErrorKind::OutcomeUnknown, Relaxed);
            })?;
        }
        Ok((passed, changed))
    }

    /// The records that replace the first of `ids`, and how many those are.
    async fn read_and_change(
        &self,
        job: &Job<'_>,
        ids: &[DocId],
    ) -> Result<(usize, Vec<(Bytes, Record)>)> {
        let read = job.read_some(ids.iter()).await?;
        let clock = job.node.membership.clock();
        read.iter().flatten().try_for_each(|stored| clock.observe(stored.version))?;
        let stamp = clock.stamp()?;

        let (mut passed, mut records, mut bytes) = (0, Vec::new(), 0);
        for (id, stored) in ids.iter().zip(read) {
            passed += 1;
            if let Some(record) = self.record_for(job, id, stored, stamp).await? {
                bytes += record.value.as_ref().map_or(0, Bytes::len);
                records.push((job.key(id), record));
            }
            if bytes >= limits::VALUE_BYTES / 4 {
                break;
            }
        }
        Ok((passed, records))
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
            None if self.filter.is_none() => return Err(missing(id)),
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

/// Lets a missing document stop a step before it has changed any, even if one read cannot hold them all.
async fn check_present(job: &Job<'_>, ids: &[DocId]) -> Result<()> {
    let keys = ids.iter().map(|id| job.key(id)).collect();
    let headers = job.node.coordinator.versions(Keyspace::Documents, keys, &job.options()).await?;
    let absent = ids.iter().zip(headers).find(|(_, header)| header.is_none_or(|it| it.tombstone));
    absent.map_or(Ok(()), |(id, _)| Err(missing(id)))
}

fn missing(id: &DocId) -> Error {
    Error::not_found(format!("there is no document {} to update", Value::from(id.clone())))
}
