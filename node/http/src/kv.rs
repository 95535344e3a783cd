//! `/kv`: keys and values as raw bytes, and `/ttl`: their expiry.

use std::time::Duration;

use axum::extract::State;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response as Reply};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use bytes::Bytes;
use clewdb_protocol::commit::{Check, Commit, Item};
use clewdb_protocol::completion::persist;
use clewdb_protocol::request::{DEFAULT_TIMEOUT, PAGE_BYTES, PAGE_ITEMS, Request, Response};
use clewdb_protocol::{
    Condition, Database, Entry, Error, ErrorKind, Mutation, Range, RecordVersion, Result, limits,
    memory,
};
use percent_encoding::percent_decode_str;
use serde_json::{Map, Value, json};

use super::params::Params;
use super::preconditions::{Preconditions, etag};
use super::route::OCTETS;
use super::{Failure, Route};

const KEY: &str = "/kv/{*key}";
const TTL: &str = "/ttl/{*key}";
/// The header that says when a key expires, in milliseconds since 1970.
const EXPIRY: &str = "clewdb-expires-at-ms";
pub(super) const CONSISTENCY: &str = "one, quorum or all. The default is the node's R or W.";
pub(super) const DURABILITY: &str = "synced (the default) or buffered";
const DEFAULT_LIMIT: usize = 100;
/// How many short pages, as over a run of deleted keys, are joined into one reply.
const PAGES: usize = 16;
/// The memory of an entry as a JSON object, beside its key and value.
const ENTRY_BYTES: usize = 1 << 10;

pub(super) fn routes() -> Vec<Route> {
    let routes = [
        Route::read(Method::GET, KEY, "Get a key's value, with its version and its expiry", get)
            .returns(OCTETS)
            .conditional()
            .status("304", "The key has a version that `If-None-Match` names"),
        Route::write(Method::PUT, KEY, "Set a key's value", put)
            .conditional()
            .body(OCTETS, "The value")
            .body_limit(limits::VALUE_BYTES)
            .query("ttl", "How long until it expires, such as 30s or 7d")
            .query("durability", DURABILITY),
        Route::write(Method::DELETE, KEY, "Delete a key", delete)
            .conditional()
            .query("durability", DURABILITY),
        Route::write(Method::PUT, TTL, "Set when a key expires, and keep its value", expire)
            .body_limit(0)
            .query("ttl", "Required. How long from now, such as 30s or 7d")
            .query("durability", DURABILITY),
        Route::write(Method::DELETE, TTL, "Let a key never expire", keep)
            .body_limit(0)
            .query("durability", DURABILITY),
        Route::read(Method::GET, "/kv", "Scan one page of keys, in order", scan)
            .query("prefix", "Only keys that start with this")
            .query("from", "Only keys at or after this")
            .query("to", "Only keys before this")
            .query("limit", "The most entries on the page, from 1 to 4096. The default is 100.")
            .query("reverse", "true for descending order")
            .query("cursor", "The `next` of the page before"),
    ];
    routes.map(|route| route.query("consistency", CONSISTENCY)).into()
}

/// Taken from the raw path, since a key need not be UTF-8.
fn key(uri: &Uri) -> Bytes {
    percent_decode_str(uri.path().splitn(3, '/').nth(2).unwrap_or_default()).collect()
}

pub(super) fn tuned(mut db: Database, params: &Params) -> Result<Database> {
    if let Some(consistency) = params.get("consistency")? {
        db = db.with_consistency(consistency);
    }
    if let Some(durability) = params.get("durability")? {
        db = db.with_durability(durability);
    }
    Ok(db)
}

async fn get(State(db): State<Database>, uri: Uri, headers: HeaderMap) -> Result<Reply, Failure> {
    let (db, key) = (tuned(db, &Params::parse(&uri, &["consistency"])?)?, key(&uri));
    let wanted = Preconditions::parse(&headers)?;
    let found = db.get_versioned(&key).await?.ok_or_else(no_such_key)?;
    let version = Some(found.version);
    let expiry = found.expires_at_ms.map(|time| [(EXPIRY, time)]);
    Ok(if !wanted.if_match_holds(version) {
        failure(Error::refused(&Item::Key(key), 0, version))
    } else if !wanted.if_none_match_holds(version) {
        (StatusCode::NOT_MODIFIED, etag(version), expiry, ()).into_response()
    } else {
        (etag(version), expiry, found.value).into_response()
    })
}

async fn put(
    State(db): State<Database>,
    uri: Uri,
    headers: HeaderMap,
    value: Bytes,
) -> Result<Reply, Failure> {
    let params = Params::parse(&uri, &["consistency", "durability", "ttl"])?;
    // The body itself becomes the value, where `put` would copy it.
    let mutation = Mutation { key: key(&uri), value: Some(value), ttl: params.duration("ttl")? };
    let written = write(&tuned(db, &params)?, mutation, &Preconditions::parse(&headers)?).await;
    Ok(written.map_or_else(failure, |new| (StatusCode::NO_CONTENT, etag(new), ()).into_response()))
}

async fn delete(
    State(db): State<Database>,
    uri: Uri,
    headers: HeaderMap,
) -> Result<Reply, Failure> {
    let db = tuned(db, &Params::parse(&uri, &["consistency", "durability"])?)?;
    let mutation = Mutation { key: key(&uri), value: None, ttl: None };
    let written = write(&db, mutation, &Preconditions::parse(&headers)?).await;
    Ok(written.map_or_else(failure, |_| StatusCode::NO_CONTENT.into_response()))
}

