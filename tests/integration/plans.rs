//! Queries of several stages, against brute force: embedded, through a client and on a ring.

use std::collections::{BTreeMap, BTreeSet};

use clewdb::{
    Collection, Database, DocId, Document, ErrorKind, Filter, Fusion, Metric, Mmr, Order, Query,
    Schema, limits,
};
use clewdb_protocol::{Sort, Target};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::rings::{Ring, embedded_and_remote};

const WORDS: [&str; 4] = ["thread", "maze", "log", "ring"];
const PLANS: usize = 80;

/// An id, its score and its value in an order by a field.
type Row = (DocId, f32, Option<i64>);

async fn everywhere(check: impl AsyncFn(&Database)) {
    embedded_and_remote(&check).await;
    let ring = Ring::of(3).await;
    check(&*ring.client().await).await;
}

/// Small whole numbers make every dot product exact, and many of them equal.
fn vector(random: &mut StdRng) -> Vec<f32> {
    (0..3).map(|_| f32::from(random.random_range(-4..5i8))).collect()
}

/// Some documents lack the vector, and a document has up to three values in `n`.
fn document(random: &mut StdRng, id: u64) -> Document {
    let words: Vec<_> =
        (0..random.random_range(1..4)).map(|_| WORDS[random.random_range(0..4)]).collect();
    let values: Vec<i64> =
        (0..random.random_range(0..4)).map(|_| random.random_range(-20..20)).collect();
    let document =
        Document::new(id).field("text", words.join(" ")).field("n", values).field("group", id % 5);
    if random.random_bool(0.8) { document.vector(vector(random)) } else { document }
}

fn plan(random: &mut StdRng, levels: usize) -> Query {
    let mut query = Query::new().limit(random.random_range(1..30));
    query = query.offset(random.random_range(0..3));
    if random.random_bool(0.3) {
        query = query.filter(!Filter::equals("group", random.random_range(0..5)));
    }
    let prefetches = random.random_range(0..=levels);
    let kind = random.random_range(0..if prefetches > 0 { 10 } else { 8 });
    for _ in 0..prefetches {
        // Only a stage that fuses its prefetches takes weights for them.
        let weight = if kind >= 8 { random.random_range(1..4u8) } else { 1 };
        query = query.prefetch(plan(random, levels - 1)).weight(weight.into());
    }
    let k = random.random_range(1..70);
    let fusion = [Fusion::Rrf { k }, Fusion::QdrantRrf { k }][random.random_range(0..2)];
    let word = WORDS[random.random_range(0..4)];
    match kind {
        0 => query.text(word),
        1 => query.vector(vector(random)).exact(true),
        2 => query.vector(vector(random)).exact(true).min_score(5.0),
        3 => query.text(word).weight(0.5).vector(vector(random)).exact(true).fusion(fusion),
        4 => query.vector(vector(random)).exact(true).mmr(Mmr::new(0.75).candidates(25)),
        5 => query.order_by_id(),
        6 => query.order_by_descending("n"),
        7 => query.order_by(Order::ascending("n").starting_at(-5).once_per_value()),
        _ => query.fusion(fusion),
    }
}

struct BruteForce {
    documents: BTreeMap<DocId, Document>,
    /// Each word's BM25 score for the documents that have it, from a plain text search.
    bm25: BTreeMap<(String, DocId), f32>,
}

impl BruteForce {
    async fn of(collection: &Collection, documents: Vec<Document>) -> Self {
        let mut bm25 = BTreeMap::new();
        for word in WORDS {
            let hits = collection.search(Query::new().text(word).limit(1000)).await.unwrap();
            bm25.extend(hits.into_iter().map(|hit| ((word.to_owned(), hit.id), hit.score)));
        }
        Self { documents: documents.into_iter().map(|d| (d.id.clone(), d)).collect(), bm25 }
    }

    fn run(&self, query: &Query, allowed: &[&Document]) -> Vec<Row> {
        let mut allowed = allowed.to_vec();
        if let Some(filter) = &query.filter {
            allowed.retain(|d| filter.matches(&d.id, &d.payload, &|_| true).unwrap());
        }
        let below = query.prefetches.iter().map(|p| (p.weight, self.run(&p.query, &allowed)));
        let below: Vec<_> = below.collect();
        if !below.is_empty() {
            allowed.retain(|d| below.iter().flat_map(|(_, rows)| rows).any(|row| row.0 == d.id));
        }
        let mut rows = match (&query.sort, &query.rankings[..]) {
            (Some(Sort::Id), _) => allowed.iter().map(|d| (d.id.clone(), 0.0, None)).collect(),
            (Some(Sort::Field(order)), _) => by_field(order, &allowed),
            (None, []) => fuse(query.fusion, below),
            (None, [ranking]) => self.rank(&ranking.target, &allowed),
            (None, several) => {
                let top = |target| self.rank(target, &allowed).into_iter().take(100).collect();
                fuse(
                    query.fusion,
                    several.iter().map(|r| (r.weight.into(), top(&r.target))).collect(),
                )
            }
        };
        rows.retain(|row| query.min_score.is_none_or(|least| row.1 >= least));
        if let Some(mmr) = query.mmr {
            rows.truncate(mmr.candidates.unwrap());
            rows = self.diversify(rows, mmr.diversity);
        }
        rows.into_iter().skip(query.offset).take(query.limit).collect()
    }

