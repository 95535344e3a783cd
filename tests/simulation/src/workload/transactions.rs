//! Books that transactions and atomic batches keep balanced, and a lone node's ordered durability.
//!
//! A power cut may take a buffered commit, but never a part of one.

use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::{Batch, Database, Durability, ErrorKind, Range, Result, Transaction};
use futures_util::FutureExt;
use parking_lot::Mutex;
use rand::{random_bool, random_range};

use super::level::Needs;
use super::{Access, User};
use crate::faults::Fault;
use crate::plan::pick;
use crate::trace::ensure;

/// Transfers keep the sum of the accounts, and atomic batches keep the twins equal.
pub const ACCOUNTS: [&str; 3] = ["bank/a", "bank/b", "bank/c"];
pub const TWINS: [&str; 2] = ["twin/a", "twin/b"];

/// Rows of writes to consecutive keys, each made after the one before it was acknowledged.
#[derive(Default)]
pub struct Journals(Mutex<Vec<Journal>>);

#[derive(Clone, Copy, Debug, Default)]
struct Journal {
    acknowledged: usize,
    /// How many writes there were up to the last synced one.
    synced: usize,
}

pub(super) async fn prepare(db: &Database) -> Result<()> {
    db.put_many(ACCOUNTS.into_iter().chain(TWINS).map(|key| (key, "0"))).await
}

impl User {
    pub(super) async fn use_transactions(&self) {
        let alone = self.access == Access::Embedded && self.workload.plan.is_lone();
        let had_risen = self.workload.level.has_risen();
        let (request, outcome) = match random_range(0..if alone { 7 } else { 4 }) {
            0 | 1 => ("transfer", self.transfer().await),
            2 => ("atomic batch", self.write_twins().await),
            3 => ("snapshot", self.read_snapshot().await),
            4 => ("dropped put", self.drop_a_put().await),
            _ => ("journal", self.write_journal().await),
        };
        self.conclude(request, Needs::Level, had_risen, outcome);
    }

    /// Checks what must hold once all writes have ended.
    pub async fn check_transactions(&self) -> Result<()> {
        check_books(&self.db.get_many(ACCOUNTS).await?, &self.db.get_many(TWINS).await?);
        let plan = &self.workload.plan;
        let cuts = [Fault::PowerCut, Fault::Blackout, Fault::DyingDisk].map(|it| plan.has(it));
        let journals = self.workload.journals.0.lock().clone();
        for (number, journal) in journals.into_iter().enumerate() {
            let kept = self.db.scan(Range::prefix(format!("journal/{number}/"))).into_vec().await?;
            let gapless = kept.iter().enumerate().all(|(at, it)| it.key == journal_key(number, at));
            ensure!(gapless, "a write was lost, and a later one kept: {kept:?}");
            let owed = if cuts.contains(&true) { journal.synced } else { journal.acknowledged };
            ensure!(kept.len() >= owed, "{} writes are left of {journal:?}", kept.len());
        }
        Ok(())
    }

    async fn transfer(&self) -> Result<()> {
        let (from, amount) = (random_range(0..ACCOUNTS.len()), random_range(1..100));
        let db = self.at_any_durability();
        if random_bool(0.3) {
            return db
                .transact(async move |it: &mut Transaction| pay(it, from, amount).await)
                .await;
        }
        let mut transaction = db.transaction().await?;
        pay(&mut transaction, from, amount).await?;
        transaction.commit().await
    }

    async fn write_twins(&self) -> Result<()> {
        let value = self.workload.serial().to_string();
        let batch = Batch::from_iter(TWINS.map(|key| (key, &value)));
        let outcome = self.at_any_durability().write_atomic(batch).await;
        let conflicts = outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Conflict);
        ensure!(!conflicts, "a batch with no checks gave {outcome:?}");
        outcome
    }

    fn at_any_durability(&self) -> Database {
        self.db.with_durability(pick(&[Durability::Synced, Durability::Buffered]))
    }

    async fn read_snapshot(&self) -> Result<()> {
        let (snapshot, mut values) = (self.db.snapshot().await?, Vec::new());
        for key in ACCOUNTS.into_iter().chain(TWINS) {
            values.push(snapshot.get(key).await?);
            tokio::time::sleep(Duration::from_millis(random_range(0..40))).await;
        }
        let (accounts, twins) = values.split_at(ACCOUNTS.len());
        check_books(accounts, twins);
        Ok(())
    }

    async fn drop_a_put(&self) -> Result<()> {
        let key = format!("dropped/{}", self.id.0);
        _ = self.db.put(&key, "dropped").now_or_never();
        self.db.with_durability(Durability::Buffered).put(&key, "awaited").await?;
        tokio::time::sleep(Duration::from_millis(30)).await;
        let value = self.db.get(&key).await?;
        ensure!(value == Some("awaited".into()), "a dropped put overtook a later one: {value:?}");
        Ok(())
    }

    async fn write_journal(&self) -> Result<()> {
        let journals = &self.workload.journals.0;
        let number = journals.lock().len();
        journals.lock().push(Journal::default());
        for position in 0..8 {
            let synced = random_bool(0.15);
            let durability = if synced { Durability::Synced } else { Durability::Buffered };
            self.db.with_durability(durability).put(journal_key(number, position), "").await?;
            {
                let journal = &mut journals.lock()[number];
                journal.acknowledged = position + 1;
                journal.synced = if synced { position + 1 } else { journal.synced };
            }
            tokio::time::sleep(Duration::from_millis(random_range(0..60))).await;
        }
        Ok(())
    }
}

async fn pay(transaction: &mut Transaction, from: usize, amount: i64) -> Result<()> {
    for (account, change) in [(from, -amount), ((from + 1) % ACCOUNTS.len(), amount)] {
        let balance = number_in(&transaction.get(ACCOUNTS[account]).await?);
        transaction.put(ACCOUNTS[account], (balance + change).to_string());
    }
    Ok(())
}

pub fn check_books(accounts: &[Option<Bytes>], twins: &[Option<Bytes>]) {
    let sum: i64 = accounts.iter().map(number_in).sum();
    ensure!(sum == 0, "a transaction was torn or lost: {accounts:?}");
    ensure!(number_in(&twins[0]) == number_in(&twins[1]), "a batch was torn: {twins:?}");
}

fn number_in(value: &Option<Bytes>) -> i64 {
    let number = value.as_deref().and_then(|bytes| std::str::from_utf8(bytes).ok()?.parse().ok());
    ensure!(number.is_some(), "an account or a twin holds {value:?}");
    number.unwrap_or_default()
}

fn journal_key(number: usize, position: usize) -> String {
    format!("journal/{number}/{position}")
}
