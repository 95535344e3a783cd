//! The outcomes of commits, as this node keeps them for the partitions that it owns.
//!
//! Each outcome is one Paxos decree among the owners of the commit's home partition. A vote is on disk
//! before it is answered. Votes are erased only below a time for which no node holds an intent or
//! will take one, and below that time every ballot is refused, so no outcome is ever chosen twice.

pub(super) mod layout;
mod vote;

use std::sync::Arc;

use arc_swap::ArcSwap;
use clewdb_protocol::partition::{PartitionId, PartitionSet};
use clewdb_protocol::request::{PAGE_BYTES, PAGE_ITEMS};
use clewdb_protocol::version::{HybridTime, Version};
use clewdb_protocol::{Durability, Error, ErrorKind, Result, blocking};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout_at};
pub use vote::{Ballot, CommitId, Committed, Decree, Slot, Vote};

use crate::storage::{Condition, Keyspace, Reader, Record, Snapshot, Storage, Write};

const MARKS: &[u8] = b"transactions/marks";

/// Times that only rise, and outlive a restart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marks {
    /// A commit whose id is below this gets no intent and no first ballot here.
    pub sealed: HybridTime,
    /// The outcomes of commits below this are no longer known.
    pub forgotten: HybridTime,
    /// Above the time of every snapshot that this node has been part of.
    pub horizon: HybridTime,
}

/// An acceptor's answer to a ballot.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Voted {
    /// To a request for a promise, with what it had accepted.
    Yes(Option<(Ballot, Decree)>),
    /// It has promised this higher ballot, or takes no more first ballots.
    No(Ballot),
    Forgotten,
}

/// Some of one node's votes, for another that takes over its partitions.
#[derive(Debug, Serialize, Deserialize)]
pub struct VotePage {
    pub votes: Vec<(CommitId, Vote)>,
    /// The last id examined, unless there are no more.
    pub resume: Option<CommitId>,
    pub marks: Marks,
}

pub struct Decrees {
    storage: Storage,
    /// What is on disk.
    marks: ArcSwap<Marks>,
    raising: Mutex<()>,
}

impl Decrees {
    pub fn open(storage: Storage) -> Result<Self> {
        let marks = storage.meta().get(MARKS).map(|it| layout::decode_marks(it)).transpose()?;
        let marks = ArcSwap::from_pointee(marks.unwrap_or_default());
        Ok(Self { storage, marks, raising: Mutex::new(()) })
    }

    pub fn marks(&self) -> Marks {
        **self.marks.load()
    }

    /// Raises each mark to at least that in `to`, durably.
    pub async fn raise(&self, to: Marks, deadline: Instant) -> Result<()> {
        let late = |_| Error::overloaded("the disk was busy until the deadline; retry later");
        let _raising = timeout_at(deadline, self.raising.lock()).await.map_err(late)?;
        let old = self.marks();
        let forgotten = old.forgotten.max(to.forgotten);
        let sealed = old.sealed.max(to.sealed).max(forgotten);
        let new = Marks { sealed, forgotten, horizon: old.horizon.max(to.horizon) };
        if new != old {
            let write = Write::local(Keyspace::Meta, MARKS, layout::encode_marks(new));
            self.storage
                .write(vec![write], Condition::Always, Durability::Synced, deadline)
                .await?;
            self.marks.store(Arc::new(new));
        }
        Ok(())
    }

    /// Answers a request for a promise, or with a `decree` one to accept it.
    pub async fn vote(
        &self,
        (id, home): (CommitId, PartitionId),
        ballot: Ballot,
        decree: Option<Decree>,
        deadline: Instant,
    ) -> Result<Voted> {
        loop {
            let since = self.storage.snapshot();
            let stored = read(&since, id);
            // Votes are erased only after the mark has risen, so it is looked at after the read.
            let marks = self.marks();
            if id.0.time < marks.forgotten {
                return Ok(Voted::Forgotten);
            }
            let mut vote = stored?.unwrap_or_else(|| Vote::blank(home));
            if ballot == Ballot::FIRST && id.0.time < marks.sealed {
                return Ok(Voted::No(vote.promised));
            }
            if let Err(promised) = vote.cast(ballot, decree.clone()) {
                return Ok(Voted::No(promised));
            }
            let write = write_of(id, &vote);
            let unchanged = Condition::unchanged(since, vec![(write.keyspace, write.key.clone())]);
            match self.storage.write(vec![write], unchanged, Durability::Synced, deadline).await {
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                stored => {
                    return stored.map(|_| Voted::Yes(vote.accepted.filter(|_| decree.is_none())));
                }
            }
        }
    }

