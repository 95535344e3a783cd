//! Reads of documents whose payloads stay text. The API's own calls would parse them.

use clewdb_protocol::request::{CollectionRequest, Response};
use clewdb_protocol::{Collection, DocId, Query, RawDocument, RawHit, Result};

pub(super) async fn get(
    collection: &Collection,
    ids: Vec<DocId>,
    with_vectors: bool,
) -> Result<Vec<Option<RawDocument>>> {
    match collection.call(CollectionRequest::Get { ids, with_vectors }).await? {
        Response::Documents(documents) => Ok(documents),
        other => Err(other.unexpected()),
    }
}

pub(super) async fn search(collection: &Collection, query: Query) -> Result<Vec<RawHit>> {
    match collection.call(CollectionRequest::Search(vec![query])).await? {
        Response::Hits(mut hits) => Ok(hits.pop().unwrap_or_default()),
        other => Err(other.unexpected()),
    }
}
