//! Partial updates of shared documents, by id and by filter, each of which adds a field of its own.

use clewdb_actors::testing::history::Outcome;
use clewdb_actors::testing::isolation::PartialUpdates;
use clewdb_protocol::{Filter, Patch, Result, Selector};
use parking_lot::Mutex;
use rand::random_bool;

use super::User;
use super::documents::{COLLECTION, document};
use crate::plan::pick;
use crate::trace::{self, ensure};
use crate::{branches, process};

#[derive(Default)]
pub struct Tallies {
    current: Mutex<Option<Tally>>,
    updates: PartialUpdates,
}

/// Documents that one filter matches.
#[derive(Clone)]
struct Tally {
    set: String,
    ids: [String; 2],
    /// A ring at feature level 1 may lose updates, and one that it took may land much later.
    keeps_updates: bool,
}

impl User {
    pub(super) async fn use_tallies(&self) -> Result<()> {
        let (tally, notes) = (self.tally().await?, self.db.collection(COLLECTION));
        let (updates, field) =
            (&self.workload.tallies.updates, format!("f{}", self.workload.serial()));
        let (by_filter, patch) = (random_bool(0.4), Patch::new().set(field.as_str(), true));
        let ids = if by_filter { tally.ids.to_vec() } else { vec![pick(&tally.ids)] };
        let judged = if tally.keeps_updates { ids.as_slice() } else { &[] };
        judged.iter().for_each(|id| updates.begin(id, &field));
        let result = if by_filter {
            let set = Filter::equals("set", tally.set.as_str());
            notes.update_many(Selector::Matching(set), patch).await
        } else {
            notes.update(ids[0].as_str(), patch).await
        };
        trace::event(format_args!("{:?} set {field} in {ids:?}: {result:?}", self.id));
        for id in judged {
            let ended = updates.end(id, &field, Outcome::of(&result), process::moment());
            ended.unwrap_or_else(trace::fail);
        }
        result?;
        if !judged.is_empty() {
            branches::reach(if by_filter {
                "updates by filter judged"
            } else {
                "updates by id judged"
            });
        }
        if random_bool(0.3) { self.check_tallies(judged).await } else { Ok(()) }
    }

    pub async fn check_all_tallies(&self) -> Result<()> {
        self.check_tallies(&self.workload.tallies.updates.documents()).await
    }

    async fn check_tallies(&self, ids: &[String]) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        let (began, notes) = (process::moment(), self.db.collection(COLLECTION));
        for (id, found) in ids.iter().zip(notes.get_many(ids.iter().map(String::as_str)).await?) {
            ensure!(found.is_some(), "partial updates: {id} is gone");
            let has = |field: &str| found.as_ref().is_some_and(|it| it.payload.contains_key(field));
            let checked = self.workload.tallies.updates.check(id, has, began, process::moment());
            checked.unwrap_or_else(trace::fail);
        }
        Ok(())
    }

    async fn tally(&self) -> Result<Tally> {
        let keeps_updates = self.workload.level.has_risen() || self.workload.plan.is_lone();
        let current = self.workload.tallies.current.lock().clone();
        if let Some(tally) =
            current.filter(|it| it.keeps_updates == keeps_updates && random_bool(0.95))
        {
            return Ok(tally);
        }
        let serial = self.workload.serial();
        let set = format!("tally-{serial}");
        let ids = [0, 1].map(|number| format!("{set}/{number}"));
        let documents = ids.clone().map(|id| document(&id, &set, serial));
        self.db.collection(COLLECTION).upsert(documents).await?;
        let tally = Tally { set, ids, keeps_updates };
        *self.workload.tallies.current.lock() = Some(tally.clone());
        Ok(tally)
    }
}
