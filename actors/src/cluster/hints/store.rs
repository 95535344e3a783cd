//! The `hint-store` actor.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::peer::NodeId;
use clewdb_protocol::{Durability, Error, ErrorKind, Range, Result, blocking};
use metrics::{Counter, Gauge, counter, gauge};
use tokio::time::Instant;

use super::backlog::Backlogs;
use super::layout::{self, HintNo};
use super::{Amount, Hints, Replayer};
use crate::storage::{Condition, Keyspace, Record, Snapshot, Write};
use crate::supervision::{Context, Generation, Worker};

const STORE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a shutdown or a restart waits for storage.
const GRACE: Duration = Duration::from_secs(2);

pub(super) enum Message {
    Leave {
        target: NodeId,
        keyspace: Keyspace,
        records: Vec<(Bytes, Record)>,
    },
    /// The batch that was being written, which ends before this number, is done with.
    Stored(HintNo, Result<()>),
    Tick,
    /// A page of hints has been erased. This many of them could not be delivered.
    HandedOver(NodeId, Amount, u64),
    ReplayEnded(NodeId, Result<()>),
}

/// Owns the hints keyspace. It writes all the hints that are waiting with one sync, and runs one
/// replay for each replica that is back.
///
/// A crash loses the hints that were not yet on disk, and ends the replays. It recovers by counting
/// the stored hints; one that is then replayed a second time changes nothing.
pub(super) struct HintStore {
    hints: Hints,
    replayer: Replayer,
    backlogs: Backlogs,
    next: HintNo,
    /// No hint below this number is still on its way to disk.
    stored_below: HintNo,
    buffer: Vec<Write>,
    buffered: BTreeMap<NodeId, Amount>,
    /// Empty unless a batch is being written.
    storing: BTreeMap<NodeId, Amount>,
    stored: Counter,
    replayed: Counter,
    pending: Gauge,
}

impl HintStore {
    pub(super) async fn recover(
        hints: Hints,
        replayer: Replayer,
        context: Context<Message>,
    ) -> Result<Self> {
        if context.generation() > Generation(1) {
            // Goes in behind a batch of the last incarnation, which the count must include.
            _ = replayer.storage.sync(Instant::now() + GRACE).await;
        }
        let snapshot = replayer.storage.snapshot();
        let counted = blocking::spawn(move || count(&snapshot)).await;
        let (backlogs, next) = counted.map_err(|cause| Error::unavailable(cause.to_string()))??;
        context.every(hints.config.replay_interval, || Message::Tick);
        let store = Self {
            hints,
            replayer,
            backlogs,
            next,
            stored_below: next,
            buffer: Vec::new(),
            buffered: BTreeMap::new(),
            storing: BTreeMap::new(),
            stored: counter!("clewdb_hints_stored_total"),
            replayed: counter!("clewdb_hints_replayed_total"),
            pending: gauge!("clewdb_hints_pending"),
        };
        store.publish();
        Ok(store)
    }

    fn keep(&mut self, target: NodeId, keyspace: Keyspace, records: &[(Bytes, Record)]) {
        let unstored = self.buffered.values().chain(self.storing.values()).copied().sum::<Amount>();
        let on_disk = self.hints.config.max_bytes.saturating_sub(self.backlogs.total().bytes);
        let in_memory = self.hints.config.memory_bytes.into();
        let mut free = on_disk.min(in_memory).saturating_sub(unstored.bytes);
        for hint in records {
            let amount = Amount::one(layout::size(hint));
            let Some(left) = free.checked_sub(amount.bytes) else {
                self.hints.dropped.increment(1);
                continue;
            };
            free = left;
            let (key, value) = (layout::key(target, self.next), layout::encode(keyspace, hint));
            self.buffer.push(Write::local(Keyspace::Hints, key, value));
            self.next.0 += 1;
            let buffered = self.buffered.entry(target).or_default();
            *buffered = *buffered + amount;
        }
    }

    fn write_buffer(&mut self, timeout: Duration) -> impl Future<Output = Result<()>> + use<> {
        let (storage, batch) = (self.replayer.storage.clone(), std::mem::take(&mut self.buffer));
        let deadline = Instant::now() + timeout;
        async move {
            storage.write(batch, Condition::Always, Durability::Synced, deadline).await.map(drop)
        }
    }

    fn begin_replays(&mut self, context: &Context<Message>) {
        for target in self.backlogs.begin_replays(|target| self.replayer.can_deliver(target)) {
            let (replayer, end, actor) =
                (self.replayer.clone(), self.stored_below, context.clone());
            context.spawn(async move {
                let progress =
                    |amount, dropped| actor.notify(Message::HandedOver(target, amount, dropped));
                let outcome = replayer.replay(target, end, progress).await;
                actor.notify(Message::ReplayEnded(target, outcome));
            });
        }
    }

    fn publish(&self) {
        let total = self.backlogs.total();
        *self.hints.pending.lock() = total;
        self.pending.set(total.hints as f64);
    }
}

impl Worker for HintStore {
    type Message = Message;

    async fn handle(&mut self, message: Message, context: &Context<Message>) -> Result<()> {
        match message {
            Message::Leave { target, keyspace, records } => self.keep(target, keyspace, &records),
            Message::Stored(end, outcome) => {
                context.report_trouble(outcome.as_ref().err());
                self.stored_below = end;
                for (target, amount) in std::mem::take(&mut self.storing) {
                    let counter = if outcome.is_ok() { &self.stored } else { &self.hints.dropped };
                    counter.increment(amount.hints);
                    // A batch that failed may be there all the same, and only a replay can tell.
                    self.backlogs.stored(target, amount);
                }
            }
            Message::Tick => self.begin_replays(context),
            Message::HandedOver(target, amount, dropped) => {
                self.replayed.increment(amount.hints - dropped);
                self.hints.dropped.increment(dropped);
                self.backlogs.handed_over(target, amount);
            }
            Message::ReplayEnded(target, outcome) => {
                self.backlogs.end_replay(target, outcome.is_ok());
                match outcome {
                    Err(error) if error.kind() == ErrorKind::Unsupported => {
                        context.report_trouble(Some(&error));
                    }
                    Err(error) => tracing::debug!(%target, ?error, "a replay of hints broke off"),
                    Ok(()) => {}
                }
            }
        }
        if self.storing.is_empty() && !self.buffer.is_empty() {
            self.storing = std::mem::take(&mut self.buffered);
            let (end, writing, actor) =
                (self.next, self.write_buffer(STORE_TIMEOUT), context.clone());
            context.spawn(async move { actor.notify(Message::Stored(end, writing.await)) });
        }
        self.publish();
        Ok(())
    }

    async fn stop(&mut self) {
        if !self.buffer.is_empty()
            && let Err(error) = self.write_buffer(GRACE).await
        {
            tracing::warn!(?error, "hints were lost at shutdown; repair will close the gap");
        }
    }
}

/// The stored hints, and the number for the next one.
fn count(snapshot: &Snapshot) -> Result<(Backlogs, HintNo)> {
    let (mut backlogs, mut next) = (Backlogs::default(), HintNo::default());
    let mut cursor = snapshot.readable_cursor(Keyspace::Hints, &Range::all());
    while let Some(entry) = cursor.next()? {
        if let Some((target, number)) = layout::split_key(entry.key) {
            let bytes = entry.key.len() + entry.record.value.map_or(0, <[u8]>::len);
            backlogs.stored(target, Amount::one(bytes));
            next = next.max(HintNo(number.0.saturating_add(1)));
        }
    }
    Ok((backlogs, next))
}
