//! A commit on the fast path of a lone node: one conditional batch, with no intent and no decree.

use clewdb_protocol::request::Options;
use clewdb_protocol::version::Version;
use clewdb_protocol::{Error, ErrorKind, Result, memory};
use tokio::time::Instant;

use super::plan::{Part, Plan, conflict};
use super::{Outcome, Transactions, contended};
use crate::cluster::replica::{ITEM_BYTES, Seen};
use crate::cluster::ring::Epoch;
use crate::search::record;
use crate::storage::{Condition, Keyspace, Record, Snapshot, Write};

impl Transactions {
    /// `None` if there is no fast path. `began` is the snapshot against which ranges are checked.
    pub(super) async fn try_commit_alone(
        &self,
        plan: &Plan,
        began: Option<&Snapshot>,
        options: &Options,
        deadline: Instant,
    ) -> Result<Option<Outcome>> {
        let super::Inner { storage, membership, replica, coordinator, .. } = &*self.0;
        let documents = plan.writes().filter(|(_, part, _)| part.keyspace == Keyspace::Documents);
        let documents = Vec::from_iter(documents.map(|(_, part, _)| part.key.clone()));
        replica.wait_for_indexes(&membership.map(), documents.iter(), deadline).await?;
        // All of it goes into one frame of the log and into one memtable.
        let _working = memory::reserve(2 * plan.bytes() - plan.parts.len() * ITEM_BYTES)?;
        let mut checked = began.cloned();
        loop {
            let Some(_pass) = coordinator.enter_fast_path() else { return Ok(None) };
            let now = storage.snapshot();
            // Here and not in the writer, which then has only the latest writes to look through.
            for (range, checked) in plan.ranges.iter().flat_map(|it| Some((it, checked.as_ref()?)))
            {
                if let Some((key, _)) = now.changes_since(checked, Keyspace::Keys, range).next()? {
                    return Err(conflict(Keyspace::Keys, &key));
                }
            }
            checked = Some(now.clone());
            let (writes, outcome) = self.judge_alone(plan, &now)?;
            if writes.is_empty() {
                return Ok(Some(outcome));
            }
            let read = plan
                .parts
                .iter()
                .filter(|it| self.is_derived(plan, it) || it.keyspace == Keyspace::Documents);
            let keys = read.map(|part| (part.keyspace, part.key.clone())).collect();
            let unchanged = Condition::Unchanged { since: now, keys, ranges: plan.ranges.clone() };
            match storage.write(writes, unchanged, options.durability, deadline).await {
                Err(error) if error.kind() != ErrorKind::Conflict => return Err(error),
                Err(_) if Instant::now() >= deadline => return Err(contended()),
                Err(_) => self.0.meters.retries.increment(1),
                Ok(_) => return Ok(Some(outcome)),
            }
        }
    }

    /// Whether this node has always been the whole ring. Otherwise a client may still stamp its own
    /// writes, a little behind this node, and a commit under a stamp of its own would supersede them.
    pub(super) fn stamps_every_write(&self) -> bool {
        self.0.membership.with_map(|map| map.ring_epoch <= Epoch(1))
    }

    /// Whether a write of `part` takes a version right above that of its record.
    fn is_derived(&self, plan: &Plan, part: &Part) -> bool {
        plan.depends_on(part) || !self.stamps_every_write()
    }

    fn judge_alone(&self, plan: &Plan, stored: &Snapshot) -> Result<(Vec<Write>, Outcome)> {
        let super::Inner { membership, replica, coordinator, .. } = &*self.0;
        let (map, floors) = (membership.map(), replica.floors());
        // After the snapshot, and so above every version in it.
        let stamp = membership.clock().stamp()?;
        let (now, born) = (membership.clock().now(), coordinator.birth_of(stamp));
        let (mut writes, mut versions, mut failures) = (Vec::new(), Vec::new(), Vec::new());
        for part in &plan.parts {
            let (keyspace, is_derived) = (part.keyspace, self.is_derived(plan, part));
            let header = if is_derived { stored.header(keyspace, &part.key)? } else { None };
            let failure = plan.failed_check(part, header, now);
            if let Some(change) = part.write.as_ref().filter(|_| failure.is_none()) {
                let collection =
                    record::split_key(&part.key).filter(|_| keyspace == Keyspace::Documents);
                if collection.is_some_and(|(id, _)| map.catalog.by_id(id).is_none()) {
                    return Err(Error::not_found("the collection has been dropped"));
                }
                let floor = floors.sealed(record::partition(keyspace, &part.key));
                let slot = plan.slot(change, Seen { header, floor }, now, born);
                let version = if is_derived {
                    Version { base: slot.base, patch: stamp }
                } else {
                    Version::of(stamp)
                };
                let record =
                    Record { version, expires_at: slot.expires_at, value: change.value.clone() };
                writes.push(Write { keyspace, key: part.key.clone(), record });
                versions.push(Some(version));
            } else if part.write.is_some() {
                versions.push(None);
            }
            failures.extend(failure.filter(|_| !plan.is_each_for_itself));
        }
        Ok(match failures.into_iter().min_by_key(|failure| failure.check) {
            Some(failure) => (Vec::new(), Outcome::Failed(failure)),
            None => (writes, Outcome::Written(versions)),
        })
    }
}
