//! The operations on one collection.

use std::time::Duration;

use tokio::time::Instant;

use super::Documents;
use crate::request::{CollectionRequest, Request, Response};
use crate::{
    CollectionInfo, Database, DocId, Document, Error, FieldKind, Filter, Hit, Patch, Payload,
    Query, Result, SchemaChange, Selector, TextSpec, VectorSpec,
};

const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// A collection of documents. It has the consistency, durability and timeout of the [`Database`]
/// handle that made it.
///
/// ```no_run
/// # async fn example(db: clewdb_protocol::Database) -> clewdb_protocol::Result<()> {
/// use clewdb_protocol::{Document, Filter, Query};
///
/// let papers = db.collection("papers");
/// papers.upsert([Document::new(1).vector([0.9, 0.1]).field("year", 1996)]).await?;
/// let query = Query::new().vector([1.0, 0.0]).filter(Filter::range("year", ..2000));
/// for hit in papers.search(query).await? {
///     println!("{} scores {}", hit.id, hit.score);
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Collection {
    pub(super) database: Database,
    name: String,
}

impl Collection {
    pub(super) fn new(database: Database, name: &str) -> Self {
        Self { database, name: name.to_owned() }
    }

    /// The name or alias by which it was asked for.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its schema and its size.
    pub async fn info(&self) -> Result<CollectionInfo> {
        self.describe(true).await
    }

    /// Its schema.
    pub async fn schema(&self) -> Result<crate::Schema> {
        Ok(self.describe(false).await?.schema)
    }

    /// Stores documents, replacing those with the same ids. They are searchable on return.
    ///
    /// # Errors
    /// `Invalid`, naming the id, if a vector does not fit the schema. Then none is stored.
    pub async fn upsert(&self, documents: impl IntoIterator<Item = Document>) -> Result<()> {
        self.perform(CollectionRequest::Upsert(convert(documents)?)).await
    }

    /// The document with this id.
    pub async fn get(&self, id: impl Into<DocId>) -> Result<Option<Document>> {
        Ok(self.get_many([id]).await?.pop().flatten())
    }

    /// The documents with these ids, in their order.
    pub async fn get_many(
        &self,
        ids: impl IntoIterator<Item = impl Into<DocId>>,
    ) -> Result<Vec<Option<Document>>> {
        match self.call(CollectionRequest::Get { ids: owned_ids(ids), with_vectors: true }).await? {
            Response::Documents(documents) => documents
                .into_iter()
                .map(|found| found.map(Document::try_from).transpose())
                .collect(),
            other => Err(other.unexpected()),
        }
    }

    /// Deletes the documents with these ids, whether or not they exist.
    pub async fn delete(&self, ids: impl IntoIterator<Item = impl Into<DocId>>) -> Result<()> {
        self.perform(CollectionRequest::Delete(Selector::Ids(owned_ids(ids)))).await
    }

    /// Deletes the documents that match. It is atomic per document.
    ///
    /// Once accepted it runs to its end, also past the timeout or if this future is dropped. After
    /// `OutcomeUnknown` it is safe to repeat.
    pub async fn delete_where(&self, filter: Filter) -> Result<()> {
        self.perform(CollectionRequest::Delete(Selector::Matching(filter))).await
    }

    /// Changes part of a document. Updates never lose each other, through whichever nodes.
    ///
    /// # Errors
    /// `NotFound` if there is no such document.
    pub async fn update(&self, id: impl Into<DocId>, patch: Patch) -> Result<()> {
        self.update_many(Selector::Ids(vec![id.into()]), patch).await
    }

    /// Changes part of each selected document. It is atomic per document, and runs to its end as
    /// [`delete_where`](Self::delete_where) does.
    pub async fn update_many(&self, selector: Selector, patch: Patch) -> Result<()> {
        self.perform(CollectionRequest::Update(selector, patch)).await
    }

    /// The number of documents.
    pub async fn count(&self) -> Result<u64> {
        self.ask_for_count(CollectionRequest::Count(None)).await
    }

    /// The number of documents that match.
    pub async fn count_where(&self, filter: Filter) -> Result<u64> {
        self.ask_for_count(CollectionRequest::Count(Some(filter))).await
    }

    /// Streams the documents, in id order unless it is [given another](Documents::order_by).
    pub fn documents(&self) -> Documents {
        Documents::of(self.clone())
    }

    /// The best hits, best first. Ties break by id.
    ///
    /// # Errors
    /// `Unavailable` if writes keep taking away the best documents while it runs. It never returns
    /// fewer hits instead.
    pub async fn search(&self, query: Query) -> Result<Vec<Hit>> {
        Ok(self.search_many([query]).await?.pop().unwrap_or_default())
    }

