//! Quorum writes: one message to each owner, an answer at W acknowledgements, hints for the rest.

use std::collections::HashSet;
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::peer::{Class, NodeId};
use clewdb_protocol::request::Options;
use clewdb_protocol::{Durability, Error, ErrorKind, Result};
use smallvec::SmallVec;
use tokio::time::Instant;

use super::calls::{Awaited, Calls, Shares, encode};
use super::canvass::verdict;
use super::{Coordinator, Failures, Level, Tally, deadline_of, unexpected_reply};
use crate::cluster::replica::{Indexes, Origin, Request, Response, abstaining};
use crate::cluster::ring::{ClusterMap, Epoch};
use crate::search::record;
use crate::storage::{Keyspace, Record};

/// A larger write goes in parts, so that its versions fit in a message beside its values.
const PART_BYTES: usize = 32 << 20;
/// The most that a record's version, expiry and lengths take on the wire.
const RECORD_OVERHEAD: usize = 64;
/// How long a replica that is overloaded is left alone, at first and at most.
const BUSY_PAUSE: std::ops::Range<Duration> = Duration::from_millis(5)..Duration::from_millis(250);

pub(super) type Tallies = SmallVec<[Tally; 1]>;

/// Records on their way to their owners.
#[derive(Clone)]
pub(super) struct Parcel {
    pub(super) origin: Origin,
    pub(super) keyspace: Keyspace,
    pub(super) records: Vec<(Bytes, Record)>,
    pub(super) durability: Durability,
}

impl Parcel {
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

/// A parcel that has been sent. Dropping it leaves hints for the owners that may lack it.
pub(super) struct Delivery {
    coordinator: Coordinator,
    parcel: Parcel,
    calls: Calls,
    missed: Shares,
    failures: Failures,
    /// Whether some replica has applied it, or may have.
    landed: bool,
    hinting: bool,
}

/// How an attempt to reach a quorum ended, if it did not fail.
pub(super) enum Attempt {
    Acknowledged,
    /// The ring has changed, and this node now has the new map.
    Stale,
}

impl Coordinator {
    /// Writes records that have their versions. Of several with one key, the last counts.
    ///
    /// Each is atomic by itself. If the future is dropped, any of them may still be applied.
    pub async fn write(
        &self,
        keyspace: Keyspace,
        records: Vec<(Bytes, Record)>,
        options: &Options,
    ) -> Result<()> {
        self.write_parts(keyspace, records, None, options).await.map(drop)
    }

    /// Like [`write`](Self::write), for records made from a read that began at `ring_epoch`.
    ///
    /// A node that is gaining a partition cannot tell whether a partial update's base has been
    /// deleted and purged since that read. So once the ring has changed, the bases are read again.
    pub(in crate::cluster) async fn write_derived(
        &self,
        keyspace: Keyspace,
        mut records: Vec<(Bytes, Record)>,
        mut ring_epoch: Epoch,
        options: &Options,
    ) -> Result<()> {
        let deadline = deadline_of(options);
        let rest_of_time =
            || Options { timeout: deadline.saturating_duration_since(Instant::now()), ..*options };
        let in_doubt = |error: Error| partly_applied(error.message());
        let mut attempt =
            self.write_parts(keyspace, records.clone(), Some(ring_epoch), options).await?;
        while let Attempt::Stale = attempt {
            ring_epoch = self.0.membership.map().ring_epoch;
            let keys = records.iter().map(|(key, _)| key.clone()).collect();
            let stored = self.versions(keyspace, keys, &rest_of_time()).await.map_err(in_doubt)?;
            let mut stored = stored.into_iter();
            records.retain(|(_, record)| {
                let stored = stored.next().flatten();
                record.value.is_none()
                    || stored.is_some_and(|stored| stored.version.base <= record.version.base)
            });
            let options = rest_of_time();
            let again = self.write_parts(keyspace, records.clone(), Some(ring_epoch), &options);
            attempt = again.await.map_err(in_doubt)?;
        }
        Ok(())
    }

    async fn write_parts(
        &self,
        keyspace: Keyspace,
        mut records: Vec<(Bytes, Record)>,
        ring_epoch: Option<Epoch>,
        options: &Options,
    ) -> Result<Attempt> {
        keep_last_of_each_key(&mut records);
        let level = Level::choose(options.consistency, self.0.config.write_quorum);
        let (deadline, durability, mut first) = (deadline_of(options), options.durability, true);
        let mut rest = records;
        while !rest.is_empty() {
            let later = rest.split_off(part_length(&rest));
            let records = std::mem::replace(&mut rest, later);
            let parcel = Parcel { origin: Origin::Client, keyspace, records, durability };
            match self.replicate(parcel, level, ring_epoch, deadline).await {
                Ok(Attempt::Acknowledged) => first = false,
                Err(error) if !first => return Err(partly_applied(error.message())),
                outcome => return outcome,
            }
        }
        Ok(Attempt::Acknowledged)
    }

