//! A key that is only ever incremented, and what its clients know that it must hold.

use std::collections::BTreeSet;

use clewdb::{Bytes, Database};
use clewdb_actors::testing::history::Outcome as Ending;
use parking_lot::Mutex;

use crate::{Outcome, ensure};

pub struct Counter {
    pub key: String,
    increments: Mutex<Increments>,
}

#[derive(Default)]
struct Increments {
    /// The value that each acknowledged one wrote.
    acknowledged: BTreeSet<i64>,
    /// Those that are under way, or whose outcome is unknown.
    doubtful: i64,
    written_twice: Option<i64>,
}

/// An absent key is 0. What cannot be parsed fails every check.
pub fn number(value: Option<&Bytes>) -> i64 {
    let parse = |bytes: &Bytes| std::str::from_utf8(bytes).ok()?.parse().ok();
    value.map_or(0, |bytes| parse(bytes).unwrap_or(i32::MIN.into()))
}

impl Counter {
    pub fn new(key: String) -> Self {
        Self { key, increments: Mutex::default() }
    }

    pub async fn increment_by_update(&self, db: &Database) -> clewdb::Result<()> {
        let next = |old: Option<Bytes>| Ok(Some((number(old.as_ref()) + 1).to_string()));
        self.record(async {
            Ok(number(db.update(&self.key, next).await?.map(Bytes::from).as_ref()))
        })
        .await
    }

    pub async fn increment_by_condition(&self, db: &Database) -> clewdb::Result<()> {
        let (old, version) =
            db.get_versioned(&self.key).await?.map(|it| (it.value, it.version)).unzip();
        let new = number(old.as_ref()) + 1;
        self.record(async { db.put_if(&self.key, new.to_string(), version).await.map(|_| new) })
            .await
    }

    /// Runs an increment, which gives the value that it wrote.
    pub async fn record(
        &self,
        write: impl Future<Output = clewdb::Result<i64>>,
    ) -> clewdb::Result<()> {
        self.increments.lock().doubtful += 1;
        let result = write.await;
        let mut increments = self.increments.lock();
        increments.doubtful -= i64::from(Ending::of(&result) != Ending::Unknown);
        let value = result?;
        if !increments.acknowledged.insert(value) {
            increments.written_twice = Some(value);
        }
        Ok(())
    }

    /// The least that a read which begins now may find.
    pub fn least(&self) -> i64 {
        let acknowledged = &self.increments.lock().acknowledged;
        acknowledged.last().copied().unwrap_or(0).max(acknowledged.len() as i64)
    }

    /// How many increments were acknowledged, and how many more may have been applied.
    pub fn counts(&self) -> (i64, i64) {
        let increments = self.increments.lock();
        (increments.acknowledged.len() as i64, increments.doubtful)
    }

    /// Judges a read that has just ended, and at whose beginning the counter was at `least`.
    pub fn check(&self, value: i64, least: i64) -> Outcome {
        let (key, (acknowledged, doubtful)) = (&self.key, self.counts());
        if let Some(value) = self.increments.lock().written_twice {
            return Err(format!("two acknowledged increments of {key} both wrote {value}").into());
        }
        let most = acknowledged + doubtful;
        ensure((least..=most).contains(&value), || {
            format!("{key} is {value}, not {least} to {most}")
        })
    }
}
