//! Reads through nodes that have yet to hear that a join is complete.

use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::Consistency::{All, One, Quorum};
use clewdb_protocol::partition::PartitionId;
use clewdb_protocol::peer::Class;
use clewdb_protocol::request::{CollectionRequest, Options, Response};
use clewdb_protocol::{Consistency, DocId, Document, Query, Range, Result, Schema};
use futures_util::future::{join, join_all};

use super::counters::Counters;
use super::harness::{Reception, TestCluster, TestNode, at, deadline, eventually, without_healing};
use super::raw;
use crate::cluster::documents::Documents;
use crate::cluster::ring::MapChange;

#[derive(Clone, Copy, Debug)]
enum Read {
    Get,
    Scan,
    VectorSearch,
    TextSearch,
    Count,
    Listing,
}

const READS: [Read; 6] =
    [Read::Get, Read::Scan, Read::VectorSearch, Read::TextSearch, Read::Count, Read::Listing];

struct Node {
    node: Arc<TestNode>,
    documents: Documents,
}

impl Node {
    /// How many records a read finds. There is one key, and one document.
    async fn finds(&self, read: Read, key: &str, options: Options) -> Result<usize> {
        let request = match read {
            Read::Get => return Ok(self.node.read(key, &options).await?.into_iter().count()),
            Read::Scan => {
                let scan =
                    self.node.coordinator().scan_keys(Range::all(), false, 9, None, &options);
                return Ok(scan.await?.entries.len());
            }
            Read::VectorSearch => CollectionRequest::Search(vec![Query::new().vector([1.0, 0.0])]),
            Read::TextSearch => CollectionRequest::Search(vec![Query::new().text("word")]),
            Read::Count => CollectionRequest::Count(None),
            Read::Listing => CollectionRequest::Browse {
                from: None,
                filter: None,
                limit: 9,
                with_vectors: false,
            },
        };
        match self.documents.perform("c".into(), request, options).await? {
            Response::Hits(hits) => Ok(hits[0].len()),
            Response::Count(count) => Ok(count as usize),
            Response::DocumentPage(page, _) => Ok(page.len()),
            other => Err(other.unexpected()),
        }
    }
}

/// A fourth node joins three, and the first `behind` of those do not hear that the join is complete.
/// The new node then writes at `write`, and they read in every way at `read`.
async fn assert_found(replicas: usize, behind: usize, write: Consistency, read: Consistency) {
    let counters = Counters::default();
    let _recording = metrics::set_default_local_recorder(&counters);
    let cluster = TestCluster::with(3, move |config| {
        without_healing(config);
        config.membership.replicas = Some(replicas);
        config.membership.suspicion_timeout = Duration::from_secs(60);
    });
    let cluster = cluster.await;
    let joiner = cluster.node(cluster.add().await);
    let mut nodes = Vec::new();
    for node in cluster.running() {
        let documents = Documents::start(&node.cluster, node.search.clone()).await.unwrap();
        nodes.push(Node { node, documents });
    }
    let schema = Schema::new().vector(2, clewdb_protocol::Metric::Cosine).text("t");
    cluster.change(MapChange::CreateCollection { name: "c".into(), schema }).await;
    cluster.change(MapChange::Join(joiner.name.clone())).await;
    let membership = joiner.cluster.membership().clone();
    eventually("the data had moved", || membership.status().change.is_some_and(|c| c.ready)).await;

    // The new node proposes the last step itself, so the voters accept it and do not learn its fate.
    let (readers, joining) = (&nodes[..behind], membership.map().epoch);
    for Node { node, .. } in readers {
        let membership = membership.clone();
        node.stall_gossip_when(move || membership.map().epoch > joining);
    }
    let (proposer, activate) = (membership.clone(), MapChange::Activate(joiner.name.clone()));
    let activation = tokio::spawn(async move { proposer.change(activate, deadline()).await });
    eventually("the join was complete", || membership.map().epoch > joining).await;

    // The write must reach its level without the nodes that are behind.
    let map = membership.map();
    let avoids_readers = |partition: PartitionId| {
        let owners = map.owners(partition);
        owners.contains(joiner.id)
            && (write == One || readers.iter().all(|reader| !owners.contains(reader.node.id)))
    };
    let mut keys = (0..10_000).map(|n| format!("k{n}"));
    let key = &keys.find(|key| avoids_readers(PartitionId::of(key.as_bytes()))).unwrap();
    let id = (0..10_000u64).find(|&id| avoids_readers(DocId::from(id).partition())).unwrap();
    joiner.write(key, Some("v"), &at(write)).await.unwrap();
    let document = Document::new(id).vector([1.0, 0.0]).field("t", "word");
    let upsert = CollectionRequest::Upsert(raw(vec![document]));
    nodes[3].documents.perform("c".into(), upsert, at(write)).await.unwrap();

    let read_all = |timeout| {
        let options = Options { timeout, ..at(read) };
        join_all(readers.iter().flat_map(move |reader| {
            READS.map(|kind| async move { (kind, reader.finds(kind, key, options).await) })
        }))
    };
    // The first reads run out of time while the nodes cannot learn the new map. The others began
    // at the same moment, and go on once they can.
    let hurried = async {
        let outcomes = read_all(Duration::from_millis(200)).await;
        for Node { node, .. } in readers {
            assert_eq!(node.cluster.membership().map().epoch, joining);
            node.receive(Class::Gossip, Reception::Open);
        }
        outcomes
    };
    let (mut hurried, mut patient) = join(hurried, read_all(Duration::from_secs(60))).await;
    patient.retain(|(_, found)| *found != Ok(1));
    assert!(patient.is_empty(), "{patient:?}");
    hurried.retain(|(_, found)| found.as_ref().is_ok_and(|&found| found != 1));
    assert!(hurried.is_empty(), "{hurried:?}");
    assert!(counters.get("clewdb_rerouted_requests_total") > 0);
    activation.await.unwrap().unwrap();
}

#[tokio::test]
async fn a_write_at_one_is_found_at_all_as_a_join_completes() {
    assert_found(3, 3, One, All).await;
}

#[tokio::test]
async fn a_write_at_all_is_found_at_one_as_a_join_completes() {
    assert_found(3, 1, All, One).await;
}

#[tokio::test]
async fn a_write_at_quorum_is_found_at_quorum_as_a_join_completes() {
    assert_found(3, 1, Quorum, Quorum).await;
}

#[tokio::test]
async fn with_two_copies_a_write_at_one_is_found_at_quorum_as_a_join_completes() {
    assert_found(2, 3, One, Quorum).await;
}
