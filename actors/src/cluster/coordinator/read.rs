//! Quorum reads of keys, and read repair.
//!
//! A read returns a version only once enough owners hold it that no later quorum read can miss it.

use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::request::Options;
use clewdb_protocol::version::Version;
use clewdb_protocol::{Durability, Error, Result};
use smallvec::SmallVec;
use tokio::time::Instant;

use super::calls::Calls;
use super::canvass::Question;
use super::pace::Weight;
use super::write::{Attempt, Parcel, Tallies, part_length};
use super::{Coordinator, Level, Tally, Verdict, deadline_of, unexpected_reply};
use crate::cluster::clock::Clock;
use crate::cluster::replica::{Held, Origin, ReplyBudget, Request, Response, Want};
use crate::cluster::ring::ClusterMap;
use crate::search::record;
use crate::storage::{Header, Keyspace, Record};

/// More keys than this are read in several rounds, which bounds each message.
const ROUND_KEYS: usize = 16_384;
pub(super) const FEW_KEYS: usize = 16;
const BACKGROUND_REPAIR_TIMEOUT: Duration = Duration::from_secs(10);

/// What the replicas have said about one key.
#[derive(Clone, Default)]
struct Sightings {
    key: Bytes,
    /// The newest record that a current owner has shown.
    newest: Option<Held>,
    /// Each answer's version, which is zero for no record.
    versions: SmallVec<[(NodeId, Version); 2]>,
    /// Whether some replica has been asked for the value and has yet to answer.
    value_awaited: bool,
}

impl Sightings {
    fn version(&self) -> Version {
        self.newest.as_ref().map_or(Version::ZERO, |held| held.header.version)
    }

    fn is_whole(&self) -> bool {
        self.newest.as_ref().is_none_or(Held::is_whole)
    }

    fn behind(&self) -> impl Iterator<Item = NodeId> {
        self.versions.iter().filter(|(_, seen)| *seen < self.version()).map(|&(node, _)| node)
    }

    fn record(&self) -> Option<(Bytes, Record)> {
        let whole = self.newest.clone().filter(Held::is_whole)?;
        Some((self.key.clone(), whole.into_record()))
    }
}

/// From which replicas a round takes values.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Values {
    None,
    /// From one, and digests from those asked at the same time.
    One,
    Every,
}

struct Lookup {
    keyspace: Keyspace,
    values: Values,
    keys: Vec<Sightings>,
    clock: Clock,
}

impl Question for Lookup {
    fn weight(&self) -> Weight {
        if self.keys.len() <= FEW_KEYS { Weight::FewKeys } else { Weight::Bulk }
    }

    fn request(&mut self, node: NodeId, items: &[u32], tallies: &[Tally]) -> Request {
        let ask = |&item: &u32| {
            let seen = &mut self.keys[item as usize];
            let digest = match self.values {
                _ if !tallies[item as usize].serves_reads(node) => true,
                Values::None => true,
                Values::One => std::mem::replace(&mut seen.value_awaited, true),
                Values::Every => false,
            };
            let in_hand = if seen.is_whole() { seen.version() } else { Version::ZERO };
            (seen.key.clone(), if digest { Want::Digest } else { Want::ValueAbove(in_hand) })
        };
        Request::Read { keyspace: self.keyspace, keys: items.iter().map(ask).collect() }
    }

