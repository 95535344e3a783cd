//! Restarts, kills, damage, changes of schema and drops.

use std::fs;
use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::Metric::{Cosine, L2};
use clewdb_protocol::Quantization::{Pq, Sq8};
use clewdb_protocol::admin::ActorState;
use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::{Document, ErrorKind, FieldKind, Filter, Range, Schema, Target, VectorSpec};
use tokio::time::Instant;

use super::rig::*;
use crate::search::index::Index;
use crate::search::{CollectionId, Config, LocalCollection, RankRequest};
use crate::storage::Keyspace;
use crate::supervision::Fault;

/// Each document's links. Two parallel builds never give the same.
fn shape(rig: &Rig) -> Vec<Vec<u32>> {
    let (vector, numbers) = (rig.vector(), rig.local().index.view.load().numbers());
    let nodes = numbers.filter_map(|number| vector.node(number));
    nodes.map(|node| vector.graph.links(node, 0).collect()).collect()
}

#[tokio::test]
async fn pq_works_from_fifty_vectors_through_training_and_a_restart() {
    let (mut rig, mut cloud) = (Rig::new(schema(64, Cosine, Pq)).await, Cloud::new(64));
    let queries = cloud.points(10);
    for ids in [0..50, 50..1000, 1000..2100, 2100..2500] {
        rig.put(cloud.documents(ids)).await;
        assert!(rig.recall(&queries, None) >= 0.95);
    }
    rig.settle().await;
    let answers = |rig: &Rig| {
        let narrow = |query: &Vec<f32>| {
            rig.local().rank(&RankRequest { ef: Some(12), ..top_ten(&near(query)) }).unwrap()
        };
        let hits = queries.iter().flat_map(|query| [rig.nearest(query, None), narrow(query)]);
        (hits.collect::<Vec<_>>(), rig.vector().codes.codec.code_bytes(), shape(rig))
    };
    let before = answers(&rig);
    assert_eq!(before.1, 8);
    rig.stop().await;
    rig.start().await;
    rig.settle().await;
    assert_eq!(answers(&rig), before);
    assert!(rig.recall(&queries, None) >= 0.95);
}

#[tokio::test]
async fn an_old_saved_index_is_caught_up_by_linking_only_what_differs() {
    let (mut rig, mut cloud) = (Rig::new(schema(16, L2, Sq8)).await, Cloud::new(16));
    let first = cloud.documents(0..3000);
    rig.put(first.clone()).await;
    rig.settle().await;
    let saved = rig.vector();
    rig.stop().await;

    // As after a kill, the file knows nothing of these: a long history that changes little.
    rig.start_empty().await;
    for _ in 0..30 {
        rig.put(cloud.documents(0..50)).await;
    }
    rig.delete(50..100).await;
    let last = cloud.documents((0..50).chain(3000..3050));
    rig.put(last.clone()).await;
    rig.storage.compact(deadline()).await.unwrap();
    rig.stop().await;

    rig.start().await;
    for has_settled in [false, true] {
        assert_eq!(rig.count(None), 3000, "{has_settled}");
        for (old, new) in first.iter().zip(&last).step_by(5) {
            assert!(rig.nearest(&old.vectors[""], None)[0].score < 0.0);
            assert_eq!(rig.nearest(&new.vectors[""], None)[0].id, new.id);
        }
        rig.settle().await;
    }
    let (vector, numbers) = (rig.vector(), rig.local().index.view.load().numbers());
    let linked = numbers.filter(|&n| vector.node(n).is_some() && vector.node(n) != saved.node(n));
    assert_eq!(linked.count(), last.len());
    rig.stop().await;
}

