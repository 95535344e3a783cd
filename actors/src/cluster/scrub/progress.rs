//! How far the scrubber has come, and the record that carries that across a restart.

use std::time::Duration;

use clewdb_protocol::version::UnixMillis;
use clewdb_protocol::{Durability, Error, Result};
use tokio::time::Instant;

use crate::storage::{Condition, Keyspace, Reader, ScrubPosition, Storage, TableId, Write};

const KEY: &str = "scrub/progress";
const FORMAT: u8 = 1;
const SAVE_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Progress {
    /// When the last pass was completed.
    pub completed: Option<UnixMillis>,
    /// Where the pass under way goes on.
    pub position: Option<ScrubPosition>,
}

impl Progress {
    /// A malformed record costs only a pass that starts early.
    pub fn load(storage: &Storage) -> Result<Self> {
        match storage.meta().get(KEY).and_then(|record| record.split_first()) {
            Some((&newer, _)) if newer > FORMAT => Err(Error::unsupported(format!(
                "{KEY} has format {newer} and this release reads {FORMAT}; upgrade this node"
            ))),
            Some((_, fields)) => Ok(Self::decode(Reader(fields)).unwrap_or_default()),
            None => Ok(Self::default()),
        }
    }

    fn decode(mut reader: Reader<'_>) -> Option<Self> {
        let completed = Some(UnixMillis(reader.u64()?)).filter(|time| time.0 > 0);
        let (table, block, end) = (TableId(reader.u64()?), reader.u64()?, TableId(reader.u64()?));
        Some(Self {
            completed,
            position: (end.0 > 0).then_some(ScrubPosition { table, block, end }),
        })
    }

    /// A record that is lost, or that a full disk refuses, only has some tables read again.
    pub async fn save(self, storage: &Storage) {
        let [table, block, end] =
            self.position.map_or([0; 3], |at| [at.table.0, at.block, at.end.0]);
        let fields =
            [self.completed.unwrap_or_default().0, table, block, end].map(u64::to_le_bytes);
        let write = Write::local(Keyspace::Meta, KEY, [&[FORMAT], fields.as_flattened()].concat());
        let deadline = Instant::now() + SAVE_TIMEOUT;
        _ = storage.write(vec![write], Condition::Always, Durability::Buffered, deadline).await;
    }

    /// How long from `now` until a pass is to run. A last pass that lies far in the future was timed
    /// by a wrong clock, and holds up no other.
    pub fn due_in(&self, now: UnixMillis, interval: Duration) -> Duration {
        let completed = self.completed.filter(|time| *time <= now.after(interval));
        let pause = completed.filter(|_| self.position.is_none());
        pause.map_or(Duration::ZERO, |completed| interval.saturating_sub(now.since(completed)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pass_is_due_an_interval_after_the_last_and_at_once_if_one_was_cut_short() {
        let (interval, now) = (Duration::from_secs(10), UnixMillis(100_000));
        let due = |completed: Option<u64>, position| {
            Progress { completed: completed.map(UnixMillis), position }
                .due_in(now, interval)
                .as_secs()
        };
        assert_eq!([None, Some(50_000), Some(97_000)].map(|at| due(at, None)), [0, 0, 7]);
        assert_eq!([Some(101_000), Some(900_000)].map(|at| due(at, None)), [10, 0]);
        let position = ScrubPosition { table: TableId(1), block: 0, end: TableId(2) };
        assert_eq!(due(Some(97_000), Some(position)), 0);
    }
}
