//! The operations on users' keys. Each goes straight to storage while this node is the whole ring.

use bytes::Bytes;
use clewdb_protocol::request::{Options, Page};
use clewdb_protocol::version::{Stamp, Version};
use clewdb_protocol::{Entry, Mutation, Range, Result};

use super::Coordinator;
use super::scan::page_limit;
use crate::storage::{Condition, Keyspace, Record, Snapshot};

impl Coordinator {
    /// The value of each key, as of `snapshot` if one is given.
    pub async fn get_many(
        &self,
        keys: Vec<Bytes>,
        snapshot: Option<&Snapshot>,
        options: &Options,
    ) -> Result<Vec<Option<Bytes>>> {
        if let Some(snapshot) = snapshot.cloned().or_else(|| self.lone_snapshot()) {
            return self.get_from(snapshot, keys).await;
        }
        let records = Box::pin(self.read(Keyspace::Keys, keys, options)).await?;
        Ok(records.into_iter().map(|record| record?.value).collect())
    }

    /// Applies `mutations`, of which the last on a key wins. Each is atomic by itself, or all
    /// together if `atomic`, which only a lone node offers.
    ///
    /// If the future is dropped, the write may still be applied.
    pub async fn write_keys(
        &self,
        mut mutations: Vec<Mutation>,
        atomic: bool,
        options: &Options,
    ) -> Result<()> {
        // A client's stamp may be that of a retry, so it has to be compared even on a lone node.
        if (atomic || options.stamp.is_none())
            && let Some(outcome) =
                self.write_alone(&mut mutations, Condition::Always, options).await
        {
            return outcome;
        }
        if atomic {
            return Err(self.needs_lone_node("an all-or-nothing batch"));
        }
        let stamp = self.stamp(options)?;
        let records = mutations.into_iter().map(|mutation| stamped(mutation, stamp)).collect();
        Box::pin(self.write(Keyspace::Keys, records, options)).await
    }

    /// The next page of `range`, as of `snapshot` if one is given.
    pub async fn scan_keys(
        &self,
        range: Range,
        reverse: bool,
        limit: usize,
        snapshot: Option<&Snapshot>,
        options: &Options,
    ) -> Result<Page> {
        if let Some(snapshot) = snapshot.cloned().or_else(|| self.lone_snapshot()) {
            return self.scan_from(&snapshot, &range, reverse, page_limit(limit)?);
        }
        let page = Box::pin(self.scan(Keyspace::Keys, range, reverse, limit, options)).await?;
        let entry = |(key, record): (Bytes, Record)| {
            Some(Entry::new(key, record.value?, record.expires_at.map(|expiry| expiry.0)))
        };
        let entries = page.records.into_iter().filter_map(entry).collect();
        Ok(Page { entries, resume: page.resume, pinned: None })
    }
}

/// The lifetime counts from the version, so a retry under the same stamp does not extend it.
pub(super) fn stamped(Mutation { key, value, ttl }: Mutation, stamp: Stamp) -> (Bytes, Record) {
    let expires_at = ttl.filter(|_| value.is_some()).map(|ttl| stamp.time.wall().after(ttl));
    (key, Record { version: Version::of(stamp), expires_at, value })
}
