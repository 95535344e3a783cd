//! Pairs of documents to which all clients add fields of their own, by id and by filter.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use clewdb::{Database, Document, FieldKind, Filter, Patch, Schema, Selector};
use clewdb_actors::testing::history::Outcome as Ending;
use clewdb_actors::testing::isolation::PartialUpdates;
use rand::RngExt;
use rand::rngs::SmallRng;

use crate::Outcome;

const COLLECTION: &str = "notes";
/// The clients move on to a new pair, so that documents stay small.
const UPDATES_PER_PAIR: u64 = 200;
const DOCUMENTS_PER_READ: usize = 100;

pub struct Notes {
    updates: PartialUpdates,
    origin: Instant,
    serials: AtomicU64,
    /// The latest pair whose creation was acknowledged.
    pair: AtomicU64,
}

fn ids(pair: u64) -> Vec<String> {
    vec![format!("{pair}/a"), format!("{pair}/b")]
}

async fn create(db: &Database, pair: u64) -> clewdb::Result<()> {
    let document = |id: String| Document::new(id).field("pair", pair.to_string());
    db.collection(COLLECTION).upsert(ids(pair).into_iter().map(document)).await
}

impl Notes {
    pub async fn open(db: &Database) -> clewdb::Result<Self> {
        db.create_collection(COLLECTION, Schema::new().index("pair", FieldKind::Keyword)).await?;
        create(db, 0).await?;
        let (updates, origin) = (PartialUpdates::default(), Instant::now());
        Ok(Self { updates, origin, serials: AtomicU64::new(1), pair: AtomicU64::new(0) })
    }

    /// The inner result is the checker's.
    pub async fn update(&self, db: &Database, random: &mut SmallRng) -> clewdb::Result<Outcome> {
        let serial = self.serials.fetch_add(1, Relaxed);
        if serial.is_multiple_of(UPDATES_PER_PAIR) {
            create(db, serial).await?;
            self.pair.fetch_max(serial, Relaxed);
        }
        let (pair, field) = (self.pair.load(Relaxed), format!("f{serial}"));
        let (mut ids, mut selector) =
            (ids(pair), Selector::Matching(Filter::equals("pair", pair.to_string())));
        if random.random_bool(0.7) {
            ids.swap_remove(random.random_range(0..2));
            selector = Selector::Ids(vec![ids[0].as_str().into()]);
        }
        ids.iter().for_each(|id| self.updates.begin(id, &field));
        let patch = Patch::new().set(field.as_str(), true);
        let result = db.collection(COLLECTION).update_many(selector, patch).await;
        let end =
            |id: &String| self.updates.end(id, &field, Ending::of(&result), self.origin.elapsed());
        match ids.iter().try_for_each(end) {
            Ok(()) => result.map(Ok),
            Err(violation) => Ok(Err(violation.into())),
        }
    }

    pub async fn audit_latest(&self, db: &Database) -> clewdb::Result<Outcome> {
        self.audit(db, &ids(self.pair.load(Relaxed))).await
    }

    pub async fn audit_all(&self, db: &Database) -> clewdb::Result<Outcome> {
        self.audit(db, &self.updates.documents()).await
    }

    async fn audit(&self, db: &Database, ids: &[String]) -> clewdb::Result<Outcome> {
        for ids in ids.chunks(DOCUMENTS_PER_READ) {
            let began = self.origin.elapsed();
            for (id, found) in ids.iter().zip(db.collection(COLLECTION).get_many(ids).await?) {
                let has =
                    |field: &str| found.as_ref().is_some_and(|it| it.payload.contains_key(field));
                if let Err(violation) = self.updates.check(id, has, began, self.origin.elapsed()) {
                    return Ok(Err(violation.into()));
                }
            }
        }
        Ok(Ok(()))
    }
}
