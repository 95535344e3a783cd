//! Quorum reads of keys.
//!
//! A read returns a version only once enough owners hold it that no later quorum read can miss it.

use bytes::Bytes;
use clewdb_protocol::peer::{Class, NodeId};
use clewdb_protocol::request::Options;
use clewdb_protocol::version::Version;
use clewdb_protocol::{Error, Result, memory};
use smallvec::SmallVec;
use tokio::time::Instant;

use super::{Coordinator, Cut};
use crate::cluster::clock::Clock;
use crate::cluster::quorum::{Attempt, Call, Cost, Operation, Round, Spread, Tracker, Verdict};
use crate::cluster::quorum::{deadline_of, unexpected_reply};
use crate::cluster::replica::{
    CutId, Held, ITEM_BYTES, Indexes, ReplyBudget, Request, Response, Step, Want,
};
use crate::storage::{Header, Keyspace, Record};

/// More keys than this are read in several rounds, which bounds each message.
const ROUND_KEYS: usize = 16_384;
const FEW_KEYS: usize = 16;

/// What the replicas have said about one key.
#[derive(Clone, Default)]
pub(super) struct KeyVersions {
    pub(super) key: Bytes,
    /// The newest record that a current owner has shown.
    pub(super) newest: Option<Held>,
    /// Each answer's version, which is zero for no record.
    versions: SmallVec<[(NodeId, Version); 2]>,
    /// Whether some replica has been asked for the value and has yet to answer.
    value_awaited: bool,
}

impl KeyVersions {
    pub(super) fn version(&self) -> Version {
        self.newest.as_ref().map_or(Version::ZERO, |held| held.header.version)
    }

    pub(super) fn is_whole(&self) -> bool {
        self.newest.as_ref().is_none_or(Held::is_whole)
    }

    /// The nodes that answered with an older version.
    pub(super) fn behind(&self) -> impl Iterator<Item = NodeId> {
        self.versions.iter().filter(|(_, seen)| *seen < self.version()).map(|&(node, _)| node)
    }

    /// The memory that this holds.
    pub(super) fn size(&self) -> usize {
        let value = self.newest.as_ref().and_then(|held| held.value.as_ref());
        size_of::<Self>() + self.key.len() + value.map_or(0, Bytes::len)
    }

    /// The newest record, unless its value is missing.
    pub(super) fn record(&self) -> Option<(Bytes, Record)> {
        let whole = self.newest.clone().filter(Held::is_whole)?;
        Some((self.key.clone(), whole.into_record()))
    }
}

/// From which replicas a round takes values.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Values {
    None,
    /// From one, and digests from those asked at the same time.
    One,
    Every,
}

/// What the replicas have said about the keys of one round.
pub(super) struct Lookup {
    pub(super) keyspace: Keyspace,
    pub(super) keys: Vec<KeyVersions>,
    values: Values,
    /// The snapshot that it reads, if any.
    cut: Option<CutId>,
}

impl Lookup {
    pub(super) fn new(
        keyspace: Keyspace,
        keys: &[Bytes],
        values: Values,
        cut: Option<CutId>,
    ) -> Self {
        let unseen = |key: &Bytes| KeyVersions { key: key.clone(), ..Default::default() };
        Self { keyspace, keys: keys.iter().map(unseen).collect(), values, cut }
    }

    fn request(&mut self, tracker: &Tracker, node: NodeId, items: &[u32]) -> Request {
        let ask = |&item: &u32| {
            let seen = &mut self.keys[item as usize];
            let digest = match self.values {
                _ if !tracker.serves_reads(node, item) => true,
                Values::None => true,
                Values::One => std::mem::replace(&mut seen.value_awaited, true),
                Values::Every => false,
            };
            let in_hand = if seen.is_whole() { seen.version() } else { Version::ZERO };
            (seen.key.clone(), if digest { Want::Digest } else { Want::ValueAbove(in_hand) })
        };
        let (keys, keyspace) = (items.iter().map(ask).collect(), self.keyspace);
        match self.cut {
            Some(cut) => Step::ReadAt { cut, keyspace, keys }.into(),
            None => Request::Read { keyspace, keys },
        }
    }

