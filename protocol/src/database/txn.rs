//! Performs a [`Txn`]. Its gets are read first, and its commit checks that they are still so.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use super::retry::Retry;
use crate::commit::{Check, Commit, DocumentWrite, Item};
use crate::request::SnapshotId;
use crate::txn::{Found, Txn, render};
use crate::{Condition, Database, Error, ErrorKind, Result, blocking, memory};

/// The memory of an entry in the copies that one attempt makes, beside its id and its vectors.
const ENTRY_BYTES: usize = 512;
/// A larger reply is written off the runtime's workers.
const LIGHT_BYTES: usize = 256 << 10;
/// After this many attempts, gets that stand alone are read from a snapshot, which costs more but
/// which writers cannot starve.
const CHECKED_READS: u32 = 3;

impl Database {
    /// Does all the parts of `txn` at one instant, and gives the reply as JSON.
    #[doc(hidden)]
    pub async fn txn(&self, txn: Txn) -> Result<Bytes> {
        let (gets, commit) = txn.into_parts()?;
        let (gets, mut retry) = (Arc::<[Item]>::from(gets), Retry::new(self)?);
        let (only_gets, mut attempts) = (commit == Commit::default(), 0);
        loop {
            let database = retry.handle().at_least_quorum();
            if only_gets && attempts >= CHECKED_READS {
                let snapshot = database.snapshot().await?;
                return reply(&gets, database.read(&gets, Some(snapshot.id())).await?).await;
            }
            attempts += 1;
            let error = match memory::scoped(database.attempt(&gets, &commit)).await {
                Err(error) if error.kind() == ErrorKind::Conflict => error,
                outcome => return outcome,
            };
            let cause = match error.failed_condition() {
                Some(failed) if failed.check < commit.checks.len() => return Err(error),
                _ => Error::conflict("what the transaction gets keeps changing; retry later"),
            };
            retry.pause(cause).await?;
        }
    }

    async fn attempt(&self, gets: &Arc<[Item]>, commit: &Commit) -> Result<Bytes> {
        let size = |write: &DocumentWrite| match write {
            DocumentWrite::Upsert(_, document) => ENTRY_BYTES + document.size(),
            DocumentWrite::Delete(_, id) => ENTRY_BYTES + id.size(),
        };
        let checked = commit.checks.iter().map(|check| &check.item).chain(&gets[..]);
        memory::charge(
            checked.map(|item| ENTRY_BYTES + 2 * item.size()).sum::<usize>()
                + commit.mutations.len() * ENTRY_BYTES
                + commit.documents.iter().map(size).sum::<usize>(),
        )?;
        let found = self.read(gets, None).await?;
        // One read is at one instant already.
        let is_done = gets.len() <= 1 && *commit == Commit::default();
        let mut commit = commit.clone();
        commit.checks.extend(gets.iter().zip(&found).map(|(item, found)| Check {
            item: item.clone(),
            expect: Condition::from(found.version()).into(),
        }));
        // Written first, since no refusal of its memory may follow the commit.
        let reply = reply(gets, found).await?;
        if !is_done {
            self.commit(commit).await?;
        }
        Ok(reply)
    }

    /// Makes one request for the keys, and one for each collection.
    async fn read(&self, items: &[Item], snapshot: Option<SnapshotId>) -> Result<Vec<Found>> {
        let mut keys: (Vec<_>, Vec<_>) = Default::default();
        let mut collections: BTreeMap<_, (Vec<_>, Vec<_>)> = BTreeMap::new();
        for (place, item) in items.iter().enumerate() {
            match item {
                Item::Key(key) => keys.extend([(place, key.clone())]),
                Item::Document(name, id) => {
                    collections.entry(name).or_default().extend([(place, id.clone())]);
                }
            }
        }
        let mut found: Vec<_> = items.iter().map(|_| Found::Nothing).collect();
        let (places, keys) = keys;
        if !keys.is_empty() {
            for (place, value) in
                places.into_iter().zip(self.get_versioned_at(keys, snapshot).await?)
            {
                found[place] = value.map_or(Found::Nothing, Found::Value);
            }
        }
        for (name, (places, ids)) in collections {
            let documents = self.get_documents_at(name, ids, snapshot).await?;
            for (place, document) in places.into_iter().zip(documents) {
                found[place] = document.map_or(Found::Nothing, Found::Document);
            }
        }
        Ok(found)
    }
}

async fn reply(gets: &Arc<[Item]>, found: Vec<Found>) -> Result<Bytes> {
    let size = gets.iter().zip(&found).map(|(item, found)| item.size() + found.size() + 64);
    let (is_heavy, gets) = (size.sum::<usize>() > LIGHT_BYTES, Arc::clone(gets));
    let write = move || render(&gets, &found);
    if is_heavy { blocking::run_for_request(write).await } else { write() }
}
