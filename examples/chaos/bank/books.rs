//! Accounts, some keys and some documents, whose total no transfer changes.
//!
//! A transfer also counts itself in its teller's key, so that one that is lost whole shows too.

use clewdb::{Batch, Database, Document, Range, Schema};
use rand::RngExt;
use rand::rngs::SmallRng;

use super::counter::{Counter, number};
use crate::{Outcome, ensure};

const COLLECTION: &str = "accounts";
/// The accounts below `KEYS` are keys, and the rest are documents.
const ACCOUNTS: u64 = 16;
const KEYS: u64 = 12;
const OPENING_BALANCE: i64 = 1_000;
pub const TOTAL: i64 = ACCOUNTS as i64 * OPENING_BALANCE;

fn key(account: u64) -> String {
    format!("account/{account:02}")
}

fn document(account: u64, balance: i64) -> Document {
    Document::new(account).field("balance", balance)
}

fn balance_in(document: Option<Document>) -> i64 {
    document.and_then(|it| it.payload.get("balance")?.as_i64()).unwrap_or(0)
}

pub async fn open(db: &Database) -> clewdb::Result<()> {
    let accounts = db.create_collection(COLLECTION, Schema::new()).await?;
    let keys = Batch::from_iter((0..KEYS).map(|it| (key(it), OPENING_BALANCE.to_string())));
    let add = |batch: Batch, account| batch.upsert(&accounts, document(account, OPENING_BALANCE));
    db.write_atomic((KEYS..ACCOUNTS).fold(keys, add)).await
}

/// Makes one attempt, so that each conflict is counted.
pub async fn transfer(
    db: &Database,
    teller: &Counter,
    random: &mut SmallRng,
) -> clewdb::Result<()> {
    let (from, amount) = (random.random_range(0..ACCOUNTS), random.random_range(1..100));
    let to = (from + random.random_range(1..ACCOUNTS)) % ACCOUNTS;
    let mut transaction = match random.random_bool(0.3) {
        true => db.serializable_transaction().await?,
        false => db.transaction().await?,
    };
    let accounts = db.collection(COLLECTION);
    for (account, change) in [(from, -amount), (to, amount)] {
        if account < KEYS {
            let balance = number(transaction.get(key(account)).await?.as_ref());
            transaction.put(key(account), (balance + change).to_string());
        } else {
            let balance = balance_in(transaction.get_document(&accounts, account).await?);
            transaction.upsert(&accounts, document(account, balance + change));
        }
    }
    let count = number(transaction.get(&teller.key).await?.as_ref()) + 1;
    transaction.put(&teller.key, count.to_string());
    teller.record(async { transaction.commit().await.map(|()| count) }).await
}

/// Reads all accounts and `counters` in one snapshot. The inner result is what it makes of them.
pub async fn audit(db: &Database, counters: &[Counter]) -> clewdb::Result<Outcome> {
    let least = Vec::from_iter(counters.iter().map(Counter::least));
    let (snapshot, accounts) = (db.snapshot().await?, db.collection(COLLECTION));
    let entries = snapshot.scan(Range::prefix("account/")).into_vec().await?;
    let mut balances = Vec::from_iter(entries.iter().map(|entry| number(Some(&entry.value))));
    for account in KEYS..ACCOUNTS {
        balances.push(balance_in(snapshot.get_document(&accounts, account).await?));
    }
    let counts = snapshot.get_many(counters.iter().map(|counter| &counter.key)).await?;

    let total: i64 = balances.iter().sum();
    let is_balanced = total == TOTAL && balances.len() as u64 == ACCOUNTS;
    let mut counts = counters.iter().zip(counts).zip(least);
    Ok(ensure(is_balanced, || format!("an audit found {total} of {TOTAL}: {balances:?}")).and_then(
        |()| {
            counts.try_for_each(|((counter, count), least)| {
                counter.check(number(count.as_ref()), least)
            })
        },
    ))
}
