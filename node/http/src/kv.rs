//! `/kv`: keys and values as raw bytes.

use axum::extract::State;
use axum::http::{Method, StatusCode, Uri};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use bytes::Bytes;
use clewdb_protocol::request::{PAGE_BYTES, PAGE_ITEMS, Request, Response};
use clewdb_protocol::{Database, Entry, Error, Mutation, Range, Result, limits, memory};
use percent_encoding::percent_decode_str;
use serde_json::{Map, Value, json};

use super::params::Params;
use super::route::OCTETS;
use super::{Failure, Route};

const KEY: &str = "/kv/{*key}";
const CONSISTENCY: &str = "one, quorum or all. The default is the node's R or W.";
const DURABILITY: &str = "synced (the default) or buffered";
const DEFAULT_LIMIT: usize = 100;
/// How many short pages, as over a run of deleted keys, are joined into one reply.
const PAGES: usize = 16;
/// The memory of an entry as a JSON object, beside its key and value.
const ENTRY_BYTES: usize = 1 << 10;

pub(super) fn routes() -> Vec<Route> {
    let routes = [
        Route::read(Method::GET, KEY, "Get a key's value", get).returns(OCTETS),
        Route::write(Method::PUT, KEY, "Set a key's value", put)
            .body(OCTETS, "The value")
            .body_limit(limits::VALUE_BYTES)
            .query("ttl", "How long until it expires, such as 30s or 7d")
            .query("durability", DURABILITY),
        Route::write(Method::DELETE, KEY, "Delete a key", delete).query("durability", DURABILITY),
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
fn key(uri: &Uri) -> Vec<u8> {
    percent_decode_str(uri.path().strip_prefix("/kv/").unwrap_or_default()).collect()
}

fn tuned(mut db: Database, params: &Params) -> Result<Database> {
    if let Some(consistency) = params.get("consistency")? {
        db = db.with_consistency(consistency);
    }
    if let Some(durability) = params.get("durability")? {
        db = db.with_durability(durability);
    }
    Ok(db)
}

async fn get(State(db): State<Database>, uri: Uri) -> Result<Bytes, Failure> {
    let value = tuned(db, &Params::parse(&uri, &["consistency"])?)?.get(key(&uri)).await?;
    Ok(value.ok_or_else(|| Error::not_found("there is no such key"))?)
}

async fn put(State(db): State<Database>, uri: Uri, value: Bytes) -> Result<StatusCode, Failure> {
    let params = Params::parse(&uri, &["consistency", "durability", "ttl"])?;
    // The body itself becomes the value, where `put` would copy it.
    let mutation =
        Mutation { key: key(&uri).into(), value: Some(value), ttl: params.duration("ttl")? };
    tuned(db, &params)?.call(Request::Write { mutations: vec![mutation], atomic: false }).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn delete(State(db): State<Database>, uri: Uri) -> Result<StatusCode, Failure> {
    tuned(db, &Params::parse(&uri, &["consistency", "durability"])?)?.delete(key(&uri)).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn scan(State(db): State<Database>, uri: Uri) -> Result<axum::response::Response, Failure> {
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
