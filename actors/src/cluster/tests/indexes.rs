//! A collection whose indexes cannot be opened.

use std::time::Duration;

use clewdb_protocol::request::{CollectionRequest, Options, Response};
use clewdb_protocol::{Document, Durability, ErrorKind, Query, Result, Schema};

use super::harness::{TestCluster, TestNode, deadline, eventually};
use crate::cluster::documents::Documents;
use crate::search::record;
use crate::storage::{Condition, Keyspace, Write};

async fn perform(service: &Documents, name: &str, request: CollectionRequest) -> Result<Response> {
    let options = Options { timeout: Duration::from_secs(20), ..Options::default() };
    service.perform(name.into(), request, options).await
}

async fn create(service: &Documents, name: &str) {
    perform(service, name, CollectionRequest::Create(Schema::new().text("t"))).await.unwrap();
    let documents = vec![Document::new(1).field("t", "word")];
    perform(service, name, CollectionRequest::Upsert(documents)).await.unwrap();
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
