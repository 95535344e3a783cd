//! Changes that depend on what they read: partial updates, and deletes by filter.
//!
//! Such a change takes a version just above the one that it read, so any put or delete that it did
//! not see beats it. It is committed only if the document still has that version, and made again
//! otherwise. On a ring at feature level 1 it is written with no such condition.
//!
//! It goes in steps. Each step has a deadline of its own, and once one has been
//! written the later ones outlast overload and short outages, so that the change reaches its end.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::backoff::Backoff;
use clewdb_protocol::completion::{LONG_STEP_TIMEOUT, STEP_TIMEOUT};
use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::request::PAGE_ITEMS;
use clewdb_protocol::version::{Version, WriterId};
use clewdb_protocol::{DocId, Error, ErrorKind, Filter, Result, Selector, limits, memory};
use serde_json::Value;
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::{Instant, sleep, timeout_at};

use super::job::{Job, Stored};
use super::listing::Listing;
use super::patch::Plan;
use crate::cluster::ring::Epoch;
use crate::cluster::transactions::Replacement;
use crate::search::record;
use crate::storage::{Keyspace, Record};

const STRIPES: usize = 256;
/// How many documents are locked, read and rewritten together.
const STEP_IDS: usize = 256;

const PAUSES: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(100));

/// Keeps this node's read-modify-writes of one document from overlapping, and so from failing each other.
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
            guards.push(timeout_at(deadline, self.0[stripe].lock()).await.map_err(|_| busy())?);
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
    changed: AtomicUsize,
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
        let (changed, is_in_doubt) = Default::default();
        let rewrite =
            Rewrite { job: self, plan, filter: filter.as_ref(), is_long, changed, is_in_doubt };
        let outcome = match filter {
            Some(_) => rewrite.matches().await,
            None => rewrite.ids(&ids).await,
        };
        outcome.map_err(|error| match rewrite.changed.into_inner() {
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
    async fn matches(&self) -> Result<()> {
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

    async fn ids(&self, ids: &[DocId]) -> Result<()> {
        for ids in ids.chunks(STEP_IDS) {
            let (mut left, mut backoff) = (ids.to_vec(), Backoff::new(PAUSES.0, PAUSES.1));
            let mut given_up_at = None;
            while !left.is_empty() {
                let (passed, overtaken) =
                    self.step(STEP_TIMEOUT, |job| self.change(job, &left)).await?;
                if overtaken.len() < passed {
                    backoff.reset();
                    given_up_at = None;
                } else {
                    let end = *given_up_at.get_or_insert_with(|| self.deadline(STEP_TIMEOUT));
                    let pause = backoff.jittered();
                    if Instant::now() + pause >= end {
                        return Err(busy());
                    }
                    sleep(pause).await;
                }
                left.splice(..passed, overtaken);
            }
        }
        Ok(())
    }

    fn has_changed_any(&self) -> bool {
        self.changed.load(Relaxed) > 0
    }

    /// The end of a step that begins now.
    fn deadline(&self, timeout: Duration) -> Instant {
        if self.is_long || self.has_changed_any() {
            Instant::now() + timeout
        } else {
            self.job.deadline
        }
    }

    /// Until something is changed, a caller who is still waiting hears of a failure at once.
    async fn step<T, F: Future<Output = Result<T>>>(
        &self,
        timeout: Duration,
        act: impl Fn(Job<'a>) -> F,
    ) -> Result<T> {
        let (job, started) = (self.job, Instant::now());
        let attempt = || memory::scoped(act(job.until(self.deadline(timeout))));
        if !self.has_changed_any() {
            match attempt().await {
                Err(_) if self.is_long && Instant::now() >= job.deadline.min(started + timeout) => {
                }
                outcome => return outcome,
            }
        }
        job.node.coordinator.persist(attempt).await
    }

    /// Changes the first of `ids`. Returns how many it has passed, and those among them that another
    /// writer changed first. The locks end with a failure too, so that other updates go on while this
    /// one waits.
    async fn change(&self, job: Job<'_>, ids: &[DocId]) -> Result<(usize, Vec<DocId>)> {
        let node = job.node;
        let _locked = node.locks.lock(ids, job.deadline).await?;
        let ring_epoch = node.membership.map().ring_epoch;
        let (passed, mut changing, replacements) = self.read_and_change(&job, ids).await?;
        if !self.has_changed_any() && self.filter.is_none() && passed < ids.len() {
            check_present(&job, &ids[passed..]).await?;
        }
        let count = replacements.len();
        let replaced = match node.transactions.are_offered() {
            true => node.transactions.replace_each(replacements, &job.options()).await,
            false => overwrite(&job, replacements, ring_epoch).await.map(|()| vec![true; count]),
        };
        let mut replaced = replaced
            .inspect_err(|error| {
                self.is_in_doubt.fetch_or(error.kind() == ErrorKind::OutcomeUnknown, Relaxed);
            })?
            .into_iter();
        changing.retain(|_| replaced.next() == Some(false));
        self.changed.fetch_add(count - changing.len(), Relaxed);
        Ok((passed, changing))
    }

    /// How many of the first of `ids` it has read, those that are to change, and what replaces them.
    async fn read_and_change(
        &self,
        job: &Job<'_>,
        ids: &[DocId],
    ) -> Result<(usize, Vec<DocId>, Vec<Replacement>)> {
        let (mut passed, mut changing, mut replacements, mut bytes) =
            (0, Vec::new(), Vec::new(), 0);
        for (id, stored) in ids.iter().zip(job.read_some(ids.iter()).await?) {
            passed += 1;
            let stored = match stored {
                Some(stored) if job.matches(id, &stored, self.filter).await? => stored,
                None if self.filter.is_none() => return Err(missing(id)),
                _ => continue,
            };
            let value = match self.plan {
                Some(plan) => Some(patched(job, plan, id, &stored).await?),
                None => None,
            };
            bytes += value.as_ref().map_or(0, Bytes::len);
            changing.push(id.clone());
            replacements.push((job.key(id), stored.version, value));
            if bytes >= limits::VALUE_BYTES / 4 {
                break;
            }
        }
        Ok((passed, changing, replacements))
    }
}

async fn patched(job: &Job<'_>, plan: &Plan<'_>, id: &DocId, stored: &Stored) -> Result<Bytes> {
    let _decoded = memory::reserve(stored.size_decoded(true)?)?;
    let mut document = stored.to_raw(id.clone(), true)?;
    plan.apply(job, &mut document).await?;
    memory::charge(document.size())?;
    Ok(record::encode_raw(&document))
}

/// Writes with no condition, as release 0.1.0 does. Of two such changes through different nodes, one
/// may be lost.
async fn overwrite(job: &Job<'_>, replacements: Vec<Replacement>, ring_epoch: Epoch) -> Result<()> {
    let clock = job.node.membership.clock();
    replacements.iter().try_for_each(|(_, read, _)| clock.observe(*read))?;
    let patch = clock.stamp()?;
    let record = |(key, Version { mut base, .. }, value): Replacement| {
        if value.is_none() {
            // The next base up, so that no partial update of the old one can undo the delete.
            base.writer = WriterId(base.writer.0.saturating_add(1));
        }
        (key, Record { version: Version { base, patch }, expires_at: None, value })
    };
    let records = replacements.into_iter().map(record).collect();
    job.node
        .coordinator
        .write_derived(Keyspace::Documents, records, ring_epoch, &job.options())
        .await
}

fn busy() -> Error {
    Error::overloaded("other updates were under way until the deadline; retry later")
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
