//! The entry points for users' keys, and the one place that chooses the fast path of a lone node.
//!
//! While this node is the whole ring, its storage is the whole database and its clock is above every
//! stored version. A read can then go straight to storage, and a write can be stamped on arrival and
//! stored without comparing versions. Snapshots, transactions and atomic batches rest on that.
//! Every other request, and these too on any other ring, takes the fan-out.
//!
//! The fast path ends when a second node starts to join. A read checks the ring before and after it
//! looks. A write checks while it holds the replica's fence, which the replica drains before it
//! takes the first write of the new ring.

use bytes::Bytes;
use clewdb_protocol::request::{Options, Page};
use clewdb_protocol::{Error, Mutation, Range, Result, memory};

use super::keys::stamped;
use super::scan::page_limit;
use super::snapshot::live_value;
use super::{Coordinator, Inner};
use crate::cluster::quorum::deadline_of;
use crate::cluster::replica::ITEM_BYTES;
use crate::storage::{Condition, Keyspace, Snapshot, Write};

impl Coordinator {
    /// Whether this node is the whole ring, with no other joining.
    #[inline]
    pub fn is_lone(&self) -> bool {
        self.0.membership.is_lone()
    }

    /// The value of `key`, or `None` if this node is not alone and the read needs a quorum.
    #[inline]
    pub fn try_get(&self, key: &[u8]) -> Option<Result<Option<Bytes>>> {
        let Inner { storage, clock, .. } = &*self.0;
        self.try_read(|| {
            storage.get_with(Keyspace::Keys, key, |r| live_value(clock, r)).map(Option::flatten)
        })
    }

    /// A snapshot, if this node is alone. It stays true to its moment if a second node joins later.
    pub fn try_snapshot(&self) -> Option<Snapshot> {
        self.try_read(|| self.0.storage.snapshot())
    }

    /// Like [`try_snapshot`](Self::try_snapshot), but `Unsupported` on any other ring.
    pub fn snapshot(&self) -> Result<Snapshot> {
        self.try_snapshot().ok_or_else(|| self.needs_lone_node("a snapshot or a transaction"))
    }

    /// The value of each key, as of `snapshot` if one is given.
    pub async fn get_many(
        &self,
        keys: Vec<Bytes>,
        snapshot: Option<&Snapshot>,
        options: &Options,
    ) -> Result<Vec<Option<Bytes>>> {
        match snapshot.cloned().or_else(|| self.try_snapshot()) {
            Some(snapshot) => self.get_from(snapshot, keys).await,
            None => Box::pin(self.get_from_owners(keys, options)).await,
        }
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
        match snapshot.cloned().or_else(|| self.try_snapshot()) {
            Some(snapshot) => self.scan_from(&snapshot, &range, reverse, page_limit(limit)?),
            None => Box::pin(self.scan_owners(range, reverse, limit, options)).await,
        }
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
            && let Some(outcome) = self.try_write(&mut mutations, Condition::Always, options).await
        {
            return outcome;
        }
        if atomic {
            return Err(self.needs_lone_node("an all-or-nothing batch"));
        }
        Box::pin(self.write_to_owners(mutations, options)).await
    }

    /// Applies `mutations` together, unless one of their keys or of `reads` has been written since
    /// `snapshot` was taken.
    pub async fn commit(
        &self,
        snapshot: &Snapshot,
        reads: Vec<Bytes>,
        mut mutations: Vec<Mutation>,
        options: &Options,
    ) -> Result<()> {
        let written = mutations.iter().map(|mutation| mutation.key.clone());
        let keys = reads.into_iter().chain(written).map(|key| (Keyspace::Keys, key)).collect();
        let condition = Condition::Unchanged { since: snapshot.clone(), keys };
        let outcome = self.try_write(&mut mutations, condition, options).await;
        outcome.unwrap_or_else(|| Err(self.needs_lone_node("a transaction")))
    }

    /// Runs `read` if this node is alone. Before the first check it may not have had all the data
    /// yet, and by the second it may have given some away.
    #[inline]
    fn try_read<T>(&self, read: impl FnOnce() -> T) -> Option<T> {
        self.is_lone().then(read).filter(|_| self.is_lone())
    }

    /// Stores `mutations` if this node is alone. Otherwise it returns `None` and leaves them as they
    /// are.
    async fn try_write(
        &self,
        mutations: &mut Vec<Mutation>,
        condition: Condition,
        options: &Options,
    ) -> Option<Result<()>> {
        let Inner { storage, clock, replica, .. } = &*self.0;
        let _pass = replica.enter_fence();
        if !self.is_lone() {
            return None;
        }
        // All of it goes into one frame of the log and into one memtable, however full that is.
        let working = mutations.iter().map(|mutation| 2 * mutation.size() + ITEM_BYTES).sum();
        let stamp = match memory::charge(working).and_then(|()| clock.stamp()) {
            Ok(stamp) => stamp,
            Err(error) => return Some(Err(error)),
        };
        let records = mutations.drain(..).map(|it| stamped(it, stamp, || self.birth_of(stamp)));
        let writes = records.map(|(key, record)| Write { keyspace: Keyspace::Keys, key, record });
        let writing =
            storage.write(writes.collect(), condition, options.durability, deadline_of(options));
        Some(writing.await.map(drop))
    }

    fn needs_lone_node(&self, what: &str) -> Error {
        let map = self.0.membership.map();
        Error::unsupported(
            match map.lone_owner().filter(|&owner| owner != self.0.membership.id()) {
                Some(owner) => format!(
                    "{what} needs the node that holds the data; connect to {:?}",
                    map.name_of(owner)
                ),
                None => format!(
                    "{what} needs a ring of one node, and this ring has more; use put_many, which is \
                 atomic for each key"
                ),
            },
        )
    }
}
