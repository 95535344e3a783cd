//! The JSON of a transaction. A field that has no meaning where it stands is refused by name.

use std::collections::BTreeSet;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use serde::{Deserialize, Deserializer};

use crate::commit::{Check, Commit, DocumentWrite, Expect, Item};
use crate::{
    Condition, DocId, Error, Mutation, RawDocument, RawPayload, RecordVersion, Result, Vectors,
    limits,
};

/// Checks, gets, puts and deletes, all at one instant.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Txn {
    check: Option<Vec<Entry>>,
    get: Option<Vec<Entry>>,
    put: Option<Vec<Entry>>,
    delete: Option<Vec<Entry>>,
}

/// The fields of any part's entries. Each part takes those that it knows, and none may be left.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    key: Option<String>,
    key_base64: Option<String>,
    collection: Option<String>,
    id: Option<DocId>,
    #[serde(default, deserialize_with = "given")]
    version: Option<Option<RecordVersion>>,
    exists: Option<bool>,
    value: Option<String>,
    value_base64: Option<String>,
    ttl: Option<String>,
    payload: Option<RawPayload>,
    vector: Option<Vec<f32>>,
    vectors: Option<Vectors>,
}

/// Tells a null from a field that is left out.
fn given<'de, D: Deserializer<'de>, T: Deserialize<'de>>(from: D) -> Result<Option<T>, D::Error> {
    T::deserialize(from).map(Some)
}

impl Txn {
    /// What it gets, and the commit of its checks and writes.
    pub(crate) fn into_parts(self) -> Result<(Vec<Item>, Commit)> {
        let (mut gets, mut commit) = (Vec::new(), Commit::default());
        each("check", self.check, |item, entry| {
            commit.checks.push(Check { item, expect: entry.expectation()? });
            Ok(())
        })?;
        each("get", self.get, |item, _| {
            gets.push(item);
            Ok(())
        })?;
        each("put", self.put, |item, entry| {
            match item {
                Item::Key(key) => commit.mutations.push(entry.mutation(key)?),
                Item::Document(collection, id) => {
                    commit.documents.push(DocumentWrite::Upsert(collection, entry.document(id)?));
                }
            }
            Ok(())
        })?;
        let put: BTreeSet<_> = self.delete.iter().flat_map(|_| commit.written()).collect();
        each("delete", self.delete, |item, _| {
            if put.contains(&item) {
                return Err(Error::invalid(format!("{item} is also put; the parts have no order")));
            }
            match item {
                Item::Key(key) => commit.mutations.push(Mutation { key, value: None, ttl: None }),
                Item::Document(name, id) => commit.documents.push(DocumentWrite::Delete(name, id)),
            }
            Ok(())
        })?;
        limits::check_items(commit.checks.len() + gets.len())?;
        Ok((gets, commit))
    }
}

fn each(
    part: &str,
    entries: Option<Vec<Entry>>,
    mut take: impl FnMut(Item, &mut Entry) -> Result<()>,
) -> Result<()> {
    for (place, mut entry) in entries.into_iter().flatten().enumerate() {
        let taken = entry.item().and_then(|item| take(item, &mut entry));
        taken.and_then(|()| entry.end()).map_err(|it| it.about(format_args!("{part}[{place}]")))?;
    }
    Ok(())
}

impl Entry {
    fn item(&mut self) -> Result<Item> {
        let key = bytes("key", self.key.take(), self.key_base64.take())?;
        match (key, self.collection.take(), self.id.take()) {
            (Some(key), None, None) => Ok(Item::Key(key)),
            (None, Some(collection), Some(id)) => Ok(Item::Document(collection, id)),
            _ => Err(Error::invalid("give either `key` or `key_base64`, or `collection` and `id`")),
        }
    }

    fn expectation(&mut self) -> Result<Expect> {
        match (self.version.take(), self.exists.take()) {
            (Some(version), None) => Ok(Condition::from(version).into()),
            (None, Some(exists)) => Ok(if exists { Expect::Present } else { Expect::Absent }),
            _ => {
                Err(Error::invalid("give either `version`, which is null for absent, or `exists`"))
            }
        }
    }

    fn mutation(&mut self, key: Bytes) -> Result<Mutation> {
        let value = bytes("value", self.value.take(), self.value_base64.take())?
            .ok_or_else(|| Error::invalid("give `value` or `value_base64`"))?;
        let ttl = self.ttl.take().map(|ttl| humantime::parse_duration(&ttl)).transpose();
        let ttl = ttl.map_err(|cause| {
            Error::invalid(format!("`ttl` is not a duration, such as 30s or 7d: {cause}"))
        })?;
        let mutation = Mutation { key, value: Some(value), ttl };
        mutation.validate().map(|()| mutation)
    }

    fn document(&mut self, id: DocId) -> Result<RawDocument> {
        let mut vectors = self.vectors.take().unwrap_or_default();
        if self.vector.take().and_then(|vector| vectors.insert(String::new(), vector)).is_some() {
            return Err(Error::invalid("the default vector is in both `vector` and `vectors`"));
        }
        Ok(RawDocument { id, vectors, payload: self.payload.take().unwrap_or_default() })
    }

    fn end(self) -> Result<()> {
        let left = [
            ("version", self.version.is_some(), "a check"),
            ("exists", self.exists.is_some(), "a check"),
            ("value", self.value.is_some(), "the put of a key"),
            ("value_base64", self.value_base64.is_some(), "the put of a key"),
            ("ttl", self.ttl.is_some(), "the put of a key"),
            ("payload", self.payload.is_some(), "the put of a document"),
            ("vector", self.vector.is_some(), "the put of a document"),
            ("vectors", self.vectors.is_some(), "the put of a document"),
        ];
        left.into_iter().find(|(_, is_left, _)| *is_left).map_or(Ok(()), |(name, _, place)| {
            Err(Error::invalid(format!("`{name}` belongs only in {place}")))
        })
    }
}

fn bytes(name: &str, text: Option<String>, base64: Option<String>) -> Result<Option<Bytes>> {
    match (text, base64) {
        (text, None) => Ok(text.map(Bytes::from)),
        (None, Some(base64)) => match STANDARD.decode(base64) {
            Ok(bytes) => Ok(Some(bytes.into())),
            Err(cause) => Err(Error::invalid(format!("`{name}_base64` is not base64: {cause}"))),
        },
        _ => Err(Error::invalid(format!("give `{name}` or `{name}_base64`, not both"))),
    }
}
