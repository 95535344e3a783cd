//! Commits: conditional writes, atomic batches, transactions and partial updates.
//!
//! On a ring a commit places an intent on a majority of each key's owners, has its outcome chosen by
//! one Paxos decree, and is then applied. Whoever holds an intent can finish the job, so no step needs
//! its coordinator. A lone node commits in one conditional batch.

mod decide;
mod lone;
mod plan;
mod prepare;
mod ring;
mod settler;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::commit::{Commit, Expect, Item};
use clewdb_protocol::feature::Feature;
use clewdb_protocol::partition::PartitionId;
use clewdb_protocol::request::{Options, Response};
use clewdb_protocol::version::{Stamp, Version};
use clewdb_protocol::{Consistency, Error, ErrorKind, Result};
use metrics::{Counter, Gauge, counter, gauge};
use plan::{Change, Failure, IMPLIED, Part, Plan};
use ring::RingCommit;
use tokio::time::Instant;

use super::coordinator::{Coordinator, Snapshot};
use super::decrees::{CommitId, Decree};
use super::membership::Membership;
use super::quorum::{Level, deadline_of};
use super::replica::Replica;
use crate::search::record;
use crate::storage::{Keyspace, Storage};
use crate::supervision::Supervisor;

#[derive(Clone, Debug)]
pub struct Config {
    /// How long those who meet a small commit's intent wait for its coordinator.
    pub patience: Duration,
    /// The least time for which an outcome can be asked for, and for which an id is taken.
    pub retention: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self { patience: Duration::from_secs(1), retention: Duration::from_secs(60) }
    }
}

/// Performs commits, whichever nodes own their keys. Clones are the same.
#[derive(Clone)]
pub struct Transactions(Arc<Inner>);

struct Inner {
    config: Config,
    storage: Storage,
    membership: Membership,
    replica: Replica,
    coordinator: Coordinator,
    meters: Meters,
}

struct Meters {
    commits: Counter,
    conflicts: Counter,
    retries: Counter,
    settled: Counter,
    sweeps: Counter,
    pending: Gauge,
}

enum Outcome {
    /// The version of each write that was not left out.
    Written(Vec<Option<Version>>),
    Failed(Failure),
}

/// A document's key, the version that it must still have, and its new value unless it is deleted.
pub type Replacement = (Bytes, Version, Option<Bytes>);

impl Transactions {
    /// Adds the `transaction-settler` actor.
    pub(super) async fn start(
        branch: &Supervisor,
        config: Config,
        storage: Storage,
        (membership, replica, coordinator): (Membership, Replica, Coordinator),
    ) -> Result<Self> {
        let meters = Meters {
            commits: counter!("clewdb_commits_total"),
            conflicts: counter!("clewdb_commit_conflicts_total"),
            retries: counter!("clewdb_commit_retries_total"),
            settled: counter!("clewdb_intents_abandoned_total"),
            sweeps: counter!("clewdb_outcome_sweeps_total"),
            pending: gauge!("clewdb_intents_pending"),
        };
        let node =
            Self(Arc::new(Inner { config, storage, membership, replica, coordinator, meters }));
        node.start_settler(branch).await.map(|()| node)
    }

    /// Answers with `Committed` or `Refused`. `snapshot` is the one that the commit names, and the stamp
    /// of `options` is its id.
    ///
    /// If the future is dropped, the commit may still take effect, and its keys wait for the settler.
    pub async fn commit(
        &self,
        mut commit: Commit,
        snapshot: Option<&Snapshot>,
        options: &Options,
    ) -> Result<Response> {
        let is_blind =
            commit.checks.is_empty() && commit.documents.is_empty() && !commit.keep_expiry;
        let is_single = commit.mutations.len() == 1;
        if is_blind
            && snapshot.is_none()
            && options.stamp.is_none()
            && self.stamps_every_write()
            && let Some(stamp) = self.0.coordinator.try_write(&mut commit.mutations, options).await
        {
            let version = Version::of(stamp?);
            self.0.meters.commits.increment(1);
            return Ok(Response::Committed(is_single.then_some(version)));
        }
        let plan = Plan::new(commit, &self.0.membership.map())?;
        let outcome =
            self.perform(plan, snapshot, options).await.and_then(|outcome| match outcome {
                Outcome::Written(versions) => Ok(Response::Committed(
                    versions.first().copied().flatten().filter(|_| versions.len() == 1),
                )),
                Outcome::Failed(Failure { check, outcome }) => {
                    outcome.map(|current| Response::Refused { check, current })
                }
            });
        match &outcome {
            Ok(Response::Committed(_)) => self.0.meters.commits.increment(1),
            Err(error) if error.kind() != ErrorKind::Conflict => {}
            _ => self.0.meters.conflicts.increment(1),
        }
        outcome
    }