    /// Takes in the answers of `node`, and counts its votes.
    pub(super) fn absorb(
        &mut self,
        clock: &Clock,
        tracker: &mut Tracker,
        node: NodeId,
        items: &[u32],
        outcome: Result<Response>,
    ) {
        let answers = match outcome {
            Ok(Response::Found(answers)) if answers.len() == items.len() => answers,
            other => {
                return tracker.reject(node, items, other.err().unwrap_or_else(unexpected_reply));
            }
        };
        for (&item, answer) in items.iter().zip(answers) {
            let seen = &mut self.keys[item as usize];
            // Whoever is asked next stands in for a replica that is slow or has failed.
            seen.value_awaited = false;
            let held = match answer.map_err(|why| why.0).and_then(|held| check_version(clock, held))
            {
                Ok(held) => held,
                Err(error) => {
                    tracker.reject(node, &[item], error);
                    continue;
                }
            };
            let version = held.as_ref().map_or(Version::ZERO, |held| held.header.version);
            seen.versions.push((node, version));
            let better =
                version > seen.version() || (version == seen.version() && !seen.is_whole());
            if better && tracker.serves_reads(node, item) {
                seen.newest = held;
            }
        }
        // Only the first vote counts, so this leaves the rejections as they are.
        tracker.accept(node, items);
    }
}

pub(super) struct KeyRead<'a> {
    pub(super) coordinator: &'a Coordinator,
    pub(super) lookup: Lookup,
}

impl Operation for KeyRead<'_> {
    type Reply = Response;

    fn spread(&self) -> Spread {
        Spread::Fewest(if self.lookup.keys.len() <= FEW_KEYS { Cost::FewKeys } else { Cost::Bulk })
    }

    fn call(&mut self, round: &Round<Response>, node: NodeId, items: &[u32]) -> Call<Response> {
        let request = self.lookup.request(&round.tracker, node, items);
        let quorum = self.coordinator.quorum();
        quorum.call_replica(node, Class::Quorum, round.route(), request, round.deadline)
    }

    fn absorb(
        &mut self,
        round: &mut Round<Response>,
        node: NodeId,
        items: Indexes,
        outcome: Result<Response>,
    ) -> Result<()> {
        self.lookup.absorb(&self.coordinator.0.clock, &mut round.tracker, node, &items, outcome);
        Ok(())
    }

    /// The others then need to send only the values that are newer than this node's. While it waits for
    /// an intent, though, they may answer without it.
    fn is_local_first(&self, _: &Round<Response>) -> bool {
        let keys = self.lookup.keys.iter().map(|seen| &seen.key);
        self.coordinator.0.replica.intents().on_keys(self.lookup.keyspace, keys).is_empty()
    }

    fn answer_in_place(
        &mut self,
        round: &Round<Response>,
        node: NodeId,
        items: &[u32],
    ) -> impl Future<Output = Result<Result<Response>>> + Send {
        let request = self.lookup.request(&round.tracker, node, items);
        self.coordinator.read_in_place(round.route(), request, round.deadline)
    }
}

/// A replica that holds a version from a runaway clock has no vote, or it would win every time.
fn check_version(clock: &Clock, held: Option<Held>) -> Result<Option<Held>> {
    let observed = held.as_ref().map_or(Ok(()), |held| clock.observe(held.header.version));
    observed.map(|()| held).map_err(|error| Error::unavailable(error.message()))
}

impl Coordinator {
    /// The newest record of each key. One that has expired comes as a tombstone.
    pub async fn read(
        &self,
        keyspace: Keyspace,
        keys: Vec<Bytes>,
        options: &Options,
    ) -> Result<Vec<Option<Record>>> {
        let found = self.look_up(None, keyspace, keys, Values::One, options).await?;
        Ok(found.into_iter().map(|held| held.map(Held::into_record)).collect())
    }

    /// Like [`read`](Self::read), but moves values only where replicas disagree.
    pub async fn versions(
        &self,
        keyspace: Keyspace,
        keys: Vec<Bytes>,
        options: &Options,
    ) -> Result<Vec<Option<Header>>> {
        let found = self.look_up(None, keyspace, keys, Values::None, options).await?;
        Ok(found.into_iter().map(|held| held.map(|held| held.header)).collect())
    }

