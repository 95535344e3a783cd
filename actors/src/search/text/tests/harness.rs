//! One collection's text indexes over real storage, beside a plain model of its documents.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::partition::{PartitionId, PartitionSet};
use clewdb_protocol::version::{HybridTime, Stamp, Version, WriterId};
use clewdb_protocol::{DocId, Document, Durability, Language, TextSpec};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::Instant;

use crate::search::stored::Stored;
use crate::search::text::merge::{Merge, Pace};
use crate::search::text::view::Index;
use crate::search::text::{Resources, TextIndex, TextStats};
use crate::search::{Backlog, Candidate, CollectionId, DocumentRef, record};
use crate::storage::{Change, Condition, Config, Keyspace, Observer, Record, Storage, Write};
use crate::supervision::Tree;

pub const COLLECTION: CollectionId = CollectionId(7);
pub const ACTOR: &str = "text-index";

pub struct Rig {
    pub tree: Tree,
    pub storage: Storage,
    pub text: TextIndex,
    pub specs: BTreeMap<String, TextSpec>,
    pub model: BTreeMap<DocId, (Version, Document)>,
    pub random: StdRng,
    clock: u64,
    pub directory: tempfile::TempDir,
}

struct Feed(Arc<Backlog>);

impl Observer for Feed {
    fn committed(&self, changes: &[Change]) {
        let documents = changes.iter().filter(|change| change.keyspace == Keyspace::Documents);
        self.0.note(documents.filter_map(|it| Some((record::split_key(&it.key)?.1, it.seq.0))));
    }
}

pub fn deadline() -> Instant {
    Instant::now() + Duration::from_secs(120)
}

pub async fn until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = deadline();
    while !holds() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

/// An index of `field` that leaves words as they are, so that the model need only split at spaces.
pub fn plain(field: &str) -> TextSpec {
    TextSpec::new([field]).language(Language::None)
}

impl Rig {
    pub async fn new(seed: u64, spec: TextSpec) -> Self {
        Self::over(Config::default(), seed, spec).await
    }

    pub async fn over(config: Config, seed: u64, spec: TextSpec) -> Self {
        let (tree, directory) = (Tree::start().await.unwrap(), tempfile::tempdir().unwrap());
        let storage = Storage::open(tree.root(), directory.path(), config).await.unwrap();
        let specs = BTreeMap::from([(String::new(), spec)]);
        let text = start(&tree, &storage, &specs).await.unwrap();
        let (model, random) = (BTreeMap::new(), StdRng::seed_from_u64(seed));
        Self { tree, storage, text, specs, model, random, clock: 0, directory }
    }

    /// Stops the actor. Searches go on, and every later change stays in the backlog.
    pub async fn stop(&self) {
        self.tree.root().remove(ACTOR).await;
    }

    /// Starts again from what storage holds, as a new process would.
    pub async fn reload(&mut self) {
        self.stop().await;
        self.text = start(&self.tree, &self.storage, &self.specs).await.unwrap();
    }

    /// Kills the node and starts another. The model becomes whatever documents have survived.
    pub async fn reboot(&mut self, config: Config) {
        self.tree.kill();
        self.tree = Tree::start().await.unwrap();
        self.storage =
            Storage::open(self.tree.root(), self.directory.path(), config).await.unwrap();
        self.text = start(&self.tree, &self.storage, &self.specs).await.unwrap();
        self.model.clear();
        let scanned = Stored::now(&self.storage, COLLECTION).scan(&[], |found| {
            let document = found.document.to_document(record::parse_id(found.id)?, true)?;
            self.model.insert(document.id.clone(), (found.version, document));
            Ok(ControlFlow::Continue(()))
        });
        scanned.unwrap();
    }

    pub fn trouble(&self) -> Option<String> {
        self.tree.status().into_iter().find(|actor| actor.path == ACTOR)?.trouble
    }

    pub fn index(&self) -> Index {
        self.text.shared.view.load()[""].clone()
    }

    pub async fn absorbed(&self) {
        until("everything is indexed", || self.text.unindexed() == 0).await;
    }

