//! Collections whose indexes cannot be opened, or have yet to be.

use std::time::Duration;

use clewdb_protocol::request::{CollectionRequest, Options, Response};
use clewdb_protocol::{Consistency, Document, Durability, ErrorKind, Query, Result, Schema};
use futures_util::FutureExt;
use futures_util::future::join_all;

use super::harness::{TestCluster, TestNode, at, deadline, eventually, without_anti_entropy};
use super::raw;
use crate::cluster::documents::Documents;
use crate::cluster::ring::MapChange;
use crate::search::{CollectionId, record};
use crate::storage::{Condition, Keyspace, Record, Write};

async fn perform(service: &Documents, name: &str, request: CollectionRequest) -> Result<Response> {
    let options = Options { timeout: Duration::from_secs(20), ..Options::default() };
    service.perform(name.into(), request, options).await
}

async fn create(service: &Documents, name: &str) {
    perform(service, name, CollectionRequest::Create(Schema::new().text("t"))).await.unwrap();
    let documents = vec![Document::new(1).field("t", "word")];
    perform(service, name, CollectionRequest::Upsert(raw(documents))).await.unwrap();
}

async fn hits(service: &Documents, name: &str) -> Result<usize> {
    match perform(service, name, CollectionRequest::Search(vec![Query::new().text("word")])).await?
    {
        Response::Hits(hits) => Ok(hits[0].len()),
        other => Err(other.unexpected()),
    }
}

/// The writes that would mark the collection's text index as being of `format`.
fn postings_in_format(node: &TestNode, name: &str, format: u8) -> Vec<Write> {
    let range = record::range(node.cluster.membership().map().collection(name).unwrap().id);
    let mut cursor = node.storage.snapshot().cursor(Keyspace::Postings, &range, false);
    let mut writes = Vec::new();
    while let Some(entry) = cursor.next().unwrap() {
        let value = entry.record.value.map(|value| [&[format], &value[1..]].concat());
        writes
            .extend(value.map(|value| Write::local(Keyspace::Postings, entry.key.to_vec(), value)));
    }
    writes
}

#[tokio::test]
async fn an_index_that_cannot_be_opened_fails_only_its_own_collections_searches() {
    let cluster = TestCluster::start(1).await;
    let node = cluster.node(0);
    let service = Documents::start(&node.cluster, node.search.clone()).await.unwrap();
    create(&service, "sound").await;
    create(&service, "newer").await;
    // A head, a page of documents and a page of terms.
    eventually("a segment was saved", || postings_in_format(&node, "newer", 1).len() >= 3).await;
    cluster.stop(0).await;
    drop((service, node));
    cluster.restart(0).await;

    let node = cluster.node(0);
    let set_format = async |format| {
        let writes = postings_in_format(&node, "newer", format);
        node.storage.write(writes, Condition::Always, Durability::Synced, deadline()).await.unwrap()
    };
    set_format(2).await;
    let service = Documents::start(&node.cluster, node.search.clone()).await.unwrap();
    create(&service, "later").await;
    assert_eq!([hits(&service, "sound").await, hits(&service, "later").await], [Ok(1), Ok(1)]);
    let error = hits(&service, "newer").await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(error.message().contains("format 2"), "{error}");
    let troubled = || node.tree.status().iter().any(|actor| actor.trouble.is_some());
    eventually("the trouble was shown", troubled).await;

    set_format(1).await;
    eventually("the index was opened", || !troubled()).await;
    assert_eq!(hits(&service, "newer").await, Ok(1));
}

fn holds(node: &TestNode, collection: CollectionId) -> bool {
    let range = record::range(collection);
    node.storage.snapshot().cursor(Keyspace::Documents, &range, false).next().unwrap().is_some()
}

/// Creates a collection with one document, and waits for no index.
async fn create_unindexed(cluster: &TestCluster, name: &str) -> CollectionId {
    cluster.change(MapChange::CreateCollection { name: name.into(), schema: Schema::new() }).await;
    let node = cluster.node(0);
    let id = node.cluster.membership().map().collection(name).unwrap().id;
    let record = Record::new(node.version(), record::encode(&Document::new(1)));
    let records = vec![(record::key(id, &1.into()), record)];
    node.coordinator().write(Keyspace::Documents, records, &at(Consistency::All)).await.unwrap();
    id
}