#[tokio::test]
async fn searches_are_right_at_every_point_of_a_sweep() {
    let schema = schema(8, L2, Sq8).index("row", FieldKind::Integer);
    let (rig, mut cloud) = (Rig::new(schema.clone()).await, Cloud::new(8));
    rig.put(cloud.documents(0..5000)).await;
    rig.settle().await;
    let stopped = rig.local();
    rig.stop().await;
    rig.delete([0, 3000, 4999]).await;

    // An index with no actor, which the test steps and feeds.
    let index = Index::new(COLLECTION, Arc::new(schema), Arc::clone(&stopped.index.resources));
    let local = LocalCollection {
        index: Arc::new(index),
        text: stopped.text.clone(),
        latest_write: Arc::default(),
    };
    let (filter, mut steps) = (Filter::range("row", 1900..3100), 0);
    while local.indexed_vectors("").is_none() {
        let changed = cloud.documents([1 + steps, 2500 + steps, 4900 + steps]);
        rig.put(changed.clone()).await;
        let ids: Vec<_> = changed.iter().map(|document| document.id.to_bytes()).collect();
        local.index.backlog.note(ids.iter().map(|id| (&id[..], rig.storage.seq().0)));
        for steps_after in [true, false] {
            for (filter, count) in [(None, 4997), (Some(&filter), 1199)] {
                assert_eq!(local.count(filter, &PartitionSet::ALL), Ok(count));
                for target in changed.iter().map(|document| near(&document.vectors[""])) {
                    let request = RankRequest { filter, ..top_ten(&target) };
                    let exact = local.rank(&RankRequest { exact: true, ..request }).unwrap();
                    assert!(overlap(&local.rank(&request).unwrap(), &exact) >= 0.9);
                }
            }
            assert!(!steps_after || local.index.step().worked);
        }
        steps += 1;
    }
    assert_eq!(steps, 3);
}

#[tokio::test]
async fn a_damaged_index_is_rebuilt_and_saved_again_unasked() {
    let config = Config { save_interval: Duration::from_millis(20), ..Config::default() };
    let (mut rig, mut cloud) = (Rig::with(schema(16, L2, Sq8), config).await, Cloud::new(16));
    rig.put(cloud.documents(0..800)).await;
    rig.settle().await;
    rig.stop().await;
    let mut damaged = fs::read(rig.file()).unwrap();
    let middle = damaged.len() / 2;
    damaged[middle] ^= 1;
    for damaged in [damaged, Vec::new()] {
        fs::write(rig.file(), &damaged).unwrap();
        rig.start().await;
        assert!(rig.recall(&cloud.points(10), None) >= 0.97);
        rig.settle().await;
        assert_eq!(rig.vector().live_nodes, 800);
        eventually("it is saved", || fs::read(rig.file()).unwrap() != damaged).await;
        rig.stop().await;
    }
}

#[tokio::test]
async fn killing_the_index_actors_during_an_import_loses_nothing() {
    let (rig, mut cloud) = (Rig::new(schema(16, L2, Sq8)).await, Cloud::new(16));
    for round in 0..20 {
        let documents = cloud.documents(round * 100..round * 100 + 100);
        rig.put(documents.clone()).await;
        let path = if round % 5 == 4 { "search" } else { "search/c/hnsw-index" };
        let restarts = || rig.tree.status().iter().find(|it| it.path == path).unwrap().restarts;
        let before = restarts();
        rig.tree.inject(path, if round % 2 == 0 { Fault::Kill } else { Fault::Panic }).unwrap();
        assert_eq!(rig.nearest(&documents[7].vectors[""], None)[0].id, documents[7].id);
        assert_eq!(rig.count(None), round * 100 + 100);
        let all_run = || rig.tree.status().iter().all(|it| it.state == ActorState::Running);
        eventually("it has restarted", || restarts() > before && all_run()).await;
    }
    rig.settle().await;
    assert_eq!(rig.vector().live_nodes, 2000);
    assert!(rig.recall(&cloud.points(30), None) >= 0.97);
}

#[tokio::test]
async fn an_indexer_that_broke_off_is_replaced() {
    let (rig, mut cloud) = (Rig::new(schema(16, L2, Sq8)).await, Cloud::new(16));
    rig.put(cloud.documents(0..800)).await;
    rig.settle().await;
    rig.local().index.lose_indexer();
    rig.put(cloud.documents(800..900)).await;
    eventually("it has caught up", || {
        assert_eq!(rig.count(None), 900);
        rig.local().backlog() == 0
    })
    .await;
    assert_eq!(rig.vector().live_nodes, 900);
}

#[tokio::test]
async fn writers_wait_while_the_backlog_is_full() {
    let config = Config { backlog_limit: 10, ..Config::default() };
    let (rig, mut cloud) = (Rig::with(schema(16, L2, Sq8), config).await, Cloud::new(16));
    rig.settle().await;
    let held = rig.local().index.pause();
    rig.put(cloud.documents(0..10)).await;
    let refusal = rig.search.admit(COLLECTION, Instant::now()).await.unwrap_err();
    assert_eq!((refusal.kind(), rig.local().backlog()), (ErrorKind::Overloaded, 10));
    drop(held);
    assert_eq!(rig.search.admit(COLLECTION, deadline()).await, Ok(()));
}

