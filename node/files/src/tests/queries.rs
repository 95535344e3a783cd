//! The query files of a batch search.

use std::path::Path;

use clewdb_protocol::{DocId, Result};

use super::{Bench, assert_says, fvecs};
use crate::{FileQuery, QueryFiles};

async fn read(queries: Option<&str>, vectors: Option<&str>) -> Result<Vec<FileQuery>> {
    let mut files = QueryFiles::open(queries.map(Path::new), vectors.map(Path::new)).await?;
    let mut all = Vec::new();
    while let Some(query) = files.next().await {
        all.push(query?);
    }
    Ok(all)
}

#[tokio::test]
async fn texts_and_vectors_come_alone_or_paired() {
    let bench = Bench::new();
    let texts =
        bench.file("q.jsonl", "{\"_id\":\"007\",\"text\":\"a\"}\n{\"id\":9,\"text\":\"b\"}");
    let vectors = bench.file("q.fvecs", fvecs(&[&[1.0], &[2.0]]));
    let query = |id: DocId, text: Option<&str>, number: Option<f32>| FileQuery {
        id,
        text: text.map(str::to_owned),
        vector: number.map(|number| vec![number]),
    };
    assert_eq!(read(Some(&texts), None).await.unwrap()[0], query("007".into(), Some("a"), None));
    assert_eq!(read(None, Some(&vectors)).await.unwrap()[1], query(1.into(), None, Some(2.0)));
    assert_eq!(
        read(Some(&texts), Some(&vectors)).await.unwrap(),
        [query("007".into(), Some("a"), Some(1.0)), query(9.into(), Some("b"), Some(2.0))]
    );

    let untitled = bench.file("one.jsonl", "{\"id\":1,\"question\":\"a\"}");
    assert_says(read(Some(&untitled), None).await, &["line 1", "\"text\""]);
    assert_says(read(Some(&untitled), Some(&vectors)).await, &["has 2 vectors"]);
    assert_says(read(None, Some(&texts)).await, &[".npy or .fvecs"]);
}
