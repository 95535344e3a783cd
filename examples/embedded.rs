//! ClewDB inside a tokio program: keys, a transaction and a hybrid search, with no socket opened.
//!
//! Run it with `cargo run --example embedded`.

use clewdb::{Document, Metric, Node, Query, Range, Schema};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = tempfile::tempdir()?;
    let db = Node::open(directory.path()).await?;

    db.put("user:1", "Ada").await?;
    let mut tx = db.transaction().await?;
    tx.put("user:2", "Grace");
    tx.commit().await?;

    let mut users = db.scan(Range::prefix("user:"));
    while let Some(user) = users.next().await.transpose()? {
        println!("{:?} = {:?}", user.key, user.value);
    }

    let schema = Schema::new().vector(2, Metric::Cosine).text("title");
    let papers = db.create_collection("papers", schema).await?;
    let lsm = Document::new("p1").vector([0.9, 0.1]).field("title", "Log-structured storage");
    let swim = Document::new("p2").vector([0.1, 0.9]).field("title", "Gossip protocols");
    papers.upsert([lsm, swim]).await?;
    for hit in papers.search(Query::new().text("storage").vector([1.0, 0.0])).await? {
        println!("{:.4} {} {}", hit.score, hit.id, hit.payload["title"]);
    }

    Ok(db.shutdown().await?)
}
