//! Documents and indexes that are set aside, and the answers meanwhile.

use clewdb_protocol::Metric::L2;
use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::{DocId, Document, FieldKind, Filter, Schema, Target, VectorSpec};

use super::rig::*;
use crate::search::{Config, RankRequest, SetAside};

fn point(id: u64) -> Document {
    Document::new(id).vector([id as f32, 0.0]).field("n", id).field("body", format!("word{id}"))
}

fn schema() -> Schema {
    Schema::new().vector(2, L2).index("n", FieldKind::Integer).text("body")
}

fn best(rig: &Rig, target: Target) -> Option<DocId> {
    let (target, partitions) = (&target, &PartitionSet::ALL);
    let request =
        RankRequest { target, filter: None, k: 1, ef: None, exact: false, partitions, stats: None };
    rig.local().rank(&request).unwrap().pop().map(|hit| hit.id)
}

fn nearest(rig: &Rig, x: f32) -> Option<DocId> {
    best(rig, Target::Vector { name: String::new(), vector: vec![x, 0.0] })
}

fn with_word(rig: &Rig, word: &str) -> Option<DocId> {
    best(rig, Target::Text { index: String::new(), text: word.into() })
}

fn count(rig: &Rig, filter: Filter) -> u64 {
    rig.local().count(Some(&filter), &PartitionSet::ALL).unwrap()
}

async fn shows(rig: &Rig, actor: &str, aside: SetAside, trouble: &str) {
    let is_troubled = || {
        let mut actors = rig.tree.status().into_iter().filter(|it| it.path.ends_with(actor));
        actors.any(|actor| actor.trouble.is_some_and(|text| text.contains(trouble)))
    };
    eventually(trouble, || rig.search.set_aside() == aside && is_troubled()).await;
}

async fn recovers(rig: &Rig) {
    let is_well = || rig.tree.status().iter().all(|actor| actor.trouble.is_none());
    eventually("all is indexed", || rig.search.set_aside() == SetAside::default() && is_well())
        .await;
    rig.settle().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_index_that_keeps_crashing_is_set_aside_and_everything_else_goes_on() {
    let mut rig = Rig::with(schema(), Config { backlog_limit: 8, ..Config::default() }).await;
    rig.put((0..100).map(point)).await;
    rig.put([Document::new(100).vector([100.0, 0.0]).field("crash the indexer", true)]).await;
    shows(&rig, "hnsw-index", SetAside { documents: 0, indexes: 1 }, "it is poisoned").await;

    // Far more writes than the backlog has room for.
    for id in 101..150 {
        rig.search.admit(COLLECTION, deadline()).await.unwrap();
        rig.put([point(id)]).await;
    }
    assert_eq!([nearest(&rig, 100.2), nearest(&rig, 140.2)], [Some(100.into()), Some(140.into())]);
    assert_eq!(count(&rig, Filter::range("n", 90..120)), 29);
    assert!(rig.tree.status().iter().all(|actor| !actor.supervisor || actor.restarts == 0));

    rig.put([point(100)]).await;
    rig.alter(schema().index("other", FieldKind::Bool)).await;
    recovers(&rig).await;
    assert_eq!(rig.local().indexed_vectors(""), Some(150));
    assert_eq!(count(&rig, Filter::range("n", 90..120)), 30);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_burst_of_schema_changes_cannot_crash_an_index_past_its_supervisor() {
    let mut rig = Rig::with(schema(), Config::default()).await;
    rig.put([Document::new(1).vector([1.0, 0.0]).field("crash the indexer", true)]).await;
    let aside = SetAside { documents: 0, indexes: 1 };
    for number in 0..12 {
        shows(&rig, "hnsw-index", aside, "it is poisoned").await;
        rig.alter(schema().index(format!("f{number}"), FieldKind::Bool)).await;
    }
    shows(&rig, "hnsw-index", aside, "it is poisoned").await;
    assert!(rig.tree.status().iter().all(|actor| actor.crashes < 8));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_index_that_does_not_fit_in_memory_is_set_aside() {
    let config = Config { memory_bytes: 8 << 20, counts_mapped: true, ..Config::default() };
    let mut rig = Rig::with(schema(), config).await;
    rig.put((0..100).map(point)).await;
    let mut wide = schema();
    wide.vectors.insert("wide".into(), VectorSpec::new(16_384, L2));
    rig.alter(wide).await;
    shows(&rig, "hnsw-index", SetAside { documents: 0, indexes: 1 }, "index-memory").await;
    assert_eq!(nearest(&rig, 41.9), Some(42.into()));

    rig.alter(schema()).await;
    recovers(&rig).await;
    rig.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_document_that_is_too_much_for_its_indexes_is_set_aside_and_still_found() {
    let mut rig = Rig::with(schema(), Config { memory_bytes: 8 << 20, ..Config::default() }).await;
    let words = Vec::from_iter((1000..20_000).map(|id| format!("word{id}"))).join(" ");
    let large = point(50).field("n", Vec::from_iter(1000..20_000)).field("body", words);
    rig.put((0..100).map(point)).await;
    rig.put([large]).await;
    for restarted in [false, true] {
        let both = SetAside { documents: 2, indexes: 0 };
        shows(&rig, "hnsw-index", both, "document 50: it has too many values").await;
        shows(&rig, "text-index", both, "document 50: it has too many distinct words").await;
        rig.settle().await;
        assert_eq!(
            [with_word(&rig, "word15000"), with_word(&rig, "word50")],
            [Some(50.into()), None]
        );
        assert_eq!(with_word(&rig, "word51"), Some(51.into()));
        assert_eq!(count(&rig, Filter::equals("n", 15_000)), 1);
        assert_eq!(count(&rig, !Filter::equals("n", 15_000)), 99);
        assert_eq!(count(&rig, Filter::equals("n", 50)), 0);
        if !restarted {
            rig.tree.shutdown().await.unwrap();
            rig.start().await;
        }
    }
    rig.put([point(50)]).await;
    recovers(&rig).await;
    assert_eq!(with_word(&rig, "word50"), Some(50.into()));
    rig.alter(Schema::new().vector(2, L2)).await;
    rig.stop().await;
}
