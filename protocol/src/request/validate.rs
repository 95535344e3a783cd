//! The checks of a request that need no schema. A client makes them, and the node again.

use bytes::Bytes;

use super::{CollectionRequest, Request};
use crate::commit::{Commit, DocumentWrite, Expect, Item};
use crate::{
    AliasChange, DocId, Error, Filter, Mutation, Query, Range, RawDocument, Result, Selector,
    limits,
};

impl Request {
    /// Checks every limit that needs no schema.
    pub fn validate(&self) -> Result<()> {
        let size = match self {
            Self::Get { key, .. } => check_key(key)?,
            Self::GetMany { keys, .. } | Self::GetVersioned { keys, .. } => total(keys, check_key)?,
            Self::GetDocuments { collection, ids, .. } => {
                limits::check_name("the collection's name", collection)?;
                total(ids, check_id)?
            }
            Self::Put(mutation) => check_mutation(mutation)?,
            Self::Atomic(commit) => check_commit(commit)?,
            Self::Outcome { written, .. } => total(written, check_item)?,
            Self::Write { mutations, .. } => total(mutations, check_mutation)?,
            Self::Commit { reads, mutations, .. } => {
                total(reads, check_key)? + total(mutations, check_mutation)?
            }
            Self::Scan { range, .. } => check_range(range)?,
            Self::Collection(name, request) => {
                limits::check_name("the collection's name", name)?;
                request.validate()?
            }
            Self::ChangeAliases(changes) => total(changes, |change| match change {
                AliasChange::Set { alias, .. }
                | AliasChange::Rename { to: alias, .. }
                | AliasChange::Remove(alias) => {
                    limits::check_name("the alias", alias).map(|()| alias.len())
                }
            })?,
            Self::OpenSnapshot
            | Self::ReleaseSnapshot(_)
            | Self::ListCollections
            | Self::Admin(_) => 0,
        };
        limits::check_bytes("the request", size, limits::REQUEST_BYTES)
    }

    /// Checks the payloads that a client sent as text, and gives them the spelling that is stored.
    pub(crate) fn normalize(&mut self) -> Result<()> {
        match self {
            Self::Collection(_, CollectionRequest::Upsert(documents)) => {
                documents.iter_mut().try_for_each(normalize)
            }
            Self::Atomic(commit) => commit.documents.iter_mut().try_for_each(|write| match write {
                DocumentWrite::Upsert(_, document) => normalize(document),
                DocumentWrite::Delete(..) => Ok(()),
            }),
            Self::Collection(_, CollectionRequest::Update(_, patch)) => {
                patch.check_steps()?;
                patch.payloads().try_for_each(crate::RawPayload::normalize)
            }
            _ => Ok(()),
        }
    }
}

impl CollectionRequest {
    fn validate(&self) -> Result<usize> {
        match self {
            Self::Create(schema) => schema.validate().map(|()| 0),
            Self::Alter(change) => change.validate().map(|()| 0),
            Self::Drop | Self::Describe { .. } | Self::Backlog => Ok(0),
            Self::Upsert(documents) => total(documents, RawDocument::validate),
            Self::Get { ids, .. } => total(ids, check_id),
            Self::Delete(selector) => check_selector(selector),
            Self::Update(selector, patch) => Ok(check_selector(selector)? + patch.validate()?),
            Self::Count(filter) => filter.iter().try_for_each(Filter::validate).map(|()| 0),
            Self::Browse { from, filter, .. } => {
                filter.iter().try_for_each(Filter::validate)?;
                from.as_ref().map_or(Ok(0), check_id)
            }
            Self::BrowseOrdered { order, after, filter, .. } => {
                filter.iter().try_for_each(Filter::validate)?;
                Ok(order.validate()? + after.as_ref().map_or(Ok(0), |after| check_id(&after.id))?)
            }
            Self::Search(queries) => {
                limits::check_count("the number of queries", queries.len(), limits::QUERIES)?;
                total(queries, Query::validate)
            }
        }
    }
}

fn total<T>(items: &[T], check: impl Fn(&T) -> Result<usize>) -> Result<usize> {
    limits::check_items(items.len())?;
    items.iter().map(check).sum()
}

fn check_key(key: &Bytes) -> Result<usize> {
    limits::check_bytes("the key", key.len(), limits::KEY_BYTES).map(|()| key.len())
}

fn check_mutation(mutation: &Mutation) -> Result<usize> {
    mutation.validate().map(|()| mutation.size())
}

fn check_id(id: &DocId) -> Result<usize> {
    id.validate().map(|()| id.size())
}

fn check_range(range: &Range) -> Result<usize> {
    // A bound may be the successor of the longest key.
    let longest = range.start().len().max(range.end().map_or(0, <[u8]>::len));
    limits::check_bytes("the key", longest.saturating_sub(1), limits::KEY_BYTES).map(|()| longest)
}

fn check_item(item: &Item) -> Result<usize> {
    match item {
        Item::Key(key) => check_key(key),
        Item::Document(collection, id) => {
            limits::check_name("the collection's name", collection)?;
            check_id(id)
        }
    }
}

fn check_commit(
    Commit { snapshot, checks, ranges, mutations, documents, keep_expiry: _ }: &Commit,
) -> Result<usize> {
    let compares = !ranges.is_empty() || checks.iter().any(|it| it.expect == Expect::Unchanged);
    if compares && snapshot.is_none() {
        return Err(Error::invalid("a commit that checks for changes needs a snapshot"));
    }
    limits::check_items(mutations.len() + documents.len())?;
    limits::check_count("the number of scanned ranges", ranges.len(), limits::RANGES)?;
    let check_document = |write: &DocumentWrite| {
        let named = check_item(&write.item())?;
        if let DocumentWrite::Upsert(_, document) = write { document.validate() } else { Ok(named) }
    };
    Ok(total(checks, |check| check_item(&check.item))?
        + total(ranges, check_range)?
        + total(mutations, check_mutation)?
        + total(documents, check_document)?)
}

fn normalize(RawDocument { id, payload, .. }: &mut RawDocument) -> Result<()> {
    payload.normalize().map_err(|error| crate::model::raw::about(id, error))
}

fn check_selector(selector: &Selector) -> Result<usize> {
    match selector {
        Selector::Ids(ids) => total(ids, check_id),
        Selector::Matching(filter) => filter.validate().map(|()| 0),
    }
}
