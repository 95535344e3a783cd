//! The first step of a commit on a replica: it places an intent, syncs it, and says what it holds.
//!
//! Where two commits meet, the older waits for the younger and the younger soon gives way. So no
//! commits wait for each other in a circle, and one that keeps its id comes to be the oldest.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::{Durability, Error, Result, blocking, memory};
use tokio::time::Instant;

use super::message::{Changes, Prepare, Prepared, Seen};
use super::{ITEM_BYTES, Refusal, Replica, abstaining, locate, not_owned};
use crate::cluster::intents::{Claim, Expected, Fate, Intent, Placing};
use crate::cluster::ring::{ClusterMap, Epoch};
use crate::search::record;
use crate::storage::{Condition, Keyspace};

/// How long a younger commit waits. Most rivals are decided already, and their outcome is on its way.
const BRIEF_WAIT: Duration = Duration::from_millis(20);
const MOST_PATIENCE: Duration = Duration::from_secs(60);
/// With more changes than this in its ranges, a commit has a conflict without a look at them.
const MOST_CHANGES: usize = 1024;

impl Replica {
    pub(super) async fn prepare(
        &self,
        epoch: Epoch,
        prepare: Prepare,
        deadline: Instant,
    ) -> Result<Prepared, Refusal> {
        let Prepare { attempt, home, patience, claims, values, ranges, cut, may_refuse } = prepare;
        if values.len() != claims.len() || !claims.is_sorted_by(|a, b| a.place() < b.place()) {
            Err(Error::invalid("the keys of a commit are out of order, or lack their values"))?;
        }
        let (inner, map) = (&*self.0, self.map_for(epoch)?);
        self.fence_off_earlier_rings(&map, deadline).await?;
        let documents =
            claims.iter().filter(|it| it.keyspace == Keyspace::Documents && it.write.is_some());
        self.wait_for_indexes(&map, documents.map(|claim| &claim.key), deadline).await?;
        inner.storage.allow_transactions(deadline).await?;

        let held = memory::reserve(Intent::size_of(&claims, &ranges))?;
        let (passed, patience) = (inner.history.passed(), patience.min(MOST_PATIENCE));
        let intent =
            Arc::new(Intent::new((attempt, home), (claims, ranges), passed, patience, held));
        let rows = intent.rows.lock().await;
        if let Some(refusal) = self.place(epoch, &intent, may_refuse, deadline).await? {
            return Ok(refusal);
        }
        let stored = self.store_intent(&map, &intent, values, deadline).await;
        drop(rows);
        let answer = async {
            stored?;
            let (replica, own) = (self.clone(), Arc::clone(&intent));
            let read = move |at: &usize, _: &mut _| replica.seen(&own.claims[*at]);
            let seen = Self::read_keys(Vec::from_iter(0..intent.claims.len()), read).await?;
            let changes = match cut {
                Some(cut) => Box::pin(self.changes_since(cut, &intent)).await?,
                None => Some(Vec::new()),
            };
            // Records are erased only after a newer map or an abstention has been published.
            self.check_claims(&*self.map_for(epoch)?, &intent)?;
            Ok(Prepared::Placed { seen, changes, time: inner.clock.latest() })
        };
        let answer = answer.await;
        if answer.is_err() {
            // No answer of this node has been counted, so it may take its intent back.
            _ = Box::pin(self.settle(&intent, Fate::Void, Durability::Buffered, deadline)).await;
        }
        answer
    }

