//! A commit on a ring: attempts at placing its intents until one stands, and then the decree.
//!
//! The first ballot is used at most once, so an attempt that has not used it can be released with no
//! decree. Whatever a commit relies on and does not overwrite is on a majority before it says so.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::backoff::Backoff;
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::request::Options;
use clewdb_protocol::version::Version;
use clewdb_protocol::{Durability, Error, Result, memory};
use tokio::time::{Instant, sleep};

use super::plan::{Failure, Plan, conflict};
use super::prepare::{Preparation, Setback};
use super::{Outcome, Transactions, contended, until};
use crate::cluster::coordinator::Cut;
use crate::cluster::decrees::{CommitId, Committed, Decree};
use crate::cluster::intents::{AttemptId, Fate};
use crate::cluster::quorum::{Attempt, Level, Round, Verdict};
use crate::cluster::replica::{Changes, Response};
use crate::storage::{Header, Keyspace};

const PAUSES: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(100));
/// A large commit gets a further second of patience for this many bytes.
const BYTES_PER_SECOND: f64 = (8 << 20) as f64;

/// One commit, over all its attempts.
pub(super) struct RingCommit<'a> {
    node: &'a Transactions,
    plan: Arc<Plan>,
    cut: Option<&'a Cut>,
    options: &'a Options,
    deadline: Instant,
    /// The versions that it has written back, by the position of their parts.
    spread: BTreeMap<usize, Version>,
    /// What the snapshot has of keys that were stored in the ranges after its cut.
    before: BTreeMap<Bytes, Option<Header>>,
}

/// What to do about an attempt whose intents are not to stand.
enum Next {
    Retry,
    /// The same, under another id.
    Restart(Error),
    /// Each part's version on that node needs a look: as a failure, or before it is relied on.
    Examine {
        parts: Vec<(usize, NodeId, Version)>,
        may_fail: bool,
    },
    ReadSnapshot(Vec<Bytes>),
    End(Result<Outcome>),
}

impl<'a> RingCommit<'a> {
    pub fn new(
        node: &'a Transactions,
        plan: Plan,
        cut: Option<&'a Cut>,
        options: &'a Options,
        deadline: Instant,
    ) -> Self {
        let (spread, before) = Default::default();
        Self { node, plan: Arc::new(plan), cut, options, deadline, spread, before }
    }

