//! Qdrant's REST API, as of 1.20, translated onto collections.
//!
//! Replies have Qdrant's shapes and score conventions. A feature that we lack is refused by name,
//! a tuning hint is accepted, and nothing that would change an answer is ignored.

mod aliases;
mod call;
mod change;
mod collections;
mod indexes;
mod ordering;
mod projection;
mod query;
mod reads;
mod selection;
mod target;
mod updates;
mod vectors;
mod wire;

use axum::http::Method;
use clewdb_protocol::Error;

use self::call::Incoming;
use self::updates::{Operation, single};
use super::json::parse;
use super::{Failure, Route};

/// Lists routes by role, method, path, summary and handler, with the type of the body in brackets.
macro_rules! routes {
    ($($role:ident $method:ident $path:literal $summary:literal
        $([$body:ty])? => $handler:expr;)+
    ) => {
        vec![$({
            let handler = |incoming: Incoming| {
                incoming.clock.$role(async move {
                    $handler(incoming.call $(, parse::<$body>(incoming.body).await?)?).await
                })
            };
            Route::$role(Method::$method, $path, $summary, handler)
                .query("consistency", "majority, quorum, all or a number of replicas")
                .query("timeout", "In seconds")
                $(.json::<$body>())?
        }),+]
    };
}

pub(super) fn routes() -> Vec<Route> {
    let mut routes = routes! {
        read GET "/collections" "List collections" => collections::list;
        read GET "/collections/{collection}" "Describe a collection" => collections::describe;
        read GET "/collections/{collection}/exists" "Whether it exists" => collections::exists;
        write PUT "/collections/{collection}" "Create a collection"
            [collections::CreateCollection] => collections::create;
        write PATCH "/collections/{collection}" "Change a collection's metadata or indexes"
            [collections::UpdateCollection] => collections::update;
        write DELETE "/collections/{collection}" "Delete a collection" => collections::delete;
        write PUT "/collections/{collection}/vectors/{vector}" "Add a named vector"
            [collections::CreateVector] => collections::add_vector;

        read GET "/aliases" "List aliases" => aliases::list;
        read GET "/collections/{collection}/aliases" "List its aliases" => aliases::of_collection;
        write POST "/collections/aliases" "Change aliases, all or none"
            [aliases::ChangeAliases] => aliases::change;

        write PUT "/collections/{collection}/index" "Create a payload or text index"
            [indexes::CreateIndex] => indexes::create;
        write DELETE "/collections/{collection}/index/{field}" "Drop an index" => indexes::delete;

        write PUT "/collections/{collection}/points" "Upsert points"
            [updates::Upsert] => single(Operation::Upsert);
        write POST "/collections/{collection}/points/delete" "Delete points"
            [updates::Points] => single(Operation::Delete);
        write POST "/collections/{collection}/points/payload" "Set payload fields"
            [updates::SetPayload] => single(Operation::SetPayload);
        write PUT "/collections/{collection}/points/payload" "Replace payloads"
            [updates::SetPayload] => single(Operation::OverwritePayload);
        write POST "/collections/{collection}/points/payload/delete" "Delete payload fields"
            [updates::DeletePayload] => single(Operation::DeletePayload);
        write POST "/collections/{collection}/points/payload/clear" "Clear payloads"
            [updates::Points] => single(Operation::ClearPayload);
        write PUT "/collections/{collection}/points/vectors" "Set vectors"
            [updates::UpdateVectors] => single(Operation::UpdateVectors);
        write POST "/collections/{collection}/points/vectors/delete" "Delete vectors"
            [updates::DeleteVectors] => single(Operation::DeleteVectors);
        write POST "/collections/{collection}/points/batch" "Apply several updates in order"
            [updates::UpdateBatch] => updates::batch;

        read GET "/collections/{collection}/points/{id}" "Get a point" => reads::point;
        read POST "/collections/{collection}/points" "Get points by id"
            [reads::Retrieve] => reads::retrieve;
        read POST "/collections/{collection}/points/scroll" "Page through points"
            [reads::Scroll] => reads::scroll;
        read POST "/collections/{collection}/points/count" "Count points"
            [reads::Count] => reads::count;
        read POST "/collections/{collection}/points/query" "Search"
            [query::QueryRequest] => query::single;
        read POST "/collections/{collection}/points/query/batch" "Run several searches"
            [query::QueryBatch] => query::batch;
    };
    routes.extend(LACKING.map(|(method, path, why)| {
        let refuse = move || async move { Failure(Error::unsupported(why)) };
        match method {
            Method::DELETE | Method::PUT => Route::write(method, path, why, refuse),
            _ => Route::read(method, path, why, refuse),
        }
    }));
    routes
}

const GROUPS: &str = "Groups are not supported; group the hits of points/query yourself";
const FACETS: &str = "Facets are not supported; use points/count with a filter for each value";
const MATRIX: &str = "The distance matrix is not supported; use points/query/batch";
const SEARCH: &str = "The older points/search is not supported; use points/query";
const RECOMMEND: &str = "Recommendations and discovery are not supported; use points/query";
const SNAPSHOTS: &str = "Snapshots are not supported; use `backup` or `export`";
const SHARDS: &str = "Shards are not supported; the ring places points, see /admin/status";
const DROP_VECTOR: &str = "Deleting a vector's name is not supported; use points/vectors/delete";

/// Routes of Qdrant that answer with the name of what is missing, and not just with a 404.
const LACKING: [(Method, &str, &str); 13] = [
    (Method::POST, "/collections/{collection}/points/query/groups", GROUPS),
    (Method::POST, "/collections/{collection}/facet", FACETS),
    (Method::POST, "/collections/{collection}/points/search/matrix/pairs", MATRIX),
    (Method::POST, "/collections/{collection}/points/search/matrix/offsets", MATRIX),
    (Method::POST, "/collections/{collection}/points/search", SEARCH),
    (Method::POST, "/collections/{collection}/points/search/batch", SEARCH),
    (Method::POST, "/collections/{collection}/points/recommend", RECOMMEND),
    (Method::POST, "/collections/{collection}/points/discover", RECOMMEND),
    (Method::GET, "/collections/{collection}/snapshots", SNAPSHOTS),
    (Method::POST, "/collections/{collection}/snapshots", SNAPSHOTS),
    (Method::GET, "/collections/{collection}/cluster", SHARDS),
    (Method::PUT, "/collections/{collection}/shards", SHARDS),
    (Method::DELETE, "/collections/{collection}/vectors/{vector}", DROP_VECTOR),
];