    /// The votes after `after` whose home is in `partitions`. With `is_damaged`, the readable ones.
    pub async fn page(
        &self,
        partitions: Box<PartitionSet>,
        after: Option<CommitId>,
        is_damaged: bool,
    ) -> Result<VotePage> {
        let range =
            after.into_iter().fold(layout::all_votes(), |all, id| all.after(layout::key(id)));
        let mut cursor = match is_damaged {
            true => self.storage.snapshot().readable_cursor(Keyspace::Transactions, &range),
            false => self.storage.snapshot().cursor(Keyspace::Transactions, &range, false),
        };
        let mut page = VotePage { votes: Vec::new(), resume: None, marks: self.marks() };
        blocking::run(move || {
            let (mut examined, mut bytes) = (0, 0);
            while page.resume.is_none()
                && let Some(entry) = cursor.next()?
            {
                let Some((id, value)) =
                    layout::id_in(&mut Reader(entry.key)).zip(entry.record.value)
                else {
                    continue;
                };
                let vote = layout::decode_vote(value)?;
                page.votes.extend(partitions.contains(vote.home).then_some((id, vote)));
                (examined, bytes) = (examined + 1, bytes + value.len());
                page.resume = (examined >= PAGE_ITEMS || bytes >= PAGE_BYTES).then_some(id);
            }
            Ok(page)
        })
        .await
    }

    /// Takes over another acceptor's votes and marks. With `is_damaged` this node answers no ballots
    /// meanwhile, and what it cannot read is replaced.
    pub async fn merge(&self, page: &VotePage, is_damaged: bool, deadline: Instant) -> Result<()> {
        self.raise(Marks { horizon: HybridTime::default(), ..page.marks }, deadline).await?;
        loop {
            let (since, mut writes) = (self.storage.snapshot(), Vec::new());
            for (id, theirs) in &page.votes {
                let ours =
                    read(&since, *id).or_else(|cause| is_damaged.then_some(None).ok_or(cause));
                let mut vote = ours?.unwrap_or_else(|| Vote::blank(theirs.home));
                vote.merge(theirs.clone());
                writes.push(write_of(*id, &vote));
            }
            if writes.is_empty() {
                return Ok(());
            }
            let keys = writes.iter().map(|write| (write.keyspace, write.key.clone())).collect();
            let condition =
                if is_damaged { Condition::Always } else { Condition::unchanged(since, keys) };
            match self.storage.write(writes, condition, Durability::Synced, deadline).await {
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                stored => return stored.map(drop),
            }
        }
    }

    /// Whether there is a vote on a commit whose id is below `time`.
    pub async fn holds_any_below(&self, time: HybridTime) -> Result<bool> {
        let range = layout::votes_below(time);
        let mut cursor = self.storage.snapshot().readable_cursor(Keyspace::Transactions, &range);
        blocking::run(move || Ok(cursor.next()?.is_some())).await
    }

    /// Erases the votes below `time`. Every node must have sealed it, and hold no intent below it.
    pub async fn forget_below(&self, time: HybridTime, deadline: Instant) -> Result<()> {
        self.raise(Marks { forgotten: time, ..Marks::default() }, deadline).await?;
        self.storage.erase_range(Keyspace::Transactions, layout::votes_below(time), deadline).await
    }
}

fn read(from: &Snapshot, id: CommitId) -> Result<Option<Vote>> {
    let decode = |value| layout::decode_vote(value);
    let record = from.get(Keyspace::Transactions, &layout::key(id))?;
    record.and_then(|record| record.value).as_deref().map(decode).transpose()
}

/// The record has the commit's time, so that the clock starts above it after a restart.
fn write_of(id: CommitId, vote: &Vote) -> Write {
    let version = vote.stamp().map_or(Version::ZERO, Version::of);
    let record = Record::new(version, layout::encode_vote(vote));
    Write { keyspace: Keyspace::Transactions, key: layout::key(id), record }
}