    /// Waits until merging is over, and storage holds the view's segments and nothing else.
    pub async fn tidy(&self) {
        self.absorbed().await;
        until("the postings are tidy", || {
            let view = self.text.shared.view.load_full();
            let parts = view.values().flat_map(|index| &index.parts);
            let mut used: Vec<_> = parts.flat_map(|part| part.segment.keys()).collect();
            used.sort();
            view.values().all(|index| Merge::plan(index, Pace::Quiet).is_none())
                && self.postings().into_keys().eq(used)
        })
        .await;
    }

    pub fn postings(&self) -> BTreeMap<Bytes, Bytes> {
        let range = record::range(COLLECTION);
        let mut cursor = self.storage.snapshot().readable_cursor(Keyspace::Postings, &range);
        let mut all = BTreeMap::new();
        while let Some(entry) = cursor.next().unwrap() {
            all.insert(Bytes::copy_from_slice(entry.key), entry.record.to_record().value.unwrap());
        }
        all
    }

    pub async fn try_write(&self, writes: Vec<Write>) -> clewdb_protocol::Result<()> {
        self.storage
            .write(writes, Condition::Always, Durability::Buffered, deadline())
            .await
            .map(drop)
    }

    pub async fn write(&self, writes: Vec<Write>) {
        self.try_write(writes).await.unwrap();
    }

    pub async fn put(&mut self, documents: impl IntoIterator<Item = Document>) {
        self.change(documents.into_iter().map(|it| (it.id.clone(), Some(it))).collect()).await;
    }

    pub async fn change(&mut self, changes: Vec<(DocId, Option<Document>)>) {
        let mut writes = Vec::new();
        for (id, document) in changes {
            self.clock += 1;
            let version = Version::of(Stamp { time: HybridTime(self.clock), writer: WriterId(1) });
            let (key, value) =
                (record::key(COLLECTION, &id), document.as_ref().map(record::encode));
            let record = Record { version, expires_at: None, value };
            writes.push(Write { keyspace: Keyspace::Documents, key, record });
            match document {
                Some(document) => self.model.insert(id, (version, document)),
                None => self.model.remove(&id),
            };
        }
        self.write(writes).await;
    }

    /// Up to `most` words, a few of which are far more common than the rest.
    pub fn words(&mut self, most: usize) -> String {
        let count = self.random.random_range(0..=most);
        let word = |_| format!("w{}", 300_f64.powf(self.random.random::<f64>().powi(2)) as u32);
        (0..count).map(word).collect::<Vec<_>>().join(" ")
    }

    /// Puts or deletes `count` documents, out of `ids` possible ones.
    pub async fn churn(&mut self, count: usize, ids: u64) {
        let mut changes = Vec::new();
        for _ in 0..count {
            let number = self.random.random_range(0..ids);
            let id = if number % 5 == 0 { number.to_string().into() } else { DocId::from(number) };
            // Lengths vary by stretches of ids, so that some blocks can be skipped and some not.
            let body = self.words(if number / 200 % 2 == 0 { 4 } else { 16 });
            let document = Document::new(&id).field("body", body).field("title", self.words(2));
            changes.push((id, self.random.random_bool(0.8).then_some(document)));
        }
        self.change(changes).await;
    }

    pub fn search(&self, index: &str, text: &str, k: usize) -> Vec<Candidate> {
        self.text.rank(index, text, k, &PartitionSet::ALL, None, None).unwrap()
    }