    pub(super) async fn look_up(
        &self,
        cut: Option<&Cut>,
        keyspace: Keyspace,
        keys: Vec<Bytes>,
        values: Values,
        options: &Options,
    ) -> Result<Vec<Option<Held>>> {
        let (deadline, mut budget) = (deadline_of(options), ReplyBudget::default());
        memory::charge(
            keys.len() * size_of::<Option<Held>>() + keys.len().min(ROUND_KEYS) * 2 * ITEM_BYTES,
        )?;
        let mut found = Vec::with_capacity(keys.len());
        for keys in keys.chunks(ROUND_KEYS) {
            let mut round = self.read_round(cut, keyspace, keys, values, options, deadline).await?;
            let unsettled: Vec<_> = (0..keys.len()).filter(|&n| round[n].is_none()).collect();
            if !unsettled.is_empty() {
                let keys: Vec<_> = unsettled.iter().map(|&n| keys[n].clone()).collect();
                let again = self.read_round(cut, keyspace, &keys, Values::Every, options, deadline);
                for (n, outcome) in unsettled.into_iter().zip(Box::pin(again).await?) {
                    round[n] = outcome;
                }
            }
            let now = Some(self.0.clock.now());
            for outcome in round {
                let mut held = outcome.ok_or_else(|| {
                    Error::unavailable("a replica withheld a value that it was asked for; retry")
                })?;
                if let Some(held) = &mut held {
                    held.header.tombstone = !held.header.is_live(now);
                    held.value.take_if(|_| held.header.tombstone || values == Values::None);
                    budget.spend(held.value.as_ref().map_or(0, Bytes::len))?;
                }
                found.push(held);
            }
        }
        Ok(found)
    }

    /// Reads `keys` once. A key's outcome is `None` if its newest value came only as a digest.
    async fn read_round(
        &self,
        cut: Option<&Cut>,
        keyspace: Keyspace,
        keys: &[Bytes],
        values: Values,
        options: &Options,
        deadline: Instant,
    ) -> Result<Vec<Option<Option<Held>>>> {
        if let Some(cut) = cut {
            return Box::pin(self.read_round_at(cut, keyspace, keys, values, deadline)).await;
        }
        let (quorum, level) = (self.quorum(), self.quorum().read_level(options));
        loop {
            let reading = quorum.run(deadline, |map| {
                let tracker = keys.iter().map(|key| quorum.read_votes(map, keyspace, key, level));
                let lookup = Lookup::new(keyspace, keys, values, None);
                (KeyRead { coordinator: self, lookup }, tracker.collect())
            });
            let (KeyRead { mut lookup, .. }, round) = reading.await?;

            let (mut outcomes, mut write_backs) = (Vec::with_capacity(keys.len()), Vec::new());
            for seen in &mut lookup.keys {
                let mut settled = values == Values::None || seen.is_whole();
                if seen.behind().next().is_some() {
                    let holders = seen.versions.iter().filter(|(_, held)| *held >= seen.version());
                    let holders = holders.map(|&(node, _)| node);
                    let votes =
                        quorum.write_back_votes(&round.map, keyspace, &seen.key, level, holders);
                    if votes.verdict() != Verdict::Reached {
                        settled = seen.is_whole();
                        write_backs.extend(seen.record().map(|record| (record, votes)));
                        seen.versions.clear();
                    }
                }
                outcomes.push(settled.then(|| seen.newest.clone()));
            }
            if !write_backs.is_empty() {
                self.0.write_backs.increment(write_backs.len() as u64);
                let writing = Box::pin(self.repair(&round.map, keyspace, write_backs, deadline));
                if let Attempt::Stale = writing.await? {
                    continue;
                }
            }
            let is_anyone_behind = lookup.keys.iter().any(|seen| seen.behind().next().is_some());
            if is_anyone_behind || !round.calls.is_empty() {
                self.repair_in_background(lookup, round);
            }
            return Ok(outcomes);
        }
    }
}
