//! Snapshots and transactions on a group.

use clewdb_actors::testing::history::Outcome;
use clewdb_actors::testing::isolation::{Call, Found, Kind};
use clewdb_protocol::{Result, Scan, Snapshot, Transaction};
use rand::{random_bool, random_range};

use super::{Group, in_document, in_key, is_document};
use crate::plan::pick;
use crate::trace::ensure;
use crate::workload::{Access, User};
use crate::{branches, process};

impl User {
    /// Commits a transaction on items that no other client uses.
    pub async fn commit_alone(&self) -> Result<()> {
        let shape = super::Shape::draw();
        let group = Group { name: format!("last-{}", self.id.0), shape };
        let (mut call, mut transaction) = self.open(random_bool(0.5)).await?;
        let items = group.some(2);
        self.read_for(&mut transaction, &items[0], true, &mut call).await?;
        items.into_iter().for_each(|item| self.write_in(&mut transaction, &group, item, &mut call));
        self.send(call, transaction.commit()).await
    }

    pub(super) async fn inspect_snapshot(&self, group: &Group) -> Result<()> {
        let mut call = self.begin(Kind::Transaction);
        let snapshot = self.db.snapshot().await?;
        call.opened = process::moment();
        let reads = async {
            for _ in 0..pick(&[1, 1, 2]) {
                self.linger().await;
                self.read_whole(&snapshot, group, &mut call).await?;
            }
            Ok(())
        };
        let result = reads.await;
        self.record_reads(call, Outcome::Refused);
        result
    }

    pub(super) async fn run_transaction(&self, group: &Group, serializable: bool) -> Result<()> {
        let (mut call, mut transaction) = self.open(serializable).await?;
        let reads = async {
            if random_bool(0.4) {
                return scan(transaction.scan(group.range()), group, serializable, &mut call).await;
            }
            for item in group.some(random_range(1..=3)) {
                let for_update = random_bool(0.25);
                self.read_for(&mut transaction, &item, for_update, &mut call).await?;
            }
            Ok(())
        };
        let result = reads.await;
        call.reads.iter_mut().for_each(|read| read.for_update |= serializable);
        if result.is_err() {
            self.record_reads(call, Outcome::Refused);
            return result;
        }
        self.linger().await;

        // Writing one of several items that it read invites write skew, and an absent one a phantom.
        let mut items = group.some(usize::MAX);
        if random_bool(0.8) {
            let found =
                |item: &str| call.reads.iter().find(|it| it.item == item).map(|it| &it.found);
            let inserts = random_bool(0.5);
            items.sort_by_key(|it| {
                found(it).map_or(2, |it| u8::from(inserts && *it != Found::Absent))
            });
        }
        items.truncate(pick(&[0, 1, 1, 1, 1, 2, 2, 3]));
        items.into_iter().for_each(|item| self.write_in(&mut transaction, group, item, &mut call));
        if let Some((key, value)) = call.writes.iter().find(|(item, _)| !is_document(item)) {
            let own = transaction.get(key).await?.map(|it| in_key(&it));
            ensure!(own == *value, "a transaction wrote {value:?} to {key}, and read {own:?}");
        }
        let documents = call.writes.keys().filter(|item| is_document(item)).count();
        let kind = match (documents, call.writes.len()) {
            (_, 0) => "transactions committed with no write",
            (0, _) => "transactions committed with keys",
            (documents, all) if documents == all => "transactions committed with documents",
            _ => "transactions committed with keys and documents",
        };
        self.send(call, transaction.commit()).await?;
        branches::reach(kind);
        if documents > 0 && random_bool(0.5) { self.search_group(group).await } else { Ok(()) }
    }

    async fn open(&self, serializable: bool) -> Result<(Call, Transaction)> {
        let call = self.begin(Kind::Transaction);
        let transaction = match serializable {
            true => self.db.serializable_transaction().await?,
            false => self.db.transaction().await?,
        };
        Ok((Call { opened: process::moment(), ..call }, transaction))
    }

    async fn read_for(
        &self,
        transaction: &mut Transaction,
        item: &str,
        for_update: bool,
        call: &mut Call,
    ) -> Result<()> {
        let collection = self.collection();
        let value = if is_document(item) {
            let document = match for_update {
                true => transaction.get_document_for_update(&collection, item).await?,
                false => transaction.get_document(&collection, item).await?,
            };
            document.map(|it| in_document(&it.payload))
        } else {
            let value = match for_update {
                true => transaction.get_for_update(item).await?,
                false => transaction.get(item).await?,
            };
            value.map(|it| in_key(&it))
        };
        call.read(item, value, for_update);
        Ok(())
    }

    fn write_in(
        &self,
        transaction: &mut Transaction,
        group: &Group,
        item: String,
        call: &mut Call,
    ) {
        let (value, collection) = (self.next_value(group), self.collection());
        match (is_document(&item), value) {
            (true, Some(value)) => transaction.upsert(&collection, group.document(&item, value)),
            (true, None) => transaction.delete_document(&collection, item.as_str()),
            (false, Some(value)) => transaction.put(&item, value.to_string()),
            (false, None) => transaction.delete(&item),
        }
        call.writes.insert(item, value);
    }

    async fn read_whole(&self, snapshot: &Snapshot, group: &Group, call: &mut Call) -> Result<()> {
        let keys = group.keys();
        match random_range(0..3) {
            0 => scan(snapshot.scan(group.range()), group, false, call).await?,
            1 => {
                for (key, value) in keys.iter().zip(snapshot.get_many(&keys).await?) {
                    call.read(key, value.map(|it| in_key(&it)), false);
                }
            }
            _ if self.access == Access::Released || random_bool(0.5) => {
                for key in &keys {
                    call.read(key, snapshot.get(key).await?.map(|it| in_key(&it)), false);
                }
            }
            _ => {
                for key in &keys {
                    let found = snapshot.get_versioned(key).await?;
                    let seen = found.map(|it| (in_key(&it.value), it.version));
                    call.read(key, seen.map(|(value, _)| value), false);
                    self.name(group, key, seen);
                }
            }
        }
        for id in group.documents() {
            let document = snapshot.get_document(&self.collection(), id.as_str()).await?;
            call.read(&id, document.map(|it| in_document(&it.payload)), false);
        }
        Ok(())
    }
}

/// Scans in either direction, to the end or to the first entry. It has read no key beyond that.
async fn scan(scan: Scan, group: &Group, for_update: bool, call: &mut Call) -> Result<()> {
    let (reverse, stops) = (random_bool(0.5), for_update && random_bool(0.25));
    let scan = if reverse { scan.reverse() } else { scan };
    let mut found = group.scanned(&if stops { scan.limit(1) } else { scan }.into_vec().await?);
    if reverse {
        found.reverse();
    }
    for (key, value) in found {
        call.read(&key, value, for_update);
        if stops && value.is_some() {
            break;
        }
    }
    Ok(())
}
