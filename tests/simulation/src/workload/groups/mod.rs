//! Conditional writes, transactions and plain writes on small groups of keys and documents.
//!
//! All clients turn to the same group at the same time, and most begin on the plan's beat, so they
//! race. A group is then silent until its next turn, which may be after its tombstones have gone.
//! Every call is recorded, and the checkers of [`clewdb_actors::testing::isolation`] judge them at
//! the end.

mod conditions;
mod plain;
mod snapshots;

use std::collections::BTreeMap;
use std::time::Duration;

use clewdb_actors::testing::history::Outcome;
use clewdb_actors::testing::isolation::{Call, CallId, Kind, Value};
use clewdb_protocol::{Collection, Document, Entry, Error, Payload, Range, RecordVersion, Result};
use rand::seq::SliceRandom;
use rand::{random_bool, random_range};

use super::level::Needs;
use super::{Access, User, documents};
use crate::plan::{pick, up_to};
use crate::trace::{self, ensure};
use crate::{branches, process};

/// The latest value and version that one client has seen of each item.
pub(super) type Versions = BTreeMap<String, (Value, RecordVersion)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    ConditionalWrite,
    Update,
    Renewal,
    AtomicBatch,
    CheckedBatch,
    Transaction,
    SerializableTransaction,
    Snapshot,
    /// Plain writes and reads, one after the other.
    Sequence,
    ReadAtOnce,
    Search,
    PartialUpdate,
}

impl Action {
    /// Some of the actions, each as often as its weight.
    pub fn draw() -> Vec<Self> {
        let weights = [
            (Self::ConditionalWrite, 5),
            (Self::Update, 2),
            (Self::Renewal, 1),
            (Self::AtomicBatch, 1),
            (Self::CheckedBatch, 2),
            (Self::Transaction, 3),
            (Self::SerializableTransaction, 4),
            (Self::Snapshot, 3),
            (Self::ReadAtOnce, 1),
            (Self::Search, 1),
            (Self::PartialUpdate, 3),
        ];
        let chosen = weights.into_iter().filter(|_| random_bool(0.7)).chain([(Self::Sequence, 4)]);
        chosen.flat_map(|(action, weight)| std::iter::repeat_n(action, weight)).collect()
    }

    fn needs(self) -> Needs {
        match self {
            Self::Sequence | Self::ReadAtOnce | Self::Search | Self::PartialUpdate => {
                Needs::Nothing
            }
            Self::AtomicBatch | Self::Transaction | Self::Snapshot => Needs::Level,
            // It may find the key absent, and write nothing.
            Self::Renewal => Needs::Protocol,
            _ => Needs::Both,
        }
    }
}

/// What a group holds, and what may be done to it.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    keys: usize,
    documents: usize,
    /// Without deletes an absent item has never been written, so a phantom shows. Such a group has
    /// new items at each turn.
    deletes: bool,
    plain_writes: bool,
    /// Whether its keys' expiry is changed, which gives one value several versions.
    renewals: bool,
}

impl Shape {
    pub fn draw() -> Self {
        Self {
            keys: pick(&[1, 2, 2, 3, 4]),
            documents: pick(&[0, 0, 1, 2]),
            deletes: random_bool(0.5),
            plain_writes: random_bool(0.5),
            renewals: random_bool(0.2),
        }
    }
}

struct Group {
    name: String,
    shape: Shape,
}

impl Group {
    fn keys(&self) -> Vec<String> {
        (0..self.shape.keys).map(|number| format!("key/{}/{number}", self.name)).collect()
    }

    fn documents(&self) -> Vec<String> {
        (0..self.shape.documents).map(|number| format!("doc/{}/{number}", self.name)).collect()
    }

    /// Up to `count` different items, in any order.
    fn some(&self, count: usize) -> Vec<String> {
        let mut items = [self.keys(), self.documents()].concat();
        items.shuffle(&mut rand::rng());
        items.truncate(count);
        items
    }

    fn any(&self) -> String {
        self.some(1).swap_remove(0)
    }

    fn range(&self) -> Range {
        Range::prefix(format!("key/{}/", self.name))
    }

    fn document(&self, id: &str, value: Value) -> Document {
        documents::document(id, &self.name, value)
    }

    /// What a whole scan of the group's range has shown of each key.
    fn scanned(&self, entries: &[Entry]) -> Vec<(String, Option<Value>)> {
        let value = |key: &str| entries.iter().find(|it| it.key == key).map(|it| in_key(&it.value));
        let found = Vec::from_iter(self.keys().iter().map(|key| (key.clone(), value(key))));
        let present = found.iter().filter(|(_, value)| value.is_some()).count();
        ensure!(present == entries.len(), "a scan has repeated or foreign keys: {entries:?}");
        found
    }
}

