//! `/admin`: what the command line can do to a running cluster.

use std::path::PathBuf;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::{Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use clewdb_protocol::{Database, Result};
use serde::Serialize;

use super::params::Params;
use super::{Failure, Route};

type Db = State<Database>;
type Reply = Result<Response, Failure>;

pub(super) fn routes() -> Vec<Route> {
    let status = async |State(db): Db| report(db.admin().status().await);
    let actors = async |State(db): Db| report(db.admin().actors().await);
    let storage = async |State(db): Db| report(db.admin().storage().await);
    let repair = async |State(db): Db| report(db.admin().repair().await);
    let scrub = async |State(db): Db| report(db.admin().scrub().await);
    let compact = async |State(db): Db| done(db.admin().compact().await);
    let revoke =
        async |State(db): Db, Path(id): Path<String>| done(db.admin().revoke_token(&id).await);
    let activate = async |State(db): Db, Path(name): Path<String>| {
        done(db.admin().activate(&name, |_| {}).await)
    };
    vec![
        Route::read(Method::GET, "/admin/status", "The nodes and the ring", status),
        Route::read(Method::GET, "/admin/actors", "This node's supervision tree", actors),
        Route::read(Method::GET, "/admin/storage", "This node's LSM tree", storage),
        Route::admin(Method::POST, "/admin/nodes/{name}/join", "Start moving data to a node", join)
            .query("activate", "true to wait for the data, and make the node a full owner"),
        Route::admin(
            Method::POST,
            "/admin/nodes/{name}/activate",
            "Finish a node's join",
            activate,
        ),
        Route::admin(Method::POST, "/admin/nodes/{name}/remove", "Remove a node", remove)
            .query("force", "true if the node is gone for good"),
        Route::admin(Method::POST, "/admin/repair", "Make all replicas agree now", repair),
        Route::admin(Method::POST, "/admin/scrub", "Check and mend every node's tables", scrub),
        Route::admin(Method::POST, "/admin/rotate-key", "Bring in a new cluster key", rotate_key)
            .query("retire", "true to end the older keys and their tokens instead"),
        Route::admin(Method::POST, "/admin/actors/kill", "Kill one of this node's actors", kill)
            .query("path", "Required. The actor, such as storage/compactor"),
        Route::admin(Method::POST, "/admin/tokens", "Issue a token", create_token)
            .query("role", "Required. read, write or admin")
            .query("expires", "How long it lasts, such as 30d. The default is until revoked."),
        Route::admin(Method::DELETE, "/admin/tokens/{id}", "Revoke a token", revoke),
        Route::admin(Method::POST, "/admin/compact", "Compact this node's data", compact),
        Route::admin(Method::POST, "/admin/backup", "Back this node up", backup)
            .query("dir", "Required. A new directory on the node's own machine"),
    ]
}

fn report(outcome: Result<impl Serialize>) -> Reply {
    Ok(Json(outcome?).into_response())
}

fn done(outcome: Result<()>) -> Reply {
    Ok(outcome.map(|()| StatusCode::NO_CONTENT)?.into_response())
}

async fn join(State(db): Db, Path(name): Path<String>, uri: Uri) -> Reply {
    let activate = Params::parse(&uri, &["activate"])?.flag("activate")?;
    db.admin().join(&name).await?;
    done(if activate { db.admin().activate(&name, |_| {}).await } else { Ok(()) })
}

async fn remove(State(db): Db, Path(name): Path<String>, uri: Uri) -> Reply {
    if Params::parse(&uri, &["force"])?.flag("force")? {
        return done(db.admin().force_remove(&name, |_| {}).await);
    }
    done(db.admin().remove(&name, |_| {}).await)
}

async fn rotate_key(State(db): Db, uri: Uri) -> Reply {
    if Params::parse(&uri, &["retire"])?.flag("retire")? {
        return done(db.admin().retire_keys().await);
    }
    report(db.admin().rotate_key().await)
}

async fn kill(State(db): Db, uri: Uri) -> Reply {
    let path: String = Params::parse(&uri, &["path"])?.require("path")?;
    done(db.admin().kill_actor(&path).await)
}

async fn create_token(State(db): Db, uri: Uri) -> Reply {
    let params = Params::parse(&uri, &["role", "expires"])?;
    report(db.admin().create_token(params.require("role")?, params.duration("expires")?).await)
}

async fn backup(State(db): Db, uri: Uri) -> Reply {
    let directory: PathBuf = Params::parse(&uri, &["dir"])?.require("dir")?;
    report(db.admin().backup(directory).await)
}
