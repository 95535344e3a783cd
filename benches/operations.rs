//! The cost of single operations on an embedded node, through the public API.
//!
//! Run it with `cargo bench --bench operations`, on an otherwise idle machine.
#![expect(clippy::unwrap_used, reason = "a failed operation ends the benchmark")]

use std::time::Instant;

use clewdb::{Document, Durability, Metric, Node, Query, Range, Schema};
use criterion::Criterion;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::runtime::Runtime;

const KEYS: u64 = 200_000;
const DOCUMENTS: u64 = 20_000;
const DIMENSIONS: usize = 128;

fn key(number: u64) -> [u8; 16] {
    u128::from(number).wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835).to_be_bytes()
}

fn vector(random: &mut StdRng) -> Vec<f32> {
    (0..DIMENSIONS).map(|_| random.random_range(-1.0..1.0)).collect()
}

/// Words whose frequencies fall off as those of a language do.
fn words(random: &mut StdRng, count: usize) -> String {
    (0..count).map(|_| format!("w{} ", 10_000f64.powf(random.random()) as u32)).collect()
}

fn measure(
    criterion: &mut Criterion,
    runtime: &Runtime,
    name: &str,
    operation: impl AsyncFn(&mut StdRng),
) {
    let mut random = StdRng::seed_from_u64(1);
    criterion.bench_function(name, |bencher| {
        bencher.iter_custom(|times| {
            runtime.block_on(async {
                let began = Instant::now();
                for _ in 0..times {
                    operation(&mut random).await;
                }
                began.elapsed()
            })
        });
    });
}

fn keys(criterion: &mut Criterion, runtime: &Runtime, db: &Node) {
    let mut random = StdRng::seed_from_u64(0);
    let pairs = (0..KEYS).map(|n| (key(n), random.random::<[u8; 100]>()));
    runtime.block_on(db.put_many(pairs)).unwrap();
    runtime.block_on(db.admin().compact()).unwrap();

    measure(criterion, runtime, "get/present", async |random| {
        assert!(db.get(key(random.random_range(0..KEYS))).await.unwrap().is_some());
    });
    measure(criterion, runtime, "get/absent", async |random| {
        assert!(db.get(key(random.random_range(KEYS..u64::MAX))).await.unwrap().is_none());
    });
    measure(criterion, runtime, "scan/all", async |_| {
        let (mut scan, mut entries) = (db.scan(Range::all()), 0);
        while scan.next().await.transpose().unwrap().is_some() {
            entries += 1;
        }
        assert_eq!(entries, KEYS);
    });
    for durability in [Durability::Synced, Durability::Buffered] {
        let db = db.with_durability(durability);
        measure(criterion, runtime, &format!("put/{durability}"), async |random| {
            db.put(key(random.random_range(0..KEYS)), random.random::<[u8; 100]>()).await.unwrap();
        });
    }
}

fn searches(criterion: &mut Criterion, runtime: &Runtime, db: &Node) {
    let mut random = StdRng::seed_from_u64(0);
    let schema = Schema::new().vector(DIMENSIONS, Metric::Cosine).text("text");
    let collection = runtime.block_on(db.create_collection("synthetic", schema)).unwrap();
    let document =
        |id| Document::new(id).vector(vector(&mut random)).field("text", words(&mut random, 30));
    runtime.block_on(collection.upsert((0..DOCUMENTS).map(document))).unwrap();
    runtime.block_on(collection.wait_until_indexed()).unwrap();

    for (name, by_text, by_vector) in
        [("text", true, false), ("vector", false, true), ("hybrid", true, true)]
    {
        measure(criterion, runtime, &format!("search/{name}"), async |random| {
            let query = Query::new();
            let query = if by_text { query.text(words(random, 4) + "w9") } else { query };
            let query = if by_vector { query.vector(vector(random)) } else { query };
            assert_eq!(collection.search(query).await.unwrap().len(), 10);
        });
    }
}

fn main() {
    let (mut criterion, runtime) =
        (Criterion::default().configure_from_args(), Runtime::new().unwrap());
    let directory = tempfile::tempdir().unwrap();
    let db = runtime.block_on(Node::open(directory.path())).unwrap();
    searches(&mut criterion, &runtime, &db);
    keys(&mut criterion, &runtime, &db);
    runtime.block_on(db.shutdown()).unwrap();
    criterion.final_summary();
}
