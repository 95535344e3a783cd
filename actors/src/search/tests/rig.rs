//! One collection on a real store, and data to put in it.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::version::{HybridTime, Stamp, Version, WriterId};
use clewdb_protocol::{
    DocId, Document, Durability, Filter, Metric, Quantization, Schema, Target, VectorSpec,
};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;
use tokio::time::Instant;

use crate::search::index::VectorView;
use crate::search::{
    Candidate, CollectionId, Config, LocalCollection, RankRequest, Search, record,
};
use crate::storage::{self, Condition, Keyspace, Record, Storage, Write};
use crate::supervision::Tree;

pub(super) const COLLECTION: CollectionId = CollectionId(7);

/// Search has a supervision tree of its own, so that it can be stopped while storage is written.
pub(super) struct Rig {
    pub(super) tree: Tree,
    pub(super) search: Search,
    pub(super) storage: Storage,
    schema: Schema,
    config: Config,
    clock: AtomicU64,
    _storage_tree: Tree,
    dir: TempDir,
}

pub(super) fn deadline() -> Instant {
    Instant::now() + Duration::from_secs(600)
}

pub(super) async fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = deadline();
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

impl Rig {
    pub(super) async fn new(schema: Schema) -> Self {
        Self::with(schema, Config::default()).await
    }

    pub(super) async fn with(schema: Schema, config: Config) -> Self {
        let (dir, storage_tree) = (TempDir::new().unwrap(), Tree::start().await.unwrap());
        let store = dir.path().join("store");
        let storage = Storage::open(storage_tree.root(), &store, storage::Config::default());
        let (storage, config) = (storage.await.unwrap(), Config { index_threads: 2, ..config });
        let (tree, search) = start(&storage, &dir, &config).await;
        let clock = AtomicU64::new(1);
        let mut rig =
            Self { tree, search, storage, schema, config, clock, _storage_tree: storage_tree, dir };
        rig.alter(rig.schema.clone()).await;
        rig
    }

    pub(super) async fn alter(&mut self, schema: Schema) {
        let collections = vec![(COLLECTION, "c".to_owned(), Arc::new(schema.clone()))];
        self.search.sync(collections).await.unwrap();
        self.schema = schema;
    }

    /// Stops search cleanly, having checked that no actor failed unasked.
    pub(super) async fn stop(&self) {
        for actor in self.tree.status() {
            assert_eq!((actor.crashes, &actor.trouble), (0, &None), "{actor:?}");
        }
        self.tree.shutdown().await.unwrap();
    }

    /// Starts search again, with no collections.
    pub(super) async fn start_empty(&mut self) {
        (self.tree, self.search) = start(&self.storage, &self.dir, &self.config).await;
    }

    pub(super) async fn start(&mut self) {
        self.start_empty().await;
        self.alter(self.schema.clone()).await;
    }

    pub(super) fn file(&self) -> PathBuf {
        self.dir.path().join(format!("search/{COLLECTION}.hnsw"))
    }

    pub(super) fn local(&self) -> Arc<LocalCollection> {
        self.search.collection(COLLECTION).unwrap()
    }

    pub(super) fn vector(&self) -> VectorView {
        self.local().index.view.load().vectors[""].clone()
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.local().index.view.load().heap_bytes()
    }

    pub(super) async fn settle(&self) {
        eventually("the indexes have caught up", || self.local().backlog() == 0).await;
    }

    pub(super) async fn put(&self, documents: impl IntoIterator<Item = Document>) {
        self.write(documents.into_iter().map(|it| (it.id.clone(), Some(record::encode(&it)))))
            .await;
    }

    pub(super) async fn delete(&self, ids: impl IntoIterator<Item = u64>) {
        self.write(ids.into_iter().map(|id| (id.into(), None))).await;
    }

    pub(super) async fn write(
        &self,
        changes: impl IntoIterator<Item = (DocId, Option<bytes::Bytes>)>,
    ) {
        let mut writes = changes.into_iter().map(|(id, value)| {
            let time = HybridTime(self.clock.fetch_add(1, SeqCst));
            let version = Version::of(Stamp { time, writer: WriterId(1) });
            let record = Record { version, expires_at: None, value };
            Write { keyspace: Keyspace::Documents, key: record::key(COLLECTION, &id), record }
        });
        while let batch = writes.by_ref().take(500).collect::<Vec<_>>()
            && !batch.is_empty()
        {
            self.search.admit(COLLECTION, deadline()).await.unwrap();
            let write =
                self.storage.write(batch, Condition::IfNewer, Durability::Buffered, deadline());
            write.await.unwrap();
        }
    }

