//! Clients that put, delete and read keys and documents without pause, and record every call.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use clewdb::{Bytes, Collection, Database, Document, Metric, Query, Schema};
use clewdb_actors::testing::history::{ClientId, History};
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;

use crate::fleet::Fleet;
use crate::{Outcome, until};

const CLIENTS: usize = 6;
const DOCUMENTS_PER_CLIENT: usize = 24;
const SHARED_KEYS: usize = 4;
/// Clients move on to new keys, so that later writes do not cover up what became of the old ones.
const CALLS_PER_KEY: usize = 12;
const SHARED_KEY_SECONDS: u64 = 3;
const PAUSE: Duration = Duration::from_millis(8);
const TIMEOUT: Duration = Duration::from_secs(5);
/// A call that outlives its timeout by this much has hung.
const GRACE: Duration = Duration::from_secs(5);

/// The words by which a search tells documents apart.
pub const COLOURS: [&str; 3] = ["red", "green", "blue"];
pub const AXIS: [f32; 4] = [1.0, 0.0, 0.0, 0.0];

/// What the clients did, under keys that start with `name/` and in the collection `name`.
#[derive(Default)]
pub struct Journal {
    pub name: &'static str,
    pub history: History,
    pub keys: Mutex<BTreeSet<String>>,
    pub hung: AtomicUsize,
    acknowledged: [AtomicUsize; CLIENTS],
    last_errors: Mutex<[Option<clewdb::Error>; CLIENTS]>,
    stopping: AtomicBool,
}

pub struct Load {
    pub journal: Arc<Journal>,
    clients: JoinSet<()>,
}

impl Load {
    pub async fn start(fleet: &Fleet, name: &'static str, random: &mut SmallRng) -> Outcome<Self> {
        let (nodes, schema) = (fleet.nodes(), Schema::new().vector(4, Metric::Dot).text("colour"));
        fleet.direct(nodes[0]).await?.create_collection(name, schema).await?;
        let (journal, mut clients) =
            (Arc::new(Journal { name, ..Default::default() }), JoinSet::new());
        for id in 0..CLIENTS {
            let db = fleet.client(nodes[id % nodes.len()]).await?.with_timeout(TIMEOUT);
            let (journal, random) = (Arc::clone(&journal), SmallRng::from_rng(random));
            clients.spawn(User { id, documents: db.collection(name), db, journal, random }.run());
        }
        Ok(Self { journal, clients })
    }

    /// Waits until every client has had `writes` more writes acknowledged.
    pub async fn until_served(&self, writes: usize) -> Outcome<Duration> {
        let counts = || self.journal.acknowledged.each_ref().map(|count| count.load(Relaxed));
        let (before, started) = (counts(), Instant::now());
        until("every client was served", async || {
            let now = counts();
            let Some(id) = (0..CLIENTS).find(|&id| now[id] < before[id] + writes) else {
                return Ok(());
            };
            let (count, error) = (now[id] - before[id], &self.journal.last_errors.lock()[id]);
            Err(format!("client {id} had {count} writes acknowledged, and last heard {error:?}")
                .into())
        })
        .await?;
        Ok(started.elapsed())
    }

    pub async fn stop(self) -> Arc<Journal> {
        self.journal.stopping.store(true, Relaxed);
        self.clients.join_all().await;
        self.journal
    }
}

/// The name of a document in the history.
pub fn document_key(id: impl std::fmt::Display) -> String {
    format!("document {id}")
}

pub fn document_ids() -> std::ops::Range<u64> {
    0..(CLIENTS * DOCUMENTS_PER_CLIENT) as u64
}

/// What stands for a document in the history.
pub fn revision(document: &Document) -> Bytes {
    document
        .payload
        .get("revision")
        .and_then(|value| value.as_str())
        .unwrap_or_default()
        .to_owned()
        .into()
}

struct User {
    id: usize,
    db: Database,
    documents: Collection,
    journal: Arc<Journal>,
    random: SmallRng,
}

impl User {
    async fn run(mut self) {
        for call in 0.. {
            if self.journal.stopping.load(Relaxed) {
                return;
            }
            if tokio::time::timeout(TIMEOUT + GRACE, self.call(call)).await.is_err() {
                self.journal.hung.fetch_add(1, Relaxed);
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    /// Errors are part of the history, and no reason to stop.
    async fn call(&mut self, call: usize) {
        let value = self.random.random_bool(0.7).then(|| format!("{}.{call}", self.id));
        let turn = call / CALLS_PER_KEY;
        let written = match self.random.random_range(0..20) {
            0..6 => self.write_key(self.own_key(self.id, turn), value).await,
            6..8 => {
                let key = self.shared_key();
                self.write_key(key, value).await
            }
            8..11 => self.write_document(value).await,
            kind => return self.read(kind, turn).await,
        };
        match written {
            Ok(()) => _ = self.journal.acknowledged[self.id].fetch_add(1, Relaxed),
            Err(error) => self.journal.last_errors.lock()[self.id] = Some(error),
        }
    }

    async fn read(&mut self, kind: usize, turn: usize) {
        let other = self.random.random_range(0..CLIENTS);
        let key = match kind {
            11..13 => self.shared_key(),
            13..16 => self.own_key(other, turn),
            16..18 => {
                let earlier = self.random.random_range(0..=turn);
                self.own_key(other, earlier)
            }
            18 => {
                let id = self.random.random_range(document_ids());
                let read = async { Ok(self.documents.get(id).await?.as_ref().map(revision)) };
                _ = self.journal.history.read(document_key(id), read).await;
                return;
            }
            _ => {
                _ = self.documents.search(Query::new().text("red").vector(AXIS)).await;
                return;
            }
        };
        _ = self.journal.history.read(&key, self.db.get(&key)).await;
    }

    /// A key that only `client` writes, so that the order of its writes is known exactly.
    fn own_key(&self, client: usize, turn: usize) -> String {
        format!("{}/{client}/{turn}", self.journal.name)
    }

    fn shared_key(&mut self) -> String {
        let era = self.journal.history.now().as_secs() / SHARED_KEY_SECONDS;
        format!("{}/shared/{era}/{}", self.journal.name, self.random.random_range(0..SHARED_KEYS))
    }

    async fn write_key(&self, key: String, value: Option<String>) -> clewdb::Result<()> {
        self.journal.keys.lock().insert(key.clone());
        let write = async {
            match &value {
                Some(value) => self.db.put(&key, value).await,
                None => self.db.delete(&key).await,
            }
        };
        let value = value.as_ref().map(String::as_bytes);
        self.journal.history.write(ClientId(self.id), &key, value, write).await
    }

    async fn write_document(&mut self, revision: Option<String>) -> clewdb::Result<()> {
        let id = self.id * DOCUMENTS_PER_CLIENT + self.random.random_range(0..DOCUMENTS_PER_CLIENT);
        let document = Document::new(id as u64)
            .vector(AXIS.map(|_| self.random.random_range(0.1..1.0)))
            .field("colour", COLOURS[self.random.random_range(0..COLOURS.len())]);
        let write = async {
            match &revision {
                Some(revision) => {
                    self.documents.upsert([document.field("revision", &**revision)]).await
                }
                None => self.documents.delete([id as u64]).await,
            }
        };
        let value = revision.as_ref().map(String::as_bytes);
        self.journal.history.write(ClientId(self.id), document_key(id), value, write).await
    }
}
