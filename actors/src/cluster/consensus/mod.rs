//! Agreement on the cluster map: one single-decree Paxos for each epoch.
//!
//! The voters of the map of epoch `e` choose the whole map of `e + 1`, so there is one sequence of
//! maps whatever the changes do to the voters. A node that has moved on answers an older vote with
//! its map, and never votes in that epoch again.
//!
//! [`Consensus`] takes messages and the time and gives an [`Output`], whose ledger must be on disk
//! before anything else in it is acted on.

mod ledger;
mod message;
mod progress;
mod proposer;
mod requests;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::Result;
use clewdb_protocol::admin::{RingChange, RingState};
use clewdb_protocol::backoff::Backoff;
use clewdb_protocol::peer::NodeId;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::ring::{ChangeId, CheckedMap, ClusterMap, Epoch, MapChange, Roster};
pub use ledger::Ledger;
pub use message::{Message, Vote};
pub use progress::Report;
use progress::Reports;
use proposer::Round;
pub use requests::Request;
use requests::{Applied, Pending};

/// How often [`Consensus::tick`] is to be called while it is not idle.
pub const TICK: Duration = Duration::from_millis(25);
/// How long a message waits for its answer before it is sent again.
const RESEND: Duration = Duration::from_millis(200);
/// How long a node tries to finish a removal before it starts afresh.
const FINISH_TIMEOUT: Duration = Duration::from_secs(10);

/// What the owner of a [`Consensus`] is to do, in this order.
#[derive(Default)]
pub struct Output {
    pub save: Option<Ledger>,
    pub messages: Vec<(NodeId, Message)>,
    pub outcomes: Vec<(ChangeId, Result<()>)>,
}

/// One node's part as proposer, acceptor and learner.
pub struct Consensus {
    me: NodeId,
    ledger: Ledger,
    /// When this node is to complete what it has accepted, in case its proposer has gone.
    complete_at: Option<Duration>,
    pending: Vec<Pending>,
    applied: Vec<Applied>,
    round: Option<Round>,
    /// The highest round seen in any epoch, so that one busy proposer cannot starve the others.
    highest_round: u64,
    /// The longest wait after the next ballot that is outbid.
    backoff: Backoff,
    next_round_at: Duration,
    /// The epochs that peers have acknowledged.
    acknowledged: BTreeMap<NodeId, Epoch>,
    next_ask_at: Duration,
    reports: Reports,
    next_report_at: Duration,
    roster: Arc<Roster>,
    random: SmallRng,
    now: Duration,
    output: Output,
}

impl Consensus {
    pub fn new(me: NodeId, ledger: Ledger, seed: u64) -> Self {
        Self {
            me,
            ledger,
            complete_at: None,
            pending: Vec::new(),
            applied: Vec::new(),
            round: None,
            highest_round: 0,
            backoff: Backoff::new(TICK * 2, TICK * 32),
            next_round_at: Duration::ZERO,
            acknowledged: BTreeMap::new(),
            next_ask_at: Duration::ZERO,
            reports: Reports::default(),
            next_report_at: Duration::ZERO,
            roster: Arc::default(),
            random: SmallRng::seed_from_u64(seed),
            now: Duration::ZERO,
            output: Output::default(),
        }
    }

    pub fn map(&self) -> &Arc<ClusterMap> {
        &self.ledger.map.0
    }

    /// The ring change under way.
    pub fn ring_change(&self) -> Option<RingChange> {
        self.reports.summary(self.map())
    }

    /// Whether nothing waits for the time to pass.
    pub fn is_idle(&self) -> bool {
        self.pending.is_empty()
            && self.applied.is_empty()
            && self.ledger.accepted.is_none()
            && self.reports.of(self.me, self.map()).is_none()
    }

    /// Liveness only decides whom to wait for, never what is chosen.
    pub fn set_roster(&mut self, roster: Arc<Roster>) {
        self.roster = roster;
    }

    pub fn take_output(&mut self) -> Output {
        std::mem::take(&mut self.output)
    }

    /// Takes on a change. Its outcome comes by its deadline.
    pub fn propose(&mut self, request: Request, now: Duration) {
        self.now = now;
        self.enqueue(request);
        self.tick(now);
    }

    /// Notes this node's own progress, if it is a receiver in the ring change under way.
    pub fn report(&mut self, report: Report, now: Duration) {
        let counts = report.is_about(self.map()) && self.map().receivers().contains(&self.me);
        if counts && self.reports.record(self.me, report) {
            self.next_report_at = self.next_report_at.min(now + self.report_period() / 10);
        }
    }