/// Applies `mutation` if the headers allow it, and gives the new version.
async fn write(
    db: &Database,
    mutation: Mutation,
    wanted: &Preconditions,
) -> Result<Option<RecordVersion>> {
    if wanted.is_empty() {
        return match db.call(Request::Put(mutation)).await? {
            Response::Committed(version) => Ok(version.map(RecordVersion::new)),
            other => Err(other.unexpected()),
        };
    }
    let item = Item::Key(mutation.key.clone());
    let commit_if = |condition: Condition| {
        let checks = vec![Check { item: item.clone(), expect: condition.into() }];
        db.commit(Commit { checks, mutations: vec![mutation.clone()], ..Commit::default() })
    };
    if let Some(condition) = wanted.as_condition() {
        return commit_if(condition).await;
    }
    // The headers are judged on a read, and the write is on condition that the key is still so.
    let attempt = || {
        memory::scoped(async {
            let found = db.at_least_quorum().get_versioned(&mutation.key).await?;
            let current = found.map(|found| found.version);
            if !wanted.if_match_holds(current) || !wanted.if_none_match_holds(current) {
                return Err(Error::refused(&item, 0, current));
            }
            commit_if(current.into()).await.map_err(|error| match error.kind() {
                ErrorKind::Conflict => Error::conflict("the key keeps changing; retry later"),
                _ => error,
            })
        })
    };
    let has_changed =
        |it: &Error| it.kind() == ErrorKind::Conflict && it.failed_condition().is_none();
    persist(DEFAULT_TIMEOUT, has_changed, attempt).await
}

/// The reply to an error, with the key's version if a condition has failed.
fn failure(error: Error) -> Reply {
    (etag(error.failed_condition().and_then(|failed| failed.current)), Failure(error))
        .into_response()
}

async fn expire(State(db): State<Database>, uri: Uri) -> Result<StatusCode, Failure> {
    let params = Params::parse(&uri, &["consistency", "durability", "ttl"])?;
    let ttl = params.require::<humantime::Duration>("ttl")?;
    set_ttl(tuned(db, &params)?, &uri, Some(ttl.into())).await
}

async fn keep(State(db): State<Database>, uri: Uri) -> Result<StatusCode, Failure> {
    set_ttl(tuned(db, &Params::parse(&uri, &["consistency", "durability"])?)?, &uri, None).await
}

async fn set_ttl(db: Database, uri: &Uri, ttl: Option<Duration>) -> Result<StatusCode, Failure> {
    let exists = db.set_ttl(key(uri), ttl).await?;
    if exists { Ok(StatusCode::NO_CONTENT) } else { Err(no_such_key().into()) }
}

fn no_such_key() -> Error {
    Error::not_found("there is no such key")
}

async fn scan(State(db): State<Database>, uri: Uri) -> Result<Reply, Failure> {
    let known = ["prefix", "from", "to", "limit", "reverse", "cursor", "consistency"];
    let params = Params::parse(&uri, &known)?;
    let (db, reverse) = (tuned(db, &params)?, params.flag("reverse")?);
    let wanted = params.get("limit")?.unwrap_or(DEFAULT_LIMIT);
    if !(1..=PAGE_ITEMS).contains(&wanted) {
        return Err(Error::invalid(format!("limit is {wanted}; give 1 to {PAGE_ITEMS}")).into());
    }
    // A form sends its empty fields too, and they mean no bound.
    let given = |name| params.bytes(name).filter(|value| !value.is_empty());
    let mut range = Range::prefix(given("prefix").unwrap_or_default());
    range = given("from").into_iter().fold(range, Range::starting_at);
    range = given("to").into_iter().fold(range, Range::before);
    let cursor = given("cursor").map(|text| URL_SAFE_NO_PAD.decode(text)).transpose();
    let cursor =
        cursor.map_err(|_| Error::invalid("cursor must be the `next` of an earlier page"))?;

    let (mut resume, mut entries, mut size) = (cursor.map(Bytes::from), Vec::new(), 0);
    for _ in 0..PAGES {
        let range = resume.iter().fold(range.clone(), |range, key| range.past(key, reverse));
        let limit = wanted - entries.len();
        let request = Request::Scan { range, reverse, limit, snapshot: None, pin: false };
        let page = match db.call(request).await? {
            Response::Page(page) => page,
            other => return Err(other.unexpected().into()),
        };
        let bytes: usize =
            page.entries.iter().map(|entry| entry.key.len() + entry.value.len()).sum();
        memory::charge(bytes / 3 * 4 + page.entries.len() * ENTRY_BYTES)?;
        size += bytes;
        entries.extend(page.entries.iter().map(describe));
        resume = page.resume;
        if resume.is_none() || entries.len() >= wanted || size >= PAGE_BYTES {
            break;
        }
    }
    let mut page = json!({ "next": resume.map(|key| URL_SAFE_NO_PAD.encode(key)) });
    page["entries"] = entries.into();
    Ok(super::json::reply(&page)?)
}

fn describe(entry: &Entry) -> Value {
    let field = |(name, bytes): (&str, &Bytes)| match str::from_utf8(bytes) {
        Ok(text) => (name.to_owned(), text.into()),
        Err(_) => (format!("{name}_base64"), STANDARD.encode(bytes).into()),
    };
    let expiry = entry.expires_at_ms.map(|time| ("expires_at_ms".to_owned(), time.into()));
    let fields = [("key", &entry.key), ("value", &entry.value)].map(field);
    fields.into_iter().chain(expiry).collect::<Map<_, _>>().into()
}
