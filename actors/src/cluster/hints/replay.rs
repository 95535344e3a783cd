//! Hands stored hints over, a page at a time, and erases each only once it is acknowledged.

use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::admin::Liveness;
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::request::{PAGE_BYTES, PAGE_ITEMS};
use clewdb_protocol::{Durability, Error, ErrorKind, Range, Result};
use tokio::time::Instant;

use super::Amount;
use super::layout::{self, HintNo};
use crate::cluster::membership::Membership;
use crate::cluster::quorum::{Attempt, Level, Quorum, Votes, WriteBatch};
use crate::cluster::replica::Origin;
use crate::search::record;
use crate::storage::{Condition, Keyspace, Record, Storage, Write};

const PAGE_TIMEOUT: Duration = Duration::from_secs(10);

/// Reads stored hints and sends them to their replicas.
#[derive(Clone)]
pub struct Replayer {
    pub storage: Storage,
    pub membership: Membership,
    pub(in crate::cluster) quorum: Quorum,
}

#[derive(Default)]
struct Page {
    erasures: Vec<Write>,
    hints: Vec<(Keyspace, (Bytes, Record))>,
    amount: Amount,
}

impl Replayer {
    /// Whether `target` is back, or is gone for good so that others get its hints.
    pub(super) fn can_deliver(&self, target: NodeId) -> bool {
        target == self.membership.id()
            || self.membership.map().is_lost(target)
            || self.membership.liveness(target) == Liveness::Alive
    }

    /// Hands over the hints for `target` that are numbered below `end`. It tells `progress` the
    /// size of each page, and how many of its hints had to be given up.
    pub(super) async fn replay(
        &self,
        target: NodeId,
        end: HintNo,
        progress: impl Fn(Amount, u64),
    ) -> Result<()> {
        let mut range = layout::range(target, end);
        loop {
            let Page { erasures, hints, amount } = self.read_page(&range)?;
            let Some(last) = erasures.last() else { return Ok(()) };
            range = range.after(&last.key);
            let deadline = Instant::now() + PAGE_TIMEOUT;
            let delivered = self.deliver(target, hints, deadline).await?;
            // An erasure lost in a power cut only makes for a second, harmless replay.
            self.storage.write(erasures, Condition::Always, Durability::Buffered, deadline).await?;
            progress(amount, amount.hints - delivered);
        }
    }

    fn read_page(&self, range: &Range) -> Result<Page> {
        // Damaged hints are given up: anti-entropy carries the same writes.
        let mut cursor = self.storage.snapshot().readable_cursor(Keyspace::Hints, range);
        let mut page = Page::default();
        while page.erasures.len() < PAGE_ITEMS
            && page.amount.bytes < PAGE_BYTES as u64
            && let Some(entry) = cursor.next()?
        {
            let value = entry.record.value.unwrap_or_default();
            match layout::decode(value) {
                Ok(hint) => page.hints.push(hint),
                Err(error) if error.kind() == ErrorKind::Unsupported => return Err(error),
                Err(error) => tracing::warn!(%error, "dropping a hint"),
            }
            page.amount = page.amount + Amount::one(entry.key.len() + value.len());
            page.erasures.push(Write::erase(Keyspace::Hints, Bytes::copy_from_slice(entry.key)));
        }
        Ok(page)
    }

    /// Returns how many of `hints` were delivered. The rest never can be.
    async fn deliver(
        &self,
        target: NodeId,
        mut hints: Vec<(Keyspace, (Bytes, Record))>,
        deadline: Instant,
    ) -> Result<u64> {
        let (map, clock) = (self.membership.map(), self.membership.clock());
        // A version from a runaway clock would be refused for good, and block the hints behind it.
        clock.check()?;
        hints.retain(|(_, (_, record))| clock.observe(record.version).is_ok());
        let deliverable = hints.len() as u64;

        for keyspace in [Keyspace::Keys, Keyspace::Documents] {
            let records = hints.extract_if(.., |(of, _)| *of == keyspace).map(|(_, hint)| hint);
            let (owned, moved): (Vec<_>, Vec<_>) = records.partition(|(key, _)| {
                !map.is_lost(target)
                    && map.owners(record::partition(keyspace, key)).contains(target)
            });
            let (origin, durability) = (Origin::Hint, Durability::Synced);
            let batch = |records| WriteBatch { origin, keyspace, records, durability };
            let tracker = owned.iter().map(|_| Votes::write(&[target], &[], Level::All)).collect();
            if let Attempt::Stale =
                self.quorum.write_to(&map, batch(owned), tracker, deadline).await?
            {
                return Err(Error::unavailable("the ring has changed"));
            }
            // The target no longer owns these, so they go to a majority of their present owners.
            self.quorum.write(batch(moved), Level::Majority, None, deadline).await?;
        }
        Ok(deliverable)
    }
}
