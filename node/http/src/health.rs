//! What monitors ask for: the version, health, readiness and metrics.

use axum::Json;
use axum::body::HttpBody;
use axum::extract::State;
use axum::http::{Method, Request, header};
use axum::response::IntoResponse;
use clewdb_protocol::admin::{ActorState, ActorStatus};
use clewdb_protocol::{Database, Error, blocking};
use serde_json::{Value, json};

use super::route::TEXT;
use super::{Api, Failure, Route};

/// The release of Qdrant whose REST API is followed. Its clients check `version` against their own.
const QDRANT_VERSION: &str = "1.20.0";

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::open(Method::GET, "/", "The product and the API version that it follows", version),
        Route::open(Method::GET, "/healthz", "Whether the process answers", async || "ok\n")
            .returns(TEXT),
        Route::open(Method::GET, "/readyz", "Whether the node takes requests", ready).returns(TEXT),
        Route::read(Method::GET, "/metrics", "Metrics for Prometheus", metrics).returns(TEXT),
    ]
}

/// Whether a request is for health or readiness. One with a body is not, as it could take its time.
pub(super) fn is_probe(request: &Request<impl HttpBody>) -> bool {
    matches!(request.uri().path(), "/healthz" | "/readyz") && request.body().is_end_stream()
}

async fn version() -> Json<Value> {
    let own = env!("CARGO_PKG_VERSION");
    Json(json!({ "title": "ClewDB", "version": QDRANT_VERSION, "clewdb_version": own }))
}

/// It does not depend on other nodes, or one's failure would take the rest out of rotation too.
async fn ready(State(db): State<Database>) -> Result<&'static str, Failure> {
    let mut actors = db.admin().actors().await?;
    // An index that is catching up delays only its own collection, and its path would name that.
    actors.retain(|actor| actor.state != ActorState::Running && !actor.path.starts_with("search/"));
    match actors.first() {
        Some(actor) => Err(Error::unavailable(format!("{} is {}", actor.path, actor.state)).into()),
        None => Ok("ok\n"),
    }
}

async fn metrics(State(api): State<Api>) -> Result<impl IntoResponse, Failure> {
    let exposition = api.exposition.ok_or_else(|| {
        Error::unsupported("an embedded node's metrics go to the recorder of its program")
    })?;
    let actors = api.database.admin().actors().await?;
    let text = blocking::spawn(move || without_actors(&exposition()) + &describe_actors(&actors));
    let text = text.await.map_err(|_| Error::unavailable("the node is stopping"))?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
}

/// Supervision counts restarts in the recorder too, for programs that embed a node. A family may
/// appear only once in a scrape.
fn without_actors(recorded: &str) -> String {
    let is_about_actors = |line: &str| {
        let described = line.strip_prefix("# HELP ").or_else(|| line.strip_prefix("# TYPE "));
        described.unwrap_or(line).starts_with("clewdb_actor_restarts_total")
    };
    recorded.split_inclusive('\n').filter(|line| !is_about_actors(line)).collect()
}

/// Written at each scrape and not kept in the recorder, so a dropped collection's series end.
fn describe_actors(actors: &[ActorStatus]) -> String {
    let mut text = String::new();
    let mut family = |name: &str, kind: &str, help: &str, value: fn(&ActorStatus) -> u64| {
        text += &format!("# HELP clewdb_actor_{name} {help}\n# TYPE clewdb_actor_{name} {kind}\n");
        for actor in actors {
            let path = actor.path.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
            text += &format!("clewdb_actor_{name}{{actor=\"{path}\"}} {}\n", value(actor));
        }
    };
    family("up", "gauge", "1 while it runs", |actor| (actor.state == ActorState::Running).into());
    family("queued_requests", "gauge", "Requests not yet answered", |actor| actor.queued);
    family("queued_bytes", "gauge", "The size of those requests", |actor| actor.queued_bytes);
    family("restarts_total", "counter", "Restarts for any reason", |actor| actor.restarts);
    family("crashes_total", "counter", "Failures that nobody asked for", |actor| actor.crashes);
    text
}
