//! An export, imported into a fresh collection, gives the same documents bit for bit.

use clewdb_protocol::{Document, Metric, Schema, VectorSpec};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::Bench;

async fn round_trip(schema: Schema, documents: Vec<Document>) -> (Bench, String) {
    let (from, to) = (Bench::new(), Bench::new());
    from.db.create_collection("c", schema).await.unwrap().upsert(documents).await.unwrap();
    let export = from.export().await;
    to.import("unnamed", &export, "").await.unwrap();
    // Unlike `==`, this tells 0.0 from -0.0.
    assert_eq!(format!("{:?}", to.documents().await), format!("{:?}", from.documents().await));
    (to, export)
}

#[tokio::test]
async fn floats_come_back_bit_for_bit() {
    let mut random = StdRng::seed_from_u64(1);
    // The first of these is rounded wrongly by way of a 64-bit float.
    let edges = [7.038531e-26, -0.0, f32::MAX, f32::MIN, f32::MIN_POSITIVE, f32::from_bits(1)];
    let documents = (0..200).map(|id| {
        let drawn = std::iter::repeat_with(|| f32::from_bits(random.random()));
        let vector: Vec<_> =
            edges.into_iter().chain(drawn.filter(|n| n.is_finite())).take(64).collect();
        Document::new(id).vector(vector).field("x", f64::from_bits(random.random::<u64>() >> 2))
    });
    round_trip(Schema::new().vector(64, Metric::Cosine), documents.collect()).await;
}

#[tokio::test]
async fn the_flat_form_is_the_id_the_vector_and_the_payload() {
    let document =
        Document::new("007").vector([0.1, 2.0]).field("_id", 1).field("embedding", json!([3, 4]));
    let (_, export) = round_trip(Schema::new().vector(2, Metric::Cosine), vec![document]).await;
    assert_eq!(export, "{\"id\":\"007\",\"vector\":[0.1,2.0],\"_id\":1,\"embedding\":[3,4]}\n");
}

#[tokio::test]
async fn what_the_flat_form_cannot_hold_is_nested() {
    let schema = Schema::new()
        .vector(1, Metric::Cosine)
        .named_vector("image", VectorSpec::new(2, Metric::L2));
    let documents = vec![
        Document::new(0).named_vector("image", [0.0, 0.0]),
        Document::new(1).vector([1.0]).named_vector("image", [1.0, 2.0]),
        Document::new(2).field("id", "other"),
        Document::new(3).vector([1.0]).field("vector", "a word"),
        Document::new(4).field("$clewdb", 1),
        Document::new(5).field("scores", json!([1.5, 2.5])),
        Document::new(6).field("printed", "[1.5, 2.5]"),
        Document::new("")
            .field("", "")
            .field("ID", json!(null))
            .field(" A ", json!({"b": [-0.0, 1e20]})),
        Document::new("7").vector([2.0]).field("t", "\r\n\u{feff}\u{2028}\0"),
    ];
    let (to, export) = round_trip(schema.clone(), documents.clone()).await;
    assert_eq!(export.lines().filter(|line| line.starts_with("{\"$clewdb\":1,")).count(), 7);
    assert_eq!(to.schema().await, schema);
    for document in documents {
        round_trip(schema.clone(), vec![document]).await;
    }
}
