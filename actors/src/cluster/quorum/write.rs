//! Delivers records: one message to each owner, an answer at the quorum, and hints for the rest.
//!
//! `Unavailable` and the other refusals mean that no replica has applied the write or ever will.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::backoff::Backoff;
use clewdb_protocol::peer::{Class, NodeId};
use clewdb_protocol::{Durability, Error, ErrorKind, Result};
use tokio::time::Instant;

use super::calls::Encoded;
use super::tracker::Shares;
use super::{Attempt, Call, Level, Operation, Quorum, Round, Spread, Tracker, unexpected_reply};
use crate::cluster::replica::{ITEM_BYTES, Indexes, Origin, Request, Response, abstaining};
use crate::cluster::ring::{ClusterMap, Epoch};
use crate::search::record;
use crate::storage::{Keyspace, Record};

/// A larger write goes in parts, which bounds the memory that it takes on a replica.
const PART_BYTES: usize = 8 << 20;
/// The first and the longest pause before a replica that is overloaded is asked again.
const BUSY_PAUSES: (Duration, Duration) = (Duration::from_millis(5), Duration::from_millis(250));

/// Records that have their versions. Each is one item of the request.
#[derive(Clone)]
pub struct WriteBatch {
    pub origin: Origin,
    pub keyspace: Keyspace,
    pub records: Vec<(Bytes, Record)>,
    pub durability: Durability,
}

impl WriteBatch {
    fn class(&self) -> Class {
        if self.origin == Origin::Hint { Class::Bulk } else { Class::Quorum }
    }

    fn share(&self, items: &[u32]) -> Vec<(Bytes, Record)> {
        items.iter().map(|&item| self.records[item as usize].clone()).collect()
    }

    fn request(&self, items: &[u32]) -> Request {
        let Self { origin, keyspace, durability, .. } = *self;
        Request::Write { origin, keyspace, records: self.share(items), durability }
    }
}

impl Quorum {
    /// Writes each record to all its owners, and returns once `level` of them have it. The write
    /// follows changes of the ring, unless it is bound to one `ring_epoch`.
    ///
    /// If the future is dropped, the write may still be applied.
    pub async fn write(
        &self,
        mut batch: WriteBatch,
        level: Level,
        ring_epoch: Option<Epoch>,
        deadline: Instant,
    ) -> Result<Attempt> {
        let mut landed = false;
        loop {
            let map = self.0.membership.map();
            if ring_epoch.is_some_and(|bound| bound != map.ring_epoch) {
                return Ok(Attempt::Stale);
            }
            let keys = batch.records.iter().map(|(key, _)| key);
            let tracker =
                keys.map(|key| self.write_votes(&map, batch.keyspace, key, level)).collect();
            // A hint that fails to be redirected is kept, and needs no hints of its own.
            let leaves_hints = batch.origin == Origin::Client;
            let mut delivery = Delivery::new(self, batch, Round::new(map, tracker, deadline));
            (delivery.write.landed, delivery.leaves_hints) = (landed, leaves_hints);
            match delivery.attempt(self).await {
                Ok(Attempt::Stale) => {
                    (landed, delivery.leaves_hints) = (delivery.may_land(), false);
                    batch = delivery.write.batch.clone();
                }
                outcome => {
                    delivery.leaves_hints |= outcome.is_ok();
                    delivery.detach(self);
                    return outcome;
                }
            }
        }
    }

    /// Writes each record to the nodes that `tracker` has yet to hear from, under `map` alone. It
    /// leaves no hints.
    pub async fn write_to(
        &self,
        map: &Arc<ClusterMap>,
        batch: WriteBatch,
        tracker: Tracker,
        deadline: Instant,
    ) -> Result<Attempt> {
        let round = Round::new(Arc::clone(map), tracker, deadline);
        let mut delivery = Delivery::new(self, batch, round);
        let attempt = delivery.attempt(self).await?;
        if let Attempt::Reached = attempt {
            delivery.detach(self);
        }
        Ok(attempt)
    }
}

struct RecordWrite {
    quorum: Quorum,
    batch: WriteBatch,
    /// The message with all the records, which is encoded once for all who get it.
    whole_message: Option<Encoded>,
    /// The records that each owner is known to lack.
    missed: Shares,
    /// Whether some replica has applied the write, or may have.
    landed: bool,
    backoff: Backoff,
}

impl Operation for RecordWrite {
    type Reply = Response;

    fn spread(&self) -> Spread {
        Spread::Everyone
    }

    fn call(&mut self, round: &Round<Response>, node: NodeId, items: &[u32]) -> Call<Response> {
        let Self { quorum, batch, whole_message, .. } = self;
        let (route, deadline) = (round.route(), round.deadline);
        if node == quorum.0.id || items.len() < batch.records.len() {
            return quorum.call_replica(node, batch.class(), route, batch.request(items), deadline);
        }
        let message =
            whole_message.get_or_insert_with(|| quorum.encode(route, batch.request(items)));
        quorum.send_encoded(node, batch.class(), message.clone(), deadline)
    }

