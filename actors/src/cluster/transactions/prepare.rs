//! One attempt at placing a commit's intents, and the message that ends them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::peer::{Class, NodeId};
use clewdb_protocol::version::{HybridTime, Version};
use clewdb_protocol::{Durability, Error, Result};
use futures_util::FutureExt;
use futures_util::future::join_all;
use smallvec::SmallVec;
use tokio::time::Instant;

use super::plan::{Part, Plan};
use crate::cluster::clock::Clock;
use crate::cluster::coordinator::Cut;
use crate::cluster::intents::{AttemptId, Claim, Expected, Fate};
use crate::cluster::quorum::unexpected_reply;
use crate::cluster::quorum::{Call, Level, Operation, Quorum, Round, Spread, Tracker, Votes};
use crate::cluster::replica::{Changes, CutId, Indexes, Prepare, Prepared, Response, Seen, Step};
use crate::cluster::ring::ClusterMap;
use crate::storage::{Keyspace, Record};

/// How long a replica has to take in an outcome. After that it asks for it.
const FINISH_TIMEOUT: Duration = Duration::from_secs(10);

/// The largest commit whose values are kept for an owner that has yet to answer.
const MOST_KEPT_BYTES: usize = 8 << 20;
/// How long the other owners still have once one is busy, for each attempt so far.
const BUSY_GRACE: Duration = Duration::from_millis(50);

type Holders = SmallVec<[NodeId; 3]>;

/// What the owners have said of one key.
#[derive(Clone)]
pub(super) struct Answers {
    /// The newest record of a current owner, and their lowest floor. No plain write below that can reach
    /// a majority, and no higher floor can be settled before the owner that gave it has applied the commit.
    pub newest: Seen,
    pub versions: SmallVec<[(NodeId, Version); 3]>,
}

impl Answers {
    fn none() -> Self {
        let newest = Seen { header: None, floor: HybridTime(u64::MAX) };
        Self { newest, versions: SmallVec::new() }
    }

    pub fn version(&self) -> Version {
        self.newest.header.map_or(Version::ZERO, |header| header.version)
    }
}

/// Why a replica placed no intent, if another attempt may do better.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Setback {
    Busy,
    TooOld,
    /// This node has a newer version than the part at this position expects.
    Outdated(NodeId, usize),
}

/// Its items are the plan's parts, and then the nodes that check the plan's ranges.
pub(super) struct Preparation {
    quorum: Quorum,
    clock: Clock,
    plan: Arc<Plan>,
    attempt: AttemptId,
    patience: Duration,
    cut: Option<CutId>,
    /// Each part's position among the writes.
    positions: Vec<Option<u32>>,
    /// The nodes that may hold an intent, among those whose calls have ended.
    holders: Holders,
    /// The parts of each owner that may lack its intent.
    missed: BTreeMap<NodeId, Indexes>,
    pub answers: Vec<Answers>,
    /// `None` if a node had too many to list.
    pub changes: Option<Changes>,
    pub setback: Option<Setback>,
}

impl Preparation {
    pub fn new(
        (quorum, clock): (&Quorum, &Clock),
        plan: &Arc<Plan>,
        (attempt, patience): (AttemptId, Duration),
        map: &ClusterMap,
        cut: Option<&Cut>,
        level: Level,
    ) -> (Self, Tracker) {
        let cut = cut.filter(|_| !plan.ranges.is_empty());
        let parts =
            plan.parts.iter().map(|it| quorum.write_votes(map, it.keyspace, &it.key, level));
        let checkers = cut.into_iter().flat_map(|cut| &cut.nodes);
        let checkers =
            checkers.map(|&node| quorum.without_down(map, Votes::write(&[node], &[], Level::All)));
        let tracker: Tracker = parts.chain(checkers).collect();
        let mut missed = BTreeMap::<NodeId, Indexes>::new();
        for (item, votes) in (0..).zip(tracker.items()) {
            for node in votes.failed().filter(|&node| !map.is_lost(node)) {
                missed.entry(node).or_default().push(item);
            }
        }
        let mut next = 0..;
        let preparation = Self {
            quorum: quorum.clone(),
            clock: clock.clone(),
            plan: Arc::clone(plan),
            attempt,
            patience,
            cut: cut.map(|cut| cut.id),
            positions: plan
                .parts
                .iter()
                .map(|it| it.write.as_ref().and_then(|_| next.next()))
                .collect(),
            holders: SmallVec::new(),
            missed,
            answers: vec![Answers::none(); plan.parts.len()],
            changes: Some(Vec::new()),
            setback: None,
        };
        (preparation, tracker)
    }