    /// Hands hints to a majority of their records' present owners.
    pub(in crate::cluster) async fn redirect_hints(
        &self,
        keyspace: Keyspace,
        records: Vec<(Bytes, Record)>,
        deadline: Instant,
    ) -> Result<()> {
        self.replicate(hint_parcel(keyspace, records), Level::Majority, None, deadline)
            .await
            .map(drop)
    }

    /// Hands hints to the replica that missed them.
    pub(in crate::cluster) async fn replay_hints(
        &self,
        map: &ClusterMap,
        target: NodeId,
        keyspace: Keyspace,
        records: Vec<(Bytes, Record)>,
        deadline: Instant,
    ) -> Result<()> {
        let mut tallies = vec![Tally::write(&[target], &[], Level::All); records.len()];
        let mut delivery = self.dispatch(map, hint_parcel(keyspace, records), &tallies, deadline);
        match delivery.gather(map, &mut tallies, deadline).await? {
            Attempt::Acknowledged => Ok(()),
            Attempt::Stale => Err(Error::unavailable("the ring has changed")),
        }
    }

    /// Follows changes of the ring, unless it is bound to one `ring_epoch`.
    async fn replicate(
        &self,
        mut parcel: Parcel,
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
            let tally = |(key, _): &(Bytes, Record)| {
                let owners = map.owners(record::partition(parcel.keyspace, key));
                Tally::write(owners.current, owners.next.unwrap_or_default(), level)
                    .without(|node| self.is_down(&map, node))
            };
            let mut tallies: Tallies = parcel.records.iter().map(tally).collect();
            if let Err(lost) = verdict(&tallies) {
                let refusal = Failures::default().explain(&map, lost);
                return Err(if landed { partly_applied(refusal.message()) } else { refusal });
            }

            let mut delivery = self.dispatch(&map, parcel, &tallies, deadline);
            delivery.landed = landed;
            // A hint that fails to be redirected is kept, and needs no hints of its own.
            delivery.hinting = delivery.parcel.origin == Origin::Client;
            match delivery.gather(&map, &mut tallies, deadline).await {
                Ok(Attempt::Stale) => {
                    landed = delivery.may_land();
                    delivery.hinting = false;
                    parcel = delivery.parcel.clone();
                }
                outcome => {
                    delivery.hinting |= outcome.is_ok();
                    delivery.detach();
                    return outcome;
                }
            }
        }
    }

    /// Sends each record to the owners that its tally has not ruled out.
    pub(super) fn dispatch(
        &self,
        map: &ClusterMap,
        parcel: Parcel,
        tallies: &[Tally],
        deadline: Instant,
    ) -> Delivery {
        let (mut shares, mut missed) = (Shares::default(), Shares::default());
        for (item, tally) in (0..).zip(tallies) {
            tally.unasked().for_each(|node| shares.add(node, item));
            tally.against().filter(|&n| !map.is_lost(n)).for_each(|node| missed.add(node, item));
        }
        let class = parcel.class();
        let (mut calls, mut whole) = (Calls::default(), None);
        for (node, items) in shares.0 {
            let response = if node != self.0.id && items.len() == parcel.records.len() {
                let message =
                    whole.get_or_insert_with(|| encode(map.epoch, parcel.request(&items)));
                self.send(node, class, message.clone(), deadline)
            } else {
                self.call(node, class, map.epoch, parcel.request(&items), deadline)
            };
            calls.push(node, items, response);
        }
        let (coordinator, failures) = (self.clone(), Failures::default());
        Delivery { coordinator, parcel, calls, missed, failures, landed: false, hinting: false }
    }
}

