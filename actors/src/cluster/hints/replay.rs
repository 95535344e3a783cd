//! Hands stored hints over, a page at a time, and erases each only once it is acknowledged.

use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::admin::Liveness;
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::request::{PAGE_BYTES, PAGE_ITEMS};
use clewdb_protocol::{Durability, ErrorKind, Range, Result};
use tokio::time::Instant;

use super::Amount;
use super::layout::{self, HintNo};
use crate::cluster::coordinator::Coordinator;
use crate::cluster::ring::Membership;
use crate::search::record;
use crate::storage::{Condition, Keyspace, Record, Storage, Write};

const PAGE_TIMEOUT: Duration = Duration::from_secs(10);

/// What it takes to carry hints to their replicas.
#[derive(Clone)]
pub struct Courier {
    pub storage: Storage,
    pub membership: Membership,
    pub coordinator: Coordinator,
}

#[derive(Default)]
struct Page {
    erasures: Vec<Write>,
    hints: Vec<(Keyspace, (Bytes, Record))>,
    amount: Amount,
}

impl Courier {
    /// Whether `target` is back, or is gone for good so that others get its hints.
    pub(super) fn can_deliver(&self, target: NodeId) -> bool {
        target == self.membership.id()
            || self.membership.map().is_lost(target)
            || self.membership.liveness(target) == Liveness::Alive
    }

    /// Hands over the hints for `target` that are numbered below `end`.
    pub(super) async fn replay(
        &self,
        target: NodeId,
        end: HintNo,
        progress: impl Fn(Amount),
    ) -> Result<()> {
        let mut range = layout::range(target, end);
        loop {
            let Page { erasures, hints, amount } = self.read_page(&range)?;
            let Some(last) = erasures.last() else { return Ok(()) };
            range = range.after(&last.key);
            let deadline = Instant::now() + PAGE_TIMEOUT;
            self.deliver(target, hints, deadline).await?;
            // An erasure lost in a power cut only makes for a second, harmless replay.
            self.storage.write(erasures, Condition::Always, Durability::Buffered, deadline).await?;
            progress(amount);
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

    async fn deliver(
        &self,
        target: NodeId,
        mut hints: Vec<(Keyspace, (Bytes, Record))>,
        deadline: Instant,
    ) -> Result<()> {
        let (map, clock) = (self.membership.map(), self.membership.clock());
        // A version from a runaway clock would be refused for good, and block the hints behind it.
        clock.check()?;
        hints.retain(|(_, (_, record))| clock.observe(record.version).is_ok());

        for keyspace in [Keyspace::Keys, Keyspace::Documents] {
            let records = hints.extract_if(.., |(of, _)| *of == keyspace).map(|(_, hint)| hint);
            let (owned, moved): (Vec<_>, Vec<_>) = records.partition(|(key, _)| {
                !map.is_lost(target)
                    && map.owners(record::partition(keyspace, key)).contains(target)
            });
            self.coordinator.replay_hints(&map, target, keyspace, owned, deadline).await?;
            self.coordinator.redirect_hints(keyspace, moved, deadline).await?;
        }
        Ok(())
    }
}
