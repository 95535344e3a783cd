//! Recall and memory with default settings, on data sets of realistic size.

use std::path::{Path, PathBuf};
use std::{env, fs};

use clewdb_protocol::Metric::{self, Cosine, L2};
use clewdb_protocol::Quantization::{self, Pq, Sq8};
use clewdb_protocol::version::Version;
use clewdb_protocol::{Document, FieldKind, Filter, Schema};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rayon::prelude::*;

use super::rig::*;
use crate::search::score::Best;
use crate::search::{Candidate, DocumentRef, record};

const QUERIES: usize = 200;
const MODES: [Quantization; 3] = [Sq8, Pq, Quantization::None];

fn directory(variable: &str) -> PathBuf {
    env::var_os(variable).unwrap_or_else(|| panic!("set {variable}")).into()
}

/// The rows of a `.fvecs` or `.ivecs` file, each of which starts with its length.
fn read_vecs<T: bytemuck::Pod>(path: &Path, dim: usize) -> Vec<Vec<T>> {
    let bytes = fs::read(path).unwrap();
    bytes.chunks(4 + 4 * dim).map(|row| bytemuck::pod_collect_to_vec(&row[4..])).collect()
}

#[tokio::test]
#[ignore = "needs the public data in CLEWDB_TEST_DATA"]
async fn public_data_siftsmall_has_its_recall_with_default_settings() {
    let file = |name| directory("CLEWDB_TEST_DATA").join(format!("siftsmall/siftsmall_{name}"));
    let base = read_vecs::<f32>(&file("base.fvecs"), 128);
    let truths = read_vecs::<u32>(&file("groundtruth.ivecs"), 100);
    for (quantization, least) in MODES.into_iter().zip([0.98, 0.95, 0.98]) {
        let rig = Rig::new(Schema::new().vector(128, L2).quantization(quantization)).await;
        rig.put((0..).zip(&base).map(|(id, vector)| Document::new(id).vector(vector.clone())))
            .await;
        rig.settle().await;
        let mut found = 0;
        for (query, truth) in read_vecs::<f32>(&file("query.fvecs"), 128).iter().zip(&truths) {
            let hits = numbers(&rig.nearest(query, None));
            found += truth[..10].iter().filter(|&&id| hits.contains(&id.into())).count();
        }
        let recall = found as f64 / (10 * truths.len()) as f64;
        println!("siftsmall {quantization}: recall@10 {recall:.3}");
        assert!(recall >= least);
    }
}

#[tokio::test]
#[ignore = "builds a graph of 100,000 vectors of 768 dimensions; use --release"]
async fn pq_keeps_768_dimensions_in_96_bytes_and_350_of_heap() {
    let rig = Rig::new(Schema::new().vector(768, Cosine).quantization(Pq)).await;
    let mut cloud = Cloud::new(768);
    for start in (0..100_000).step_by(1000) {
        rig.put(cloud.documents(start..start + 1000)).await;
    }
    rig.settle().await;
    let (heap, recall) = (rig.heap_bytes() / 100_000, rig.recall(&cloud.points(20), None));
    println!("synthetic, 768 dimensions, pq: {heap} bytes a vector, recall@10 {recall:.3}");
    assert_eq!(rig.vector().codes.codec.code_bytes(), 96);
    assert!(heap <= 350 && recall >= 0.95);
}

/// The documents of a `.npy` file of floats and the `.jsonl` file beside it.
fn read_set(stem: &str, dim: usize) -> Vec<Document> {
    let stem = directory("CLEWDB_VECTOR_DATA").join(stem);
    let array = fs::read(stem.with_extension("npy")).unwrap();
    let floats = &array[10 + usize::from(u16::from_le_bytes([array[8], array[9]]))..];
    let lines = fs::read_to_string(stem.with_extension("jsonl")).unwrap();
    let document = |(row, (line, vector)): (u64, (&str, &[u8]))| {
        let class = serde_json::from_str::<serde_json::Value>(line).unwrap()["class"].take();
        // Rows may be in the order of their classes, so a range of `draw` is the fairer filter.
        let draw = xxhash_rust::xxh3::xxh3_64(&row.to_le_bytes()) % 10_000;
        let document = Document::new(row).field("class", class).field("draw", draw);
        document.vector(bytemuck::pod_collect_to_vec(vector))
    };
    (0..).zip(lines.lines().zip(floats.chunks(4 * dim))).map(document).collect()
}

/// What a filter is called, the share of `draw` that it takes, and whether it leaves out the
/// query's class.
const FILTERS: [(&str, u64, bool); 6] = [
    ("all", 10_000, false),
    ("50%", 5000, false),
    ("5%", 500, false),
    ("0.5%", 50, false),
    ("0.05%", 5, false),
    ("other classes", 10_000, true),
];

