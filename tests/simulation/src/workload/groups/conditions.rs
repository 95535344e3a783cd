//! Conditional writes, updates and atomic batches on a group.

use std::time::Duration;

use bytes::Bytes;
use clewdb_actors::testing::history::Outcome;
use clewdb_actors::testing::isolation::{Call, Found, Kind, Value};
use clewdb_protocol::{Batch, Condition, Error, ErrorKind, RecordVersion, Result};
use rand::{random_bool, random_range};

use super::{Group, in_document, in_key, is_document};
use crate::plan::pick;
use crate::trace::{self, ensure};
use crate::workload::{Access, User};
use crate::{branches, process};

/// No clock's jump comes near it.
const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);

impl User {
    /// Puts each key of a group with deletes if it is absent, now that its tombstone may be gone.
    pub async fn revive_keys(&self) -> Result<()> {
        let keys =
            self.workload.calls.items().into_iter().filter(|it| it.starts_with("key/lasting"));
        let revive = async |key: String| {
            let (mut call, value) = (self.begin(Kind::Commit), self.workload.serial());
            call.read(&key, Found::Absent, true);
            call.writes.insert(key.clone(), Some(value));
            let request = self.db.put_if(&key, value.to_string(), Condition::Absent);
            match self.send_checked(call, &[Condition::Absent], request).await {
                Ok(_) => branches::reach("keys put again after the last compaction"),
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                Err(error) => return Err(error),
            }
            Ok(())
        };
        futures_util::future::try_join_all(Vec::from_iter(keys.map(revive))).await.map(drop)
    }

    pub(super) async fn write_if(&mut self, group: &Group) -> Result<()> {
        let (item, value) = (group.any(), self.next_value(group));
        let (condition, required) = self.choose_condition(group, &item).await?;
        let (mut call, collection) = (self.begin(Kind::Commit), self.collection());
        call.read(&item, required, true);
        call.writes.insert(item.clone(), value);
        let request = async {
            let item = item.as_str();
            Ok(match (is_document(item), value) {
                (true, Some(it)) => {
                    Some(collection.upsert_if(group.document(item, it), condition).await?)
                }
                (true, None) => collection.delete_if(item, condition).await.map(|()| None)?,
                (false, Some(it)) => Some(self.db.put_if(item, it.to_string(), condition).await?),
                (false, None) => self.db.delete_if(item, condition).await.map(|()| None)?,
            })
        };
        let version = self.send_checked(call, &[condition], request).await?;
        self.remember(group, &item, value.zip(version));
        Ok(())
    }

    /// Updates of one key through one handle wait for each other.
    pub(super) async fn update(&self, group: &Group) -> Result<()> {
        let key = pick(&group.keys());
        let updates = (0..pick(&[1, 1, 3])).map(|_| self.update_once(group, key.clone()));
        futures_util::future::join_all(updates).await.into_iter().collect()
    }

    /// Each run of the closure is a call of its own. All but the last must have had no effect.
    async fn update_once(&self, group: &Group, key: String) -> Result<()> {
        let (first, mut last) = (self.begin(Kind::Commit), None);
        let change = |old: Option<Bytes>| {
            // An update that leaves a key absent need not commit.
            let value =
                self.next_value(group).or_else(|| old.is_none().then(|| self.workload.serial()));
            let mut call = first.clone();
            call.read(&key, old.map(|it| in_key(&it)), true);
            call.writes.insert(key.clone(), value);
            if let Some((retried, _)) = last.replace((self.record_call(call), value)) {
                branches::reach("updates retried");
                self.workload.calls.end(retried, Outcome::Refused, process::moment());
            }
            Ok(value.map(|value| value.to_string()))
        };
        let result: Result<Option<String>> = self.or_drop(self.db.update(&key, change)).await;
        if let Some((id, _)) = last {
            self.workload.calls.end(id, Outcome::of(&result), process::moment());
        }
        let (returned, written) = (result?.map(|it| in_key(it.as_bytes())), last.map(|(_, it)| it));
        ensure!(Some(returned) == written, "an update wrote {written:?}, and gave {returned:?}");
        Ok(())
    }

    /// To the checkers this is only a read, so they report a value that it brings back.
    pub(super) async fn renew(&self, group: &Group) -> Result<()> {
        let (key, began) = (pick(&group.keys()), process::moment());
        let is_there = self.db.set_ttl(&key, random_bool(0.7).then_some(CENTURY)).await?;
        self.saw(&key, if is_there { Found::Present } else { Found::Absent }, began);
        Ok(())
    }

