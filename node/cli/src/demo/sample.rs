//! The passages and questions that ship in the binary, with their all-MiniLM-L6-v2 embeddings.
//!
//! `benches/datasets/demo_sample.py` makes the embeddings from the texts.

use clewdb_protocol::Document;
use serde::Deserialize;

pub(super) const DIMENSIONS: usize = 384;

#[derive(Deserialize)]
pub(super) struct Row {
    /// A question has the id of the passage that answers it.
    pub(super) id: String,
    #[serde(default)]
    title: String,
    pub(super) text: String,
    #[serde(skip)]
    pub(super) vector: Vec<f32>,
}

pub(super) fn passages() -> Vec<Document> {
    let rows = rows(
        include_str!("../../sample/passages.jsonl"),
        include_bytes!("../../sample/passages.f32"),
    );
    let document = |Row { id, title, text, vector }| {
        Document::new(id).vector(vector).field("title", title).field("text", text)
    };
    rows.into_iter().map(document).collect()
}

pub(super) fn questions() -> Vec<Row> {
    rows(include_str!("../../sample/questions.jsonl"), include_bytes!("../../sample/questions.f32"))
}

fn rows(lines: &str, vectors: &[u8]) -> Vec<Row> {
    let numbers = vectors.as_chunks().0;
    assert_eq!(numbers.len(), lines.lines().count() * DIMENSIONS, "the embeddings are out of date");
    let row = |(line, vector): (&str, &[[u8; 4]])| Row {
        vector: vector.iter().copied().map(f32::from_le_bytes).collect(),
        ..serde_json::from_str(line).expect("the sample is valid JSON Lines")
    };
    lines.lines().zip(numbers.chunks(DIMENSIONS)).map(row).collect()
}