    pub(super) fn nearest(&self, query: &[f32], filter: Option<&Filter>) -> Vec<Candidate> {
        self.local().rank(&RankRequest { filter, ..top_ten(&near(query)) }).unwrap()
    }

    pub(super) fn exact(&self, query: &[f32], filter: Option<&Filter>) -> Vec<Candidate> {
        self.local().rank(&RankRequest { filter, exact: true, ..top_ten(&near(query)) }).unwrap()
    }

    pub(super) fn count(&self, filter: Option<&Filter>) -> u64 {
        self.local().count(filter, &PartitionSet::ALL).unwrap()
    }

    /// Recall@10 with default settings, against exact search.
    pub(super) fn recall(&self, queries: &[Vec<f32>], filter: Option<&Filter>) -> f64 {
        let of =
            |query: &Vec<f32>| overlap(&self.nearest(query, filter), &self.exact(query, filter));
        queries.iter().map(of).sum::<f64>() / queries.len() as f64
    }
}

async fn start(storage: &Storage, dir: &TempDir, config: &Config) -> (Tree, Search) {
    let (tree, dir) = (Tree::start().await.unwrap(), dir.path().join("search"));
    let search = Search::start(tree.root(), storage.clone(), &dir, config.clone()).await.unwrap();
    (tree, search)
}

/// The share of `exact` that was found. There must be as many hits, none twice, with exact scores.
pub(super) fn overlap(found: &[Candidate], exact: &[Candidate]) -> f64 {
    assert_eq!(found.iter().map(|hit| &hit.id).collect::<HashSet<_>>().len(), exact.len());
    assert!(found.is_sorted_by(|a, b| a.order(b).is_lt()));
    let shared = exact.iter().filter(|hit| found.contains(hit));
    shared.count() as f64 / exact.len() as f64
}

pub(super) fn near(query: &[f32]) -> Target {
    Target::Vector { name: String::new(), vector: query.to_vec() }
}

pub(super) fn top_ten(target: &Target) -> RankRequest<'_> {
    let partitions = &PartitionSet::ALL;
    RankRequest { target, filter: None, k: 10, ef: None, exact: false, partitions, stats: None }
}

pub(super) fn numbers(hits: &[Candidate]) -> Vec<u64> {
    let number = |hit: &Candidate| hit.id.to_string().parse().unwrap();
    hits.iter().map(number).collect()
}

/// A light graph, which is quick to build and is walked from about 500 vectors on.
pub(super) fn schema(dim: usize, metric: Metric, quantization: Quantization) -> Schema {
    let spec = VectorSpec::new(dim, metric).quantization(quantization).graph(8, 40);
    Schema::new().named_vector("", spec)
}

/// Vectors that fill a subspace of eight dimensions, as embeddings do, with a little noise.
pub(super) struct Cloud {
    pub(super) rng: SmallRng,
    axes: Vec<[f32; 8]>,
}

impl Cloud {
    pub(super) fn new(dim: usize) -> Self {
        let mut rng = SmallRng::seed_from_u64(dim as u64);
        let axes = (0..dim).map(|_| [(); 8].map(|()| rng.random_range(-1.0..1.0))).collect();
        Self { rng, axes }
    }

    pub(super) fn point(&mut self) -> Vec<f32> {
        let latent = [(); 8].map(|()| self.rng.random_range(-1.0..1.0f32));
        let along = |axis: &[f32; 8]| axis.iter().zip(latent).map(|(a, b)| a * b).sum::<f32>();
        self.axes.iter().map(|axis| along(axis) + self.rng.random_range(-0.05..0.05)).collect()
    }

    pub(super) fn points(&mut self, count: usize) -> Vec<Vec<f32>> {
        (0..count).map(|_| self.point()).collect()
    }

    /// Documents with new vectors, and their ids in the field `row`.
    pub(super) fn documents(&mut self, ids: impl IntoIterator<Item = u64>) -> Vec<Document> {
        ids.into_iter().map(|id| Document::new(id).vector(self.point()).field("row", id)).collect()
    }
}
