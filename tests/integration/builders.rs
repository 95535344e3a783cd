//! A builder never drops what it was told before, and a stream never half obeys a late change.
//!
//! This file uses nothing that release 0.1.0 lacks, so it can be compiled against that.

use std::time::{Duration, SystemTime};

use clewdb::{
    Collection, DocId, Document, Documents, ErrorKind, Filter, Metric, Node, Query, Range, Schema,
};
use tempfile::TempDir;

/// A node with the keys `000` to `299`, which is more than a first page, and as many documents.
async fn filled() -> (TempDir, Node, Collection) {
    let directory = tempfile::tempdir().unwrap();
    let node = Node::open(directory.path()).await.unwrap();
    node.put_many((0..300).map(|n| (format!("{n:03}"), ""))).await.unwrap();
    let notes =
        node.create_collection("notes", Schema::new().vector(1, Metric::Dot)).await.unwrap();
    let note = |n: u64| Document::new(n).vector([n as f32]).field("tenant", n % 2).field("n", n);
    notes.upsert((0..300).map(note)).await.unwrap();
    (directory, node, notes)
}

async fn found(notes: &Collection, query: Query) -> Vec<DocId> {
    let hits = notes.search(query.vector([1.0])).await.unwrap();
    hits.into_iter().map(|hit| hit.id).collect()
}

async fn listed(documents: Documents) -> Vec<DocId> {
    documents.into_vec().await.unwrap().into_iter().map(|document| document.id).collect()
}

#[tokio::test]
async fn a_second_filter_narrows_the_first() {
    let (_directory, _node, notes) = filled().await;
    let (tenant, early) = (Filter::equals("tenant", 1), Filter::range("n", ..4));
    let query = Query::new().filter(tenant.clone()).filter(early.clone());
    assert_eq!(found(&notes, query).await, [3.into(), 1.into()]);
    let documents = notes.documents().matching(tenant).matching(early);
    assert_eq!(listed(documents).await, [1.into(), 3.into()]);
}

#[tokio::test]
async fn a_second_bound_does_not_loosen_the_first() {
    let (_directory, _node, notes) = filled().await;
    for [first, second] in [[299_u16, 290], [290, 299]] {
        let query = Query::new().min_score(first.into()).min_score(second.into());
        assert_eq!(found(&notes, query).await, [299.into()]);
        let documents = notes.documents().starting_at(u64::from(first));
        assert_eq!(listed(documents.starting_at(u64::from(second))).await, [299.into()]);
    }
}

#[tokio::test]
async fn reversing_a_scan_that_has_begun_is_an_error() {
    let (_directory, node, _) = filled().await;
    // The first has more pages to fetch, and the second has its last one in hand.
    for range in [Range::all(), Range::prefix("00")] {
        let mut scan = node.scan(range);
        scan.next().await.unwrap().unwrap();
        let mut scan = scan.reverse();
        let error = scan.next().await.unwrap().unwrap_err();
        assert!(error.kind() == ErrorKind::Invalid && error.message().contains("reverse"));
        assert!(scan.next().await.is_none());
    }
}

#[tokio::test]
async fn adjusting_documents_that_have_begun_is_an_error() {
    let (_directory, _node, notes) = filled().await;
    let refused = async |method: &str, adjust: fn(Documents) -> Documents| {
        let mut documents = notes.documents();
        documents.next().await.unwrap().unwrap();
        let error = adjust(documents).next().await.unwrap().unwrap_err();
        assert!(error.kind() == ErrorKind::Invalid && error.message().contains(method), "{error}");
    };
    refused("matching", |documents| documents.matching(Filter::equals("tenant", 0))).await;
    refused("starting_at", |documents| documents.starting_at(200)).await;
    refused("with_vectors", |documents| documents.with_vectors(false)).await;
}

#[tokio::test]
async fn a_late_limit_counts_from_there_unless_the_scan_has_ended_at_another() {
    let (_directory, node, _) = filled().await;
    let mut scan = node.scan(Range::all()).limit(2);
    scan.next().await.unwrap().unwrap();
    let mut scan = scan.limit(200);
    let mut read = 0;
    while let Some(entry) = scan.next().await {
        read += 1;
        assert_eq!(entry.unwrap().key, format!("{read:03}"));
    }
    assert_eq!(read, 200);
    assert_eq!(scan.limit(50).into_vec().await.unwrap_err().kind(), ErrorKind::Invalid);
}

#[tokio::test]
async fn a_transaction_scans_its_own_put_with_its_expiry() {
    let (_directory, node, _) = filled().await;
    let hour = Duration::from_secs(3600);
    let in_an_hour = || (SystemTime::UNIX_EPOCH.elapsed().unwrap() + hour).as_millis() as u64;
    let (earliest, mut transaction) = (in_an_hour(), node.transaction().await.unwrap());
    transaction.put_with_ttl("own:brief", "", hour);
    transaction.put("own:lasting", "");
    let entries = transaction.scan(Range::prefix("own:")).into_vec().await.unwrap();
    assert!((earliest..=in_an_hour()).contains(&entries[0].expires_at_ms.unwrap()));
    assert_eq!(entries[1].expires_at_ms, None);
}