    /// Places `intent` in memory, or gives the answer that says why not.
    async fn place(
        &self,
        epoch: Epoch,
        intent: &Arc<Intent>,
        may_refuse: bool,
        deadline: Instant,
    ) -> Result<Option<Prepared>, Refusal> {
        let (inner, given_up_at) = (&*self.0, deadline.min(Instant::now() + BRIEF_WAIT));
        loop {
            let pass = inner.fence.enter();
            let map = self.map_for(epoch)?;
            self.check_claims(&map, intent)?;
            if intent.attempt.commit.0.time < inner.decrees.marks().sealed {
                return Ok(Some(Prepared::TooOld));
            }
            if may_refuse && let Some(claim) = self.first_outdated(&map, intent)? {
                return Ok(Some(Prepared::Outdated { claim }));
            }
            let rival = match inner.intents.place(intent) {
                Placing::Placed => return Ok(None),
                Placing::Repeated => Err(Error::unavailable("it got the same commit twice"))?,
                Placing::Rival(rival) => rival,
            };
            drop(pass);
            // An earlier attempt of the same commit is about to be released.
            let is_older = match rival.attempt.commit == intent.attempt.commit {
                true => rival.attempt.number < intent.attempt.number,
                false => intent.attempt.commit < rival.attempt.commit,
            };
            let until = if is_older { deadline } else { given_up_at };
            if inner.intents.wait_for([rival].into_iter().collect(), until).await.is_err() {
                return Ok(Some(Prepared::Busy));
            }
        }
    }

    fn check_claims(&self, map: &ClusterMap, intent: &Intent) -> Result<()> {
        let (ownership, lost) = (self.ownership(map), self.0.abstentions.load());
        for Claim { keyspace, key, .. } in &intent.claims {
            let partition = locate(*keyspace, key)?;
            if !ownership.current_or_next.contains(partition) {
                return Err(not_owned(partition));
            }
            if lost.contains(*keyspace, key) {
                self.0.abstained.increment(1);
                return Err(abstaining(partition));
            }
        }
        if intent.ranges.is_empty() { Ok(()) } else { self.check_intact() }
    }

    /// A claim that expects a version below the stored one, which spares a doomed commit its sync.
    fn first_outdated(&self, map: &ClusterMap, intent: &Intent) -> Result<Option<u32>> {
        let ownership = self.ownership(map);
        for (position, Claim { keyspace, key, expected, .. }) in
            (0..MOST_CHANGES as u32).zip(&intent.claims)
        {
            if let Expected::Version(expected) = expected
                && ownership.current.contains(record::partition(*keyspace, key))
                && self.0.storage.header(*keyspace, key)?.is_some_and(|it| it.version > *expected)
            {
                return Ok(Some(position));
            }
        }
        Ok(None)
    }

    async fn store_intent(
        &self,
        map: &ClusterMap,
        intent: &Intent,
        values: Vec<Option<Bytes>>,
        deadline: Instant,
    ) -> Result<()> {
        // A lone node's own writes look for intents only as they begin.
        if map.is_lone() {
            Box::pin(self.drain(deadline)).await?;
        }
        let writes = intent.writes(&values);
        drop(values);
        self.0
            .storage
            .write(writes, Condition::Always, Durability::Synced, deadline)
            .await
            .map(drop)
    }

    fn seen(&self, Claim { keyspace, key, .. }: &Claim) -> Result<Seen> {
        // A tombstone is purged only after the floor has risen, so the floor is read second.
        let header = self.0.storage.header(*keyspace, key)?;
        Ok(Seen { header, floor: self.0.floors.load().sealed(record::partition(*keyspace, key)) })
    }

    /// The records in the intent's ranges that this node has stored since it made a cut.
    async fn changes_since(
        &self,
        cut: super::CutId,
        intent: &Arc<Intent>,
    ) -> Result<Option<Changes>> {
        let (cut, now, intent) = (self.cut(cut)?, self.0.storage.snapshot(), Arc::clone(intent));
        blocking::run_for_request(move || {
            let mut changes = Vec::new();
            for range in &intent.ranges {
                let mut cursor = now.changes_since(&cut.view.snapshot, Keyspace::Keys, range);
                while let Some((key, header)) = cursor.next()? {
                    if changes.len() == MOST_CHANGES {
                        return Ok(None);
                    }
                    if cut.view.serves(record::partition(Keyspace::Keys, &key)) {
                        memory::charge(key.len() + ITEM_BYTES)?;
                        changes.push((key, header));
                    }
                }
            }
            Ok(Some(changes))
        })
        .await
    }
}
