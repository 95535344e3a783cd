//! A backend that keeps everything in maps, and whose writes can be made to fail or to lag.

use std::collections::{BTreeMap, VecDeque};
use std::time::SystemTime;

use bytes::Bytes;
use clewdb_protocol::request::{CollectionRequest, Options, Page, Request, Response, SnapshotId};
use clewdb_protocol::{Backend, CollectionInfo, DocId, Document, Entry, Error, Result, Schema};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::Notify;

/// What happens to one write of documents.
pub enum Fate {
    Succeed,
    Fail(Error),
    /// It is applied only after the next write is, or after a while if none comes.
    Lag,
}

#[derive(Default)]
pub struct Memory {
    keys: Mutex<BTreeMap<Bytes, Entry>>,
    collections: Mutex<BTreeMap<String, Stored>>,
    /// The fates of the next writes. Those after them succeed.
    pub fates: Mutex<VecDeque<Fate>>,
    /// Falls by one each time it is reported.
    pub backlog: Mutex<u64>,
    written: Notify,
}

struct Stored {
    schema: Schema,
    documents: BTreeMap<DocId, Document>,
}

impl Backend for Memory {
    fn call(&self, request: Request, _: Options) -> BoxFuture<'_, Result<Response>> {
        Box::pin(async move {
            if matches!(request, Request::Collection(_, CollectionRequest::Upsert(_))) {
                let fate = self.fates.lock().pop_front();
                match fate.unwrap_or(Fate::Succeed) {
                    Fate::Succeed => self.written.notify_waiters(),
                    Fate::Fail(error) => return Err(error),
                    Fate::Lag => {
                        let limit = std::time::Duration::from_millis(500);
                        _ = tokio::time::timeout(limit, self.written.notified()).await;
                    }
                }
            }
            self.answer(request)
        })
    }

    fn release(&self, _: SnapshotId) {}
}

impl Memory {
    fn answer(&self, request: Request) -> Result<Response> {
        let mut keys = self.keys.lock();
        match request {
            Request::Write { mutations, .. } => {
                for write in mutations {
                    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap();
                    let expiry = write.ttl.map(|ttl| (now + ttl).as_millis() as u64);
                    match write.value {
                        Some(value) => {
                            keys.insert(write.key.clone(), Entry::new(write.key, value, expiry))
                        }
                        None => keys.remove(&write.key),
                    };
                }
                Ok(Response::Done)
            }
            Request::Scan { .. } => Ok(Response::Page(Page {
                entries: keys.values().cloned().collect(),
                ..Page::default()
            })),
            Request::ListCollections => {
                Ok(Response::Collections(vec![
                    CollectionInfo::default();
                    self.collections.lock().len()
                ]))
            }
            Request::Collection(name, request) => self.answer_for(name, request),
            other => panic!("unexpected request {other:?}"),
        }
    }

    fn answer_for(&self, name: String, request: CollectionRequest) -> Result<Response> {
        let mut collections = self.collections.lock();
        if let CollectionRequest::Create(schema) = request {
            assert!(
                collections.insert(name, Stored { schema, documents: BTreeMap::new() }).is_none()
            );
            return Ok(Response::Done);
        }
        let stored = collections.get_mut(&name).ok_or_else(|| Error::not_found("no collection"))?;
        match request {
            CollectionRequest::Alter(change) => {
                stored.schema = stored.schema.clone().changed(change)?
            }
            CollectionRequest::Upsert(documents) => {
                for document in documents {
                    let document = Document::try_from(document)?;
                    for (name, vector) in &document.vectors {
                        assert_eq!(vector.len(), stored.schema.vectors[name].dim);
                    }
                    stored.documents.insert(document.id.clone(), document);
                }
            }
            CollectionRequest::Describe { .. } => {
                let mut info = CollectionInfo::default();
                info.schema = stored.schema.clone();
                info.documents = Some(stored.documents.len() as u64);
                return Ok(Response::Collections(vec![info]));
            }
            CollectionRequest::Backlog => {
                let mut backlog = self.backlog.lock();
                *backlog = backlog.saturating_sub(1);
                return Ok(Response::Count(*backlog));
            }
            CollectionRequest::Browse { .. } => {
                return Ok(Response::DocumentPage(
                    stored.documents.values().map(|it| it.clone().try_into().unwrap()).collect(),
                    None,
                ));
            }
            other => panic!("unexpected request {other:?}"),
        }
        Ok(Response::Done)
    }
}
