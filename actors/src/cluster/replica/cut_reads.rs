//! Reads of a cut. It shows an intent's writes exactly if they were committed by the cut's time.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use clewdb_protocol::request::{PAGE_BYTES, PAGE_ITEMS};
use clewdb_protocol::version::Version;
use clewdb_protocol::{Error, Result};
use tokio::time::Instant;

use super::cuts::Cut;
use super::message::NoVote;
use super::{Answer, CutId, Held, Listing, Replica, ReplyBudget, Scan, Want};
use crate::cluster::intents::{Expected, Fate, Found, Intent, sift};
use crate::search::record;
use crate::storage::{Header, Keyspace};

/// A write that belongs to a cut, and that was still an intent when the cut was made.
struct Pending {
    intent: Arc<Intent>,
    position: usize,
    header: Header,
}

impl Cut {
    /// The writes of `intents` that belong to this cut, of the claims that `positions` picks. The
    /// intents must be settled.
    fn pending<P: Iterator<Item = usize>>(
        &self,
        intents: &Found,
        positions: impl Fn(Arc<Intent>) -> P,
    ) -> Result<BTreeMap<Bytes, Pending>> {
        let mut pending = BTreeMap::<Bytes, Pending>::new();
        for intent in intents {
            let committed = match intent.fate() {
                Some(Fate::Committed(committed)) => committed,
                Some(Fate::Void) => continue,
                _ => return Err(Error::unavailable("it missed the outcome of a transaction")),
            };
            for position in positions(Arc::clone(intent)) {
                let claim = &intent.claims[position];
                if committed.stamp.time > self.time {
                    let stored = self.view.snapshot.header(claim.keyspace, &claim.key)?;
                    let agrees = |it: &Header| {
                        claim.write.is_none() && claim.expected == Expected::Absent && it.tombstone
                    };
                    let stored = stored.filter(|it| !agrees(it)).map(|it| it.version);
                    if stored
                        .zip(claim.rank_in(committed))
                        .is_some_and(|(stored, rank)| stored > rank)
                    {
                        return Err(undercut());
                    }
                } else if let Some((version, expires_at)) =
                    claim.write.and_then(|at| committed.written(at))
                    && pending.get(&claim.key).is_none_or(|it| it.header.version < version)
                {
                    let (intent, header) =
                        (Arc::clone(intent), Header { version, expires_at, tombstone: false });
                    pending.insert(claim.key.clone(), Pending { intent, position, header });
                }
            }
        }
        Ok(pending)
    }

    /// The newer of the two. An intent whose rows came after the cut was not counted for its commit,
    /// so another of the snapshot's nodes has that write.
    fn newest(
        &self,
        stored: Option<Held>,
        pending: Option<&Pending>,
        wants_value: bool,
        budget: &mut ReplyBudget,
    ) -> Result<Option<Held>> {
        let is_newer = |it: &&Pending| {
            stored.as_ref().is_none_or(|old| old.header.version < it.header.version)
        };
        let Some(Pending { intent, position, header }) = pending.filter(is_newer) else {
            return Ok(stored);
        };
        let Some(value) = intent.value_in(&self.view.snapshot, *position)? else {
            return Ok(stored);
        };
        let header = Header { tombstone: value.is_none(), ..*header };
        Ok(Some(Held { header, value: budget.copy(value.as_deref(), wants_value)? }))
    }
}

impl Replica {
    pub(super) async fn look_up_at(
        &self,
        id: CutId,
        keyspace: Keyspace,
        keys: Vec<(Bytes, Want)>,
        deadline: Instant,
    ) -> Result<Vec<Answer>> {
        let cut = self.cut(id)?;
        let asked = || keys.iter().map(|(key, _)| key);
        let intents = sift(cut.intents().near_keys(keyspace, asked()), keyspace, asked());
        self.0.intents.wait_for(intents.clone(), deadline).await?;
        let pending = cut.pending(&intents, |intent| {
            keys.iter().filter_map(move |(key, _)| intent.position_of(keyspace, key))
        })?;
        let answer = move |(key, want): &(Bytes, Want), budget: &mut ReplyBudget| {
            Ok(match cut.view.answer(keyspace, key, *want, budget)? {
                Ok(stored) => {
                    Ok(cut.newest(stored, pending.get(key), *want != Want::Digest, budget)?)
                }
                Err(why) => Err(NoVote(why)),
            })
        };
        let answers = Self::read_keys(keys, answer).await?;
        // Cuts end before damaged blocks are dropped, which would uncover older records.
        self.cut(id).map(|_| answers)
    }

