//! Answers that must be whole and right: pages of a fusion, paths, and what an index's kind matches.

use std::collections::BTreeSet;

use clewdb::{Document, FieldKind, Filter, Hit, Metric, Patch, Query, Schema};
use serde_json::{Value, json};

use crate::http::call;
use crate::processes::{lone, ring_of_three};
use crate::rings::embedded_and_remote;

#[tokio::test(flavor = "multi_thread")]
async fn the_pages_of_a_hybrid_query_have_no_repeat_and_no_gap() {
    let (_root, nodes) = ring_of_three();
    let db = nodes[0].client().await;
    let schema = Schema::new().vector(2, Metric::L2).text("body");
    let notes = db.create_collection("notes", schema).await.unwrap();
    // The two rankings have nothing to do with each other.
    let note = |id: u64| {
        let body = format!("tree {}", "leaf ".repeat(id as usize * 37 % 101));
        Document::new(id).vector([(id * 193 % 480) as f32, 0.0]).field("body", body)
    };
    notes.upsert((0..480).map(note)).await.unwrap();
    notes.wait_until_indexed().await.unwrap();

    let query = Query::new().text("tree").vector([0.0, 0.0]).with_payload(false);
    let mut paged = Vec::<Hit>::new();
    for offset in (0..500).step_by(20) {
        paged.extend(notes.search(query.clone().offset(offset).limit(20)).await.unwrap());
    }
    assert_eq!(BTreeSet::from_iter(paged.iter().map(|hit| &hit.id)).len(), 480);
    assert_eq!(paged, notes.search(query.limit(500)).await.unwrap());
    assert!(paged.is_sorted_by(|a, b| a.score >= b.score));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_path_that_is_set_can_be_filtered_on_and_removed() {
    embedded_and_remote(async |db| {
        let things = db.create_collection("things", Schema::new()).await.unwrap();
        things.upsert([Document::new(1).field("tags", json!(["x", "y"]))]).await.unwrap();
        let patch = Patch::new().set_path("a.b", 1).set_path("tags[1]", "z").set("c.d", 2);
        things.update(1, patch).await.unwrap();
        let payload = async || Value::from(things.get(1).await.unwrap().unwrap().payload);
        assert_eq!(payload().await, json!({"a": {"b": 1}, "c.d": 2, "tags": ["x", "z"]}));
        assert_eq!(things.count_where(Filter::equals("a.b", 1)).await, Ok(1));

        let patch =
            Patch::new().remove("a.b").set("e", 1).remove("e").set_path("tags", Value::Null);
        things.update(1, patch.remove("f").set("f", 3)).await.unwrap();
        assert_eq!(payload().await, json!({"a": {}, "c.d": 2, "f": 3}));
        db.drop_collection("things").await.unwrap();
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_index_of_uuids_or_of_integers_matches_every_spelling() {
    const UUID: &str = "550e8400-e29b-41d4-a716-446655440000";
    let (_root, nodes) = ring_of_three();
    let db = nodes[0].client().await;
    let schema = Schema::new().index("u", FieldKind::Uuid).index("n", FieldKind::Integer);
    let schema = schema.index("parts[].u", FieldKind::Uuid);
    let things = db.create_collection("things", schema).await.unwrap();
    let thing = |id: u64, uuid: &str, number: Value| {
        let document =
            Document::new(id).field("u", uuid).field("plain", uuid).field("n", number.clone());
        document.field("bare", number).field("parts", json!([{ "u": uuid }]))
    };
    let things_stored = [
        thing(1, &UUID.to_uppercase(), json!(2020.0)),
        thing(2, UUID, json!(2020)),
        thing(3, "x", json!(2020.5)),
    ];
    things.upsert(things_stored).await.unwrap();
    let simple = UUID.replace('-', "");
    // First from the records, as a rule, and then from the indexes.
    for _ in 0..2 {
        for (filter, expected) in [
            (Filter::equals("u", UUID), &[1, 2][..]),
            (Filter::one_of("u", [&*simple]), &[1, 2]),
            (Filter::except("u", [UUID]), &[3]),
            (Filter::nested("parts", Filter::equals("u", UUID)), &[1, 2]),
            (Filter::equals("plain", UUID), &[2]),
            (Filter::equals("n", 2020), &[1, 2]),
            (Filter::except("n", [2020]), &[3]),
            (Filter::equals("bare", 2020), &[2]),
        ] {
            let found = things.documents().matching(filter.clone()).into_vec().await.unwrap();
            let ids = Vec::from_iter(found.into_iter().map(|document| Value::from(document.id)));
            assert_eq!(ids, expected, "{filter}");
            assert_eq!(things.count_where(filter).await, Ok(expected.len() as u64));
        }
        things.wait_until_indexed().await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_point_that_is_asked_for_twice_is_retrieved_once() {
    let (_root, node) = lone();
    let things = node.client().await.create_collection("things", Schema::new()).await.unwrap();
    things.upsert([1, 2].map(Document::new)).await.unwrap();
    let (status, reply) =
        call(&node, "POST /collections/things/points", br#"{"ids":[2,1,1,2]}"#).await;
    assert_eq!(status, 200);
    assert!(reply.contains(r#""result":[{"id":2,"payload":{}},{"id":1,"payload":{}}]"#), "{reply}");
}

#[tokio::test]
async fn an_update_that_names_a_missing_document_changes_none_however_large_the_others_are() {
    let directory = tempfile::tempdir().unwrap();
    let node = clewdb::Node::open(directory.path()).await.unwrap();
    let large = node.create_collection("large", Schema::new()).await.unwrap();
    large
        .upsert((0..20).map(|id| Document::new(id).field("a", "a".repeat(1 << 20))))
        .await
        .unwrap();
    let named = clewdb::Selector::Ids((0..=20).map(Into::into).collect());
    let refusal = large.update_many(named, Patch::new().set("seen", true)).await.unwrap_err();
    assert_eq!(refusal.kind(), clewdb::ErrorKind::NotFound, "{refusal}");
    assert_eq!(large.count_where(Filter::equals("seen", true)).await, Ok(0));
}
