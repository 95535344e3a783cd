//! The changes that callers wait for, from their proposal until the live members have the result.
//!
//! A change is judged only on a map that a majority has shown to be the latest since it was asked
//! for, so a node that is behind refuses nothing by mistake. Each is applied at most once.

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::admin::{Liveness, RingState};
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::{Error, Result};

use super::message::Message;
use super::{Consensus, RESEND};
use crate::cluster::ring::{ChangeId, CheckedMap, ClusterMap, Epoch, MapChange};

/// How long a change waits before it fails because a majority is dead or its data has not moved.
const GRACE: Duration = Duration::from_secs(2);
/// How long an applied change waits for members that are held alive and do not acknowledge it.
const SPREAD_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Debug)]
pub struct Request {
    pub id: ChangeId,
    pub change: MapChange,
    /// The epoch of this node's map when the change was first asked for.
    pub since: Epoch,
    /// It was asked for before a crash, and may have been put to the voters then.
    pub repeated: bool,
    pub deadline: Duration,
}

pub(super) struct Pending {
    pub(super) request: Request,
    pub(super) predates_round: bool,
    grace_until: Duration,
    /// A voter may have accepted a map with this change, for the epoch now being decided.
    offered: bool,
}

pub(super) struct Applied {
    id: ChangeId,
    epoch: Epoch,
    /// The members that have yet to acknowledge it.
    waiting_for: Vec<NodeId>,
    resend_at: Duration,
    until: Duration,
}

impl Consensus {
    pub(super) fn enqueue(&mut self, request: Request) {
        let (offered, grace_until) = (request.repeated, self.now + GRACE);
        let pending = Pending { request, predates_round: false, grace_until, offered };
        if !self.settle(&pending.request) {
            self.pending.push(pending);
        }
    }

    /// Whether any change is ready to be judged.
    pub(super) fn has_ready_request(&self) -> bool {
        self.pending.iter().any(|pending| self.is_ready(pending))
    }

    fn is_ready(&self, pending: &Pending) -> bool {
        self.now >= pending.grace_until
            || self.reports.holding_up(&pending.request.change, self.map()).is_none()
    }

    /// Answers the changes that are refused or make no difference, up to the first that makes a map.
    pub(super) fn draft_next_map(&mut self) -> Option<CheckedMap> {
        while let Some(index) =
            self.pending.iter().position(|p| p.predates_round && self.is_ready(p))
        {
            match self.judge(&self.pending[index].request).transpose() {
                Some(Ok(map)) => {
                    self.pending[index].offered = true;
                    return Some(CheckedMap(Arc::new(map)));
                }
                Some(Err(refusal)) => {
                    let id = self.pending.remove(index).request.id;
                    self.output.outcomes.push((id, Err(refusal)));
                }
                None => {
                    let request = self.pending.remove(index).request;
                    self.await_members(&request);
                }
            }
        }
        None
    }

    fn judge(&self, request: &Request) -> Result<Option<ClusterMap>> {
        if let Some(change) = self.reports.holding_up(&request.change, self.map()) {
            return Err(Error::conflict(format!(
                "only {:.0}% of the data for node {:?} has moved; wait until `cluster status` \
                 shows it ready",
                (change.progress * 100.0).floor(),
                change.node
            )));
        }
        self.map().apply(request.id, &request.change)
    }

    /// Looks for the pending changes in a map that has just been installed.
    pub(super) fn settle_requests(&mut self) {
        for mut pending in std::mem::take(&mut self.pending) {
            if !std::mem::take(&mut pending.offered) {
                // It cannot be in this map, however many epochs were skipped.
                pending.request.since = self.map().epoch;
            }
            if !self.settle(&pending.request) {
                self.pending.push(pending);
            }
        }
    }

    /// Deals with a request that is not to be proposed again, and says whether it was one.
    fn settle(&mut self, request: &Request) -> bool {
        let failure = match self.map().has_applied(request.id, request.since) {
            Some(true) => {
                self.await_members(request);
                return true;
            }
            Some(false) => match self.map().check_standing(self.me) {
                Ok(()) => return false,
                Err(removed) => removed,
            },
            None => Error::outcome_unknown(
                "the cluster map has moved too far to tell whether this change was applied; look \
                 before repeating it",
            ),
        };
        self.output.outcomes.push((request.id, Err(failure)));
        true
    }

    fn await_members(&mut self, request: &Request) {
        // A node that owns nothing may itself be waiting for admission, and answers nobody till then.
        let admitting = matches!(request.change, MapChange::Admit { .. });
        let members = self.map().members.iter().filter(|&(&node, member)| {
            node != self.me && !member.lost && !(admitting && member.state == RingState::None)
        });
        self.applied.push(Applied {
            id: request.id,
            epoch: self.map().epoch,
            waiting_for: members.map(|(&node, _)| node).collect(),
            resend_at: self.now + RESEND,
            until: request.deadline.min(self.now + SPREAD_TIMEOUT),
        });
    }

    pub(super) fn spread_applied(&mut self) {
        let Self { applied, acknowledged, roster, ledger, output, now, .. } = self;
        applied.retain_mut(|change| {
            let lacks_it = |node: &NodeId| acknowledged.get(node) < Some(&change.epoch);
            change.waiting_for.retain(|node| lacks_it(node) && roster.is_alive(*node));
            if change.waiting_for.is_empty() || *now >= change.until {
                output.outcomes.push((change.id, Ok(())));
                return false;
            }
            if *now >= change.resend_at {
                change.resend_at = *now + RESEND;
                let chosen = |&node| (node, Message::Chosen(ledger.map.clone()));
                output.messages.extend(change.waiting_for.iter().map(chosen));
            }
            true
        });
    }

    pub(super) fn expire_requests(&mut self) {
        if self.pending.is_empty() {
            return;
        }
        let map = &self.ledger.map;
        let voters = map.voters().count();
        let dead = map.voters().filter(|&node| self.roster.liveness(node) == Liveness::Dead);
        let dead: Vec<_> = dead.map(|node| map.name_of(node)).collect();
        let majority_is_dead = 2 * dead.len() >= voters;
        let is_over = |pending: &mut Pending| {
            self.now >= pending.request.deadline
                || (majority_is_dead && self.now >= pending.grace_until)
        };
        for pending in self.pending.extract_if(.., is_over) {
            let cause = format!(
                "a change to the cluster map needs {} of the {voters} active nodes, and too few \
                 answered in time (dead: {dead:?})",
                voters / 2 + 1
            );
            let failure = if pending.offered {
                Error::outcome_unknown(format!("{cause}; it may still take effect"))
            } else {
                Error::unavailable(format!(
                    "{cause}; bring them back, or if they are gone for good use `cluster recover`"
                ))
            };
            self.output.outcomes.push((pending.request.id, Err(failure)));
        }
    }
}