    fn parts<'a>(&'a self, items: &'a [u32]) -> impl Iterator<Item = (usize, &'a Part)> {
        items.iter().filter_map(|&item| Some((item as usize, self.plan.parts.get(item as usize)?)))
    }

    /// Notes whether `node` may hold an intent now, and whether it may not.
    fn note(&mut self, node: NodeId, items: &Indexes, outcome: &Result<Response>) {
        if items.is_empty() {
            return;
        }
        let is_placed = matches!(outcome, Ok(Response::Prepared(Prepared::Placed { .. })));
        if is_placed || outcome.is_err() {
            self.holders.push(node);
        }
        if !is_placed {
            self.missed.insert(node, items.clone());
        }
    }

    fn count(
        &mut self,
        tracker: &Tracker,
        node: NodeId,
        items: &[u32],
        answer: Response,
    ) -> Result<()> {
        let (setback, cause) = match answer {
            Response::Prepared(Prepared::Placed { seen, changes, time })
                if seen.len() == self.parts(items).count() =>
            {
                // The commit's time is to be above all of these.
                let times = seen
                    .iter()
                    .map(|it| it.header.map_or(it.floor, |h| h.version.time().max(it.floor)));
                self.clock
                    .observe_time(times.fold(time, Ord::max))
                    .map_err(|it| Error::unavailable(it.message()))?;
                for (&item, Seen { header, floor }) in items.iter().zip(seen) {
                    let answers = &mut self.answers[item as usize];
                    let version = header.map_or(Version::ZERO, |header| header.version);
                    if tracker.serves_reads(node, item) {
                        let header = if version > answers.version() {
                            header
                        } else {
                            answers.newest.header
                        };
                        answers.newest = Seen { header, floor: floor.min(answers.newest.floor) };
                    }
                    answers.versions.push((node, version));
                }
                self.changes =
                    self.changes.take().zip(changes).map(|(all, more)| [all, more].concat());
                return Ok(());
            }
            Response::Prepared(Prepared::Busy) => (Setback::Busy, "another commit holds a key"),
            Response::Prepared(Prepared::TooOld) => {
                (Setback::TooOld, "the commit began too long ago")
            }
            Response::Prepared(Prepared::Outdated { claim }) => {
                let (part, _) =
                    self.parts(items).nth(claim as usize).ok_or_else(unexpected_reply)?;
                (Setback::Outdated(node, part), "it has a newer version")
            }
            _ => return Err(unexpected_reply()),
        };
        self.setback = Some(setback);
        Err(Error::unavailable(cause))
    }

    /// Tells each node the intent's fate once it has answered, and leaves hints for those that lack it.
    pub fn finish(mut self, mut round: Round<Response>, fate: Fate, durability: Durability) {
        let (quorum, route, attempt) = (self.quorum.clone(), round.route(), self.attempt);
        (round.tracker, self.answers) = Default::default();
        while let Some(Some((node, items, outcome))) = round.calls.next().now_or_never() {
            self.note(node, &items, &outcome);
        }
        let (sender, told) = (quorum.clone(), fate.clone());
        let tell = move |holders: &mut Holders| {
            let step = || Step::Finish { attempt, fate: told.clone(), durability }.into();
            let deadline = Instant::now() + FINISH_TIMEOUT;
            let call = |node| sender.call_replica(node, Class::Quorum, route, step(), deadline);
            if !holders.is_empty() {
                sender.finish_promptly(join_all(holders.drain(..).map(call)).map(drop));
            }
        };
        tell(&mut self.holders);
        if round.calls.is_empty() {
            return self.leave_hints(&fate);
        }
        // A large commit would crowd all other requests out of the background. Repair stands in for
        // its hints.
        if self.plan.bytes() > MOST_KEPT_BYTES {
            self.plan = Arc::new(Plan::of(Vec::new(), self.plan.home));
        }
        quorum.finish_in_background(self.plan.bytes(), async move {
            // An outcome that overtook its intent would leave that behind.
            while let Some((node, items, outcome)) = round.calls.next().await {
                self.note(node, &items, &outcome);
                tell(&mut self.holders);
            }
            self.leave_hints(&fate);
        });
    }

    fn leave_hints(&self, fate: &Fate) {
        let Fate::Committed(committed) = fate else { return };
        for (&node, items) in &self.missed {
            for keyspace in [Keyspace::Keys, Keyspace::Documents] {
                let record = |(at, part): (usize, &Part)| -> Option<(Bytes, Record)> {
                    let (version, expires_at) = committed.written(self.positions[at]?)?;
                    let value = part.write.as_ref()?.value.clone();
                    (part.keyspace == keyspace)
                        .then(|| (part.key.clone(), Record { version, expires_at, value }))
                };
                let records = Vec::from_iter(self.parts(items).filter_map(record));
                if !records.is_empty() {
                    self.quorum.leave_hints(node, keyspace, records);
                }
            }
        }
    }
}