/// For each query and filter, the ten best by exact score.
fn exact_answers(rig: &Rig, base: &[Document], queries: &[Document]) -> Vec<[Vec<Candidate>; 6]> {
    let field = |document: &Document, name| document.payload[name].as_u64().unwrap();
    let facts = |it: &Document| (record::encode(it), field(it, "draw"), field(it, "class"));
    let (records, local): (Vec<_>, _) = (base.iter().map(facts).collect(), rig.local());
    let answer = |query: &Document| {
        let scorer = local.scorer(&near(&query.vectors[""]), None).unwrap();
        let mut bests = FILTERS.map(|_| Best::new(10));
        for (document, (value, draw, class)) in base.iter().zip(&records) {
            let score = scorer.score(&DocumentRef::parse(value).unwrap()).unwrap().unwrap();
            for (best, (_, below, others)) in bests.iter_mut().zip(FILTERS) {
                if best.wants(score)
                    && *draw < below
                    && !(others && *class == field(query, "class"))
                {
                    best.offer(&document.id.to_bytes(), Version::ZERO, score).unwrap();
                }
            }
        }
        bests.map(Best::into_ranking)
    };
    queries.par_iter().map(answer).collect()
}

/// Prints the recall under each filter, and gives the lowest.
fn measure(rig: &Rig, what: &str, cases: &[(&Document, [Vec<Candidate>; 6])]) -> f64 {
    let (mut line, mut lowest) = (String::new(), 1.0f64);
    for (place, (name, below, others)) in FILTERS.into_iter().enumerate() {
        let recall_of = |(query, exact): &(&Document, [Vec<Candidate>; 6])| {
            let filter = match others {
                true => Filter::except("class", [query.payload["class"].clone()]),
                false => Filter::range("draw", ..below),
            };
            let mut hits = rig.nearest(&query.vectors[""], Some(&filter).filter(|_| place > 0));
            hits.iter_mut().for_each(|hit| hit.version = Version::ZERO);
            overlap(&hits, &exact[place])
        };
        let recall = cases.par_iter().map(recall_of).sum::<f64>() / cases.len() as f64;
        line += &format!(" | {name} {recall:.3}");
        lowest = lowest.min(recall);
    }
    println!("{what}{line}");
    lowest
}

async fn holds_its_recall(name: &str, dim: usize, metric: Metric) {
    let base = read_set(&format!("{name}-base"), dim);
    let queries = read_set(&format!("{name}-queries"), dim);
    let queries: Vec<_> =
        queries.iter().step_by(queries.len() / QUERIES).take(QUERIES).cloned().collect();
    let (mut cases, mut lowest) = (Vec::new(), 1.0f64);
    for quantization in MODES {
        let schema = Schema::new().vector(dim, metric).quantization(quantization);
        let mut rig = Rig::new(schema.clone()).await;
        rig.put(base.iter().cloned()).await;
        rig.settle().await;
        let label = |rig: &Rig, state| {
            format!(
                "{name} {quantization}, {} bytes a vector, {state}",
                rig.heap_bytes() / base.len()
            )
        };
        if cases.is_empty() {
            cases = queries.iter().zip(exact_answers(&rig, &base, &queries)).collect();
            lowest = measure(&rig, &label(&rig, "no payload index"), &cases);
        }
        rig.alter(schema.index("draw", FieldKind::Integer).index("class", FieldKind::Integer))
            .await;
        rig.settle().await;
        lowest = lowest.min(measure(&rig, &label(&rig, "payload indexes"), &cases));
        // Mending only gains from exact distances, and churn on floats would double the run.
        if quantization == Quantization::None {
            continue;
        }
        let (mut rows, mut rng) = (Vec::from_iter(0..base.len()), SmallRng::seed_from_u64(5));
        for _ in 0..5 {
            let half = &*rows.partial_shuffle(&mut rng, base.len() / 2).0;
            rig.delete(half.iter().map(|&row| row as u64)).await;
            rig.settle().await;
            rig.put(half.iter().map(|&row| base[row].clone())).await;
            rig.settle().await;
        }
        lowest = lowest.min(measure(&rig, &label(&rig, "after churn"), &cases));
    }
    assert!(lowest >= 0.95, "{name}: {lowest}");
}

#[tokio::test]
#[ignore = "needs the output of benches/datasets/prepare.py in CLEWDB_VECTOR_DATA; use --release"]
async fn real_vectors_keep_their_recall_in_every_mode_under_filters_and_churn() {
    tokio::join!(holds_its_recall("fashion", 784, L2), holds_its_recall("wordnet", 384, Cosine));
}