fn is_document(item: &str) -> bool {
    item.starts_with("doc/")
}

/// No write has the value 0, so the checkers report what cannot be parsed.
fn in_key(value: &[u8]) -> Value {
    std::str::from_utf8(value).ok().and_then(|text| text.parse().ok()).unwrap_or_default()
}

fn in_document(payload: &Payload) -> Value {
    payload.get("revision").and_then(|revision| revision.as_u64()).unwrap_or_default()
}

impl User {
    pub(super) async fn use_groups(&mut self) {
        if random_bool(0.7) {
            tokio::time::sleep(self.workload.plan.until_beat(4)).await;
        }
        let (group, had_risen) = (self.group(), self.workload.level.has_risen());
        let action = match pick(&self.workload.plan.actions) {
            Action::Renewal if !group.shape.renewals => Action::Update,
            Action::Search if group.shape.documents == 0 => Action::ReadAtOnce,
            action => action,
        };
        let outcome = match action {
            Action::ConditionalWrite => self.write_if(&group).await,
            Action::Update => self.update(&group).await,
            Action::Renewal => self.renew(&group).await,
            Action::AtomicBatch => self.write_batch(&group, 0).await,
            Action::CheckedBatch => self.write_batch(&group, random_range(1..=2)).await,
            Action::Transaction => self.run_transaction(&group, false).await,
            Action::SerializableTransaction => self.run_transaction(&group, true).await,
            Action::Snapshot => self.inspect_snapshot(&group).await,
            Action::Sequence => self.run_sequence(&group).await,
            Action::ReadAtOnce => self.read_at_once(&group).await,
            Action::Search => self.search_group(&group).await,
            Action::PartialUpdate => self.use_tallies().await,
        };
        self.conclude(&format!("{action:?}"), action.needs(), had_risen, outcome);
    }

    /// The group whose turn it is, or now and then the one before.
    fn group(&self) -> Group {
        let plan = &self.workload.plan;
        let turn = (process::now().as_millis() / plan.turn.as_millis()) as usize;
        let turn = turn.saturating_sub(usize::from(random_bool(0.1)));
        let mut shape = plan.groups[turn % plan.groups.len()];
        if self.access == Access::Released {
            shape.documents = 0;
        }
        let name = match shape.deletes {
            true => format!("lasting-{}", turn % plan.groups.len()),
            false => format!("new-{turn}"),
        };
        Group { name, shape }
    }

    fn collection(&self) -> Collection {
        self.db.collection(documents::COLLECTION)
    }

    /// The value of a put, or `None` for a delete.
    fn next_value(&self, group: &Group) -> Option<Value> {
        (!group.shape.deletes || random_bool(0.65)).then(|| self.workload.serial())
    }

    fn begin(&self, kind: Kind) -> Call {
        Call { is_causal: self.hears_time(), ..Call::new(self.id, kind, process::moment()) }
    }

    fn record_call(&self, call: Call) -> CallId {
        trace::event(&call);
        self.workload.calls.record(call)
    }

    /// Records a call that has just ended, and has written nothing.
    fn record_reads(&self, call: Call, outcome: Outcome) {
        let ended = process::moment();
        let sent = if call.kind == Kind::Transaction { ended } else { call.sent };
        self.record_call(Call { sent, ended, outcome, ..call });
    }

    /// Records and runs a call that writes.
    async fn send<T>(&self, call: Call, request: impl Future<Output = Result<T>>) -> Result<T> {
        let id = self.record_call(Call { sent: process::moment(), ..call });
        let result = self.or_drop(request).await;
        self.workload.calls.end(id, Outcome::of(&result), process::moment());
        result
    }

    /// Now and then a caller leaves at some step of its request, while there are faults.
    async fn or_drop<T>(&self, request: impl Future<Output = Result<T>>) -> Result<T> {
        if !self.workload.is_running() || random_bool(0.94) {
            return request.await;
        }
        let patience = up_to(self.workload.plan.latency * 8);
        tokio::time::timeout(patience, request).await.unwrap_or_else(|_| {
            branches::reach("writes dropped by their callers");
            Err(Error::outcome_unknown("its caller has dropped it"))
        })
    }

    /// Waits for about a commit, or seldom for long enough that nodes restart and join meanwhile.
    async fn linger(&self) {
        let longest = match random_range(0..20) {
            0 => Duration::from_secs(2),
            1..10 => self.workload.plan.latency * 10,
            _ => return,
        };
        tokio::time::sleep(up_to(longest)).await;
    }
}
