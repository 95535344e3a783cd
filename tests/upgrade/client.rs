//! `upgrade-client OWNER ADDR`: a load that checks every answer against what was acknowledged.
//!
//! This one file is built on both 0.1.0's library and the present one. It touches only the keys and
//! documents of `OWNER`, and exits with code 1 at the first error or wrong answer. It takes these
//! commands on standard input, and answers each with a line of counts:
//!
//! - `create NAME`, `use NAME`: adds a collection to the load, and first creates it if asked.
//! - `go`, `halt`: starts and stops running rounds between commands.
//! - `rounds N`: runs that many now.
//! - `edit`: makes the changes that a client may not repeat, so no node may stop meanwhile.
//! - `verify CONSISTENCY`: compares all that is stored with all that was acknowledged.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::process::ExitCode;
use std::time::Duration;

use clewdb_protocol::{
    Bytes, Client, Collection, DocId, Document, FieldKind, Filter, Metric, Patch, Query, Range,
    Schema,
};
use tokio::sync::mpsc;

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

const DIMENSIONS: usize = 8;
const PAUSE: Duration = Duration::from_millis(20);

fn hash(seed: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(seed)
}

fn same<T: PartialEq + Debug>(what: impl Debug, found: T, expected: T) -> Outcome {
    if found == expected {
        return Ok(());
    }
    Err(format!("{what:?} is {found:?}, and should be {expected:?}").into())
}

/// Names the first entry in which two maps differ.
fn same_maps<K: Ord + Debug, V: PartialEq + Debug>(
    found: &BTreeMap<K, V>,
    expected: &BTreeMap<K, V>,
) -> Outcome {
    found.keys().chain(expected.keys()).try_for_each(|at| same(at, found.get(at), expected.get(at)))
}

