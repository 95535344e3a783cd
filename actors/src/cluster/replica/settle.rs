//! The later steps of a commit on a replica: its votes on the outcome, and the end of its intent.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use clewdb_protocol::partition::PartitionId;
use clewdb_protocol::version::{HybridTime, Version};
use clewdb_protocol::{Durability, Error, Result, blocking};
use tokio::time::{Instant, timeout_at};

use super::write::live_collection;
use super::{Refusal, Replica, not_owned, rebuilding};
use crate::cluster::decrees::{Ballot, CommitId, Committed, Decree, Decrees, Marks, Voted};
use crate::cluster::intents::{Fate, Intent, Intents};
use crate::cluster::ring::Epoch;
use crate::search::record;
use crate::storage::{Condition, Keyspace, Record, Write};

/// The rows of a larger intent are read off the tokio workers.
const INLINE_CLAIMS: usize = 512;

impl Replica {
    pub(in crate::cluster) fn intents(&self) -> &Intents {
        &self.0.intents
    }

    pub(in crate::cluster) fn decrees(&self) -> &Decrees {
        &self.0.decrees
    }

    /// How many commits hold an intent on this node.
    pub fn pending_intents(&self) -> usize {
        self.0.intents.len()
    }

    /// Whether this node still has every vote that it has cast, or has had them replaced.
    pub(in crate::cluster) fn has_its_votes(&self) -> bool {
        self.0.has_its_votes.load(SeqCst)
    }

    /// Lets a node that is being mended answer ballots again, so that the others can settle the intents
    /// whose records it is waiting for.
    pub(in crate::cluster) fn resume_ballots(&self) {
        self.0.has_its_votes.store(true, SeqCst);
    }

    /// Waits until the intents that are here now have been settled, and syncs what they wrote.
    pub(in crate::cluster) async fn settle_intents(&self, deadline: Instant) -> Result<()> {
        self.0.intents.wait_for(self.0.intents.all(), deadline).await?;
        self.0.storage.sync(deadline).await
    }

    /// Takes no more intents or first ballots of commits below `time`, and finishes those under way.
    pub(in crate::cluster) async fn seal_commits(
        &self,
        time: HybridTime,
        deadline: Instant,
    ) -> Result<()> {
        self.0.clock.observe_time(time)?;
        self.0.decrees.raise(Marks { sealed: time, ..Marks::default() }, deadline).await?;
        self.0.fence.wait(deadline).await
    }

    /// Fails unless this node will never again need the outcome of a commit below `time`.
    pub(super) async fn release_outcomes(&self, time: HybridTime, deadline: Instant) -> Result<()> {
        self.seal_commits(time, deadline).await?;
        let mut older = self.0.intents.all();
        older.retain(|intent| intent.attempt.commit.0.time < time);
        self.0.intents.wait_for(older, deadline).await?;
        self.0.storage.sync(deadline).await
    }

    pub(super) async fn vote(
        &self,
        epoch: Epoch,
        (commit, home): (CommitId, PartitionId),
        (ballot, decree): (Ballot, Option<Decree>),
        deadline: Instant,
    ) -> Result<Voted, Refusal> {
        self.0.storage.allow_transactions(deadline).await?;
        let _pass = self.0.fence.enter();
        if !self.ownership(&*self.map_for(epoch)?).current_or_next.contains(home) {
            Err(not_owned(home))?;
        }
        let check = || self.has_its_votes().then_some(()).ok_or_else(rebuilding);
        check()?;
        // A snapshot that opens once the commit is acknowledged takes its time from these nodes.
        if let Some(Decree::Commit(committed)) = &decree {
            self.0.clock.observe_time(committed.stamp.time)?;
        }
        let voted = self.0.decrees.vote((commit, home), ballot, decree, deadline).await?;
        Ok(check().map(|()| voted)?)
    }

    /// Turns an intent into its records, or drops it. If a commit fails here, its intent stays.
    pub(in crate::cluster) async fn settle(
        &self,
        intent: &Arc<Intent>,
        fate: Fate,
        durability: Durability,
        deadline: Instant,
    ) -> Result<()> {
        let late = |_| Error::overloaded("the intent was still being stored at the deadline");
        let _rows = timeout_at(deadline, intent.rows.lock()).await.map_err(late)?;
        if intent.fate().is_some() {
            return Ok(());
        }
        let inner = &*self.0;
        if let Fate::Committed(committed) = &fate {
            self.pass(committed.stamp.time)?;
            let _pass = inner.fence.enter();
            let mut writes = match intent.claims.len() <= INLINE_CLAIMS {
                true => self.records_of(intent, committed)?,
                false => {
                    let (replica, intent, committed) =
                        (self.clone(), intent.clone(), committed.clone());
                    blocking::run(move || replica.records_of(&intent, &committed)).await?
                }
            };
            writes.extend(intent.erasures(Version::of(committed.stamp)));
            let condition = match self.is_intact() {
                true => Condition::IfNewer,
                false => Condition::IfNewerThanReadable,
            };
            inner.storage.write(writes, condition, durability, deadline).await?;
        } else {
            // A full disk must not keep readers waiting. Rows that stay are settled at the next start.
            let erasures = intent.erasures(Version::ZERO).collect();
            _ = inner
                .storage
                .write(erasures, Condition::Always, Durability::Buffered, deadline)
                .await;
        }
        inner.history.settle(intent, &fate);
        inner.intents.settle(intent, fate);
        Ok(())
    }

    fn records_of(&self, intent: &Intent, committed: &Committed) -> Result<Vec<Write>> {
        let (map, rows) = (self.0.membership.map(), self.0.storage.snapshot());
        let (ownership, floors, mut writes) = (self.ownership(&map), self.floors(), Vec::new());
        for (position, claim) in intent.claims.iter().enumerate() {
            let (keyspace, key) = (claim.keyspace, claim.key.clone());
            let partition = record::partition(keyspace, &key);
            let Some((version, expires_at)) = claim.write.and_then(|at| committed.written(at))
            else {
                continue;
            };
            // An intent that arrives below the settled floor was not counted, and its key may have
            // been deleted and purged since.
            let is_wanted = ownership.current_or_next.contains(partition)
                && version.time() >= floors.settled(partition)
                && (keyspace != Keyspace::Documents || live_collection(&map, &key).is_some());
            let value = match intent.value_in(&rows, position) {
                _ if !is_wanted => None,
                // Mending brings the record from the other owners.
                Err(_) if self.abstentions().is_everything() => None,
                value => value?,
            };
            writes.extend(value.map(|value| Write {
                keyspace,
                key,
                record: Record { version, expires_at, value },
            }));
        }
        Ok(writes)
    }
}
