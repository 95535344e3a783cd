//! The proposer: one round at a time, each a promise from a majority and then its acceptance.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::peer::NodeId;
use rand::RngExt;

use super::message::{Ballot, Message, Proposal, Vote};
use super::{Consensus, RESEND};
use crate::cluster::ring::CheckedMap;

/// How long an accepted map may stay undecided before its acceptor takes it up. Left alone, it
/// would take effect with the next change, perhaps days after its caller gave up.
const ORPHANED_AFTER: Duration = Duration::from_secs(2);

pub(super) struct Round {
    ballot: Ballot,
    phase: Phase,
    /// The voters that have agreed in this phase.
    agreed: BTreeSet<NodeId>,
    resend_at: Duration,
}

enum Phase {
    /// With the highest proposal that a promise has named.
    Preparing(Option<Proposal>),
    Accepting(CheckedMap),
}

impl Consensus {
    pub(super) fn advance_round(&mut self) {
        let orphaned = self.ledger.accepted.is_some() && {
            let wait = || self.now + ORPHANED_AFTER.mul_f64(self.random.random_range(1.0..2.0));
            self.now >= *self.complete_at.get_or_insert_with(wait)
        };
        match &self.round {
            Some(_) if self.pending.is_empty() && self.ledger.accepted.is_none() => {
                self.round = None;
            }
            Some(round) if self.now >= round.resend_at => self.request_votes(),
            None if self.now >= self.next_round_at && (orphaned || self.has_ready_request()) => {
                self.begin_round();
            }
            _ => {}
        }
    }

    fn begin_round(&mut self) {
        // This node's own saved promise keeps it from using a ballot twice across a restart.
        let promised = self.ledger.promised.map_or(0, |ballot| ballot.round);
        self.highest_round = self.highest_round.max(promised).saturating_add(1);
        let ballot = Ballot { round: self.highest_round, node: self.me };
        self.ledger.prepare(ballot);
        self.output.save = Some(self.ledger.clone());
        self.pending.iter_mut().for_each(|pending| pending.predates_round = true);
        self.begin_phase(ballot, Phase::Preparing(None));
    }

    fn begin_phase(&mut self, ballot: Ballot, phase: Phase) {
        self.round = Some(Round { ballot, phase, agreed: BTreeSet::new(), resend_at: self.now });
        self.request_votes();
    }

    /// Asks the voters that have not agreed yet.
    fn request_votes(&mut self) {
        let Some(round) = &mut self.round else { return };
        round.resend_at = self.now + RESEND;
        let vote = match &round.phase {
            Phase::Preparing(_) => Vote::Prepare(round.ballot),
            Phase::Accepting(map) => {
                Vote::Accept(Proposal { ballot: round.ballot, map: map.clone() })
            }
        };
        let message = Message::Vote(self.ledger.map.epoch, vote);
        let mut voters: Vec<_> =
            self.ledger.map.voters().filter(|node| !round.agreed.contains(node)).collect();
        // This node's own answer may end the phase, so it comes last.
        voters.sort_by_key(|&node| node == self.me);
        voters.into_iter().for_each(|node| self.send(node, message.clone()));
    }

    pub(super) fn count_answer(&mut self, from: NodeId, answer: Vote) {
        let map = Arc::clone(self.map());
        let Some(round) = self.round.as_mut().filter(|_| map.is_voter(from)) else { return };
        match (answer, &mut round.phase) {
            (Vote::Promise(ballot, accepted), Phase::Preparing(best)) if ballot == round.ballot => {
                let rank = |proposal: &Option<Proposal>| proposal.as_ref().map(|p| p.ballot);
                if rank(&accepted) > rank(best) {
                    *best = accepted;
                }
            }
            (Vote::Accepted(ballot), Phase::Accepting(_)) if ballot == round.ballot => {}
            (Vote::Outbid(ballot), _) if ballot > round.ballot => return self.back_off(ballot),
            _ => return,
        }
        round.agreed.insert(from);
        if let Some(round) = self.round.take_if(|r| 2 * r.agreed.len() > map.voters().count()) {
            self.end_phase(round);
        }
    }

    fn end_phase(&mut self, Round { ballot, phase, .. }: Round) {
        match phase {
            Phase::Preparing(accepted) => {
                if let Some(map) = accepted.map(|p| p.map).or_else(|| self.draft_next_map()) {
                    self.begin_phase(ballot, Phase::Accepting(map));
                }
            }
            Phase::Accepting(map) => {
                // Before it is installed, so that a node which it removes hears too.
                self.broadcast(&Message::Chosen(map.clone()));
                self.install(map);
            }
        }
    }

    /// Waits a random time, longer after each defeat, so that rivals do not outbid each other for ever.
    fn back_off(&mut self, winner: Ballot) {
        self.round = None;
        self.highest_round = self.highest_round.max(winner.round);
        self.next_round_at = self.now + self.backoff.pause().mul_f64(self.random.random());
    }
}
