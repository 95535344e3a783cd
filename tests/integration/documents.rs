//! Documents and searches, on one node and across a ring.

use clewdb::{
    AliasChange, Collection, Consistency, Database, DocId, Document, ErrorKind, Filter, Hit,
    Metric, Patch, Query, Schema, Selector, TextSpec, VectorSpec,
};
use futures_util::future::try_join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::rings::{Ring, embedded_and_remote};

const WORDS: [&str; 8] = ["thread", "maze", "log", "table", "ring", "gossip", "graph", "merge"];

fn schema() -> Schema {
    Schema::new().vector(8, Metric::Cosine).text("text")
}

fn filter(json: serde_json::Value) -> Filter {
    json.to_string().parse().unwrap()
}

fn group(number: u64) -> Filter {
    filter(json!({"must": [{"key": "group", "match": {"value": number}}]}))
}

fn random_vector(random: &mut StdRng) -> Vec<f32> {
    (0..8).map(|_| random.random_range(-1.0..1.0)).collect()
}

fn corpus(seed: u64, ids: impl Iterator<Item = u64>) -> Vec<Document> {
    let mut random = StdRng::seed_from_u64(seed);
    let document = |id: u64| {
        let length = random.random_range(1..6);
        let words: Vec<_> = (0..length).map(|_| WORDS[random.random_range(0..8)]).collect();
        let document = Document::new(id).vector(random_vector(&mut random));
        document.field("text", words.join(" ")).field("group", id % 7)
    };
    ids.map(document).collect()
}

/// Exact text, vector, hybrid and filtered searches.
async fn answers(db: &Database) -> Vec<Vec<Hit>> {
    let mut random = StdRng::seed_from_u64(7);
    let queries = WORDS.iter().flat_map(|word| {
        let (text, vector) = (format!("{word} maze"), random_vector(&mut random));
        let query = Query::new().exact(true);
        let hybrid = query.clone().text(&text).weight(2.0).vector(vector.clone());
        [
            query.clone().text(text),
            query.vector(vector).offset(3),
            hybrid.clone(),
            hybrid.filter(group(3)),
        ]
    });
    db.collection("c").search_many(queries).await.unwrap()
}

async fn ids_of(collection: &Collection, query: Query) -> Vec<DocId> {
    collection.search(query).await.unwrap().into_iter().map(|hit| hit.id).collect()
}

async fn on_one_node_and_three(check: impl AsyncFn(&Database)) {
    embedded_and_remote(&check).await;
    let ring = Ring::of(3).await;
    check(&*ring.client().await).await;
}

#[tokio::test]
async fn documents_are_read_counted_paged_and_deleted() {
    on_one_node_and_three(async |db| {
        let collection = db.create_collection("c", schema()).await.unwrap();
        let mut documents = corpus(1, 0..700);
        documents.push(Document::new("text id").field("group", 0));
        collection.upsert(documents.clone()).await.unwrap();
        assert_eq!(collection.documents().into_vec().await.unwrap(), documents);
        assert_eq!(
            collection.get_many([5, 700]).await.unwrap(),
            [Some(documents[5].clone()), None]
        );
        assert_eq!(collection.count_where(group(0)).await.unwrap(), 101);

        collection.delete_where(group(0)).await.unwrap();
        collection.delete([1, 2, 9999]).await.unwrap();
        assert_eq!(collection.info().await.unwrap().documents, Some(598));
        let page = collection.documents().matching(group(1)).starting_at(2).with_vectors(false);
        let page = page.limit(2).into_vec().await.unwrap();
        let bare = |id: usize| Document::new(id as u64).payload(documents[id].payload.clone());
        assert_eq!(page, [bare(8), bare(15)]);
    })
    .await;
}

