//! Runs a transaction again until it commits.
//!
//! The first attempt waits for nobody. One that has lost then queues for the items that it wrote,
//! and later arrivals that write one of those queue behind it. What it loses to may also be a write
//! of something that it only read, so one that keeps losing holds back the handle's other commits.

use tokio::sync::RwLockWriteGuard;

use super::contention::Turn;
use super::retry::Retry;
use super::transaction::Isolation;
use crate::commit::Item;
use crate::{Database, Error, ErrorKind, Result, Transaction};

/// The most items for which one transaction queues.
const QUEUED_ITEMS: usize = 16;
/// After this many conflicts, a transaction runs alone.
const TOLERATED_CONFLICTS: u32 = 3;

impl Database {
    /// Runs `body` in a [`Transaction`], commits it, and returns what `body` returned.
    ///
    /// It begins again, after a pause, on a conflict, when a node is unavailable or overloaded, and
    /// when the snapshot is lost. Each attempt runs a clone of `body`, which should have no effect
    /// outside the transaction. Transactions of a handle and its clones that conflict take turns.
    ///
    /// ```no_run
    /// # async fn example(db: clewdb_protocol::Database) -> clewdb_protocol::Result<()> {
    /// use clewdb_protocol::{Document, Error};
    ///
    /// let users = db.collection("users");
    /// let is_new = db
    ///     .transact(async |tx| {
    ///         let is_new = tx.get_for_update("email:ada@example.com").await?.is_none();
    ///         if is_new {
    ///             tx.put("email:ada@example.com", "7");
    ///             tx.upsert(&users, Document::new(7).field("name", "Ada"));
    ///         }
    ///         Ok::<_, Error>(is_new)
    ///     })
    ///     .await?;
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    /// The error of `body`, with nothing written, unless one of its reads failed in a way that is
    /// retried. `Conflict`, `Overloaded` or `Unavailable` once the handle's timeout has passed.
    /// `OutcomeUnknown` is never retried.
    // With `AsyncFnMut`, rustc cannot prove the future `Send` once `body` borrows anything.
    pub async fn transact<T, E: From<Error>>(
        &self,
        body: impl AsyncFnOnce(&mut Transaction) -> Result<T, E> + Clone,
    ) -> Result<T, E> {
        Attempts::new(self, Isolation::Snapshot)?.run(body).await
    }

    /// Like [`transact`](Self::transact), in a
    /// [serializable transaction](Self::serializable_transaction).
    pub async fn transact_serializable<T, E: From<Error>>(
        &self,
        body: impl AsyncFnOnce(&mut Transaction) -> Result<T, E> + Clone,
    ) -> Result<T, E> {
        Attempts::new(self, Isolation::Serializable)?.run(body).await
    }
}

/// The attempts at one transaction. Its caller alternates `begin` and `finish`.
pub(super) struct Attempts<'a> {
    database: &'a Database,
    isolation: Isolation,
    retry: Retry<'a>,
    conflicts: u32,
    /// What it queues for, in ascending order.
    contended: Vec<Item>,
    /// The turns of the first of those.
    turns: Vec<Turn<'a>>,
    alone: Option<RwLockWriteGuard<'a, ()>>,
}

impl<'a> Attempts<'a> {
    pub(super) fn new(database: &'a Database, isolation: Isolation) -> Result<Self> {
        let (retry, contended, turns) = (Retry::new(database)?, Vec::new(), Vec::new());
        Ok(Self { database, isolation, retry, conflicts: 0, contended, turns, alone: None })
    }

    async fn run<T, E: From<Error>>(
        mut self,
        body: impl AsyncFnOnce(&mut Transaction) -> Result<T, E> + Clone,
    ) -> Result<T, E> {
        loop {
            let mut transaction = self.begin().await?;
            let outcome = body.clone()(&mut transaction).await;
            if self.finish(transaction, outcome.is_ok()).await? {
                return outcome;
            }
        }
    }

    pub(super) async fn begin(&mut self) -> Result<Transaction> {
        let (contention, deadline) = (&*self.database.contention, self.retry.deadline);
        while let Some(item) = self.contended.get(self.turns.len()) {
            self.turns.push(contention.turn(item.clone(), deadline).await?);
        }
        loop {
            if self.conflicts >= TOLERATED_CONFLICTS {
                self.alone = contention.run_alone(deadline).await;
            }
            match self.retry.handle().begin(self.isolation).await {
                Ok(transaction) => return Ok(transaction),
                Err(cause) => self.pause(cause).await?,
            }
        }
    }

    /// Commits if the body has succeeded. Returns whether the body's outcome is the final one.
    pub(super) async fn finish(
        &mut self,
        transaction: Transaction,
        succeeded: bool,
    ) -> Result<bool> {
        let snapshot = transaction.snapshot().clone();
        let failure = match succeeded {
            false => match transaction.failed_read() {
                Some(failure) => failure,
                None => return Ok(true),
            },
            true if transaction.is_idle() => return Ok(true),
            true => {
                let contention = &*self.database.contention;
                let written: Vec<_> = transaction.written().take(QUEUED_ITEMS).collect();
                if self.contended.is_empty()
                    && self.alone.is_none()
                    && contention.has_queue(&written)
                {
                    self.contended = written;
                    return Ok(false);
                }
                let _sharing = match self.alone {
                    Some(_) => None,
                    None => contention.give_way(self.retry.deadline).await,
                };
                let Err(failure) = transaction.commit().await else { return Ok(true) };
                if failure.kind() == ErrorKind::Conflict {
                    self.conflicts += 1;
                    if written != self.contended {
                        (self.contended, self.turns) = (written, Vec::new());
                    }
                }
                failure
            }
        };
        // A missing collection has the same kind as a lost snapshot.
        let failure = match failure.kind() == ErrorKind::NotFound && snapshot.is_lost().await {
            true => Error::unavailable(failure.message()),
            false if !succeeded && !failure.is_retryable() => return Ok(true),
            false => failure,
        };
        drop(snapshot);
        self.pause(failure).await.map(|()| false)
    }

    async fn pause(&mut self, cause: Error) -> Result<()> {
        self.alone = None;
        self.retry.pause(cause).await
    }
}
