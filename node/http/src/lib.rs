//! The HTTP server: a thin translation onto [`Database`].
//!
//! Every route is a [`Route`], which states who may call it. The router, the token check and the
//! OpenAPI document are all made from that one list, so none can be served unguarded or undescribed.

mod admin;
mod config;
mod connection;
mod console;
mod failure;
mod guard;
mod health;
mod json;
mod kv;
mod openapi;
mod params;
mod preconditions;
mod qdrant;
mod raw;
mod route;
mod server;
mod slots;
mod stall;
mod tls;
mod txn;

use std::sync::Arc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, FromRef};
use axum::http::{Method, StatusCode};
use bytes::Bytes;
use clewdb_protocol::{Database, Error};
pub use config::{Authorize, Config, Exposition, Host, Listen};
use failure::Failure;
use guard::Guard;
use route::Route;
pub use server::{Port, Server};
pub use slots::SPARE_CONNECTIONS;
pub use stall::STALL_LIMIT;
pub use tls::Certificate;

/// What handlers can extract with `State`: this, or just the [`Database`].
#[derive(Clone)]
struct Api {
    database: Database,
    exposition: Option<Exposition>,
    openapi: Bytes,
}

impl FromRef<Api> for Database {
    fn from_ref(api: &Api) -> Self {
        api.database.clone()
    }
}

fn routes() -> Vec<Route> {
    let groups =
        [health::routes, kv::routes, txn::routes, qdrant::routes, admin::routes, console::routes];
    groups.into_iter().flat_map(|group| group()).chain(openapi::routes()).collect()
}

fn router(host: Host) -> Router {
    let Host { database, authorize, exposition, budget } = host;
    let routes = routes();
    let api = Api { database, exposition, openapi: openapi::document(&routes) };
    let guard = Arc::new(Guard::new(authorize, budget));
    let no_route = async || Failure(Error::not_found("there is no such route; see /openapi.json"));
    let no_method = async |method: Method| {
        let error = Error::invalid(format!("this route takes no {method}; see /openapi.json"));
        (StatusCode::METHOD_NOT_ALLOWED, Failure(error))
    };
    routes
        .into_iter()
        .fold(Router::new(), |router, route| route.mount(router, &guard))
        .fallback(no_route)
        .method_not_allowed_fallback(no_method)
        // The guard has its own limits, and has read the body before a handler sees it.
        .layer(DefaultBodyLimit::disable())
        .with_state(api)
}