#[tokio::test]
async fn fusion_adds_weighted_reciprocal_ranks_and_breaks_ties_by_id() {
    on_one_node_and_three(async |db| {
        let schema = Schema::new().vector(1, Metric::L2).text("text");
        let collection = db.create_collection("c", schema).await.unwrap();
        let document = |id: u64, at: f32, text| Document::new(id).vector([at]).field("text", text);
        let documents =
            [document(1, 2.0, "maze"), document(2, 1.0, "maze log"), document(3, 4.0, "log")];
        collection.upsert(documents).await.unwrap();

        let hybrid = Query::new().text("maze").vector([0.0]);
        let hits = collection.search(hybrid.clone()).await.unwrap();
        let scores: Vec<_> = hits.iter().map(|hit| (hit.id.clone(), hit.score)).collect();
        let both = (1.0 / 61.0 + 1.0f64 / 62.0) as f32;
        assert_eq!(scores, [(1.into(), both), (2.into(), both), (3.into(), 1.0 / 63.0)]);
        let places: Vec<_> = hits[0].contributions.iter().map(|c| (c.ranking, c.rank)).collect();
        assert_eq!((places, hits[0].contributions[1].score), (vec![(0, 1), (1, 2)], -2.0));
        assert_eq!(ids_of(&collection, hybrid.weight(1.5).limit(1)).await, [2.into()]);
        assert_eq!(ids_of(&collection, Query::new().vector([0.0]).min_score(-2.0)).await.len(), 2);
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_partial_updates_through_one_node_all_survive() {
    on_one_node_and_three(async |db| {
        let schema = schema().named_vector("image", VectorSpec::new(2, Metric::Dot));
        let collection = db.create_collection("c", schema).await.unwrap();
        collection.upsert(corpus(1, 0..14)).await.unwrap();
        let set = |n| collection.update(3, Patch::new().set(format!("f{n}"), n));
        try_join_all((0..30).map(set)).await.unwrap();
        let patch = Patch::new().named_vector("image", [1.0, 2.0]).remove_vector("").remove("text");
        collection.update_many(Selector::Matching(group(3)), patch).await.unwrap();

        let document = collection.get(3).await.unwrap().unwrap();
        assert_eq!((document.payload.len(), document.vectors.len()), (31, 1));
        let by_image = Query::new().named_vector("image", [1.0, 1.0]);
        assert_eq!(ids_of(&collection, by_image).await, [3.into(), 10.into()]);
        let missing = collection.update(99, Patch::new().set("a", 1)).await.unwrap_err();
        assert_eq!(missing.kind(), ErrorKind::NotFound);

        collection.upsert([Document::new(3)]).await.unwrap();
        assert_eq!(collection.get(3).await.unwrap(), Some(Document::new(3)));
    })
    .await;
}

#[tokio::test]
async fn a_bad_vector_is_refused_by_its_id_and_nothing_of_the_request_is_stored() {
    embedded_and_remote(async |db| {
        let collection = db.create_collection("c", schema()).await.unwrap();
        for bad in [vec![f32::NAN; 8], vec![f32::INFINITY; 8], vec![1.0; 7], vec![0.0; 8]] {
            let documents = corpus(1, 0..3).into_iter().chain([Document::new("odd").vector(bad)]);
            let error = collection.upsert(documents).await.unwrap_err();
            assert!(
                error.kind() == ErrorKind::Invalid && error.message().contains("odd"),
                "{error}"
            );
        }
        assert_eq!(collection.count().await.unwrap(), 0);
    })
    .await;
}

#[tokio::test]
async fn a_collection_gains_an_index_and_an_alias_and_is_empty_once_recreated() {
    on_one_node_and_three(async |db| {
        let collection = db.create_collection("c", Schema::new()).await.unwrap();
        collection.upsert([Document::new(1).field("note", "a ball of thread")]).await.unwrap();
        let thread = Query::new().text("threads");
        assert_eq!(collection.search(thread.clone()).await.unwrap_err().kind(), ErrorKind::Invalid);
        collection.create_text_index("", TextSpec::new(["note"])).await.unwrap();
        let alias = AliasChange::Set { alias: "live".into(), collection: "c".into() };
        db.change_aliases([alias]).await.unwrap();
        assert_eq!(ids_of(&db.collection("live"), thread.clone()).await, [1.into()]);

        assert_eq!(
            db.create_collection("c", schema()).await.unwrap_err().kind(),
            ErrorKind::Conflict
        );
        db.drop_collection("c").await.unwrap();
        assert_eq!(db.collection("live").count().await.unwrap_err().kind(), ErrorKind::NotFound);
        let collection = db.create_collection("c", Schema::new().text("note")).await.unwrap();
        assert_eq!(ids_of(&collection, thread).await, []);
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn exact_answers_stay_the_same_as_the_ring_grows_loses_a_node_and_shrinks() {
    let mut ring = Ring::of(1).await;
    let collection = ring.node(0).create_collection("c", schema()).await.unwrap();
    collection.upsert(corpus(1, 0..900)).await.unwrap();
    collection.delete((0..900).step_by(9)).await.unwrap();
    let expected = answers(ring.node(0)).await;
    assert!(expected.iter().all(|hits| hits.len() == 10));

    for _ in 0..4 {
        ring.grow().await;
    }
    for node in ring.up() {
        assert!(answers(node).await == expected);
    }
    ring.stop(4).await;
    assert!(answers(ring.node(1)).await == expected);
    ring.node(1).admin().force_remove("n4", |_| {}).await.unwrap();
    ring.node(1).admin().remove("n0", |_| {}).await.unwrap();
    ring.stop(0).await;
    for node in ring.up() {
        assert!(answers(&node.with_consistency(Consistency::One)).await == expected);
        assert_eq!(node.collection("c").count().await.unwrap(), 800);
    }

    ring.stop(1).await;
    ring.stop(2).await;
    let unreachable = ring.node(3).collection("c").search(Query::new().text("maze")).await;
    assert_eq!(unreachable.unwrap_err().kind(), ErrorKind::Unavailable);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_quorum_search_never_returns_what_a_stale_replica_holds() {
    let mut ring = Ring::with(3, &[("hints", "false"), ("repair", "false")]).await;
    let everywhere = ring.node(0).with_consistency(Consistency::All);
    let schema = Schema::new().vector(1, Metric::L2);
    let collection = everywhere.create_collection("c", schema).await.unwrap();
    let at = |id: u64, place: f32| Document::new(id).vector([place]).field("group", 1);
    collection.upsert((0..300).map(|id| at(id, id as f32))).await.unwrap();

    ring.stop(2).await;
    let collection = ring.node(0).collection("c");
    collection.delete(0..100).await.unwrap();
    collection.upsert((100..150).map(|id| at(id, 1000.0))).await.unwrap();
    collection.upsert((150..200).map(|id| at(id, id as f32).field("group", 2))).await.unwrap();
    collection.upsert([at(299, 200.5)]).await.unwrap();
    ring.restart(2).await;
    ring.stop(0).await;

    let stale = ring.node(2).collection("c");
    let nearest = Query::new().vector([0.0]).filter(group(1)).limit(3);
    assert_eq!(ids_of(&stale, nearest).await, [200.into(), 299.into(), 201.into()]);
    assert_eq!(stale.count_where(group(1)).await.unwrap(), 150);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hybrid_search_finds_the_right_ten_of_fifty_far_matches_among_100_000() {
    let directory = tempfile::tempdir().unwrap();
    let node = clewdb::Node::open(directory.path()).await.unwrap();
    let line = VectorSpec::new(1, Metric::L2).graph(4, 8);
    let schema = Schema::new().named_vector("", line).text("text");
    let collection = node.create_collection("c", schema).await.unwrap();
    // The last fifty match, and each is further off and has a longer text than the one before.
    let document = |id: u64| {
        let padding = id.saturating_sub(99_949);
        let text = format!("maze{}", " log".repeat(padding as usize));
        Document::new(id).vector([id as f32]).field("text", text).field("group", padding.min(1))
    };
    collection.upsert((0..100_000).map(document)).await.unwrap();
    collection.wait_until_indexed().await.unwrap();

    let query = Query::new().text("maze").vector([0.0]).filter(group(1));
    assert_eq!(ids_of(&collection, query).await, Vec::from_iter((99_950..99_960).map(DocId::from)));
}
