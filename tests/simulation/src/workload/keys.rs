//! Puts, deletes, reads and scans of shared keys. The history judges them at the end.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use clewdb_protocol::{Batch, Consistency, Range};
use futures_util::FutureExt;
use futures_util::future::join_all;
use rand::{random_bool, random_range};

use super::{Overlap, User};
use crate::trace::ensure;

/// What one client has read of each key. Its own later write must beat all of that.
#[derive(Default)]
pub(super) struct Seen {
    read: BTreeMap<String, BTreeSet<Bytes>>,
    overwritten: BTreeSet<Bytes>,
}

impl User {
    pub(super) async fn use_keys(&mut self, overlap: Overlap) {
        let all = self.keys(overlap);
        let some = |count| BTreeSet::from_iter((0..count).map(|_| crate::plan::pick(&all)));
        match random_range(0..10) {
            0..3 => self.write(overlap, some(1)).await,
            3 => self.write(overlap, some(4)).await,
            4..7 => self.read(overlap, some(1)).await,
            7 => self.read(overlap, some(4)).await,
            8 => self.scan(overlap).await,
            _ => {
                let key = some(1);
                self.read(overlap, key.clone()).await;
                self.write(overlap, key.clone()).await;
                self.read(overlap, key).await;
            }
        }
    }

    /// Reads every key, and says whether that succeeded.
    pub async fn read_all_keys(&mut self) -> bool {
        let reads = self.workload.history.totals().reads;
        let mut expected = 0;
        for overlap in self.workload.overlaps() {
            let overlap = Overlap { read: Consistency::All, ..overlap };
            expected += self.keys(overlap).len();
            self.read(overlap, BTreeSet::from_iter(self.keys(overlap))).await;
        }
        self.workload.history.totals().reads == reads + expected
    }

    fn keys(&self, overlap: Overlap) -> Vec<String> {
        let count = if overlap.name == Overlap::QUORUM.name { self.workload.plan.keys } else { 3 };
        (0..count).map(|number| format!("{}/{number:02}", overlap.name)).collect()
    }

    async fn write(&mut self, overlap: Overlap, keys: BTreeSet<String>) {
        // The padding fills memtables, so that flushes and compactions come within a short run.
        let value = |_| random_bool(0.7).then(|| format!("{:<160}", self.workload.serial()));
        let writes: Vec<_> = keys.iter().zip(keys.iter().map(value)).collect();
        let batch = writes.iter().fold(Batch::new(), |batch, (key, value)| match value {
            Some(value) => batch.put(key, value),
            None => batch.delete(key),
        });
        let db = self.at(overlap.write);
        let call = db.write_many(batch).shared();
        let recorded = writes.iter().map(|(key, value)| {
            let value = value.as_deref().map(str::as_bytes);
            self.workload.history.write(self.id, key, value, call.clone())
        });
        let outcome = join_all(recorded).await.swap_remove(0);
        let shown = writes.iter().map(|(key, value)| (key, value.as_deref().map(str::trim_end)));
        let request = format_args!("{:?} write {:?}", self.id, Vec::from_iter(shown));
        if self.workload.note(request, outcome).is_some() {
            let read = keys.iter().filter_map(|key| self.seen.read.remove(key)).flatten();
            self.seen.overwritten.extend(read);
        }
    }

    async fn read(&mut self, overlap: Overlap, keys: BTreeSet<String>) {
        let (db, began) = (self.at(overlap.read), self.workload.history.now());
        let outcome = match keys.first().filter(|_| keys.len() == 1) {
            Some(key) => db.get(key).await.map(|value| vec![value]),
            None => db.get_many(&keys).await,
        };
        let shown = outcome.iter().flatten().map(|value| value.as_deref().map(serial_in));
        let shown = Vec::from_iter(shown.map(|serial| serial.map(String::from)));
        let request = format_args!("{:?} read {keys:?} {shown:?}", self.id);
        let values = self.workload.note(request, outcome).unwrap_or_default();
        for (key, value) in keys.into_iter().zip(values) {
            self.record(overlap, key, value, began);
        }
    }

    async fn scan(&mut self, overlap: Overlap) {
        let (reverse, began) = (random_bool(0.5), self.workload.history.now());
        let scan = self.at(overlap.read).scan(Range::prefix(format!("{}/", overlap.name)));
        let outcome = if reverse { scan.reverse() } else { scan }.into_vec().await;
        let request = format_args!("{:?} scan {}", self.id, overlap.name);
        let Some(entries) = self.workload.note(request, outcome) else { return };
        let ordered = entries.is_sorted_by(|a, b| a.key != b.key && (a.key < b.key) != reverse);
        ensure!(ordered, "a scan is out of order: {entries:?}");
        for key in self.keys(overlap) {
            let value = entries.iter().find(|entry| entry.key == key).map(|e| e.value.clone());
            self.record(overlap, key, value, began);
        }
    }

    fn record(
        &mut self,
        overlap: Overlap,
        key: String,
        value: Option<Bytes>,
        began: std::time::Duration,
    ) {
        if let Some(value) = value.clone().filter(|_| self.hears_time()) {
            ensure!(
                !self.seen.overwritten.contains(&value),
                "{:?} read {} in {key}, overwrote it, and then read it again",
                self.id,
                serial_in(&value)
            );
            self.seen.read.entry(key.clone()).or_default().insert(value);
        }
        match overlap.read {
            Consistency::One => self.workload.history.saw_unsettled(key, value, began),
            _ => self.workload.history.saw(key, value, began),
        }
    }
}

fn serial_in(value: &[u8]) -> &str {
    std::str::from_utf8(value).unwrap_or("?").trim_end()
}
