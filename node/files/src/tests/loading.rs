//! Batches in flight: repeats, retries, interruptions and pipes.

use clewdb_protocol::{DocId, Error};

use super::memory::Fate;
use super::{Bench, assert_says, gzip};

fn rows(count: u64, row: impl Fn(u64) -> String) -> String {
    (0..count).map(|n| row(n) + "\n").collect()
}

#[tokio::test]
async fn the_last_of_repeated_ids_wins_even_if_an_earlier_batch_lags() {
    let bench = Bench::new();
    bench.memory.fates.lock().push_back(Fate::Lag);
    let file = rows(2000, |n| format!("{{\"id\":{},\"n\":{n}}}", n % 500));
    let counts = bench.import("a.jsonl", file, "").await.unwrap().counts;
    assert_eq!((counts.stored, counts.repeated), (2000, 1500));
    let kept: Vec<_> = bench.documents().await.iter().map(|d| d.payload["n"].clone()).collect();
    assert_eq!(kept, Vec::from_iter(1500..2000));
}

#[tokio::test]
async fn a_busy_cluster_is_waited_for_and_so_are_the_indexes() {
    let bench = Bench::new();
    let errors =
        [Error::overloaded("busy"), Error::unavailable("away"), Error::outcome_unknown("?")];
    bench.memory.fates.lock().extend(errors.map(Fate::Fail));
    *bench.memory.backlog.lock() = 3;
    bench.import("a.jsonl", "{\"id\":1}", "").await.unwrap();
    assert_eq!(*bench.memory.backlog.lock(), 0);
    assert_eq!(bench.documents().await.len(), 1);
}

#[tokio::test]
async fn an_interrupted_import_counts_what_it_stored_and_resumes() {
    let bench = Bench::new();
    bench.memory.fates.lock().extend([Fate::Succeed, Fate::Fail(Error::unauthorized("expired"))]);
    let file = rows(3000, |n| format!("{{\"n\":{n}}}"));
    let outcome = bench.import("a.jsonl", &file, "").await;
    let stored = bench.documents().await.len();
    assert!((1..3000).contains(&stored));
    assert_says(outcome, &["expired", &format!("{stored} rows were stored")]);

    bench.import("renamed.jsonl.gz", gzip(&file), "").await.unwrap();
    let documents = bench.documents().await;
    assert_eq!(documents.len(), 3000);
    assert!(documents.iter().all(|d| DocId::try_from(&d.payload["n"]).unwrap() == d.id));
}

#[tokio::test]
async fn numbering_over_other_documents_needs_an_offset() {
    let bench = Bench::new();
    let (first, second) = ("{\"t\":\"a\"}\nbad\n{\"t\":\"b\"}", "{\"t\":\"c\"}");
    bench.import("a.jsonl", first, "--skip-bad-rows").await.unwrap();
    assert_says(bench.import("a.jsonl", second, "").await, &["--id-offset"]);
    bench.import("a.jsonl", second, "--id-offset 10").await.unwrap();
    // Without its offset the second file would land on the first one's ids.
    assert_says(bench.import("a.jsonl", second, "").await, &["--id-offset"]);
    bench.import("a.jsonl", first, "--skip-bad-rows").await.unwrap();
    let ids: Vec<_> = bench.documents().await.into_iter().map(|d| d.id).collect();
    assert_eq!(ids, [0, 2, 10].map(DocId::Number));
}

#[cfg(unix)]
#[tokio::test]
async fn a_pipe_longer_than_its_head_streams_and_stops_at_a_bad_row() {
    let filler = "x".repeat(1 << 20);
    let mut file = rows(17, |n| format!("{{\"id\":{n},\"t\":\"{filler}\"}}"));
    file +=
        "{\"id\":17,\"vector\":[1,2]}\n{\"$clewdb\":1,\"id\":18,\"vectors\":{\"b\":[3]}}\nbad\n";
    let bench = Bench::new();
    let outcome = bench.import_piped(file.into(), "--text t").await;
    assert_says(outcome, &["line 20", "19 rows were stored"]);
    let documents = bench.documents().await;
    assert_eq!((documents.len(), &documents[17].vectors[""]), (19, &vec![1.0, 2.0]));
    assert_eq!(bench.schema().await.vectors["b"].dim, 1);
}
