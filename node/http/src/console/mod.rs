//! The console: its embedded files, and the few routes that only it calls.
//!
//! The files hold no data, so they are open. Their policy lets a page load nothing from elsewhere
//! and turn no string into markup.

mod search;

use axum::extract::{Path, State};
use axum::http::{Method, header};
use axum::response::{IntoResponse, Redirect, Response};
use axum::{Extension, Json};
use clewdb_protocol::admin::Role;
use clewdb_protocol::{CollectionInfo, Database, Error};
use serde_json::{Value, json};

use super::route::JSON;
use super::{Failure, Route};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";
const SEARCH_BYTES: usize = 1 << 20;

macro_rules! embed {
    ($($name:literal),+) => { &[$(($name, include_str!(concat!("../../console/", $name)))),+] };
}

const PAGE: &str = include_str!("../../console/index.html");
const STYLES: &[(&str, &str)] = embed!("base.css", "pages.css");
const IMAGES: &[(&str, &str)] = embed!("icon.svg");
const SCRIPTS: &[(&str, &str)] = embed! {
    "actors.js", "api.js", "app.js", "dom.js", "format.js", "keys.js", "overview.js", "plot.js",
    "search.js", "storage.js", "traffic.js", "widgets.js"
};

pub(super) fn routes() -> Vec<Route> {
    let page = async || serve("text/html", PAGE);
    // The page's links are relative, so it has one address.
    let to_page = async || Redirect::permanent("../console");
    vec![
        Route::open(Method::GET, "/console", "The console", page).returns("text/html"),
        Route::open(Method::GET, "/console/", "Leads to the console", to_page).returns("text/html"),
        Route::open(Method::GET, "/console/{file}", "A file of the console", file).returns("*/*"),
        Route::read(Method::GET, "/console/api/session", "For the console only", session),
        Route::read(Method::GET, "/console/api/collections", "For the console only", collections),
        Route::read(Method::POST, "/console/api/search", "For the console only", search::search)
            .body(JSON, "The fields of the search page")
            .body_limit(SEARCH_BYTES),
    ]
}

async fn file(Path(name): Path<String>) -> Result<Response, Failure> {
    let kinds = [("text/javascript", SCRIPTS), ("text/css", STYLES), ("image/svg+xml", IMAGES)];
    let found = kinds.into_iter().find_map(|(media_type, files)| {
        let (_, content) = files.iter().find(|(known, _)| *known == name)?;
        Some(serve(media_type, content))
    });
    Ok(found.ok_or_else(|| Error::not_found("the console has no such file; open /console"))?)
}

fn serve(media_type: &str, content: &'static str) -> Response {
    let media_type = format!("{media_type}; charset=utf-8");
    let headers = [
        (header::CONTENT_TYPE, media_type.as_str()),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::REFERRER_POLICY, "no-referrer"),
    ];
    (headers, content).into_response()
}

async fn session(Extension(role): Extension<Role>) -> Json<Value> {
    Json(json!({ "role": role, "version": env!("CARGO_PKG_VERSION") }))
}

async fn collections(State(db): State<Database>) -> Result<Json<Vec<CollectionInfo>>, Failure> {
    Ok(Json(db.collections().await?))
}
