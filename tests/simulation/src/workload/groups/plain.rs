//! Plain writes, quorum reads and searches of a group, which race with its commits.

use std::time::Duration;

use clewdb_actors::testing::history::Outcome;
use clewdb_actors::testing::isolation::{Call, Found, Kind, Value};
use clewdb_protocol::{DocId, Filter, Query, Result};
use rand::{random_bool, random_range};

use super::{Group, in_document, in_key, is_document};
use crate::process;
use crate::workload::User;

impl User {
    /// Reads every item that a call has tried to write.
    pub async fn read_all_items(&self) -> Result<()> {
        self.read_items(Vec::from_iter(self.workload.calls.items())).await
    }

    /// A read after a read shows half a commit, a read after a write shows that the write slipped
    /// past a check, and a write after either gives snapshots an order to keep.
    pub(super) async fn run_sequence(&self, group: &Group) -> Result<()> {
        for item in group.some(random_range(1..=3)) {
            match group.shape.plain_writes && random_bool(0.5) {
                true => self.write_plainly(group, &item).await?,
                false => self.read_item(&item).await?,
            }
        }
        Ok(())
    }

    pub(super) async fn read_at_once(&self, group: &Group) -> Result<()> {
        if random_bool(0.4) {
            return self.read_items(group.some(usize::MAX)).await;
        }
        let (began, scan) = (process::moment(), self.db.scan(group.range()));
        let entries = if random_bool(0.5) { scan.reverse() } else { scan }.into_vec().await?;
        group.scanned(&entries).into_iter().for_each(|(key, value)| self.saw(&key, value, began));
        Ok(())
    }

    pub(super) async fn search_group(&self, group: &Group) -> Result<()> {
        let query = Query::new().filter(Filter::equals("set", group.name.as_str())).limit(4);
        let query = if random_bool(0.5) { query.text("note") } else { query.vector([0.0; 3]) };
        let mut call = self.begin(Kind::Search);
        let hits = self.collection().search(query).await?;
        for id in group.documents() {
            let hit = hits.iter().find(|hit| hit.id == DocId::from(id.as_str()));
            call.read(&id, hit.map(|hit| in_document(&hit.payload)), false);
        }
        self.record_reads(call, Outcome::Acknowledged);
        Ok(())
    }

    /// Records a quorum read that `began` then, and has just ended.
    pub(super) fn saw(&self, item: &str, found: impl Into<Found>, began: Duration) {
        let mut call = Call { began, opened: began, sent: began, ..self.begin(Kind::Read) };
        call.read(item, found, false);
        self.record_reads(call, Outcome::Acknowledged);
    }

    async fn read_item(&self, item: &str) -> Result<()> {
        let began = process::moment();
        let value = match is_document(item) {
            true => self.collection().get(item).await?.map(|it| in_document(&it.payload)),
            false => self.db.get(item).await?.map(|it| in_key(&it)),
        };
        self.saw(item, value, began);
        Ok(())
    }

    async fn read_items(&self, items: Vec<String>) -> Result<()> {
        let (ids, keys): (Vec<_>, Vec<_>) = items.into_iter().partition(|it| is_document(it));
        let began = process::moment();
        for (key, value) in keys.iter().zip(self.db.get_many(&keys).await?) {
            self.saw(key, value.map(|it| in_key(&it)), began);
        }
        if !ids.is_empty() {
            let began = process::moment();
            let documents = self.collection().get_many(ids.iter().map(String::as_str)).await?;
            for (id, document) in ids.iter().zip(documents) {
                self.saw(id, document.map(|it| in_document(&it.payload)), began);
            }
        }
        Ok(())
    }

    async fn write_plainly(&self, group: &Group, item: &str) -> Result<()> {
        let (mut call, value): (_, Option<Value>) =
            (self.begin(Kind::Plain), self.next_value(group));
        call.writes.insert(item.to_owned(), value);
        let request = async {
            match (is_document(item), value) {
                (true, Some(value)) => {
                    self.collection().upsert([group.document(item, value)]).await
                }
                (true, None) => self.collection().delete([item]).await,
                (false, Some(value)) => self.db.put(item, value.to_string()).await,
                (false, None) => self.db.delete(item).await,
            }
        };
        self.send(call, request).await
    }
}