    pub(super) async fn list_at(
        &self,
        id: CutId,
        scan: &Scan,
        deadline: Instant,
    ) -> Result<Listing> {
        let cut = self.cut(id)?;
        let listing = self.list_in(&cut.view, scan)?;
        let span = listing.span(scan);
        let intents = cut.intents().in_range(scan.keyspace, &span);
        self.0.intents.wait_for(intents.clone(), deadline).await?;
        // No intent can give a page more than fills it.
        let pending = cut.pending(&intents, |intent| {
            let mut within = intent.positions_in(scan.keyspace, &span);
            let next = move || if scan.reverse { within.next_back() } else { within.next() };
            let committed = match intent.fate() {
                Some(Fate::Committed(committed)) => Some(Arc::clone(committed)),
                _ => None,
            };
            let is_later = committed.as_ref().is_some_and(|it| it.stamp.time > cut.time);
            let is_asked = move |position: &usize| {
                let claim = &intent.claims[*position];
                let partition = record::partition(claim.keyspace, &claim.key);
                let written =
                    committed.as_ref().zip(claim.write).and_then(|(it, at)| it.written(at));
                (is_later || written.is_some())
                    && scan.partitions.as_ref().is_none_or(|set| set.contains(partition))
            };
            std::iter::from_fn(next).filter(is_asked).take(if is_later {
                usize::MAX
            } else {
                PAGE_ITEMS
            })
        })?;
        let listing =
            if pending.is_empty() { listing } else { lay_over(&cut, listing, &pending, scan)? };
        self.cut(id).map(|_| listing)
    }

    /// Fails if a commit after the cut has given one of `keys` a version below the one beside it. The
    /// snapshot would then show what supersedes one of that commit's writes, and none of the others.
    pub(super) fn vouch_for(
        &self,
        id: CutId,
        keyspace: Keyspace,
        keys: &[(Bytes, Version)],
    ) -> Result<()> {
        let (time, keys) =
            (self.cut(id)?.time, keys.iter().map(|(key, version)| (&key[..], *version)));
        if self.0.history.may_have_undercut(time, keyspace, keys) {
            Err(undercut())
        } else {
            Ok(())
        }
    }
}

fn lay_over(
    cut: &Cut,
    listing: Listing,
    pending: &BTreeMap<Bytes, Pending>,
    scan: &Scan,
) -> Result<Listing> {
    let mut all = BTreeMap::from_iter(pending.keys().map(|key| (key.clone(), None)));
    all.extend(listing.records.into_iter().map(|(key, held)| (key, Some(held))));
    let (mut records, mut budget) = (Vec::new(), ReplyBudget::default());
    let (mut examined, mut bytes) = (0, 0);
    while let Some((key, stored)) = if scan.reverse { all.pop_last() } else { all.pop_first() } {
        let before = budget.examined();
        let held = cut.newest(stored, pending.get(&key), scan.values, &mut budget)?;
        (examined, bytes) = (examined + 1, bytes + key.len() + budget.examined() - before);
        records.extend(held.map(|held| (key.clone(), held)));
        if examined >= PAGE_ITEMS || bytes >= PAGE_BYTES {
            return Ok(Listing { records, resume: Some(key) });
        }
    }
    Ok(Listing { records, resume: listing.resume })
}

fn undercut() -> Error {
    Error::unavailable(
        "a plain write that was under way at the snapshot has met a later transaction",
    )
}