    fn absorb(
        &mut self,
        node: NodeId,
        items: &[u32],
        response: Response,
        tallies: &[Tally],
    ) -> Result<Vec<(u32, Error)>> {
        let answers = match response {
            Response::Found(answers) if answers.len() == items.len() => answers,
            _ => return Err(unexpected_reply()),
        };
        let mut abstentions = Vec::new();
        for (&item, answer) in items.iter().zip(answers) {
            let seen = &mut self.keys[item as usize];
            // Whoever is asked next stands in for a replica that is slow or has failed.
            seen.value_awaited = false;
            let held = match answer.and_then(|held| check_version(&self.clock, held)) {
                Ok(held) => held,
                Err(error) => {
                    abstentions.push((item, error));
                    continue;
                }
            };
            let version = held.as_ref().map_or(Version::ZERO, |held| held.header.version);
            seen.versions.push((node, version));
            let better =
                version > seen.version() || (version == seen.version() && !seen.is_whole());
            if better && tallies[item as usize].serves_reads(node) {
                seen.newest = held;
            }
        }
        Ok(abstentions)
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
        let found = self.look_up(keyspace, keys, Values::One, options).await?;
        Ok(found.into_iter().map(|held| held.map(Held::into_record)).collect())
    }

    /// Like [`read`](Self::read), but moves values only where replicas disagree.
    pub async fn versions(
        &self,
        keyspace: Keyspace,
        keys: Vec<Bytes>,
        options: &Options,
    ) -> Result<Vec<Option<Header>>> {
        let found = self.look_up(keyspace, keys, Values::None, options).await?;
        Ok(found.into_iter().map(|held| held.map(|held| held.header)).collect())
    }

    async fn look_up(
        &self,
        keyspace: Keyspace,
        keys: Vec<Bytes>,
        values: Values,
        options: &Options,
    ) -> Result<Vec<Option<Held>>> {
        let (deadline, mut budget) = (deadline_of(options), ReplyBudget::default());
        let mut found = Vec::with_capacity(keys.len());
        for keys in keys.chunks(ROUND_KEYS) {
            let mut round = self.settle(keyspace, keys, values, options, deadline).await?;
            let unsettled: Vec<_> = (0..keys.len()).filter(|&n| round[n].is_none()).collect();
            if !unsettled.is_empty() {
                let keys: Vec<_> = unsettled.iter().map(|&n| keys[n].clone()).collect();
                let again = self.settle(keyspace, &keys, Values::Every, options, deadline);
                for (n, outcome) in unsettled.into_iter().zip(Box::pin(again).await?) {
                    round[n] = outcome;
                }
            }
            let now = self.0.clock.expiry_time();
            for outcome in round {
                let mut held = outcome.ok_or_else(|| {
                    Error::unavailable("a replica withheld a value that it was asked for; retry")
                })?;
                if let Some(held) = &mut held {
                    held.header.tombstone = !held.header.is_live(now);
                    held.value.take_if(|_| held.header.tombstone || values == Values::None);
                    budget.spend(held.value.as_ref())?;
                }
                found.push(held);
            }
        }
        Ok(found)
    }

    /// One round. A key's outcome is `None` if it takes a value that came only as a digest.
    async fn settle(
        &self,
        keyspace: Keyspace,
        keys: &[Bytes],
        values: Values,
        options: &Options,
        deadline: Instant,
    ) -> Result<Vec<Option<Option<Held>>>> {
        let level = self.read_level(options);
        loop {
            let map = self.0.membership.map();
            let owners = |key: &[u8]| {
                let owners = map.owners(record::partition(keyspace, key));
                (owners.current, owners.next.unwrap_or_default())
            };
            let is_down = |node| self.is_down(&map, node);
            let tally = |key: &Bytes| {
                let (current, next) = owners(key);
                self.read_tally(current, next, options).without(is_down)
            };
            let mut tallies: Tallies = keys.iter().map(tally).collect();
            let unseen = |key: &Bytes| Sightings { key: key.clone(), ..Default::default() };
            let (keys, clock) = (keys.iter().map(unseen).collect(), self.0.clock.clone());
            let mut lookup = Lookup { keyspace, values, keys, clock };
            let Some(late) = self.canvass(&map, &mut lookup, &mut tallies, deadline).await? else {
                continue;
            };

            let (mut outcomes, mut repairs) = (Vec::with_capacity(tallies.len()), Vec::new());
            for seen in &mut lookup.keys {
                let mut settled = values == Values::None || seen.is_whole();
                if seen.behind().next().is_some() {
                    let (current, next) = owners(&seen.key);
                    let mut holders = Tally::write_back(current, next, level);
                    let holding = seen.versions.iter().filter(|(_, held)| *held >= seen.version());
                    holding.for_each(|&(node, _)| holders.record(node, true));
                    if holders.verdict() != Verdict::Reached {
                        settled = seen.is_whole();
                        repairs.extend(seen.record().map(|r| (r, holders.without(is_down))));
                        seen.versions.clear();
                    }
                }
                outcomes.push(settled.then(|| seen.newest.clone()));
            }
            if !repairs.is_empty() {
                let write_back = Box::pin(self.repair(&map, keyspace, repairs, deadline));
                if let Attempt::Stale = write_back.await? {
                    continue;
                }
            }
            if !late.is_empty() || lookup.keys.iter().any(|seen| seen.behind().next().is_some()) {
                self.repair_later(lookup, tallies, late);
            }
            return Ok(outcomes);
        }
    }