impl Operation for Preparation {
    type Reply = Response;

    fn spread(&self) -> Spread {
        Spread::Everyone
    }

    fn call(&mut self, round: &Round<Response>, node: NodeId, items: &[u32]) -> Call<Response> {
        let claim = |(at, part): (usize, &Part)| {
            // For a write it only lets the replica refuse early, which is not worth a larger message.
            let is_told = part.write.is_none() || at < 1024;
            let expected = if is_told { part.expected() } else { Expected::Unknown };
            let (keyspace, key) = (part.keyspace, part.key.clone());
            let value = part.write.as_ref().and_then(|change| change.value.clone());
            (Claim { keyspace, key, expected, write: self.positions[at] }, value)
        };
        let (claims, values): (Vec<_>, Vec<_>) = self.parts(items).map(claim).unzip();
        let cut = self.cut.filter(|_| claims.len() < items.len());
        let prepare = Prepare {
            attempt: self.attempt,
            home: self.plan.home,
            patience: self.patience,
            claims,
            values,
            ranges: cut.map(|_| self.plan.ranges.clone()).unwrap_or_default(),
            cut,
            may_refuse: !self.plan.is_each_for_itself,
        };
        self.quorum.call_replica(
            node,
            Class::Quorum,
            round.route(),
            Step::Prepare(prepare).into(),
            round.deadline,
        )
    }

    fn absorb(
        &mut self,
        round: &mut Round<Response>,
        node: NodeId,
        items: Indexes,
        outcome: Result<Response>,
    ) -> Result<()> {
        // One owner's rival and another's silence would otherwise hold the rest until the deadline.
        if items.is_empty() {
            return Err(Error::unavailable("another commit holds a key"));
        }
        if matches!(outcome, Ok(Response::Prepared(Prepared::Busy))) {
            let grace = tokio::time::sleep(BUSY_GRACE * self.attempt.number.min(20));
            round.calls.push(
                node,
                Indexes::new(),
                Call::Local(grace.map(|()| Ok(Response::Done)).boxed()),
            );
        }
        self.note(node, &items, &outcome);
        match outcome.and_then(|answer| self.count(&round.tracker, node, &items, answer)) {
            Ok(()) => round.tracker.accept(node, &items),
            Err(cause) if matches!(self.setback, Some(Setback::Outdated(..))) => return Err(cause),
            Err(cause) => round.tracker.reject(node, &items, cause),
        }
        Ok(())
    }
}
