//! Reads that give versions, and writes that apply only on a condition.

use std::time::Duration;

use bytes::Bytes;

use super::owned_keys;
use crate::commit::{Commit, Expect, VersionedDocument, VersionedValue};
use crate::request::{Request, Response, SnapshotId};
use crate::{
    Batch, Collection, Condition, Database, DocId, Document, Error, RecordVersion, Result,
    Versioned,
};

impl Database {
    /// The value of `key` with its version and its expiry, or `None` if it is absent.
    pub async fn get_versioned(&self, key: impl AsRef<[u8]>) -> Result<Option<Versioned<Bytes>>> {
        Ok(self.get_many_versioned([key]).await?.pop().flatten())
    }

    /// Like [`get_versioned`](Self::get_versioned) for each of `keys`, in their order.
    pub async fn get_many_versioned(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Versioned<Bytes>>>> {
        self.get_versioned_at(owned_keys(keys), None).await
    }

    /// Sets `key` to `value` if `condition` holds, and returns the new version. Like
    /// [`put`](Self::put), it leaves the key with no expiry.
    ///
    /// ```no_run
    /// # async fn example(db: clewdb_protocol::Database) -> clewdb_protocol::Result<()> {
    /// match db.put_if("email:ada@example.com", "7", clewdb_protocol::Condition::Absent).await {
    ///     Ok(version) => println!("registered, as version {version}"),
    ///     Err(error) if error.failed_condition().is_some() => println!("the address is taken"),
    ///     Err(error) => return Err(error),
    /// }
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    /// `Conflict` if it does not hold. [`Error::failed_condition`] then has the key's version.
    pub async fn put_if(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        condition: impl Into<Condition>,
    ) -> Result<RecordVersion> {
        self.commit_one(Batch::new().check(&key, condition).put(key, value)).await
    }

    /// Like [`put_if`](Self::put_if), with a value that expires after `ttl`.
    pub async fn put_with_ttl_if(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
        condition: impl Into<Condition>,
    ) -> Result<RecordVersion> {
        self.commit_one(Batch::new().check(&key, condition).put_with_ttl(key, value, ttl)).await
    }

    /// Deletes `key` if `condition` holds, with the errors of [`put_if`](Self::put_if).
    pub async fn delete_if(
        &self,
        key: impl AsRef<[u8]>,
        condition: impl Into<Condition>,
    ) -> Result<()> {
        self.write_atomic(Batch::new().check(&key, condition).delete(key)).await
    }

    /// Performs a commit, and gives the new version if it wrote one item. A refusal is a `Conflict`.
    #[doc(hidden)]
    pub async fn commit(&self, commit: Commit) -> Result<Option<RecordVersion>> {
        let checks = commit.checks.clone();
        match self.call(Request::Atomic(Box::new(commit))).await? {
            Response::Committed(version) => Ok(version.map(RecordVersion::new)),
            Response::Refused { check, current }
                if let Some(failed) = checks.get(check)
                    && failed.expect != Expect::Unchanged =>
            {
                Err(Error::refused(&failed.item, check, current.map(RecordVersion::new)))
            }
            other => Err(other.unexpected()),
        }
    }

    /// Commits a batch that writes one item.
    async fn commit_one(&self, batch: Batch) -> Result<RecordVersion> {
        let version = self.commit(batch.into_commit()?).await?;
        version.ok_or_else(|| Response::Committed(None).unexpected())
    }

    pub(super) async fn get_versioned_at(
        &self,
        keys: Vec<Bytes>,
        snapshot: Option<SnapshotId>,
    ) -> Result<Vec<Option<Versioned<Bytes>>>> {
        let asked = keys.len();
        let public = |VersionedValue { value, version, expires_at_ms }| Versioned {
            value,
            version: RecordVersion::new(version),
            expires_at_ms,
        };
        match self.call(Request::GetVersioned { keys, snapshot }).await? {
            Response::VersionedValues(values) if values.len() == asked => {
                Ok(values.into_iter().map(|found| found.map(public)).collect())
            }
            other => Err(other.unexpected()),
        }
    }

    /// The documents with these ids, in their order, with their payloads as text.
    pub(super) async fn get_documents_at(
        &self,
        collection: &str,
        ids: Vec<DocId>,
        snapshot: Option<SnapshotId>,
    ) -> Result<Vec<Option<VersionedDocument>>> {
        let (collection, asked) = (collection.to_owned(), ids.len());
        match self.call(Request::GetDocuments { collection, ids, snapshot }).await? {
            Response::VersionedDocuments(documents) if documents.len() == asked => Ok(documents),
            other => Err(other.unexpected()),
        }
    }

    pub(super) async fn get_document_at(
        &self,
        collection: &str,
        id: DocId,
        snapshot: Option<SnapshotId>,
    ) -> Result<Option<Versioned<Document>>> {
        let found = self.get_documents_at(collection, vec![id], snapshot).await?.pop().flatten();
        let Some(VersionedDocument { document, version }) = found else { return Ok(None) };
        let version = RecordVersion::new(version);
        Ok(Some(Versioned { value: document.try_into()?, version, expires_at_ms: None }))
    }
}

impl Collection {
    /// The document with this id, and its version.
    pub async fn get_versioned(&self, id: impl Into<DocId>) -> Result<Option<Versioned<Document>>> {
        self.database.get_document_at(self.name(), id.into(), None).await
    }

    /// Stores `document` if `condition` holds for its id, and returns the new version. It is
    /// searchable on return.
    ///
    /// ```no_run
    /// # async fn example(tickets: clewdb_protocol::Collection) -> clewdb_protocol::Result<()> {
    /// if let Some(ticket) = tickets.get_versioned(7).await? {
    ///     tickets.upsert_if(ticket.value.field("owner", "Ada"), ticket.version).await?;
    /// }
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    /// `Conflict` if it does not hold. [`Error::failed_condition`] then has the document's version.
    pub async fn upsert_if(
        &self,
        document: Document,
        condition: impl Into<Condition>,
    ) -> Result<RecordVersion> {
        let checked = Batch::new().check_document(self, &document.id, condition);
        self.database.commit_one(checked.upsert(self, document)).await
    }

    /// Deletes a document if `condition` holds, with the errors of [`upsert_if`](Self::upsert_if).
    pub async fn delete_if(
        &self,
        id: impl Into<DocId>,
        condition: impl Into<Condition>,
    ) -> Result<()> {
        let id = id.into();
        let checked = Batch::new().check_document(self, &id, condition);
        self.database.write_atomic(checked.delete_document(self, id)).await
    }
}