    /// Whether a change to documents can be made on the condition that they are as they were read.
    pub(super) fn are_offered(&self) -> bool {
        self.0.coordinator.is_lone() || self.0.membership.allows(Feature::Transactions)
    }

    /// Replaces, in one commit, those documents that still have their versions. They must be in the
    /// order of their keys. Says of each whether it was replaced.
    pub(super) async fn replace_each(
        &self,
        documents: Vec<Replacement>,
        options: &Options,
    ) -> Result<Vec<bool>> {
        let Some((first, ..)) = documents.first() else { return Ok(Vec::new()) };
        let home = record::partition(Keyspace::Documents, first);
        let part = |(key, version, value): Replacement| {
            let (check, change) =
                ((IMPLIED, Expect::Version(version)), Change { value, ttl: None });
            Part::new((Keyspace::Documents, key), Some(check), Some(change))
        };
        let mut plan = Plan::of(documents.into_iter().map(part).collect(), home);
        plan.is_each_for_itself = true;
        let count = plan.parts.len();
        let replaced = match self.perform(plan, None, &Options { stamp: None, ..*options }).await? {
            Outcome::Written(versions) => versions.iter().map(Option::is_some).collect(),
            Outcome::Failed(_) => vec![false; count],
        };
        self.0.meters.commits.increment(replaced.contains(&true).into());
        self.0.meters.conflicts.increment(replaced.contains(&false).into());
        Ok(replaced)
    }

    /// Answers with `Committed` or `Aborted`, for the commit that a client sent under the stamp `id`.
    pub async fn outcome(
        &self,
        id: Stamp,
        home: PartitionId,
        written: Vec<Item>,
        options: &Options,
    ) -> Result<Response> {
        self.0.membership.require(Feature::Transactions)?;
        let deadline = deadline_of(options);
        let committed = match self.resolve((CommitId(id), home), deadline).await? {
            Some(Decree::Commit(committed)) => committed,
            Some(Decree::Abort) => return Ok(Response::Aborted),
            None => return Err(Error::not_found("it is too long ago for its outcome to be known")),
        };
        self.0.membership.clock().observe_time(committed.stamp.time)?;
        let map = self.0.membership.map();
        let place = |item| match item {
            Item::Key(key) => Some((Keyspace::Keys, key)),
            Item::Document(name, id) => {
                Some((Keyspace::Documents, record::key(map.collection(&name).ok()?.id, &id)))
            }
        };
        let places = Vec::from_iter(written.into_iter().filter_map(place));
        let awaited =
            self.awaited(places.iter().map(|(keyspace, key)| (*keyspace, key)), options).collect();
        self.await_records(awaited, options, deadline).await?;
        Ok(Response::Committed(committed.sole_version()))
    }

