//! Every operation, run on real nodes. Each runs in a spawned task, so every future must be `Send`.

use std::path::Path;
use std::time::Duration;

use clewdb::admin::{RingState, Role};
use clewdb::{
    AliasChange, Batch, Bytes, Client, Config, Consistency, Database, DocId, Document, Durability,
    Entry, ErrorKind, FieldKind, Filter, Hit, Metric, Node, Patch, Payload, Query, Range, Result,
    Schema, Selector, TextSpec, VectorSpec,
};

const HOUR: Duration = Duration::from_secs(3600);

/// Every setting that needs no file and no other node.
const SETTINGS: &str = "http=127.0.0.1:0 replicas=3 read-quorum=2 write-quorum=2 memory=64MiB \
    compression=true snapshot_idle=5m index-threads=1 index-backlog=4096 index-save-interval=5m \
    text-cache=64MiB seed-timeout=30s probe-interval=500ms suspicion-timeout=4s hints=on \
    hint-space=256MiB repair=1 repair-interval=10s tombstone-grace=1h transfer-rate=64MiB \
    max-connections=1024 in-flight-bytes=256MiB http-behind-proxy=false http-connections=512";

fn config(root: &Path, name: &str) -> Config {
    let settings = SETTINGS.split_whitespace().filter_map(|setting| setting.split_once('='));
    let config = Config::new(root.join(name)).name(name).listen("127.0.0.1:0");
    settings.fold(config, |config, (name, value)| config.set(name, value))
}

fn some(value: &'static str) -> Option<Bytes> {
    Some(value.into())
}

fn keys(entries: Vec<Entry>) -> Vec<Bytes> {
    entries.into_iter().map(|entry| entry.key).collect()
}

fn ids(hits: &[Hit]) -> Vec<DocId> {
    hits.iter().map(|hit| hit.id.clone()).collect()
}

async fn use_keys(db: &Database) -> Result<()> {
    let db = db.with_consistency(Consistency::Quorum).with_durability(Durability::Buffered);
    let db = db.with_timeout(Duration::from_secs(60));
    db.put("a", "1").await?;
    db.put_with_ttl("b", "2", HOUR).await?;
    db.put_many([("c", "3"), ("d", "4")]).await?;
    db.write_many(Batch::new().put("e", "5").put_with_ttl("f", "6", HOUR).delete("d")).await?;
    db.delete("e").await?;
    assert_eq!(db.get("a").await?, some("1"));
    assert_eq!(db.get_many(["c", "d", "e"]).await?, [some("3"), None, None]);
    assert_eq!(keys(db.scan(Range::all()).reverse().limit(3).into_vec().await?), ["f", "c", "b"]);
    let entry = db.scan(Range::all().after("a")).next().await.unwrap()?;
    assert!(entry.key == "b" && entry.value == "2" && entry.expires_at_ms.is_some());
    assert_eq!(db.put(vec![0; 1 << 20], "").await.unwrap_err().kind(), ErrorKind::Invalid);
    Ok(())
}

/// It follows `use_keys`, on a lone node.
async fn use_transactions(db: &Database) -> Result<()> {
    let (before, mut won, mut lost) =
        (db.snapshot().await?, db.transaction().await?, db.transaction().await?);
    assert_eq!(lost.get_for_update("a").await?, some("1"));
    lost.put("z", "0");
    won.put("a", "7");
    won.put_with_ttl("b", "8", HOUR);
    won.delete("c");
    assert_eq!(won.get("a").await?, some("7"));
    assert_eq!(keys(won.scan(Range::all()).into_vec().await?), ["a", "b", "f"]);
    won.commit().await?;
    assert_eq!(lost.commit().await.unwrap_err().kind(), ErrorKind::Conflict);
    db.write_atomic([("g", "9")].into_iter().collect()).await?;
    assert_eq!(db.get_many(["a", "g", "z"]).await?, [some("7"), some("9"), None]);
    assert_eq!(before.get("a").await?, some("1"));
    assert_eq!(before.get_many(["c", "g"]).await?, [some("3"), None]);
    assert_eq!(keys(before.scan(Range::prefix("c")).into_vec().await?), ["c"]);
    Ok(())
}