    /// Writes each record to the owners that its tally has yet to hear from, until it is reached.
    async fn repair(
        &self,
        map: &ClusterMap,
        keyspace: Keyspace,
        repairs: Vec<((Bytes, Record), Tally)>,
        deadline: Instant,
    ) -> Result<Attempt> {
        self.0.read_repairs.increment(repairs.len() as u64);
        let (mut rest, mut tallies): (Vec<_>, Vec<_>) = repairs.into_iter().unzip();
        while !rest.is_empty() {
            let records: Vec<_> = rest.drain(..part_length(&rest)).collect();
            let mut tallies: Vec<_> = tallies.drain(..records.len()).collect();
            let (origin, durability) = (Origin::Repair, Durability::Synced);
            let parcel = Parcel { origin, keyspace, records, durability };
            let mut delivery = self.dispatch(map, parcel, &tallies, deadline);
            match delivery.gather(map, &mut tallies, deadline).await {
                Ok(Attempt::Acknowledged) => delivery.detach(),
                Ok(Attempt::Stale) => return Ok(Attempt::Stale),
                Err(cause) => {
                    return Err(Error::unavailable(format!(
                        "the replicas disagree, and the newest version could not be written to \
                         enough of them; retry later ({cause})"
                    )));
                }
            }
        }
        Ok(Attempt::Acknowledged)
    }

    /// Waits for the `late` replies, and then brings every replica that answered up to date.
    fn repair_later(&self, mut lookup: Lookup, tallies: Tallies, mut late: Calls) {
        let size = |seen: &Sightings| {
            let value = seen.newest.as_ref().and_then(|held| held.value.as_ref());
            size_of::<Sightings>() + seen.key.len() + value.map_or(0, Bytes::len)
        };
        let coordinator = self.clone();
        self.follow(lookup.keys.iter().map(size).sum(), async move {
            // A replica that never answers must not keep the others from being repaired.
            let patience = Instant::now() + BACKGROUND_REPAIR_TIMEOUT;
            while let Ok(Some((node, items, outcome))) =
                tokio::time::timeout_at(patience, late.next()).await
            {
                _ = outcome.and_then(|response| lookup.absorb(node, &items, response, &tallies));
            }
            let map = coordinator.0.membership.map();
            let repair = |seen: &Sightings| {
                let owners = map.owners(record::partition(lookup.keyspace, &seen.key));
                let behind: Vec<_> = seen.behind().filter(|&node| owners.contains(node)).collect();
                let record = seen.record().filter(|_| !behind.is_empty())?;
                Some((record, Tally::write(&behind, &[], Level::All)))
            };
            let repairs = lookup.keys.iter().filter_map(repair).collect();
            let deadline = Instant::now() + BACKGROUND_REPAIR_TIMEOUT;
            // What fails here is left to anti-entropy.
            _ = Box::pin(coordinator.repair(&map, lookup.keyspace, repairs, deadline)).await;
        });
    }
}
