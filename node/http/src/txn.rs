//! `POST /txn`: checks, gets, puts and deletes at one instant.

use axum::extract::State;
use axum::http::{Method, Uri};
use axum::response::Response;
use bytes::Bytes;
use clewdb_protocol::Database;
use clewdb_protocol::request::DEFAULT_TIMEOUT;
use serde_json::{Value, json};

use super::kv::{CONSISTENCY, DURABILITY, tuned};
use super::params::Params;
use super::route::JSON;
use super::{Failure, Route};

pub(super) fn routes() -> Vec<Route> {
    let summary = "Check, get, put and delete keys and documents at one instant";
    let route = Route::write(Method::POST, "/txn", summary, perform)
        .body(
            JSON,
            "Every part is optional. The reply has an entry for each get, as it was before.",
        )
        .schema("Txn", schema())
        .status("412", "A check failed, and nothing was applied. See `check` and `version`.")
        .query("consistency", CONSISTENCY)
        .query("durability", DURABILITY)
        .query("timeout", "How long it may take, such as 5s. The default is 30s.");
    vec![route]
}

async fn perform(State(db): State<Database>, uri: Uri, body: Bytes) -> Result<Response, Failure> {
    let params = Params::parse(&uri, &["consistency", "durability", "timeout"])?;
    let db =
        tuned(db, &params)?.with_timeout(params.duration("timeout")?.unwrap_or(DEFAULT_TIMEOUT));
    Ok(super::json::counted(db.txn(super::json::parse(body).await?).await?))
}

fn schema() -> Value {
    let text = |about: &str| json!({"type": "string", "description": about});
    let numbers = json!({"type": "array", "items": {"type": "number"}});
    let part = |mut fields: Value| {
        fields["key"] = text("Names a key");
        fields["key_base64"] = text("Names a key that is not UTF-8");
        fields["collection"] = text("With `id`, names a document");
        fields["id"] = json!({"type": ["integer", "string"]});
        let entry = json!({"type": "object", "properties": fields, "additionalProperties": false});
        json!({"type": "array", "items": entry})
    };
    let check = json!({
        "version": {"type": ["string", "null"], "description": "As a read gave it; null for absent"},
        "exists": {"type": "boolean", "description": "In place of `version`"},
    });
    let put = json!({
        "value": text("A key's value"),
        "value_base64": text("A key's value that is not UTF-8"),
        "ttl": text("How long until the key expires, such as 30s or 7d"),
        "payload": {"type": "object", "description": "A document's fields"},
        "vector": numbers,
        "vectors": {"type": "object", "additionalProperties": numbers},
    });
    let plain = part(json!({}));
    let parts = json!({"check": part(check), "get": plain, "put": part(put), "delete": plain});
    json!({"type": "object", "properties": parts, "additionalProperties": false})
}
