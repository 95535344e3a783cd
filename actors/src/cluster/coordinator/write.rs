//! Writes of records that have their versions, in as many parts as their size needs.
//!
//! Once the first part is written, the later ones outlast the caller's deadline, overload and short
//! outages. Repeating a part is safe, since its records keep their versions.

use std::collections::HashSet;

use bytes::Bytes;
use clewdb_protocol::completion::STEP_TIMEOUT;
use clewdb_protocol::request::Options;
use clewdb_protocol::{Error, Result, memory};
use tokio::time::Instant;

use super::Coordinator;
use crate::cluster::quorum::{
    Attempt, WriteBatch, deadline_of, part_length, partly_applied, record_size,
};
use crate::cluster::replica::Origin;
use crate::cluster::ring::Epoch;
use crate::storage::{Keyspace, Record};

impl Coordinator {
    /// Writes records that have their versions. Of several with one key, the last counts.
    ///
    /// Each is atomic by itself. If the future is dropped, any of them may still be applied.
    pub async fn write(
        &self,
        keyspace: Keyspace,
        records: Vec<(Bytes, Record)>,
        options: &Options,
    ) -> Result<()> {
        self.write_parts(keyspace, records, None, options).await.map(drop)
    }

    /// Like [`write`](Self::write), for records made from a read that began at `ring_epoch`.
    ///
    /// A node that is gaining a partition cannot tell whether a partial update's base has been
    /// deleted and purged since that read. So once the ring has changed, the bases are read again.
    pub(in crate::cluster) async fn write_derived(
        &self,
        keyspace: Keyspace,
        mut records: Vec<(Bytes, Record)>,
        mut ring_epoch: Epoch,
        options: &Options,
    ) -> Result<()> {
        let deadline = deadline_of(options);
        let rest_of_time =
            || Options { timeout: deadline.saturating_duration_since(Instant::now()), ..*options };
        let in_doubt = |error: Error| partly_applied(error.message());
        let mut attempt =
            self.write_parts(keyspace, records.clone(), Some(ring_epoch), options).await?;
        while let Attempt::Stale = attempt {
            ring_epoch = self.0.membership.map().ring_epoch;
            let keys = records.iter().map(|(key, _)| key.clone()).collect();
            let stored = self.versions(keyspace, keys, &rest_of_time()).await.map_err(in_doubt)?;
            let mut stored = stored.into_iter();
            records.retain(|(_, record)| {
                let stored = stored.next().flatten();
                record.value.is_none()
                    || stored.is_some_and(|stored| stored.version.base <= record.version.base)
            });
            let options = rest_of_time();
            let again = self.write_parts(keyspace, records.clone(), Some(ring_epoch), &options);
            attempt = again.await.map_err(in_doubt)?;
        }
        Ok(())
    }

    async fn write_parts(
        &self,
        keyspace: Keyspace,
        mut records: Vec<(Bytes, Record)>,
        ring_epoch: Option<Epoch>,
        options: &Options,
    ) -> Result<Attempt> {
        keep_last_of_each_key(&mut records);
        let level = self.0.quorum.write_level(options);
        let (deadline, durability) = (deadline_of(options), options.durability);
        let batch = |records| WriteBatch { origin: Origin::Client, keyspace, records, durability };
        let length = part_length(&records);
        let largest = largest_part(&records);
        // Its votes, and its copies in this node's log and memtable.
        memory::charge(2 * largest)?;
        // Its message is charged as it is made. By then this node may have applied it, so that must fit.
        if !self.is_lone() {
            memory::expect(largest, largest)?;
        }
        if length >= records.len() {
            return match records.is_empty() {
                true => Ok(Attempt::Reached),
                false => self.0.quorum.write(batch(records), level, ring_epoch, deadline).await,
            };
        }
        // Boxed, to keep small the future of a write that has one part.
        Box::pin(async move {
            let write = |part: &[(Bytes, Record)]| {
                let deadline = deadline.max(Instant::now() + STEP_TIMEOUT);
                self.0.quorum.write(batch(part.to_vec()), level, ring_epoch, deadline)
            };
            let (first, mut rest) = records.split_at(length);
            let mut attempt = write(first).await?;
            while matches!(attempt, Attempt::Reached) && !rest.is_empty() {
                let part;
                (part, rest) = rest.split_at(part_length(rest));
                let written = self.persist(|| write(part)).await;
                attempt = written.map_err(|error| partly_applied(error.message()))?;
            }
            Ok(attempt)
        })
        .await
    }
}

/// The bytes of the largest of a write's parts.
fn largest_part(mut records: &[(Bytes, Record)]) -> usize {
    let mut largest = 0;
    while !records.is_empty() {
        let part;
        (part, records) = records.split_at(part_length(records));
        largest = part.iter().map(record_size).sum::<usize>().max(largest);
    }
    largest
}

/// A request's records share a version, so a replica would keep the first of each key.
fn keep_last_of_each_key(records: &mut Vec<(Bytes, Record)>) {
    if records.len() < 2 {
        return;
    }
    let hasher = foldhash::fast::RandomState::default();
    let mut seen = HashSet::with_capacity_and_hasher(records.len(), hasher);
    let mut is_last: Vec<bool> = records.iter().rev().map(|(key, _)| seen.insert(key)).collect();
    drop(seen);
    records.retain(|_| is_last.pop() == Some(true));
}
