//! Documents and searches.
//!
//! A document's vector and text follow from its revision, so each hit shows which write it came
//! from and what its score must be. Some documents never change, so a search always has k to find.

use std::collections::BTreeSet;

use bytes::Bytes;
use clewdb_protocol::{
    Collection, Consistency, Database, DocId, Document, FieldKind, Filter, Hit, Metric, Patch,
    Payload, Query, Result, Schema,
};
use rand::{random_bool, random_range};

use super::{Overlap, User};
use crate::plan::pick;
use crate::trace::ensure;

pub const COLLECTION: &str = "notes";
/// The documents that never change, and those of each overlap that do.
const FIXED: usize = 4;
const CHANGING: usize = 5;
const WORDS: [&str; 5] = ["ring", "log", "table", "graph", "clock"];
pub const ORIGIN: [f32; 3] = [0.0; 3];

pub(super) async fn prepare(db: &Database) -> Result<()> {
    let schema = Schema::new().vector(3, Metric::L2).text("body").index("set", FieldKind::Keyword);
    let notes = db.create_collection(COLLECTION, schema).await?;
    notes.upsert((0..FIXED as u64).map(|n| document(&format!("fixed/{n}"), "fixed", n * 37))).await
}

pub(super) fn document(id: &str, set: &str, revision: u64) -> Document {
    let words = (0..=revision % 4).map(|n| WORDS[((revision / 4 + n * n) % 5) as usize]);
    let body = format!("note {}", Vec::from_iter(words).join(" "));
    let document = Document::new(id).vector(vector_of(revision)).field("body", body);
    document.field("set", set).field("revision", revision)
}

fn vector_of(revision: u64) -> [f32; 3] {
    [7, 11, 13].map(|modulus| (revision % modulus) as f32)
}

/// The exact score of a document in a search near [`ORIGIN`].
pub fn score_of(payload: &Payload) -> f32 {
    let revision = payload.get("revision").and_then(|revision| revision.as_u64());
    -vector_of(revision.unwrap_or_default()).iter().map(|x| x * x).sum::<f32>().sqrt()
}

fn ids(overlap: Overlap) -> Vec<String> {
    (0..CHANGING).map(|number| format!("note/{}/{number}", overlap.name)).collect()
}

fn revision_in(payload: &Payload) -> Bytes {
    payload.get("revision").map(ToString::to_string).unwrap_or_default().into()
}

impl User {
    pub(super) async fn use_documents(&self, overlap: Overlap) {
        let id = pick(&ids(overlap));
        match random_range(0..20) {
            0..7 => self.write_document(overlap, &id).await,
            7..9 => _ = self.read_documents(overlap, &[id]).await,
            9..15 => self.find_all(overlap).await,
            15..18 => self.find_best().await,
            18 => _ = self.workload.note("updates", self.update_twice().await),
            _ => _ = self.workload.note("scratch", self.use_scratch().await),
        }
    }

    /// Reads every document, and says whether that succeeded.
    pub async fn read_all_documents(&self) -> bool {
        let mut answered = true;
        for overlap in self.workload.overlaps() {
            let overlap = Overlap { read: Consistency::All, ..overlap };
            answered &= self.read_documents(overlap, &ids(overlap)).await;
            self.find_all(overlap).await;
        }
        answered
    }

    fn notes(&self, consistency: Consistency) -> Collection {
        self.at(consistency).collection(COLLECTION)
    }

    async fn write_document(&self, overlap: Overlap, id: &str) {
        let notes = self.notes(overlap.write);
        let revision = random_bool(0.75).then(|| self.workload.serial());
        let call = async {
            match revision {
                Some(revision) => notes.upsert([document(id, overlap.name, revision)]).await,
                None => notes.delete([id]).await,
            }
        };
        let value = revision.map(|revision| revision.to_string());
        let value = value.as_deref().map(str::as_bytes);
        let outcome = self.workload.history.write(self.id, id, value, call).await;
        self.workload.note(format_args!("{:?} write {id} {revision:?}", self.id), outcome);
    }

