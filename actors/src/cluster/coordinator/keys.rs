//! Users' keys and values, as the records that their owners store.

use bytes::Bytes;
use clewdb_protocol::request::{Options, Page};
use clewdb_protocol::version::{Stamp, Version};
use clewdb_protocol::{Entry, Mutation, Range, Result};

use super::Coordinator;
use crate::storage::{Keyspace, Record};

impl Coordinator {
    pub(super) async fn get_from_owners(
        &self,
        keys: Vec<Bytes>,
        options: &Options,
    ) -> Result<Vec<Option<Bytes>>> {
        let records = self.read(Keyspace::Keys, keys, options).await?;
        Ok(records.into_iter().map(|record| record?.value).collect())
    }

    pub(super) async fn write_to_owners(
        &self,
        mutations: Vec<Mutation>,
        options: &Options,
    ) -> Result<()> {
        let stamp = self.stamp(options)?;
        let records = mutations.into_iter().map(|mutation| stamped(mutation, stamp)).collect();
        self.write(Keyspace::Keys, records, options).await
    }

    pub(super) async fn scan_owners(
        &self,
        range: Range,
        reverse: bool,
        limit: usize,
        options: &Options,
    ) -> Result<Page> {
        let page = self.scan(Keyspace::Keys, range, reverse, limit, options).await?;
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