    async fn perform(
        &self,
        mut plan: Plan,
        snapshot: Option<&Snapshot>,
        options: &Options,
    ) -> Result<Outcome> {
        let (coordinator, deadline) = (&self.0.coordinator, deadline_of(options));
        if plan.parts.is_empty() && plan.ranges.is_empty() {
            return Ok(Outcome::Written(Vec::new()));
        }
        let (began, cut) = match snapshot {
            Some(Snapshot::Local(began)) => (Some(began), None),
            Some(Snapshot::Ring(cut)) => (None, Some(&**cut)),
            None => (None, None),
        };
        plan.since = cut.map(|cut| cut.time).unwrap_or_default();
        for keyspace in [Keyspace::Keys, Keyspace::Documents] {
            let parts =
                plan.parts.iter_mut().filter(|it| it.keyspace == keyspace && it.needs_snapshot());
            let parts = Vec::from_iter(parts);
            let Some(snapshot) = snapshot.filter(|_| !parts.is_empty()) else { continue };
            let keys = parts.iter().map(|part| part.key.clone()).collect();
            let before = coordinator
                .versions_at(snapshot, keyspace, keys, &until(options, deadline))
                .await?;
            parts.into_iter().zip(before).for_each(|(part, before)| part.before = before);
        }
        if coordinator.is_lone()
            && options.stamp.is_none()
            && (plan.ranges.is_empty() || began.is_some())
        {
            // Otherwise this node's own intents would keep each other off the fast path for good.
            let intents = self.0.replica.intents();
            intents.wait_for(intents.all(), deadline).await?;
            if let Some(outcome) =
                Box::pin(self.try_commit_alone(&plan, began, options, deadline)).await?
            {
                return Ok(outcome);
            }
        }
        self.0.membership.require(Feature::Transactions)?;
        Box::pin(RingCommit::new(self, plan, cut, options, deadline).run()).await
    }

    /// A commit takes a majority, unless the request or the node's settings ask for more.
    fn level(&self, options: &Options) -> Level {
        let (asked, copies) = (
            self.0.coordinator.quorum().write_level(options),
            self.0.membership.map().ring().copies(),
        );
        if asked == Level::All || asked.of(copies) > Level::Majority.of(copies) {
            Level::All
        } else {
            Level::Majority
        }
    }

    /// The options of a read that meets every commit.
    fn reading(&self, options: &Options, deadline: Instant) -> Options {
        let consistency =
            if self.level(options) == Level::All { Consistency::All } else { Consistency::Quorum };
        Options { consistency: Some(consistency), ..until(options, deadline) }
    }

    /// Those of a commit's writes that must be records before it is acknowledged. A search looks at no
    /// intents, and nor does a read of less than a majority, which may still overlap the commit.
    fn awaited<'k>(
        &self,
        written: impl Iterator<Item = (Keyspace, &'k Bytes)>,
        options: &Options,
    ) -> impl Iterator<Item = (Keyspace, Bytes)> {
        let copies = self.0.membership.map().ring().copies();
        let (holders, majority) = (self.level(options).of(copies), Level::Majority.of(copies));
        let configured = self.0.coordinator.quorum().read_level(&Options::default()).of(copies);
        let is_overlapped =
            [1, configured].iter().any(|&read| read < majority && read + holders > copies);
        let awaited =
            written.filter(move |(keyspace, _)| is_overlapped || *keyspace == Keyspace::Documents);
        awaited.map(|(keyspace, key)| (keyspace, key.clone()))
    }

    /// A read waits for the intents, and writes back to the owners that had none.
    async fn await_records(
        &self,
        written: Vec<(Keyspace, Bytes)>,
        options: &Options,
        deadline: Instant,
    ) -> Result<()> {
        for written in written.chunk_by(|a, b| a.0 == b.0) {
            let keys = written.iter().map(|(_, key)| key.clone()).collect();
            let read = self
                .0
                .coordinator
                .versions(written[0].0, keys, &self.reading(options, deadline))
                .await;
            read.map_err(|cause| {
                Error::outcome_unknown(format!(
                    "the commit has taken effect, but may not show everywhere yet: {cause}"
                ))
            })?;
        }
        Ok(())
    }
}

fn until(options: &Options, deadline: Instant) -> Options {
    Options { timeout: deadline.saturating_duration_since(Instant::now()), ..*options }
}

fn contended() -> Error {
    Error::overloaded("other writers kept its keys busy until the deadline; retry later")
}