    fn absorb(
        &mut self,
        round: &mut Round<Response>,
        node: NodeId,
        items: Indexes,
        outcome: Result<Response>,
    ) -> Result<()> {
        self.whole_message = None;
        // Once the write may be elsewhere, giving up on a busy peer would leave it in doubt.
        if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Overloaded)
            && node != self.quorum.0.id
            && (self.landed || !round.calls.is_empty())
            && let pause = self.backoff.pause()
            && Instant::now() + pause < round.deadline
        {
            self.call_again(round, node, items, pause);
            return Ok(());
        }
        if let Some((refused, cause)) = self.note_outcome(node, &items, outcome) {
            round.tracker.reject(node, &refused, cause);
        }
        // Only the first vote counts, so this leaves the rejections as they are.
        round.tracker.accept(node, &items);
        Ok(())
    }

    /// Until some replica has the write, the rest of the answers decide whether it was refused.
    fn waits_when_lost(&self) -> bool {
        !self.landed
    }
}

impl RecordWrite {
    fn call_again(
        &self,
        round: &mut Round<Response>,
        node: NodeId,
        items: Indexes,
        pause: Duration,
    ) {
        let (quorum, request) = (self.quorum.clone(), self.batch.request(&items));
        let (class, route, deadline) = (self.batch.class(), round.route(), round.deadline);
        let later = async move {
            tokio::time::sleep(pause).await;
            quorum.call_replica(node, class, route, request, deadline).await
        };
        round.calls.push(node, items, Call::Local(Box::pin(later)));
    }

    /// Notes what `node` has and lacks. Returns the items that it did not acknowledge, and why.
    fn note_outcome(
        &mut self,
        node: NodeId,
        items: &[u32],
        outcome: Result<Response>,
    ) -> Option<(Indexes, Error)> {
        let (refused, cause) = match outcome {
            Ok(Response::Written(receipt)) => {
                let positions = receipt.abstained.iter();
                let refused: Indexes =
                    positions.filter_map(|&at| items.get(at as usize)).copied().collect();
                self.landed |= refused.len() < items.len();
                let (key, _) = &self.batch.records[*refused.first()? as usize];
                (refused, abstaining(record::partition(self.batch.keyspace, key)))
            }
            Ok(Response::Stale(_)) => (items.into(), Error::unavailable("it has a newer ring")),
            other => (items.into(), other.err().unwrap_or_else(unexpected_reply)),
        };
        self.landed |= may_have_applied(&cause);
        // A node that knows of no such collection would discard the hint.
        if cause.kind() != ErrorKind::NotFound {
            refused.iter().for_each(|&item| self.missed.add(node, item));
        }
        Some((refused, cause))
    }
}

/// A write under one map. Dropping it leaves hints for the owners that may lack the records.
struct Delivery {
    write: RecordWrite,
    round: Round<Response>,
    leaves_hints: bool,
}

impl Delivery {
    fn new(quorum: &Quorum, batch: WriteBatch, round: Round<Response>) -> Self {
        let mut missed = Shares::default();
        for (item, votes) in (0..).zip(round.tracker.items()) {
            let down = votes.failed().filter(|&node| !round.map.is_lost(node));
            down.for_each(|node| missed.add(node, item));
        }
        let (quorum, backoff) = (quorum.clone(), Backoff::new(BUSY_PAUSES.0, BUSY_PAUSES.1));
        let write =
            RecordWrite { quorum, batch, whole_message: None, missed, landed: false, backoff };
        Self { write, round, leaves_hints: false }
    }

    async fn attempt(&mut self, quorum: &Quorum) -> Result<Attempt> {
        let outcome = quorum.attempt(&mut self.write, &mut self.round).await;
        let Round { map, tracker, .. } = &self.round;
        outcome.map_err(|refusal| match tracker.sole_owners_failure() {
            _ if !self.write.landed => refusal,
            // A sole replica's own account of a failed disk is the most useful one.
            Some(_) if may_have_applied(&refusal) => refusal,
            _ => partly_applied(&tracker.describe(map)),
        })
    }

    /// Leaves the unanswered calls to the `coordinator` actor.
    fn detach(mut self, quorum: &Quorum) {
        if self.round.calls.is_empty() {
            return;
        }
        self.round.tracker = Tracker::default();
        let bytes = self.write.batch.records.iter().map(record_size).sum();
        // Lent, because a function that took `self` would hold a second copy of it in its future.
        quorum.finish_in_background(bytes, async move { self.finish().await });
    }

    async fn finish(&mut self) {
        while let Some((node, items, outcome)) = self.round.calls.next().await {
            self.write.note_outcome(node, &items, outcome);
        }
    }

    fn may_land(&self) -> bool {
        self.write.landed || !self.round.calls.is_empty()
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        // A write that was reported as refused must not arrive later by hint.
        if !(self.leaves_hints && self.may_land()) {
            return;
        }
        let RecordWrite { quorum, batch, missed, .. } = &self.write;
        let missed = missed.0.iter().map(|(node, items)| (*node, items));
        for (node, items) in missed.chain(self.round.calls.iter()) {
            (quorum.0.leave_hints)(node, batch.keyspace, batch.share(items));
        }
    }
}

fn may_have_applied(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::OutcomeUnknown | ErrorKind::Io | ErrorKind::Corruption)
}

pub fn partly_applied(cause: &str) -> Error {
    Error::outcome_unknown(format!("the write may have been applied: {cause}"))
}

/// The memory that a record takes in a message, or on a replica.
pub fn record_size((key, record): &(Bytes, Record)) -> usize {
    key.len() + record.value.as_ref().map_or(0, Bytes::len) + ITEM_BYTES
}

/// How many of `records` make the next part: at least one.
pub fn part_length(records: &[(Bytes, Record)]) -> usize {
    let mut bytes = 0;
    let fits = |record: &&(Bytes, Record)| {
        bytes += record_size(record);
        bytes <= PART_BYTES
    };
    records.iter().take_while(fits).count().max(1)
}