/// An unfinished write. Until it is dropped, the node's indexes follow no change of the map.
async fn hold_back_indexes(node: &TestNode) -> impl Sized {
    let record = || Record::new(node.version(), "");
    node.plant("key", record()).await.unwrap();
    let mut write = Box::pin(node.plant("key", record()));
    assert!(write.as_mut().now_or_never().is_none());
    write
}

#[tokio::test]
async fn a_collection_that_is_dropped_before_its_indexes_start_is_erased_and_no_longer_repaired() {
    for crashes in [false, true] {
        let cluster = TestCluster::with(3, without_anti_entropy).await;
        let nodes = cluster.running();
        let starts = nodes.iter().map(|node| Documents::start(&node.cluster, node.search.clone()));
        let _services: Vec<_> = join_all(starts).await.into_iter().map(Result::unwrap).collect();
        let held = hold_back_indexes(&nodes[0]).await;
        let kept = create_unindexed(&cluster, "kept").await;
        let dropped = create_unindexed(&cluster, "dropped").await;
        cluster.change(MapChange::DropCollection("dropped".into())).await;
        assert!(holds(&nodes[0], dropped));
        if crashes {
            cluster.cut_power(0);
            cluster.restart(0).await;
            Documents::start(&cluster.node(0).cluster, cluster.node(0).search.clone())
                .await
                .unwrap();
        }
        drop(held);
        cluster.until_all("erased the dropped collection", |node| !holds(node, dropped)).await;
        assert!(cluster.running().iter().all(|node| holds(node, kept)));
        // The first repair spreads the write that held the indexes back.
        cluster.node(0).cluster.repair().run(deadline()).await.unwrap();
        assert_eq!(
            cluster.node(0).cluster.repair().run(deadline()).await.unwrap().records_scanned,
            0
        );
    }
}

#[tokio::test]
async fn a_collection_whose_indexes_cannot_be_opened_is_erased_when_it_is_dropped() {
    let cluster = TestCluster::start(1).await;
    let node = cluster.node(0);
    let service = Documents::start(&node.cluster, node.search.clone()).await.unwrap();
    create(&service, "newer").await;
    eventually("a segment was saved", || postings_in_format(&node, "newer", 1).len() >= 3).await;
    let writes = postings_in_format(&node, "newer", 2);
    node.storage.write(writes, Condition::Always, Durability::Synced, deadline()).await.unwrap();
    cluster.stop(0).await;
    cluster.restart(0).await;

    let node = cluster.node(0);
    let service = Documents::start(&node.cluster, node.search.clone()).await.unwrap();
    let id = node.cluster.membership().map().collection("newer").unwrap().id;
    assert!(holds(&node, id) && node.search.collection(id).is_none());
    perform(&service, "newer", CollectionRequest::Drop).await.unwrap();
    eventually("its documents were erased", || !holds(&node, id)).await;
}

#[tokio::test]
async fn a_collection_that_is_created_while_the_indexes_start_is_not_taken_for_a_dropped_one() {
    let cluster = TestCluster::start(1).await;
    let node = cluster.node(0);
    // Collections are erased in the order of their ids, so this one goes last.
    let dropped = CollectionId(u64::MAX);
    let writes = vec![Write::local(Keyspace::Documents, record::key(dropped, &1.into()), "")];
    node.storage.write(writes, Condition::Always, Durability::Synced, deadline()).await.unwrap();

    let held = hold_back_indexes(&node).await;
    let mut starting = Box::pin(Documents::start(&node.cluster, node.search.clone()));
    assert!(starting.as_mut().now_or_never().is_none());
    let created = create_unindexed(&cluster, "created").await;
    drop(held);
    let _service = starting.await.unwrap();
    eventually("the dropped collection was erased", || !holds(&node, dropped)).await;
    assert!(holds(&node, created));
}
