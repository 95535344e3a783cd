//! Search quality on public data sets, through the command line.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use crate::processes::{self, Server};

fn data(file: &str) -> String {
    let root = std::env::var("CLEWDB_TEST_DATA").expect("CLEWDB_TEST_DATA names the data sets");
    Path::new(&root).join(file).to_str().unwrap().to_owned()
}

/// Each query's documents, best first.
fn rankings(trec: &str) -> BTreeMap<&str, Vec<&str>> {
    let mut rankings = BTreeMap::<_, Vec<_>>::new();
    for line in trec.lines() {
        let fields: Vec<_> = line.split(' ').collect();
        assert_eq!((fields.len(), fields[1], fields[5]), (6, "Q0", "clewdb"));
        rankings.entry(fields[0]).or_default().push(fields[2]);
    }
    rankings
}

fn scifact_ndcg_at_10(trec: &str) -> f64 {
    let qrels = std::fs::read_to_string(data("scifact/qrels.tsv")).unwrap();
    let mut relevant = BTreeMap::<_, BTreeSet<_>>::new();
    for line in qrels.lines().skip(1) {
        let fields: Vec<_> = line.split('\t').collect();
        relevant.entry(fields[0]).or_default().insert(fields[1]);
    }
    assert_eq!(relevant.len(), 300);
    let (rankings, gain) = (rankings(trec), |rank: usize| 1.0 / (rank as f64 + 2.0).log2());
    let ndcg = |(query, relevant): (&&str, &BTreeSet<&str>)| {
        let ranked = rankings.get(query).into_iter().flatten().take(10).enumerate();
        let found: f64 =
            ranked.filter(|(_, id)| relevant.contains(*id)).map(|(r, _)| gain(r)).sum();
        found / (0..relevant.len().min(10)).map(gain).sum::<f64>()
    };
    relevant.iter().map(ndcg).sum::<f64>() / relevant.len() as f64
}

fn import_scifact(server: &Server) {
    let (corpus, vectors) = (data("scifact/corpus.jsonl"), data("scifact/corpus.npy"));
    let import = ["import", "scifact", &corpus, "--vectors", &vectors, "--consistency", "all"];
    server.run(&[&import[..], &["--text", "title", "--text", "text"]].concat()).succeeds();
}

/// The TREC runs of BM25, and of the hybrid search with `flags`.
fn search_scifact(server: &Server, flags: &[&str]) -> [String; 2] {
    let (queries, vectors) = (data("scifact/queries.jsonl"), data("scifact/queries.npy"));
    let text = ["search", "scifact", "--queries", &queries, "--format", "trec"];
    let hybrid = [&text[..], &["--query-vectors", &vectors], flags].concat();
    [server.run(&text).succeeds(), server.run(&hybrid).succeeds()]
}

#[test]
#[ignore = "needs the data sets in CLEWDB_TEST_DATA"]
fn a_survivor_ranks_scifact_well_after_the_importing_node_is_killed() {
    let (_root, [mut a, b, _c]) = processes::ring_of_three();
    let (corpus, vectors) = (data("scifact/corpus.jsonl"), data("scifact/corpus.npy"));
    a.run(&[
        "import",
        "scifact",
        &corpus,
        "--vectors",
        &vectors,
        "--text",
        "title",
        "--text",
        "text",
    ])
    .succeeds();
    a.kill();

    assert_eq!(b.run(&["collection", "show", "scifact", "--json"]).json()[0]["documents"], 5183);
    let [text, hybrid] = search_scifact(&b, &[]).map(|run| scifact_ndcg_at_10(&run));
    println!("SciFact nDCG@10: text {text:.4}, hybrid {hybrid:.4}");
    assert!(text >= 0.67 && hybrid >= 0.70, "text {text}, hybrid {hybrid}");
}

#[test]
#[ignore = "needs the data sets in CLEWDB_TEST_DATA"]
fn scifact_scores_the_same_on_one_node_and_on_five() {
    let (_lone_root, lone) = processes::lone();
    import_scifact(&lone);
    let expected = search_scifact(&lone, &["--exact"]);
    drop(lone);

    let (_root, first) = processes::lone();
    let mut servers: Vec<_> = ["b", "c", "d", "e"].map(|name| first.start_peer(name, &[])).into();
    for server in &servers {
        first.run(&["cluster", "join", &server.name, "--activate"]).succeeds();
    }
    import_scifact(&first);
    servers.push(first);
    for server in &servers {
        assert!(search_scifact(server, &["--exact"]) == expected, "through {}", server.name);
    }
    servers[1].kill();
    assert!(search_scifact(&servers[0], &["--exact"]) == expected, "with one node down");
}

#[test]
#[ignore = "needs the data sets in CLEWDB_TEST_DATA"]
fn siftsmall_recall_at_10_with_default_settings() {
    let (_root, server) = processes::lone();
    let file = |part: &str| data(&format!("siftsmall/siftsmall_{part}"));
    server.run(&["import", "sift", &file("base.fvecs"), "--metric", "l2"]).succeeds();
    let search = ["search", "sift", "--query-vectors", &file("query.fvecs"), "--format", "trec"];
    let run = server.run(&search).succeeds();
    let rankings = rankings(&run);

    // Each row is its length, 100, and then the ids of the nearest neighbours.
    let truth = std::fs::read(file("groundtruth.ivecs")).unwrap();
    let mut found = 0;
    for (query, row) in truth.as_chunks::<4>().0.chunks(101).enumerate() {
        let nearest: Vec<_> =
            row[1..=10].iter().map(|id| u32::from_le_bytes(*id).to_string()).collect();
        found += rankings[&*query.to_string()]
            .iter()
            .filter(|id| nearest.iter().any(|n| n == *id))
            .count();
    }
    let recall = found as f64 / 1000.0;
    println!("siftsmall recall@10: {recall:.3}");
    assert!(recall >= 0.98, "recall@10 is {recall}");
}