#[derive(Default)]
struct Counts(BTreeMap<&'static str, usize>);

impl Counts {
    fn add(&mut self, what: &'static str, count: usize) {
        *self.0.entry(what).or_default() += count;
    }

    /// Counts an operation that succeeded, and names one that failed.
    fn of<T>(&mut self, what: &'static str, outcome: clewdb_protocol::Result<T>) -> Outcome<T> {
        let value = outcome.map_err(|error| format!("{what}: {:?}: {error}", error.kind()))?;
        self.add(what, 1);
        Ok(value)
    }
}

/// The owner's documents in one collection, as they were acknowledged.
struct Documents {
    owner: String,
    collection: Collection,
    stored: BTreeMap<DocId, Document>,
    round: u64,
}

impl Documents {
    fn id(&self, number: u64) -> DocId {
        format!("{}-{number}", self.owner).into()
    }

    fn owned(&self) -> Filter {
        Filter::equals("owner", self.owner.as_str())
    }

    /// Each version of a document has a word and a vector of its own.
    fn version(&self, number: u64) -> Document {
        let seed = hash((&self.owner, number, self.round));
        let vector: Vec<_> = (0..DIMENSIONS).map(|at| (hash((seed, at)) % 1000) as f32).collect();
        let document = Document::new(self.id(number)).vector(vector).field("n", number);
        document.field("owner", self.owner.as_str()).field("text", format!("w{seed}"))
    }

    /// Adds a document, then replaces or deletes an earlier one.
    async fn round(&mut self, counts: &mut Counts) -> Outcome {
        self.round += 1;
        let earlier = hash(self.round) % self.round;
        let (id, before) = (self.id(earlier), self.stored.get(&self.id(earlier)).cloned());
        let mut written = vec![self.version(self.round)];
        if self.round.is_multiple_of(3) {
            counts.of("document deletes", self.collection.delete([&id]).await)?;
            self.stored.remove(&id);
        } else {
            written.push(self.version(earlier));
        }
        counts.of("upserts", self.collection.upsert(written.clone()).await)?;
        self.stored.extend(written.iter().map(|document| (document.id.clone(), document.clone())));

        let read = counts.of("document reads", self.collection.get(&id).await)?;
        same(&id, read.as_ref(), self.stored.get(&id))?;
        self.search(&written[0], counts).await?;
        if let Some(before) = before {
            let hits =
                counts.of("text searches", self.collection.search(by_text(&before)).await)?;
            same(("the hits for an old version of", id), hits, Vec::new())?;
        }
        Ok(())
    }

    async fn search(&self, sought: &Document, counts: &mut Counts) -> Outcome {
        let vector = sought.vectors[""].clone();
        let near = Query::new().vector(vector.clone()).filter(self.owned()).limit(5);
        for (kind, query) in [
            ("text searches", by_text(sought)),
            ("vector searches", near.clone().exact(true)),
            ("hybrid searches", by_text(sought).vector(vector).exact(true)),
        ] {
            let hits = counts.of(kind, self.collection.search(query).await)?;
            same(kind, hits.first().map(|hit| &hit.id), Some(&sought.id))?;
        }
        // Which documents the graph finds is approximate, but not how many, nor their versions.
        let hits = counts.of("vector searches", self.collection.search(near).await)?;
        same("the number of hits", hits.len(), self.stored.len().min(5))?;
        hits.iter().try_for_each(|hit| {
            same(&hit.id, Some(&hit.payload), self.stored.get(&hit.id).map(|it| &it.payload))
        })
    }

    async fn edit(&mut self, counts: &mut Counts) -> Outcome {
        let mut newest = self.stored.last_entry().ok_or("there is no document to edit")?;
        let patch = Patch::new().set("edited", self.round);
        counts.of("updates", self.collection.update(newest.key(), patch).await)?;
        newest.get_mut().payload.insert("edited".into(), self.round.into());

        let (_, oldest) = self.stored.pop_first().ok_or("there is no document to delete")?;
        let filter = self.owned().and(Filter::equals("n", oldest.payload["n"].clone()));
        counts.of("deletes by filter", self.collection.delete_where(filter).await)
    }

    async fn verify(&self, collection: &Collection, counts: &mut Counts) -> Outcome {
        let listed = collection.documents().matching(self.owned()).with_vectors(true);
        let listed = counts.of("scans", listed.into_vec().await)?;
        same_maps(&listed.into_iter().map(|it| (it.id.clone(), it)).collect(), &self.stored)?;
        let count = counts.of("counts", collection.count_where(self.owned()).await)?;
        counts.add("documents verified", self.stored.len());
        same("the count", count, self.stored.len() as u64)
    }
}

fn by_text(document: &Document) -> Query {
    Query::new().text(document.payload["text"].as_str().unwrap_or_default())
}

struct Load {
    owner: String,
    db: Client,
    keys: BTreeMap<Bytes, Bytes>,
    collections: Vec<Documents>,
    round: u64,
    is_running: bool,
    counts: Counts,
}

impl Load {
    /// Adds a key, then replaces or deletes an earlier one, and does so in one collection too.
    async fn round(&mut self) -> Outcome {
        self.round += 1;
        let key = |number| Bytes::from(format!("{}/{number}", self.owner));
        let (new, earlier) = (key(self.round), key(hash(self.round) % self.round));
        let value = Bytes::from(format!("written in round {}", self.round));
        self.counts.of("puts", self.db.put(&new, &value).await)?;
        self.keys.insert(new.clone(), value.clone());
        if self.round.is_multiple_of(3) {
            self.counts.of("deletes", self.db.delete(&earlier).await)?;
            self.keys.remove(&earlier);
        } else {
            let ttl = Duration::from_secs(86_400);
            self.counts.of("puts", self.db.put_with_ttl(&earlier, &value, ttl).await)?;
            self.keys.insert(earlier.clone(), value);
        }
        for key in [new, earlier] {
            let read = self.counts.of("gets", self.db.get(&key).await)?;
            same(&key, read.as_ref(), self.keys.get(&key))?;
        }
        let turn = self.round as usize % self.collections.len().max(1);
        match self.collections.get_mut(turn) {
            Some(documents) => documents.round(&mut self.counts).await,
            None => Ok(()),
        }
    }

    async fn verify(&mut self, consistency: &str) -> Outcome {
        let db = self.db.with_consistency(consistency.parse()?);
        let scan = db.scan(Range::prefix(format!("{}/", self.owner))).into_vec().await;
        let entries = self.counts.of("scans", scan)?;
        same_maps(&entries.into_iter().map(|it| (it.key, it.value)).collect(), &self.keys)?;
        self.counts.add("keys verified", self.keys.len());
        for documents in &self.collections {
            documents.verify(&db.collection(documents.collection.name()), &mut self.counts).await?;
        }
        Ok(())
    }

    async fn obey(&mut self, command: &str) -> Outcome {
        match command.split_once(' ').unwrap_or((command, "")) {
            (verb @ ("create" | "use"), name) => {
                if verb == "create" {
                    let schema = Schema::new().vector(DIMENSIONS, Metric::L2).text("text");
                    let schema = schema.index("owner", FieldKind::Keyword);
                    self.counts.of("creations", self.db.create_collection(name, schema).await)?;
                }
                let (owner, collection) = (self.owner.clone(), self.db.collection(name));
                let stored = BTreeMap::new();
                self.collections.push(Documents { owner, collection, stored, round: 0 });
            }
            (verb @ ("go" | "halt"), "") => self.is_running = verb == "go",
            ("rounds", count) => {
                for _ in 0..count.parse::<u64>()? {
                    self.round().await?;
                }
            }
            ("edit", "") => {
                for documents in &mut self.collections {
                    documents.edit(&mut self.counts).await?;
                }
            }
            ("verify", consistency) => self.verify(consistency).await?,
            _ => return Err(format!("there is no command {command:?}").into()),
        }
        Ok(())
    }
}

async fn run() -> Outcome {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [owner, addr] = arguments.try_into().map_err(|_| "usage: upgrade-client OWNER ADDR")?;
    let db = Client::connect(addr, std::env::var("CLEWDB_TOKEN")?).await?;
    let (keys, collections, counts) = Default::default();
    let mut load = Load { owner, db, keys, collections, round: 0, is_running: false, counts };

    let (sender, mut commands) = mpsc::channel(1);
    std::thread::spawn(move || {
        std::io::stdin().lines().map_while(Result::ok).try_for_each(|it| sender.blocking_send(it))
    });
    loop {
        tokio::select! {
            command = commands.recv() => {
                let Some(command) = command else { return Ok(()) };
                load.obey(&command).await?;
                println!("{}", serde_json::to_string(&load.counts.0)?);
            }
            () = tokio::time::sleep(PAUSE), if load.is_running => load.round().await?,
        }
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let Err(error) = run().await else { return ExitCode::SUCCESS };
    eprintln!("{error}");
    ExitCode::FAILURE
}
