//! The entry points for users' keys, and the one place that chooses the fast path of a lone node.
//!
//! While this node is the whole ring, its storage is the whole database and its clock is above every
//! stored version. A read can then go straight to storage, and a write can be stamped on arrival and
//! stored without comparing versions. A snapshot is then one of its storage, and a commit one
//! batch. Every other request, and these too on any other ring, takes the fan-out.
//!
//! The fast path ends when a second node starts to join. A read checks the ring before and after it
//! looks. A write checks while it holds the replica's fence, which the replica drains before it
//! takes the first write of the new ring. It also pauses while this node holds an intent, which an
//! earlier ring may have left, or a node outside the ring may have placed.

use bytes::Bytes;
use clewdb_protocol::request::{Options, Page};
use clewdb_protocol::version::Stamp;
use clewdb_protocol::{Mutation, Range, Result, memory};

use super::keys::stamped;
use super::read::Values;
use super::scan::page_limit;
use super::snapshot::live_value;
use super::{Coordinator, Inner, Snapshot};
use crate::cluster::quorum::deadline_of;
use crate::cluster::replica::{Held, ITEM_BYTES};
use crate::storage::{self, Condition, Keyspace, Record, Write};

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

    /// A snapshot that has every write which a quorum has acknowledged.
    pub async fn snapshot(&self, options: &Options) -> Result<Snapshot> {
        match self.try_snapshot() {
            Some(snapshot) => Ok(Snapshot::Local(snapshot)),
            None => Box::pin(self.open_cut(deadline_of(options))).await.map(Snapshot::Ring),
        }
    }

    /// The value of each key, as of `snapshot` if one is given.
    pub async fn get_many(
        &self,
        keys: Vec<Bytes>,
        snapshot: Option<&Snapshot>,
        options: &Options,
    ) -> Result<Vec<Option<Bytes>>> {
        let records = self.get_records(Keyspace::Keys, keys, snapshot, options).await?;
        Ok(records.into_iter().map(|record| record?.value).collect())
    }

    /// The same with the whole record, unless that is a tombstone or has expired.
    pub async fn get_records(
        &self,
        keyspace: Keyspace,
        keys: Vec<Bytes>,
        snapshot: Option<&Snapshot>,
        options: &Options,
    ) -> Result<Vec<Option<Record>>> {
        let cut = match snapshot.cloned().or_else(|| self.try_snapshot().map(Snapshot::Local)) {
            Some(Snapshot::Local(snapshot)) => {
                return self.read_from(snapshot, keyspace, keys).await;
            }
            Some(Snapshot::Ring(cut)) => Some(cut),
            None => None,
        };
        let found =
            Box::pin(self.look_up(cut.as_deref(), keyspace, keys, Values::One, options)).await?;
        let live = |held: Option<Held>| held.filter(|it| it.value.is_some()).map(Held::into_record);
        Ok(found.into_iter().map(live).collect())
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
        let cut = match snapshot.cloned().or_else(|| self.try_snapshot().map(Snapshot::Local)) {
            Some(Snapshot::Local(it)) => {
                return self.scan_from(&it, &range, reverse, page_limit(limit)?);
            }
            Some(Snapshot::Ring(cut)) => Some(cut),
            None => None,
        };
        Box::pin(self.scan_owners(cut.as_deref(), range, reverse, limit, options)).await
    }

    /// Applies `mutations`, of which the last on a key wins, and returns their stamp. Each is atomic by
    /// itself.
    ///
    /// If the future is dropped, the write may still be applied.
    pub async fn write_keys(
        &self,
        mut mutations: Vec<Mutation>,
        options: &Options,
    ) -> Result<Stamp> {
        // A client's stamp may be that of a retry, so it has to be compared even on a lone node.
        if options.stamp.is_none()
            && let Some(outcome) = self.try_write(&mut mutations, options).await
        {
            return outcome;
        }
        Box::pin(self.write_to_owners(mutations, options)).await
    }

    /// Lets a write go straight to storage for as long as it holds the result.
    #[inline]
    pub(in crate::cluster) fn enter_fast_path(&self) -> Option<impl Send + use<>> {
        Some(self.0.replica.enter_fence()).filter(|_| self.has_fast_path())
    }

    /// Stores `mutations` together if this node is alone. Otherwise it returns `None` and leaves them
    /// as they are.
    pub(in crate::cluster) async fn try_write(
        &self,
        mutations: &mut Vec<Mutation>,
        options: &Options,
    ) -> Option<Result<Stamp>> {
        let Inner { storage, clock, .. } = &*self.0;
        let _pass = self.enter_fast_path()?;
        // All of it goes into one frame of the log and into one memtable, however full that is.
        let working = mutations.iter().map(|mutation| 2 * mutation.size() + ITEM_BYTES).sum();
        let stamp = match memory::charge(working).and_then(|()| clock.stamp()) {
            Ok(stamp) => stamp,
            Err(error) => return Some(Err(error)),
        };
        let records = mutations.drain(..).map(|it| stamped(it, stamp, || self.birth_of(stamp)));
        let writes = records.map(|(key, record)| Write { keyspace: Keyspace::Keys, key, record });
        let writing = storage.write(
            writes.collect(),
            Condition::Always,
            options.durability,
            deadline_of(options),
        );
        Some(writing.await.map(|_| stamp))
    }

    #[inline]
    fn has_fast_path(&self) -> bool {
        self.is_lone() && self.0.replica.intents().is_empty()
    }

    fn try_snapshot(&self) -> Option<storage::Snapshot> {
        self.try_read(|| self.0.storage.snapshot())
    }

    /// Runs `read` if this node is alone. Before the first check it may not have had all the data
    /// yet, and by the second it may have given some away.
    #[inline]
    fn try_read<T>(&self, read: impl FnOnce() -> T) -> Option<T> {
        self.has_fast_path().then(read).filter(|_| self.has_fast_path())
    }
}