    fn rank(&self, target: &Target, allowed: &[&Document]) -> Vec<Row> {
        let score = |document: &Document| match target {
            Target::Text { text, .. } => {
                self.bm25.get(&(text.clone(), document.id.clone())).copied()
            }
            Target::Vector { vector, .. } => Some(dot(document.vectors.get("")?, vector)),
        };
        let mut rows: Vec<_> =
            allowed.iter().filter_map(|d| Some((d.id.clone(), score(d)?, None))).collect();
        rows.sort_by(|a, b| b.1.partial_cmp(&a.1).unwrap());
        rows
    }

    fn diversify(&self, mut rows: Vec<Row>, diversity: f64) -> Vec<Row> {
        let vector = |row: &Row| &self.documents[&row.0].vectors[""];
        for picked in 1..rows.len() {
            let merit = |row: &Row| {
                let likeness = rows[..picked].iter().map(|other| dot(vector(row), vector(other)));
                let likeness = likeness.fold(f32::MIN, f32::max);
                (1.0 - diversity) * f64::from(row.1) - diversity * f64::from(likeness)
            };
            let best = rows[picked..].iter().map(merit).fold(f64::MIN, f64::max);
            let at = rows[picked..].iter().position(|row| merit(row) == best).unwrap();
            rows[picked..=picked + at].rotate_right(1);
        }
        rows
    }
}

fn dot(a: &[f32], b: &[f32]) -> f32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn by_field(order: &Order, allowed: &[&Document]) -> Vec<Row> {
    let sign = if order.descending { -1 } else { 1 };
    let start = order.start.as_ref().map_or(i64::MIN, |start| sign * start.as_i64().unwrap());
    let mut places = BTreeSet::new();
    for document in allowed {
        let values = document.payload["n"].as_array().unwrap().iter();
        let keys: BTreeSet<_> = values.map(|value| sign * value.as_i64().unwrap()).collect();
        let keys = keys.range(start..).take(if order.once_per_value { usize::MAX } else { 1 });
        places.extend(keys.map(|&key| (key, document.id.clone())));
    }
    places.into_iter().map(|(key, id)| (id, 0.0, Some(sign * key))).collect()
}