    /// Runs queries in parallel, and returns their hits in the same order.
    pub async fn search_many(
        &self,
        queries: impl IntoIterator<Item = Query>,
    ) -> Result<Vec<Vec<Hit>>> {
        match self.call(CollectionRequest::Search(queries.into_iter().collect())).await? {
            Response::Hits(hits) => hits.into_iter().map(convert).collect(),
            other => Err(other.unexpected()),
        }
    }

    /// Waits until the indexes have absorbed every change, so that searches run at full speed.
    ///
    /// # Errors
    /// `Overloaded` if the backlog does not shrink for as long as the handle's timeout.
    pub async fn wait_until_indexed(&self) -> Result<()> {
        let (mut least, mut since) = (u64::MAX, Instant::now());
        loop {
            match self.ask_for_count(CollectionRequest::Backlog).await? {
                0 => return Ok(()),
                backlog if backlog < least => (least, since) = (backlog, Instant::now()),
                backlog if since.elapsed() > self.database.options.timeout => {
                    return Err(Error::overloaded(format!(
                        "the indexes of {:?} stay {backlog} changes behind; see `actors`",
                        self.name
                    )));
                }
                _ => {}
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Declares another vector, which documents can then be given.
    pub async fn add_vector(&self, name: &str, spec: VectorSpec) -> Result<()> {
        self.alter(SchemaChange::AddVector(name.to_owned(), spec)).await
    }

    /// Gives the vector called `name` the graph settings and the codes of `spec`. Each node builds
    /// the graph again in the background, and until then searches by comparing every vector.
    ///
    /// # Errors
    /// `Invalid` if there is no such vector, or `spec` has another dimension or metric.
    /// `Unsupported` while a node of the cluster runs release 0.1.0.
    pub async fn reindex_vector(&self, name: &str, spec: VectorSpec) -> Result<()> {
        self.alter(SchemaChange::ReindexVectors([(name.to_owned(), spec)].into())).await
    }

    /// Adds or replaces a text index. The default one's name is empty.
    pub async fn create_text_index(&self, name: &str, spec: TextSpec) -> Result<()> {
        self.alter(SchemaChange::SetText(name.to_owned(), spec)).await
    }

    /// Drops a text index.
    pub async fn drop_text_index(&self, name: &str) -> Result<()> {
        self.alter(SchemaChange::DropText(name.to_owned())).await
    }

    /// Adds a payload index, which makes filters on the field at `path` fast.
    pub async fn create_index(&self, path: &str, kind: FieldKind) -> Result<()> {
        self.alter(SchemaChange::SetIndex(path.to_owned(), kind)).await
    }

    /// Drops a payload index.
    pub async fn drop_index(&self, path: &str) -> Result<()> {
        self.alter(SchemaChange::DropIndex(path.to_owned())).await
    }

    /// Sets fields of the collection's metadata. A null removes one.
    pub async fn set_metadata(&self, fields: Payload) -> Result<()> {
        self.alter(SchemaChange::MergeMetadata(fields)).await
    }

    #[doc(hidden)]
    pub async fn call(&self, request: CollectionRequest) -> Result<Response> {
        self.database.call(Request::Collection(self.name.clone(), request)).await
    }

    pub(super) async fn perform(&self, request: CollectionRequest) -> Result<()> {
        self.database.perform(Request::Collection(self.name.clone(), request)).await
    }

    async fn alter(&self, change: SchemaChange) -> Result<()> {
        self.perform(CollectionRequest::Alter(change)).await
    }

    async fn describe(&self, counts: bool) -> Result<CollectionInfo> {
        match self.call(CollectionRequest::Describe { counts }).await? {
            Response::Collections(mut one) if one.len() == 1 => Ok(one.swap_remove(0)),
            other => Err(other.unexpected()),
        }
    }

    async fn ask_for_count(&self, request: CollectionRequest) -> Result<u64> {
        match self.call(request).await? {
            Response::Count(count) => Ok(count),
            other => Err(other.unexpected()),
        }
    }
}

/// Turns payloads into text, or text into payloads.
pub(super) fn convert<A, B: TryFrom<A, Error = Error>>(
    items: impl IntoIterator<Item = A>,
) -> Result<Vec<B>> {
    let items = items.into_iter();
    let mut converted = Vec::with_capacity(items.size_hint().0.min(crate::limits::REQUEST_ITEMS));
    for item in items {
        converted.push(item.try_into()?);
    }
    Ok(converted)
}

fn owned_ids(ids: impl IntoIterator<Item = impl Into<DocId>>) -> Vec<DocId> {
    ids.into_iter().map(Into::into).collect()
}
