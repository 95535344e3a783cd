//! Documents and searches across the ring.
//!
//! A document is an ordinary replicated record, so it is read and written through the coordinator.
//! What needs an index is scattered to enough nodes to cover every partition, and whatever those
//! nodes do not report alike is settled by reading the record at the request's consistency.

mod edit;
mod follower;
mod job;
mod listing;
mod patch;
mod query;
mod ranking;
mod records;
mod rewrite;
mod scatter;
mod shard;

use std::pin::pin;
use std::sync::Arc;

use clewdb_protocol::commit::VersionedDocument;
use clewdb_protocol::feature::Feature;
use clewdb_protocol::request::{CollectionRequest, Options, Response};
use clewdb_protocol::{CollectionInfo, DocId, Error, Result, Schema, SchemaChange, json, memory};
use job::{Job, Stored};
use rewrite::Locks;
use shard::Shard;
use tokio::time::{Instant, timeout_at};

use super::Cluster;
use super::coordinator::{Coordinator, Snapshot};
use super::membership::Membership;
use super::ring::{ClusterMap, Collection, MapChange};
use super::transactions::Transactions;
use crate::search::Search;
use crate::storage::{Keyspace, Record};

/// About the memory of one vector, field or index in a copy of a schema.
const PART_BYTES: usize = 256;

/// Performs the requests on collections. Any node can, whatever it owns.
pub struct Documents {
    membership: Membership,
    coordinator: Coordinator,
    transactions: Transactions,
    shard: Arc<Shard>,
    locks: Locks,
    search_retries: metrics::Counter,
}

impl Documents {
    /// Brings the local indexes in line with the cluster map, and starts answering other nodes.
    pub async fn start(cluster: &Cluster, search: Search) -> Result<Self> {
        let indexed = follower::start(cluster, search.clone()).await?;
        let shard = Arc::new(Shard::new(cluster, search, indexed));
        let served = Arc::clone(&shard);
        cluster.serve_documents(move |from, message, deadline| {
            Box::pin(Arc::clone(&served).serve(from, message, deadline))
        });
        Ok(Self {
            membership: cluster.membership().clone(),
            coordinator: cluster.coordinator().clone(),
            transactions: cluster.transactions().clone(),
            shard,
            locks: Locks::new(),
            search_retries: metrics::counter!("clewdb_search_retries_total"),
        })
    }

    /// Every collection, without its counts.
    pub fn list(&self) -> Result<Vec<CollectionInfo>> {
        let map = self.membership.map();
        map.catalog.collections().iter().map(|collection| describe(&map, collection)).collect()
    }

    /// The documents with these ids and their versions, as of `snapshot` if one is given.
    pub async fn get_versioned(
        &self,
        name: &str,
        ids: Vec<DocId>,
        snapshot: Option<&Snapshot>,
        options: Options,
    ) -> Result<Vec<Option<VersionedDocument>>> {
        let map = self.membership.map();
        let job = Job::new(self, map.collection(name)?, options, Instant::now() + options.timeout);
        memory::charge(ids.iter().map(|id| PART_BYTES + id.size()).sum())?;
        let keys = ids.iter().map(|id| job.key(id)).collect();
        let records =
            self.coordinator.get_records(Keyspace::Documents, keys, snapshot, &options).await?;
        let found = |(id, record): (DocId, Option<Record>)| {
            let (version, value) = record.and_then(|it| Some((it.version, it.value?)))?;
            let document = job.for_reply(id, &Stored::new(version, value), true);
            Some(document.map(|document| VersionedDocument { document, version }))
        };
        ids.into_iter().zip(records).map(|it| found(it).transpose()).collect()
    }

    /// Performs a request on the collection with this name or alias. A write of many steps may go on
    /// past its timeout.
    pub async fn perform(
        &self,
        name: String,
        request: CollectionRequest,
        options: Options,
    ) -> Result<Response> {
        let deadline = Instant::now() + options.timeout;
        let change = match request {
            CollectionRequest::Create(schema) => MapChange::CreateCollection { name, schema },
            CollectionRequest::Drop => MapChange::DropCollection(name),
            CollectionRequest::Alter(change) => {
                if matches!(change, SchemaChange::ReindexVectors(_)) {
                    self.membership.require(Feature::VectorReindexing)?;
                }
                MapChange::AlterCollection { name, change }
            }
            request => {
                let map = self.membership.map();
                let job = Job::new(self, map.collection(&name)?, options, deadline);
                // Each step of a write has its own deadline, and no other ends it halfway.
                let (is_read, work) = (request.is_read(), pin!(job.perform(&map, request)));
                if !is_read {
                    return work.await;
                }
                return timeout_at(deadline, work).await.unwrap_or_else(|_| Err(too_slow()));
            }
        };
        self.membership.change(change, deadline).await?;
        // The change stands either way, and later requests wait for the indexes themselves.
        _ = self.shard.wait_for_indexes(self.membership.map().epoch, deadline).await;
        Ok(Response::Done)
    }
}

impl Job<'_> {
    async fn perform(&self, map: &ClusterMap, request: CollectionRequest) -> Result<Response> {
        use CollectionRequest as C;
        let done = |()| Response::Done;
        match request {
            C::Search(queries) => self.search_all(&queries).await.map(Response::Hits),
            C::Upsert(documents) => self.upsert(documents).await.map(done),
            // The rarer requests are boxed, which keeps the future of a search small.
            C::Delete(selector) => Box::pin(self.delete(selector)).await.map(done),
            C::Update(selector, patch) => Box::pin(self.update(selector, patch)).await.map(done),
            C::Get { ids, with_vectors } => {
                Box::pin(self.get(ids, with_vectors)).await.map(Response::Documents)
            }
            C::Count(filter) => Box::pin(self.count(filter)).await.map(Response::Count),
            C::Backlog => Ok(Response::Count(Box::pin(self.backlog(map)).await)),
            C::Browse { from, filter, limit, with_vectors } => {
                let (page, next) = Box::pin(self.browse(from, filter, limit, with_vectors)).await?;
                Ok(Response::DocumentPage(page, next))
            }
            C::BrowseOrdered { order, after, filter, limit, with_vectors } => {
                Box::pin(self.browse_ordered(order, after, filter, limit, with_vectors)).await
            }
            C::Describe { counts } => {
                let mut info = describe(map, self.collection)?;
                if counts {
                    info.documents = Some(Box::pin(self.count(None)).await?);
                    info.backlog = Some(Box::pin(self.backlog(map)).await);
                }
                Ok(Response::Collections(vec![info]))
            }
            C::Create(_) | C::Drop | C::Alter(_) => unreachable!("these change the map instead"),
        }
    }
}

fn describe(map: &ClusterMap, collection: &Collection) -> Result<CollectionInfo> {
    let Schema { vectors, texts, indexes, metadata, .. } = &*collection.schema;
    let fields = texts.values().map(|text| 1 + text.fields.len()).sum::<usize>();
    memory::charge(
        (vectors.len() + fields + indexes.len()) * PART_BYTES + json::object_size(metadata),
    )?;
    let mut info = CollectionInfo::default();
    info.name.clone_from(&collection.name);
    info.aliases = map.catalog.aliases_of(&collection.name);
    info.schema.clone_from(&collection.schema);
    Ok(info)
}

fn too_slow() -> Error {
    Error::unavailable("the request did not finish before its deadline; retry, or allow more time")
}