    pub(super) async fn write_batch(&mut self, group: &Group, checks: usize) -> Result<()> {
        let (mut batch, collection) = (Batch::new(), self.collection());
        let (mut call, mut conditions) = (self.begin(Kind::Commit), Vec::new());
        for item in group.some(checks) {
            let (condition, required) = self.choose_condition(group, &item).await?;
            call.read(&item, required, true);
            conditions.push(condition);
            batch = match is_document(&item) {
                true => batch.check_document(&collection, item.as_str(), condition),
                false => batch.check(&item, condition),
            };
        }
        for item in group.some(random_range(1..=3)) {
            let value = self.next_value(group);
            batch = match (is_document(&item), value) {
                (true, Some(value)) => batch.upsert(&collection, group.document(&item, value)),
                (true, None) => batch.delete_document(&collection, item.as_str()),
                (false, Some(value)) => batch.put(&item, value.to_string()),
                (false, None) => batch.delete(&item),
            };
            call.writes.insert(item, value);
        }
        let has_documents = call.writes.keys().any(|item| is_document(item));
        self.send_checked(call, &conditions, self.db.write_atomic(batch)).await?;
        if has_documents && random_bool(0.5) { self.search_group(group).await } else { Ok(()) }
    }

    pub(super) fn name(&self, group: &Group, item: &str, seen: Option<(Value, RecordVersion)>) {
        if let Some((value, version)) = seen.filter(|_| !group.shape.renewals) {
            trace::event(format_args!("{item}={value} has version {version}"));
            self.workload.calls.name(item, version, value);
        }
    }

    fn remember(&mut self, group: &Group, item: &str, seen: Option<(Value, RecordVersion)>) {
        self.name(group, item, seen);
        match seen {
            Some(seen) => self.versions.insert(item.to_owned(), seen),
            None => self.versions.remove(item),
        };
    }

    /// Mostly the version that a read has just given, and else an older one or none.
    async fn choose_condition(&mut self, group: &Group, item: &str) -> Result<(Condition, Found)> {
        match random_range(0..10) {
            0 => return Ok((Condition::Present, Found::Present)),
            1 | 2 => return Ok((Condition::Absent, Found::Absent)),
            3 | 4 => {}
            // The request that must be refused is then the write itself.
            _ if self.access == Access::Released && random_bool(0.5) => {}
            _ => self.read_version(group, item).await?,
        }
        let (value, version) = self.versions.get(item).copied().unzip();
        Ok((version.into(), value.into()))
    }

    async fn read_version(&mut self, group: &Group, item: &str) -> Result<()> {
        let began = process::moment();
        let seen = if is_document(item) {
            let found = self.collection().get_versioned(item).await?;
            found.map(|it| (in_document(&it.value.payload), it.version))
        } else {
            self.db.get_versioned(item).await?.map(|it| (in_key(&it.value), it.version))
        };
        self.saw(item, seen.map(|(value, _)| value), began);
        self.remember(group, item, seen);
        Ok(())
    }

    /// Sends a call whose reads are `conditions`. One that fails is a read of what it reports.
    async fn send_checked<T>(
        &self,
        call: Call,
        conditions: &[Condition],
        request: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let (reads, began) = (call.reads.clone(), process::moment());
        let result = self.send(call, request).await;
        if let Some(error) = result.as_ref().err().filter(|it| it.kind() == ErrorKind::Conflict) {
            match failed_check(error, conditions) {
                Some((check, current)) => {
                    let found = current.map_or(Found::Absent, |it| Found::Version(it.to_string()));
                    self.saw(&reads[check].item, found, began);
                }
                None => trace::fail(format_args!("none of {conditions:?} explains {error:?}")),
            }
        }
        result
    }
}

/// The position of the condition that `error` names, and the version that does not meet it.
fn failed_check(error: &Error, conditions: &[Condition]) -> Option<(usize, Option<RecordVersion>)> {
    let failed = error.failed_condition()?;
    let is_met = match *conditions.get(failed.check)? {
        Condition::Present => failed.current.is_some(),
        exact => exact == Condition::from(failed.current),
    };
    (!is_met).then_some((failed.check, failed.current))
}
