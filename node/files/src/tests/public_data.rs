//! Files that other people published.

use super::Bench;

fn data(name: &str) -> String {
    let folder = std::env::var("CLEWDB_TEST_DATA").expect("CLEWDB_TEST_DATA names the data folder");
    format!("{folder}/{name}")
}

#[tokio::test]
#[ignore = "needs public data in CLEWDB_TEST_DATA"]
async fn published_files_import_unaided_and_round_trip() {
    let paired = format!("--text title --text text --vectors {}", data("scifact/corpus.npy"));
    for (name, flags, rows, dim) in [
        ("user-files/cymbalair_policy.csv", "--text content", 11, Some(3072)),
        ("user-files/HotelsData_toCosmosDB_Vector.json", "--text Description", 50, Some(1536)),
        #[cfg(feature = "parquet")]
        ("user-files/embeddings.text_unit_text.parquet", "", 42, Some(3072)),
        #[cfg(feature = "parquet")]
        ("user-files/text_units.parquet", "--text text", 42, None),
        ("siftsmall/siftsmall_base.fvecs", "", 10_000, Some(128)),
        ("scifact/corpus.jsonl", &paired, 5183, Some(384)),
    ] {
        let (bench, copy) = (Bench::new(), Bench::new());
        bench.import_path(&data(name), flags).await.unwrap();
        let documents = bench.documents().await;
        assert_eq!(documents.len(), rows, "{name}");
        assert!(documents.iter().all(|d| d.vectors.get("").map(Vec::len) == dim), "{name}");
        copy.import("export.jsonl", bench.export().await, "").await.unwrap();
        assert!(copy.documents().await == documents, "{name}");
    }
}
