use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use clewdb_protocol::{DocId, Document, Payload, TextSpec};

use super::harness::Rig;

fn scifact(file: &str) -> String {
    let root = PathBuf::from(std::env::var_os("CLEWDB_TEST_DATA").expect("set CLEWDB_TEST_DATA"));
    std::fs::read_to_string(root.join("scifact").join(file)).unwrap()
}

fn rows(file: &str) -> Vec<(String, Payload)> {
    let row = |line| serde_json::from_str::<Payload>(line).unwrap();
    let text = scifact(file);
    text.lines().map(row).map(|row| (row["_id"].as_str().unwrap().to_owned(), row)).collect()
}

#[tokio::test]
#[ignore = "needs SciFact under CLEWDB_TEST_DATA"]
async fn scifact_reaches_the_reference_ndcg() {
    let mut rig = Rig::new(0, TextSpec::new(["title", "text"])).await;
    rig.put(rows("corpus.jsonl").into_iter().map(|(id, row)| Document::new(id).payload(row))).await;
    rig.absorbed().await;
    let (judgements, mut relevant) =
        (scifact("qrels.tsv"), BTreeMap::<&str, BTreeSet<DocId>>::new());
    for line in judgements.lines().skip(1) {
        let columns: Vec<_> = line.split('\t').collect();
        relevant.entry(columns[0]).or_default().insert(columns[1].into());
    }

    let (queries, gain) = (rows("queries.jsonl"), |rank: usize| 1.0 / (rank as f64 + 2.0).log2());
    let each = queries.iter().map(|(id, query)| {
        let (hits, relevant) =
            (rig.search("", query["text"].as_str().unwrap(), 10), &relevant[&**id]);
        let found = hits.iter().enumerate().filter(|(_, hit)| relevant.contains(&hit.id));
        found.map(|(rank, _)| gain(rank)).sum::<f64>() / (0..relevant.len()).map(gain).sum::<f64>()
    });
    let ndcg = each.sum::<f64>() / queries.len() as f64;
    println!("nDCG@10 is {ndcg:.4}");
    assert!(ndcg >= 0.67);
    rig.finish().await;
}