#[tokio::test]
async fn a_malformed_record_holds_up_no_other() {
    let schema = schema(16, L2, Sq8).index("row", FieldKind::Integer);
    let (rig, mut cloud) = (Rig::new(schema).await, Cloud::new(16));
    rig.write([(900.into(), Some("\x01\x09".into())), (901.into(), Some("\x01\0\0{".into()))])
        .await;
    let unfit = [vec![1.0], vec![f32::NAN; 16]];
    rig.put((902..).zip(unfit).map(|(id, vector)| Document::new(id).vector(vector))).await;
    rig.put(cloud.documents(0..700)).await;
    rig.settle().await;
    assert_eq!((rig.vector().live_nodes, rig.nearest(&cloud.point(), None).len()), (700, 10));
    let error = rig.local().rank(&RankRequest { exact: true, ..top_ten(&near(&cloud.point())) });
    let error = error.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Corruption);
    assert!(error.message().starts_with("document 900: "), "{error}");
}

#[tokio::test]
async fn what_a_schema_gains_answers_at_once_for_the_data_that_is_there() {
    let mut rig = Rig::new(Schema::new()).await;
    let document = |id: u64| {
        let text = if id == 42 { "thread" } else { "maze" };
        Document::new(id).vector([id as f32, 0.0]).field("row", id).field("text", text)
    };
    rig.put((0..2500).map(document)).await;
    rig.settle().await;
    let grown = Schema::new().named_vector("", VectorSpec::new(2, L2).graph(8, 20));
    let grown = grown.text("text").index("row", FieldKind::Integer);
    let (filter, text) = (
        Filter::range("row", 2300..),
        Target::Text { index: String::new(), text: "thread".into() },
    );
    let held = rig.local().index.pause();
    rig.alter(grown).await;
    for held in [Some(held), None] {
        assert_eq!(numbers(&rig.nearest(&[0.0, 0.0], Some(&filter))), Vec::from_iter(2300..2310));
        assert_eq!(numbers(&rig.local().rank(&top_ten(&text)).unwrap()), [42]);
        drop(held);
        eventually("it is built", || {
            assert_eq!(rig.count(Some(&filter)), 200);
            assert_eq!(numbers(&rig.nearest(&[9e3, 0.0], Some(&filter)))[0], 2499);
            rig.local().backlog() == 0
        })
        .await;
    }
    assert_eq!(rig.vector().live_nodes, 2500);
    rig.stop().await;
}

#[tokio::test]
async fn a_dropped_collection_is_erased_also_if_the_node_was_down() {
    for was_down in [false, true] {
        let mut rig = Rig::new(schema(2, L2, Sq8).text("text")).await;
        let document = |id: u64| Document::new(id).vector([id as f32, 0.0]).field("text", "thread");
        rig.put((0..300).map(document)).await;
        rig.settle().await;
        rig.stop().await;
        let holds = |rig: &Rig| {
            let has_keys = |keyspace| {
                let mut cursor = rig.storage.snapshot().cursor(keyspace, &Range::all(), false);
                cursor.next().unwrap().is_some()
            };
            [has_keys(Keyspace::Documents), has_keys(Keyspace::Postings), rig.file().exists()]
        };
        assert_eq!(holds(&rig), [true; 3]);
        if was_down {
            rig.start_empty().await
        } else {
            rig.start().await
        }

        let (again, schema) = (CollectionId(8), Arc::new(schema(2, L2, Sq8)));
        rig.search.sync(vec![(again, "c".into(), schema)]).await.unwrap();
        rig.search.erase_dropped(|id| id == again).await.unwrap();
        assert!(rig.search.collection(COLLECTION).is_none());
        let recreated = rig.search.collection(again).unwrap();
        assert_eq!(recreated.rank(&top_ten(&near(&[0.0, 0.0]))), Ok(vec![]));
        eventually("it is erased", || holds(&rig) == [false; 3]).await;
        rig.stop().await;
    }
}