    /// Asks for a later map, which `from` is known to have.
    pub fn catch_up(&mut self, from: NodeId, now: Duration) {
        if now < self.next_ask_at {
            return;
        }
        self.next_ask_at = now + RESEND / 4;
        // `from` may have gone since, or may be too new to have an address here.
        let index = self.random.random_range(0..self.map().members.len());
        let other = self.map().members.keys().nth(index).copied().filter(|&node| node != from);
        for node in [from].into_iter().chain(other) {
            self.send(node, Message::Have(self.map().epoch));
        }
    }

    pub fn receive(&mut self, from: NodeId, message: Message, now: Duration) {
        self.now = now;
        let ours = self.map().epoch;
        match message {
            Message::Vote(epoch, vote) if epoch == ours => self.take_vote(from, vote),
            Message::Vote(epoch, Vote::Prepare(_) | Vote::Accept(_)) | Message::Have(epoch) => {
                self.compare_epochs(from, epoch);
            }
            Message::Vote(..) => {}
            Message::Chosen(map) => {
                self.install(map);
                self.send(from, Message::Have(self.map().epoch));
            }
            Message::Streaming(report) if self.map().members.contains_key(&from) => {
                self.reports.record(from, report);
            }
            Message::Streaming(_) => {}
        }
        self.tick(now);
    }

    pub fn tick(&mut self, now: Duration) {
        self.now = now;
        self.advance_ring_change();
        self.expire_requests();
        self.advance_round();
        self.spread_applied();
    }

    fn compare_epochs(&mut self, from: NodeId, theirs: Epoch) {
        if self.map().members.contains_key(&from) {
            let acknowledged = self.acknowledged.entry(from).or_default();
            *acknowledged = theirs.max(*acknowledged);
        }
        if theirs < self.map().epoch {
            self.send(from, Message::Chosen(self.ledger.map.clone()));
        } else if theirs > self.map().epoch {
            self.send(from, Message::Have(self.map().epoch));
        }
    }

    fn take_vote(&mut self, from: NodeId, vote: Vote) {
        let (epoch, before) = (self.map().epoch, self.ledger.fingerprint());
        let answer = match vote {
            Vote::Prepare(ballot) => self.ledger.prepare(ballot),
            Vote::Accept(proposal) if self.follows(&proposal.map) => self.ledger.accept(proposal),
            Vote::Accept(_) => return,
            answer => return self.count_answer(from, answer),
        };
        if self.ledger.fingerprint() != before {
            self.output.save = Some(self.ledger.clone());
            self.complete_at = None;
        }
        self.send(from, Message::Vote(epoch, answer));
    }

    fn follows(&self, map: &ClusterMap) -> bool {
        map.cluster == self.map().cluster && map.epoch.0 == self.map().epoch.0 + 1
    }

    fn install(&mut self, map: CheckedMap) {
        if map.cluster != self.map().cluster || map.epoch <= self.map().epoch {
            return;
        }
        self.reports.forget_before(map.ring_epoch);
        self.acknowledged.retain(|node, _| map.members.contains_key(node));
        self.ledger = Ledger::new(map.0);
        self.output.save = Some(self.ledger.clone());
        (self.round, self.complete_at) = (None, None);
        self.backoff.reset();
        self.next_round_at = self.now;
        self.settle_requests();
    }

    /// Repeats this node's report, and finishes a removal whose data has moved.
    fn advance_ring_change(&mut self) {
        let map = Arc::clone(self.map());
        let Some(report) = self.reports.of(self.me, &map) else { return };
        if self.now >= self.next_report_at {
            self.next_report_at = self.now + self.report_period();
            self.broadcast(&Message::Streaming(report));
        }
        let change = MapChange::FinishRemoval(map.ring_epoch);
        if map.in_state(RingState::Leaving).next().is_some()
            && self.reports.holding_up(&change, &map).is_none()
            && !self.pending.iter().any(|pending| pending.request.change == change)
        {
            let (id, deadline) = (ChangeId(self.random.random()), self.now + FINISH_TIMEOUT);
            self.enqueue(Request { id, change, since: map.epoch, repeated: false, deadline });
        }
    }

    /// Every receiver tells every member, so a large cluster reports less often.
    fn report_period(&self) -> Duration {
        Duration::from_millis(500) * (1 + self.map().members.len() as u32 / 16)
    }

    fn broadcast(&mut self, message: &Message) {
        let peers = self.ledger.map.members.keys().filter(|&&node| node != self.me);
        self.output.messages.extend(peers.map(|&node| (node, message.clone())));
    }

    /// A vote for this node itself is taken at once. Nothing that follows from it leaves before the
    /// ledger is saved, so a lone node changes its map with one write.
    fn send(&mut self, to: NodeId, message: Message) {
        match message {
            _ if to != self.me => self.output.messages.push((to, message)),
            Message::Vote(epoch, vote) if epoch == self.map().epoch => self.take_vote(to, vote),
            _ => {}
        }
    }
}
