//! The data directories that each release wrote are kept in `tests/released`, and must open for good.
//!
//! Each is a ring of two. `a` has tables, saved indexes, an unflushed log, and hints for `b`, which
//! was down for every write. The cluster key in them guards nothing.
//!
//! Beside them is a program written against each release, which is a module here.

#[path = "../released/0.1.0-api/mod.rs"]
mod api_0_1_0;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clewdb::{
    Client, Config, Consistency, Database, Document, FieldKind, Filter, Metric, Node, Quantization,
    Query, Range, Schema,
};

use crate::keys::keys_of;
use crate::rings::eventually;

const RELEASES: [&str; 1] = ["0.1.0"];
const DIMENSIONS: u64 = 64;
/// `pq` needs this many vectors to train its codebooks.
const COLLECTIONS: [(Quantization, u64); 3] =
    [(Quantization::None, 80), (Quantization::Sq8, 80), (Quantization::Pq, 2100)];

fn kept(release: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released").join(release)
}

/// Distinct for each number, and made of few values so that the files stay small.
fn vector(number: u64) -> Vec<f32> {
    (0..DIMENSIONS).map(|place| (number >> (place % 12) & 1) as f32).collect()
}

fn document(number: u64) -> Document {
    let document = Document::new(number).vector(vector(number));
    if number < 80 {
        document.field("n", number).field("text", format!("w{number}"))
    } else {
        document
    }
}

/// Without repair, only hints can bring `b` what it missed.
fn config(root: &Path, name: &str) -> Config {
    Config::new(root.join(name)).name(name).listen("127.0.0.1:0").set("repair", false)
}

fn alone(node: &Node) -> Database {
    node.with_consistency(Consistency::One)
}

#[tokio::test]
#[ignore = "writes tests/released/VERSION, once for each release that changes a format"]
async fn write_this_release() {
    let root = kept(env!("CARGO_PKG_VERSION"));
    fs::create_dir_all(root.parent().unwrap()).unwrap();
    fs::create_dir(&root).unwrap();
    let a = Node::start(config(&root, "a").set("hints", false)).await.unwrap();
    let joining =
        config(&root, "b").seed(a.addr().unwrap()).cluster_key(root.join("a/cluster.key"));
    let b = Node::start(joining).await.unwrap();
    a.admin().join("b").await.unwrap();
    a.admin().activate("b", |_| {}).await.unwrap();
    for (mode, _) in COLLECTIONS {
        let schema = Schema::new().vector(DIMENSIONS as usize, Metric::L2).quantization(mode);
        let schema = schema.text("text").index("n", FieldKind::Integer);
        a.create_collection(&mode.to_string(), schema).await.unwrap();
    }
    b.shutdown().await.unwrap();
    for (mode, count) in COLLECTIONS {
        let collection = alone(&a).collection(&mode.to_string());
        collection.upsert((0..=count).map(document)).await.unwrap();
        collection.delete([count]).await.unwrap();
        collection.wait_until_indexed().await.unwrap();
    }
    alone(&a).put_many([("flushed", "1"), ("deleted", "2")]).await.unwrap();
    a.shutdown().await.unwrap();

    let a = Node::start(config(&root, "a")).await.unwrap();
    alone(&a).put("logged", "3").await.unwrap();
    alone(&a).put_with_ttl("expiring", "4", Duration::from_secs(100 * 365 * 86_400)).await.unwrap();
    alone(&a).delete("deleted").await.unwrap();
    eventually("the hints are kept", async || {
        let nodes = a.admin().status().await.unwrap().nodes;
        nodes.iter().map(|node| node.replica.pending_hints).sum::<u64>() == 3
    })
    .await;
    a.shutdown().await.unwrap();
}

pub fn copy(from: &Path, to: &Path) {
    if from.is_file() {
        return fs::copy(from, to).map(drop).unwrap();
    }
    fs::create_dir_all(to).unwrap();
    for name in from.read_dir().unwrap().map(|entry| entry.unwrap().file_name()) {
        copy(&from.join(&name), &to.join(&name));
    }
}

#[tokio::test]
async fn the_data_of_every_release_opens_whole() {
    for release in RELEASES {
        let root = tempfile::tempdir().unwrap();
        copy(&kept(release), root.path());
        let a = Node::start(config(root.path(), "a")).await.unwrap();
        let token = fs::read_to_string(kept(release).join("a/admin.token")).unwrap();
        let client = Client::connect(a.addr().unwrap(), token.trim()).await.unwrap();
        let db = client.with_consistency(Consistency::One);

        let values = db.get_many(["flushed", "deleted", "logged", "expiring"]).await.unwrap();
        assert_eq!(values, [Some("1"), None, Some("3"), Some("4")].map(|it| it.map(Into::into)));
        for (mode, count) in COLLECTIONS {
            let collection = db.collection(&mode.to_string());
            assert_eq!(collection.schema().await.unwrap().vectors[""].quantization, mode);
            let stored = collection.documents().with_vectors(true).into_vec().await.unwrap();
            assert!(stored == (0..count).map(document).collect::<Vec<_>>(), "{mode}");
            collection.wait_until_indexed().await.unwrap();
            let by_vector = Query::new().vector(vector(77));
            let by_filter = Query::new().vector(vector(0)).filter(Filter::range("n", 77..78));
            for query in [by_vector, by_filter, Query::new().text("w77")] {
                assert_eq!(collection.search(query).await.unwrap()[0].id, 77.into(), "{mode}");
            }
        }

        let b = Node::start(config(root.path(), "b").seed(a.addr().unwrap())).await.unwrap();
        let hinted = async || keys_of(alone(&b).scan(Range::all())).await == ["expiring", "logged"];
        eventually("b has the hinted writes", hinted).await;
    }
}