    /// Holds `queries` random searches of each index to an exhaustive evaluation of the model.
    pub fn check(&mut self, queries: usize) {
        for (index, spec) in self.specs.clone() {
            for _ in 0..queries {
                let (text, k) = (self.words(6), [1, 3, 10, 200][self.random.random_range(0..4)]);
                let (share, one_in) =
                    (self.random.random_range(1..4), self.random.random_range(1..3));
                let partitions = PartitionId::all().filter(|it| it.index() % share == 0).collect();
                let allows = |id: &[u8]| (PartitionId::of(id).index() / 8).is_multiple_of(one_in);

                let (stats, mut expected) = self.exhaustive(&spec.fields[0], &text, &partitions);
                assert_eq!(self.text.stats(&index, &text, &partitions).unwrap(), stats, "{text}");
                let scorer = self.text.scorer(&index, &text, Some(&stats)).unwrap();
                expected.retain(|hit| allows(&hit.id.to_bytes()));
                expected.sort_by(Candidate::order);
                // The model's scores may differ in the last bits, so it only picks the contenders.
                let least = expected.get(k).map_or(0.0, |hit| hit.score * 0.999);
                expected.retain(|hit| hit.score >= least);
                for hit in &mut expected {
                    let value = record::encode(&self.model[&hit.id].1);
                    let score =
                        scorer.score(&DocumentRef::parse(&value).unwrap()).unwrap().unwrap();
                    assert!((score / hit.score - 1.0).abs() < 1e-5, "{score} against {hit:?}");
                    hit.score = score;
                }
                expected.sort_by(Candidate::order);
                expected.truncate(k);

                let given = self.random.random_bool(0.5).then_some(&stats);
                let predicate = &mut |id: &[u8]| Ok(allows(id));
                let found = self.text.rank(&index, &text, k, &partitions, given, Some(predicate));
                assert_eq!(found.unwrap(), expected, "{text}");
                if one_in == 1 {
                    let unfiltered = self.text.rank(&index, &text, k, &partitions, given, None);
                    assert_eq!(unfiltered.unwrap(), expected, "{text}");
                }
            }
        }
    }

    /// BM25 as the textbook has it.
    fn exhaustive(
        &self,
        field: &str,
        text: &str,
        partitions: &PartitionSet,
    ) -> (TextStats, Vec<Candidate>) {
        let frequencies = text.split_whitespace().map(|term| (term.to_owned(), 0)).collect();
        let (mut stats, mut counted) =
            (TextStats { frequencies, ..Default::default() }, Vec::new());
        for (id, (version, document)) in &self.model {
            let body = document.payload[field].as_str().unwrap();
            if !body.is_empty() && partitions.contains(id.partition()) {
                let words: Vec<_> = body.split(' ').collect();
                let counts = stats.frequencies.iter_mut().map(|(term, documents)| {
                    let count = words.iter().filter(|word| *word == term).count();
                    *documents += u64::from(count > 0);
                    count as f64
                });
                counted.push((id, *version, words.len() as f64, Vec::from_iter(counts)));
                stats.documents += 1;
                stats.length += words.len() as u64;
            }
        }
        let (all, average) = (stats.documents as f64, stats.length as f64 / stats.documents as f64);
        let hits = counted.into_iter().map(|(id, version, length, counts)| {
            let parts = stats.frequencies.values().zip(counts).map(|(&with, count)| {
                let idf = (1.0 + (all - with as f64 + 0.5) / (with as f64 + 0.5)).ln();
                idf * count * 2.2 / (count + 1.2 * (0.25 + 0.75 * length / average))
            });
            Candidate { id: id.clone(), version, score: parts.sum::<f64>() as f32 }
        });
        let hits = hits.filter(|hit| hit.score > 0.0).collect();
        (stats, hits)
    }

    pub async fn finish(self) {
        assert!(self.tree.status().iter().all(|actor| actor.crashes == 0), "an actor crashed");
        self.tree.shutdown().await.unwrap();
    }
}

pub async fn start(
    tree: &Tree,
    storage: &Storage,
    specs: &BTreeMap<String, TextSpec>,
) -> clewdb_protocol::Result<TextIndex> {
    let (backlog, config) = (Arc::new(Backlog::new(usize::MAX)), crate::search::Config::default());
    let shared =
        Resources::new(storage.clone(), &config, &crate::search::IndexMemory::new(64 << 20));
    storage.observe(Arc::new(Feed(Arc::clone(&backlog))));
    TextIndex::start(tree.root(), ACTOR, "c", shared, COLLECTION, specs, backlog).await
}
