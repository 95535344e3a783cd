//! Users' keys and values, as the records that their owners store.

use bytes::Bytes;
use clewdb_protocol::request::{Options, Page};
use clewdb_protocol::version::{Stamp, UnixMillis, Version};
use clewdb_protocol::{Entry, Mutation, Range, Result, memory};

use super::{Coordinator, Cut};
use crate::storage::{Keyspace, Record};

impl Coordinator {
    pub(super) async fn write_to_owners(
        &self,
        mutations: Vec<Mutation>,
        options: &Options,
    ) -> Result<Stamp> {
        memory::charge(mutations.len() * 2 * size_of::<(Bytes, Record)>())?;
        let stamp = self.stamp(options)?;
        // A client repeats its stamp on a retry, and all copies of a version must expire together.
        let may_repeat = options.stamp.is_some() && !self.is_lone();
        let born = || if may_repeat { stamp.time.wall() } else { self.birth_of(stamp) };
        let records = mutations.into_iter().map(|it| stamped(it, stamp, born)).collect();
        self.write(Keyspace::Keys, records, options).await.map(|()| stamp)
    }

    /// The time from which a lifetime counts. It is that of the stamp, so that a retry does not
    /// extend it, unless a clock that was ahead has left the stamps ahead.
    pub(in crate::cluster) fn birth_of(&self, stamp: Stamp) -> UnixMillis {
        stamp.time.wall().min(self.0.clock.now())
    }

    pub(super) async fn scan_owners(
        &self,
        cut: Option<&Cut>,
        range: Range,
        reverse: bool,
        limit: usize,
        options: &Options,
    ) -> Result<Page> {
        let page = self.scan_at(cut, Keyspace::Keys, range, reverse, limit, options).await?;
        let entry = |(key, record): (Bytes, Record)| {
            Some(Entry::new(key, record.value?, record.expires_at.map(|expiry| expiry.0)))
        };
        let entries = page.records.into_iter().filter_map(entry).collect();
        Ok(Page { entries, resume: page.resume, pinned: None })
    }
}

/// `born` is called only for a value that has a lifetime.
pub(super) fn stamped(
    Mutation { key, value, ttl }: Mutation,
    stamp: Stamp,
    born: impl FnOnce() -> UnixMillis,
) -> (Bytes, Record) {
    let expires_at = ttl.filter(|_| value.is_some()).map(|ttl| born().after(ttl));
    (key, Record { version: Version::of(stamp), expires_at, value })
}