    pub async fn run(mut self) -> Result<Outcome> {
        let (clock, bytes) = (self.node.0.membership.clock(), self.plan.bytes());
        // Its copies in this node's log and memtable, as an intent and as records, and its messages.
        memory::charge(2 * bytes)?;
        let mint = |given: Option<_>| given.map_or_else(|| clock.stamp(), Ok).map(CommitId);
        let mut attempt = AttemptId { commit: mint(self.options.stamp)?, number: 0 };
        let mut patience =
            self.node.0.config.patience + Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND);
        let mut backoff = Backoff::new(PAUSES.0, PAUSES.1);
        loop {
            attempt.number += 1;
            let mut cause = contended();
            match memory::scoped(self.attempt(attempt, patience)).await? {
                Next::End(outcome) => return outcome,
                Next::Retry => {}
                // The client can ask for the outcome only under an id that it knows.
                Next::Restart(cause) if self.options.stamp.is_some() => return Err(cause),
                Next::Restart(why) => {
                    (attempt.commit, patience, cause) =
                        (mint(None)?, patience.saturating_mul(2), why)
                }
                Next::ReadSnapshot(keys) => Box::pin(self.read_snapshot(keys)).await?,
                Next::Examine { parts, may_fail } => {
                    if may_fail
                        && let Some(failure) = Box::pin(self.confirm_failure(&parts)).await?
                    {
                        return Ok(Outcome::Failed(failure));
                    }
                    Box::pin(self.write_back(parts)).await?;
                }
            }
            let pause = if attempt.number == 1 { Duration::ZERO } else { backoff.jittered() };
            if Instant::now() + pause >= self.deadline {
                return Err(cause);
            }
            self.node.0.meters.retries.increment(1);
            if !pause.is_zero() {
                sleep(pause).await;
            }
        }
    }

    async fn attempt(&self, attempt: AttemptId, patience: Duration) -> Result<Next> {
        let (membership, quorum) = (&self.node.0.membership, self.node.0.coordinator.quorum());
        let (map, clock) = (membership.map(), membership.clock());
        if !self.plan.ranges.is_empty()
            && self.cut.is_none_or(|cut| cut.map.ring_epoch != map.ring_epoch)
        {
            return Err(Error::conflict(
                "the ring has changed since the transaction scanned; run it again",
            ));
        }
        let level = self.node.level(self.options);
        let (mut prepared, tracker) = Preparation::new(
            (quorum, clock),
            &self.plan,
            (attempt, patience),
            &map,
            self.cut,
            level,
        );
        let mut round = Round::new(map, tracker, self.deadline);
        let verdict = match (quorum.attempt(&mut prepared, &mut round).await, prepared.setback) {
            (Ok(Attempt::Reached), _) => self.judge(&prepared, &round, attempt),
            (Ok(Attempt::Stale), _) | (Err(_), Some(Setback::Busy)) => Err(Next::Retry),
            (Err(cause), Some(Setback::TooOld)) => Err(Next::Restart(cause)),
            (Err(_), Some(Setback::Outdated(node, part))) => {
                Err(Next::Examine { parts: vec![(part, node, Version::ZERO)], may_fail: true })
            }
            (Err(cause), None) => Err(Next::End(Err(cause))),
        };
        let decree = match verdict {
            Ok(committed) => Decree::Commit(Arc::new(committed)),
            Err(next) => {
                prepared.finish(round, Fate::Void, Durability::Buffered);
                return Ok(next);
            }
        };
        let in_doubt = |cause: &str| {
            Error::outcome_unknown(format!("the commit may have been applied: {cause}"))
        };
        let decided =
            self.node.decide((attempt.commit, self.plan.home), decree, self.deadline).await;
        // Without an outcome the intents stay, and their holders settle them.
        let fate = Fate::of(attempt, decided.map_err(|cause| in_doubt(cause.message()))?);
        let written = Vec::from_iter(
            self.node
                .awaited(self.plan.writes().map(|(_, it, _)| (it.keyspace, &it.key)), self.options),
        );
        prepared.finish(
            round,
            fate.clone(),
            if written.is_empty() { Durability::Buffered } else { Durability::Synced },
        );
        Ok(match fate {
            Fate::Committed(committed) => {
                if !written.is_empty() {
                    Box::pin(self.node.await_records(written, self.options, self.deadline)).await?;
                }
                let versions =
                    (0..committed.slots.len() as u32).map(|at| Some(committed.written(at)?.0));
                Next::End(Ok(Outcome::Written(versions.collect())))
            }
            Fate::Void => Next::Restart(Error::unavailable(
                "the commit was too slow, and another node aborted it; retry",
            )),
            Fate::Unknown => return Err(in_doubt("its outcome is no longer known")),
        })
    }

    /// The decree to propose, given a majority's answers.
    fn judge(
        &self,
        prepared: &Preparation,
        round: &Round<Response>,
        attempt: AttemptId,
    ) -> Result<Committed, Next> {
        let (plan, coordinator) = (&*self.plan, &self.node.0.coordinator);
        let clock = self.node.0.membership.clock();
        let stamp = clock.stamp().map_err(|cause| Next::End(Err(cause)))?;
        let (now, born) = (clock.now(), coordinator.birth_of(stamp));
        let (mut slots, mut failed, mut unsettled) = (Vec::new(), Vec::new(), Vec::new());
        for (at, (part, answers)) in plan.parts.iter().zip(&prepared.answers).enumerate() {
            let holds = plan.failed_check(part, answers.newest.header, now).is_none();
            let slot = part
                .write
                .as_ref()
                .map(|it| holds.then(|| plan.slot(it, answers.newest, now, born)));
            slots.extend(slot);
            if slot.flatten().is_some() {
                continue;
            }
            let version = answers.version();
            let holders = || {
                answers.versions.iter().filter(|(_, held)| *held >= version).map(|(node, _)| *node)
            };
            let shown = holders().find(|&node| round.tracker.serves_reads(node, at as u32));
            let shown = shown.map(|node| (at, node, version));
            let votes = coordinator.quorum().write_back_votes(
                &round.map,
                part.keyspace,
                &part.key,
                Level::Majority,
                holders(),
            );
            if !holds && !plan.is_each_for_itself {
                failed.extend(shown);
            } else if votes.verdict() != Verdict::Reached && self.spread.get(&at) != Some(&version)
            {
                unsettled.extend(shown);
            }
        }
        if !failed.is_empty() {
            return Err(Next::Examine { parts: failed, may_fail: true });
        }
        self.check_ranges(prepared.changes.as_ref())?;
        if !unsettled.is_empty() {
            return Err(Next::Examine { parts: unsettled, may_fail: false });
        }
        if plan.is_each_for_itself && slots.iter().all(Option::is_none) {
            return Err(Next::End(Ok(Outcome::Written(vec![None; slots.len()]))));
        }
        Ok(Committed { attempt: attempt.number, stamp, slots })
    }

    /// A record that a node has stored since its cut may be one that the snapshot had from another.
    fn check_ranges(&self, changes: Option<&Changes>) -> Result<(), Next> {
        let crowded = || {
            Error::conflict(
                "much has changed in a range that the transaction scanned; run it again",
            )
        };
        let (now, mut unread) = (self.node.0.membership.clock().now(), Vec::new());
        for (key, header) in changes.ok_or_else(|| Next::End(Err(crowded())))? {
            let is_known = |before: &Option<Header>| {
                before.is_some_and(|it| it.version >= header.version)
                    || self.plan.is_unchanged(*before, Some(*header), now)
            };
            match self.before.get(key) {
                None if header.version.time() <= self.plan.since => unread.push(key.clone()),
                Some(before) if is_known(before) => {}
                _ => return Err(Next::End(Err(conflict(Keyspace::Keys, key)))),
            }
        }
        if unread.is_empty() { Ok(()) } else { Err(Next::ReadSnapshot(unread)) }
    }

    /// It may write back, which would wait for this commit's own intents.
    async fn read_snapshot(&mut self, keys: Vec<Bytes>) -> Result<()> {
        let Some(cut) = self.cut else { return Ok(()) };
        let options = until(self.options, self.deadline);
        let before = self
            .node
            .0
            .coordinator
            .versions_in(cut, Keyspace::Keys, keys.clone(), &options)
            .await?;
        self.before.extend(keys.into_iter().zip(before));
        Ok(())
    }

    /// The first check that fails on what a quorum read finds, which no later read can take back.
    async fn confirm_failure(&self, parts: &[(usize, NodeId, Version)]) -> Result<Option<Failure>> {
        let (coordinator, mut failures) = (&self.node.0.coordinator, Vec::new());
        let parts = Vec::from_iter(parts.iter().map(|(at, ..)| &self.plan.parts[*at]));
        for parts in parts.chunk_by(|a, b| a.keyspace == b.keyspace) {
            let (keys, options) = (
                parts.iter().map(|it| it.key.clone()).collect(),
                self.node.reading(self.options, self.deadline),
            );
            let found = coordinator.versions(parts[0].keyspace, keys, &options).await?;
            let now = self.node.0.membership.clock().now();
            failures.extend(
                parts
                    .iter()
                    .zip(found)
                    .filter_map(|(part, it)| self.plan.failed_check(part, it, now)),
            );
        }
        Ok(failures.into_iter().min_by_key(|failure| failure.check))
    }

    async fn write_back(&mut self, mut parts: Vec<(usize, NodeId, Version)>) -> Result<()> {
        let source =
            |(at, node, _): &(usize, NodeId, Version)| (*node, self.plan.parts[*at].keyspace);
        parts.sort_by_key(source);
        for parts in parts.chunk_by(|a, b| source(a) == source(b)) {
            let (holder, keyspace) = source(&parts[0]);
            let keys =
                Vec::from_iter(parts.iter().map(|(at, ..)| self.plan.parts[*at].key.clone()));
            let coordinator = &self.node.0.coordinator;
            let versions =
                coordinator.write_back_from(holder, keyspace, &keys, self.deadline).await?;
            // The holder may have purged a tombstone since, which needs no majority any more.
            let spread =
                parts.iter().zip(versions).map(|((at, _, shown), it)| (*at, it.unwrap_or(*shown)));
            self.spread.extend(spread);
        }
        Ok(())
    }
}