impl Delivery {
    /// Waits until every tally is reached, or one is lost and it is clear what to tell the caller.
    pub(super) async fn gather(
        &mut self,
        map: &ClusterMap,
        tallies: &mut [Tally],
        deadline: Instant,
    ) -> Result<Attempt> {
        let mut pause = BUSY_PAUSE.start;
        loop {
            match verdict(tallies) {
                Ok(true) => return Ok(Attempt::Acknowledged),
                Err(lost) if self.landed => return Err(self.unknown(map, lost)),
                Err(lost) if self.calls.is_empty() => return Err(self.failures.explain(map, lost)),
                _ => {}
            }
            let answered = self.calls.next().await;
            let (node, items, outcome) = answered.expect("an open tally has an owner to wait for");
            // Once the write may be elsewhere, giving up on a busy peer would leave it in doubt.
            let busy = outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Overloaded);
            if busy
                && node != self.coordinator.0.id
                && self.may_land()
                && Instant::now() + pause < deadline
            {
                self.repeat(node, items, map.epoch, pause, deadline);
                pause = (2 * pause).min(BUSY_PAUSE.end);
                continue;
            }
            if let Some(epoch) = self.count(node, items, outcome, tallies) {
                match self.coordinator.catch_up(epoch, node, deadline).await {
                    Ok(()) => return Ok(Attempt::Stale),
                    Err(error) => self.failures.note(node, error),
                }
            }
        }
    }

    fn repeat(
        &mut self,
        node: NodeId,
        items: Indexes,
        epoch: Epoch,
        pause: Duration,
        deadline: Instant,
    ) {
        let (coordinator, request) = (self.coordinator.clone(), self.parcel.request(&items));
        let class = self.parcel.class();
        let later = async move {
            tokio::time::sleep(pause).await;
            coordinator.call(node, class, epoch, request, deadline).await
        };
        self.calls.push(node, items, Awaited::Local(Box::pin(later)));
    }

    /// Leaves the unanswered calls to the actor.
    pub(super) fn detach(self) {
        if !self.calls.is_empty() {
            let bytes = self.parcel.records.iter().map(size).sum();
            self.coordinator.clone().follow(bytes, self.finish());
        }
    }

    pub(super) async fn finish(mut self) {
        while let Some((node, items, outcome)) = self.calls.next().await {
            self.count(node, items, outcome, &mut []);
        }
    }

    /// Counts one answer. Returns the replica's epoch if it found the write stale.
    fn count(
        &mut self,
        node: NodeId,
        items: Indexes,
        outcome: Result<Response>,
        tallies: &mut [Tally],
    ) -> Option<Epoch> {
        let (mut abstained, mut stale, mut hint) = (None, None, true);
        match outcome {
            Ok(Response::Written(receipt)) => {
                self.landed |= receipt.abstained.len() < items.len();
                if let Some(&item) = receipt.abstained.first().and_then(|&n| items.get(n as usize))
                {
                    let key = &self.parcel.records[item as usize].0;
                    let partition = record::partition(self.parcel.keyspace, key);
                    self.failures.note(node, abstaining(partition));
                }
                abstained = Some(receipt.abstained);
            }
            Ok(Response::Stale(epoch)) => stale = Some(epoch),
            other => {
                let error = other.err().unwrap_or_else(unexpected_reply);
                self.landed |= may_have_applied(&error);
                // It would turn the hint down for the same reason.
                hint = error.kind() != ErrorKind::NotFound;
                self.failures.note(node, error);
            }
        }
        for (position, &item) in (0..).zip(&items) {
            let stored =
                abstained.as_ref().is_some_and(|list| list.binary_search(&position).is_err());
            if let Some(tally) = tallies.get_mut(item as usize) {
                tally.record(node, stored);
            }
            if !stored && hint {
                self.missed.add(node, item);
            }
        }
        stale
    }

    fn may_land(&self) -> bool {
        self.landed || !self.calls.is_empty()
    }

    fn unknown(&self, map: &ClusterMap, lost: &Tally) -> Error {
        let error = self.failures.explain(map, lost);
        // A sole replica's own account of a failed disk is the most useful one.
        if lost.nodes().count() == 1 && may_have_applied(&error) {
            return error;
        }
        partly_applied(&self.failures.describe(map, lost))
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        // A write that was reported as refused must not arrive later by hint.
        if !(self.hinting && self.may_land()) {
            return;
        }
        let missed = self.missed.0.iter().map(|(node, items)| (*node, items));
        for (node, items) in missed.chain(self.calls.iter().map(|call| (call.node, &call.items))) {
            self.coordinator.0.hints.leave(node, self.parcel.keyspace, self.parcel.share(items));
        }
    }
}

fn hint_parcel(keyspace: Keyspace, records: Vec<(Bytes, Record)>) -> Parcel {
    Parcel { origin: Origin::Hint, keyspace, records, durability: Durability::Synced }
}

fn may_have_applied(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::OutcomeUnknown | ErrorKind::Io | ErrorKind::Corruption)
}

fn partly_applied(cause: &str) -> Error {
    Error::outcome_unknown(format!("the write may have been applied: {cause}"))
}

fn size((key, record): &(Bytes, Record)) -> usize {
    key.len() + record.value.as_ref().map_or(0, Bytes::len) + RECORD_OVERHEAD
}

/// How many of `records` make the next part: at least one.
pub(super) fn part_length(records: &[(Bytes, Record)]) -> usize {
    let mut bytes = 0;
    let fits = |record: &&(Bytes, Record)| {
        bytes += size(record);
        bytes <= PART_BYTES
    };
    records.iter().take_while(fits).count().max(1)
}

/// A request's records share a version, so a replica would keep the first of each key.
fn keep_last_of_each_key(records: &mut Vec<(Bytes, Record)>) {
    if records.len() < 2 {
        return;
    }
    let hasher = foldhash::fast::RandomState::default();
    let mut seen = HashSet::with_capacity_and_hasher(records.len(), hasher);
    let mut is_last: Vec<bool> = records.iter().rev().map(|(key, _)| seen.insert(key)).collect();
    drop(seen);
    records.retain(|_| is_last.pop() == Some(true));
}