fn fuse(fusion: Fusion, rankings: Vec<(f64, Vec<Row>)>) -> Vec<Row> {
    let mut sums = Vec::<(DocId, f64)>::new();
    for (weight, rows) in rankings {
        for (rank, (id, ..)) in (1..).map(|rank: u32| f64::from(rank)).zip(rows) {
            let share = match fusion {
                Fusion::Rrf { k } => weight / (f64::from(k) + rank),
                Fusion::QdrantRrf { k } => 1.0 / (rank / weight + f64::from(k) - 1.0),
                other => panic!("{other:?} is not modelled"),
            };
            match sums.iter_mut().find(|(other, _)| *other == id) {
                Some((_, sum)) => *sum += share,
                None => sums.push((id, share)),
            }
        }
    }
    if matches!(fusion, Fusion::Rrf { .. }) {
        sums.iter_mut().for_each(|(_, sum)| *sum = f64::from(*sum as f32));
        sums.sort_by(|a, b| a.0.cmp(&b.0));
    }
    sums.sort_by(|a, b| b.1.total_cmp(&a.1));
    sums.into_iter().map(|(id, sum)| (id, sum as f32, None)).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn random_plans_give_the_answers_of_brute_force() {
    everywhere(async |db| {
        let schema = Schema::new().vector(3, Metric::Dot).text("text");
        let collection = db.create_collection("c", schema).await.unwrap();
        let mut random = StdRng::seed_from_u64(1);
        let documents: Vec<_> = (0..300).map(|id| document(&mut random, id)).collect();
        collection.upsert(documents.clone()).await.unwrap();
        let model = BruteForce::of(&collection, documents).await;
        let all: Vec<_> = model.documents.values().collect();

        let mut compared = 0;
        for number in 0..PLANS {
            let shown = number % 4 != 0;
            let query = plan(&mut random, 2).with_payload(shown).with_vectors(shown);
            let hits = collection.search(query.clone()).await.unwrap();
            let mut rows = Vec::new();
            for hit in hits {
                let blank = Document::new(0);
                let document = if shown { &model.documents[&hit.id] } else { &blank };
                assert_eq!((&hit.payload, &hit.vectors), (&document.payload, &document.vectors));
                rows.push((hit.id, hit.score, hit.order_value.and_then(|value| value.as_i64())));
            }
            assert_eq!(rows, model.run(&query, &all), "{query:#?}");
            compared += rows.len();
        }
        assert!(compared > 5 * PLANS, "the plans found only {compared} hits");

        let some: Vec<_> = all.iter().copied().filter(|d| d.payload["group"] != 0).collect();
        for order in ["n".into(), Order::descending("n").starting_at(7).once_per_value()] {
            let expected = by_field(&order, &some).into_iter();
            let expected: Vec<_> = expected.map(|row| model.documents[&row.0].clone()).collect();
            for limit in [20, usize::MAX] {
                let stream = collection.documents().matching(!Filter::equals("group", 0));
                let listed = stream.order_by(order.clone()).limit(limit).into_vec().await.unwrap();
                assert_eq!(listed, expected[..limit.min(expected.len())]);
            }
        }
    })
    .await;
}

async fn ids(collection: &Collection, query: Query) -> Vec<String> {
    collection.search(query).await.unwrap().iter().map(|hit| hit.id.to_string()).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn each_builder_does_what_it_says() {
    everywhere(async |db| {
        let c = db.create_collection("c", Schema::new().vector(2, Metric::Cosine)).await.unwrap();
        let at = |id, vector: [f32; 2], day| Document::new(id).vector(vector).field("day", day);
        c.upsert([
            at("east", [9.0, 1.0], "2024-05-02"),
            at("twin", [0.9, 0.11], "2024-05-01T23:00:00-03:00"),
            at("north", [1.0, 2.0], "2024-05-03"),
            at("west", [-1.0, 0.0], "some day"),
        ])
        .await
        .unwrap();
        let (near, new) =
            (Query::new().vector([1.0, 0.0]), Query::new().order_by_descending("day"));
        assert_eq!(ids(&c, new.clone()).await, ["north", "twin", "east"]);
        let late = Order::ascending("day").starting_at("2024-05-02 01:00");
        assert_eq!(ids(&c, Query::new().order_by(late)).await, ["twin", "north"]);
        assert_eq!(ids(&c, new.clone().prefetch(near.clone().limit(2))).await, ["twin", "east"]);

        let newest = || c.documents().order_by_descending("day");
        assert_eq!(newest().next().await.unwrap().unwrap().id, "north".into());
        let from_id = newest().starting_at("east").into_vec().await;
        assert_eq!(from_id.unwrap_err().kind(), ErrorKind::Invalid);

        let varied = near.clone().limit(2).mmr(Mmr::new(0.6).candidates(3));
        assert_eq!(ids(&c, varied).await, ["east", "north"]);
        assert_eq!(ids(&c, near.clone().limit(2).mmr(Mmr::new(0.6))).await, ["east", "west"]);

        let both = Query::new().prefetch(near.clone().limit(1)).prefetch(new.limit(1));
        assert_eq!(ids(&c, both.clone()).await, ["east", "north"]);
        let hits = c.search(both.weight(2.0)).await.unwrap();
        assert_eq!((&hits[0].id, hits[0].score), (&"north".into(), 2.0 / 61.0));
        assert_eq!(hits[0].contributions[0].ranking, 1);

        let deepest =
            (1..limits::STAGES).fold(near.clone(), |below, _| near.clone().prefetch(below));
        assert_eq!(ids(&c, deepest.limit(1)).await, ["east"]);
        let unfit = c.search(near.prefetch(Query::new().vector([1.0]))).await.unwrap_err();
        assert!(unfit.kind() == ErrorKind::Invalid && unfit.message().contains("expects 2"));
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_order_has_no_gap_or_repeat_where_a_page_ends_by_its_count_or_its_bytes() {
    let directory = tempfile::tempdir().unwrap();
    let node = clewdb::Node::open(directory.path()).await.unwrap();
    let many = node.create_collection("many", Schema::new()).await.unwrap();
    let count = limits::HITS as u64 + 50;
    many.upsert((0..count).map(|id| Document::new(id).field("n", id % 3))).await.unwrap();
    let listed = many.documents().order_by_descending("n").into_vec().await.unwrap();
    let expected = [2, 1, 0].into_iter().flat_map(|first| (first..count).step_by(3));
    assert!(listed.into_iter().map(|document| document.id).eq(expected.map(DocId::from)));

    // Two of these fit in a page. The small one among them must not fill the gap after those.
    let large = node.create_collection("large", Schema::new()).await.unwrap();
    for (id, bytes) in [(1, 6 << 20), (2, 6 << 20), (3, 6 << 20), (4, 1)] {
        let document = Document::new(id).field("n", id).field("text", "x".repeat(bytes));
        large.upsert([document]).await.unwrap();
    }
    let listed = large.documents().order_by("n").into_vec().await.unwrap();
    assert!(listed.into_iter().map(|document| document.id).eq((1..=4).map(DocId::from)));
    for query in [Query::new().order_by("n"), Query::new().order_by_id()] {
        assert_eq!(ids(&large, query.offset(1)).await, ["2", "3", "4"]);
    }
}