async fn use_documents(db: &Database) -> Result<()> {
    let schema = Schema::new().vector(2, Metric::Dot).text("title");
    let papers = db.create_collection("papers", schema.clone()).await?;
    assert_eq!((papers.name(), papers.schema().await?), ("papers", schema));
    let titles = ["merge trees", "small worlds", "gossip", "quorums"];
    let paper = |n: u64| {
        Document::new(n).vector([n as f32, 1.0]).field("n", n).field("title", titles[n as usize])
    };
    papers.upsert((0..4).map(paper)).await?;
    papers.wait_until_indexed().await?;
    assert_eq!(papers.get(1).await?, Some(paper(1)));
    assert_eq!(papers.get_many([2, 9]).await?, [Some(paper(2)), None]);
    let listed = papers.documents().matching(!Filter::equals("n", 2)).starting_at(1).limit(5);
    assert_eq!(listed.with_vectors(true).into_vec().await?, [paper(1), paper(3)]);
    assert_eq!(papers.documents().next().await.unwrap()?.id, 0.into());

    let near = Query::new().vector([1.0, 0.0]);
    let hits = papers.search(near.clone().offset(1).limit(1).with_vectors(true)).await?;
    assert_eq!((ids(&hits), hits[0].score), (vec![2.into()], 2.0));
    assert_eq!((&hits[0].payload, &hits[0].vectors), (&paper(2).payload, &paper(2).vectors));
    let narrow = near.clone().filter(Filter::range("n", ..3)).min_score(0.5).exact(true).ef(16);
    let found = papers.search_many([narrow, near.text("tree").weight(2.0).limit(1)]).await?;
    assert_eq!([ids(&found[0]), ids(&found[1])], [vec![2.into(), 1.into()], vec![0.into()]]);
    let ranks = found[1][0].contributions.iter().map(|part| (part.ranking, part.rank));
    assert_eq!(ranks.collect::<Vec<_>>(), [(0, 4), (1, 1)]);

    papers.add_vector("image", VectorSpec::new(1, Metric::L2)).await?;
    papers.create_text_index("notes", TextSpec::new(["note"])).await?;
    papers.create_index("n", FieldKind::Integer).await?;
    papers.update(1, Patch::new().set("note", "read").named_vector("image", [1.0])).await?;
    papers.wait_until_indexed().await?;
    let noted = Query::new().named_text("notes", "read").named_vector("image", [0.0]);
    assert_eq!(ids(&papers.search(noted).await?), [1.into()]);
    let late = Filter::range("n", 2..);
    papers.update_many(Selector::Matching(late), Patch::new().set("late", true)).await?;
    assert_eq!(papers.count_where(Filter::equals("late", true)).await?, 2);
    papers.delete_where(Filter::equals("late", true)).await?;
    papers.delete([0]).await?;
    assert_eq!(papers.count().await?, 1);
    papers.drop_text_index("notes").await?;
    papers.drop_index("n").await?;
    papers.set_metadata(Payload::from_iter([("by".to_owned(), "us".into())])).await?;

    let alias = AliasChange::Set { alias: "latest".into(), collection: "papers".into() };
    db.change_aliases([alias]).await?;
    let info = db.collection("latest").info().await?;
    assert_eq!((&*info.name, info.documents, info.schema.texts.len()), ("papers", Some(1), 1));
    assert!(info.schema.indexes.is_empty() && info.schema.metadata["by"] == "us");
    assert_eq!(db.collections().await?[0].aliases, ["latest"]);
    db.drop_collection("papers").await?;
    assert_eq!(papers.count().await.unwrap_err().kind(), ErrorKind::NotFound);
    Ok(())
}

async fn embed() -> Result<()> {
    let root = tempfile::tempdir().unwrap();
    let node = Node::open(root.path()).await?;
    assert_eq!((node.addr(), node.http_addr()), (None, None));
    use_keys(&node).await?;
    use_transactions(&node).await?;
    use_documents(&node).await?;
    tokio::select! {
        cause = node.failed() => Err(cause),
        value = node.get("g") => value.map(|value| assert_eq!(value, some("9"))),
    }?;
    node.shutdown().await
}

async fn operate() -> Result<()> {
    let root = tempfile::tempdir().unwrap();
    let a = Node::start(config(root.path(), "a")).await?;
    assert!(a.name() == "a" && a.http_addr().is_some());
    let (addr, admin) = (a.addr().unwrap(), a.admin());
    let token = admin.create_token(Role::Write, Some(HOUR)).await?;
    let client = Client::connect(addr, &token.token).await?;
    use_keys(&client).await?;
    use_transactions(&client).await?;

    let key = root.path().join("a/cluster.key");
    let mut others = Vec::new();
    for name in ["b", "c", "d"] {
        others.push(Node::start(config(root.path(), name).seed(addr).cluster_key(&key)).await?);
        admin.join(name).await?;
        admin.activate(name, |change| assert_eq!(change.node, name)).await?;
    }
    use_documents(&client).await?;
    assert_eq!(admin.repair().await?.nodes, 4);
    others.pop().unwrap().shutdown().await?;
    admin.force_remove("d", |_| {}).await?;
    admin.remove("c", |_| {}).await?;
    let status = admin.status().await?;
    let owners = status.nodes.iter().filter(|node| node.ring == RingState::Active);
    assert_eq!((owners.count(), &*status.reported_by), (2, "a"));
    assert_eq!(client.get("g").await?, some("9"));
    client.close().await;
    Ok(())
}

async fn maintain() -> Result<()> {
    let root = tempfile::tempdir().unwrap();
    let node = Node::start(config(root.path(), "a")).await?;
    let (addr, admin) = (node.addr().unwrap(), node.admin());
    node.put("k", "v").await?;
    admin.compact().await?;
    assert!(admin.storage().await?.table_bytes > 0);
    assert!(admin.backup(root.path().join("backup")).await?.files > 0);

    let refusal = async |token: &str| Client::connect(addr, token).await.unwrap_err().kind();
    let revoked = admin.create_token(Role::Read, None).await?;
    let retired = admin.create_token(Role::Read, None).await?;
    admin.revoke_token(&revoked.id).await?;
    assert_eq!(refusal(&revoked.token).await, ErrorKind::Unauthorized);
    let fresh = admin.rotate_key().await?;
    admin.retire_keys().await?;
    assert!(Client::connect(addr, &retired.token).await.is_err());
    assert_eq!(Client::connect(addr, &fresh.token).await?.get("k").await?, some("v"));

    assert!(admin.actors().await?.iter().any(|actor| actor.path == "storage/compactor"));
    admin.kill_actor("storage/compactor").await?;
    admin.panic_actor("edge/http-server").await?;
    node.shutdown().await
}

#[tokio::test]
async fn it_embeds_a_node() {
    tokio::spawn(embed()).await.unwrap().unwrap();
}

#[tokio::test]
async fn it_uses_a_cluster_that_grows_and_shrinks() {
    tokio::spawn(operate()).await.unwrap().unwrap();
}

#[tokio::test]
async fn it_maintains_a_node() {
    tokio::spawn(maintain()).await.unwrap().unwrap();
}