    async fn read_documents(&self, overlap: Overlap, ids: &[String]) -> bool {
        let (history, notes) = (&self.workload.history, self.notes(overlap.read));
        let (began, outcome) =
            (history.now(), notes.get_many(ids.iter().map(String::as_str)).await);
        let revision = |found: Option<Document>| found.map(|found| revision_in(&found.payload));
        let outcome = outcome.map(|found| Vec::from_iter(found.into_iter().map(revision)));
        let shown = format!("{:?} read {ids:?} {:?}", self.id, outcome.as_ref().ok());
        let Some(revisions) = self.workload.note(&shown, outcome) else {
            return false;
        };
        for (id, revision) in ids.iter().zip(revisions) {
            match overlap.read {
                Consistency::One => history.saw_unsettled(id, revision, began),
                _ => history.saw(id, revision, began),
            }
        }
        true
    }

    /// Asks in one of four ways for all documents of a set, so that a missing one shows too.
    async fn find_all(&self, overlap: Overlap) {
        let (notes, set) = (self.notes(overlap.read), Filter::equals("set", overlap.name));
        let (way, began) = (random_range(0..4), self.workload.history.now());
        let query = Query::new().filter(set.clone()).limit(CHANGING + 1);
        let search = async |query| {
            let hits: Vec<Hit> = notes.search(query).await?;
            Ok(hits.into_iter().map(|hit| (hit.id, revision_in(&hit.payload))).collect())
        };
        let outcome: Result<Vec<(DocId, Bytes)>> = match way {
            0 => search(query.vector(ORIGIN)).await,
            1 => search(query.text("note")).await,
            2 => search(query.text("ring").vector(ORIGIN)).await,
            _ => notes.documents().matching(set).into_vec().await.map(|documents| {
                documents.into_iter().map(|it| (it.id, revision_in(&it.payload))).collect()
            }),
        };
        let shown = format!("find {} in way {way}: {:?}", overlap.name, outcome.as_ref().ok());
        let Some(mut found) = self.workload.note(&shown, outcome) else { return };
        for id in ids(overlap) {
            let position = found.iter().position(|(hit, _)| *hit == DocId::from(id.as_str()));
            let revision = position.map(|position| found.swap_remove(position).1);
            self.workload.history.saw_unsettled(id, revision, began);
        }
        ensure!(found.is_empty(), "{shown} has repeated or foreign documents");
    }

    async fn find_best(&self) {
        let (notes, k) = (self.notes(Consistency::Quorum), random_range(1..=FIXED));
        let by_text = random_bool(0.4);
        let query = if by_text { Query::new().text("note") } else { Query::new().vector(ORIGIN) };
        let outcome = async { Ok((notes.search(query.limit(k)).await?, notes.count().await?)) };
        let outcome = self.workload.note(format!("find the best {k}"), outcome.await);
        let Some((hits, count)) = outcome else { return };
        let distinct = BTreeSet::from_iter(hits.iter().map(|hit| &hit.id)).len();
        ensure!(hits.len() == k && distinct == k, "a search for {k} gave {hits:?}");
        ensure!(hits.is_sorted_by(|a, b| a.score >= b.score), "hits are out of order: {hits:?}");
        let exact = |hit: &Hit| (hit.score - score_of(&hit.payload)).abs() < 1e-4;
        ensure!(by_text || hits.iter().all(exact), "a score is not its document's: {hits:?}");
        ensure!(count >= FIXED as u64, "the count is {count}");
    }

    /// Two partial updates at once, and then a delete by filter, all through one node.
    async fn update_twice(&self) -> Result<()> {
        if self.access != super::Access::Embedded {
            return Ok(());
        }
        let (notes, serial) = (self.notes(Consistency::Quorum), self.workload.serial());
        let id = format!("draft/{serial}");
        notes.upsert([document(&id, &id, serial)]).await?;
        let update = |field| notes.update(id.as_str(), Patch::new().set(field, true));
        let (left, right) = tokio::join!(update("left"), update("right"));
        left.and(right)?;
        let draft = notes.get(id.as_str()).await?;
        let has = |field| draft.as_ref().is_some_and(|draft| draft.payload.contains_key(field));
        ensure!(has("left") && has("right"), "an update was lost: {draft:?}");
        notes.delete_where(Filter::equals("set", id.as_str())).await?;
        let draft = notes.get(id.as_str()).await?;
        ensure!(draft.is_none(), "a delete by filter left {draft:?}");
        Ok(())
    }

    /// Changes the map, and leaves documents of a dropped collection for the nodes to erase.
    async fn use_scratch(&self) -> Result<()> {
        let name = format!("scratch-{}", self.workload.serial());
        let scratch = self.db.create_collection(&name, Schema::new()).await?;
        scratch.upsert([Document::new(1)]).await?;
        self.db.drop_collection(&name).await
    }
}
