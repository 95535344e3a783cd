//! Errors as HTTP replies. They have Qdrant's shape on every route, with our kind beside it.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use clewdb_protocol::{Error, ErrorKind};
use serde_json::json;

#[derive(Debug)]
pub(super) struct Failure(pub(super) Error);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let failed = self.0.failed_condition();
        let (status, kind) = match self.0.kind() {
            ErrorKind::Invalid => (StatusCode::BAD_REQUEST, "invalid"),
            ErrorKind::Unsupported => (StatusCode::BAD_REQUEST, "unsupported"),
            ErrorKind::Unauthorized => (StatusCode::UNAUTHORIZED, "unauthorized"),
            ErrorKind::NotFound => (StatusCode::NOT_FOUND, "not_found"),
            ErrorKind::Conflict if failed.is_some() => {
                (StatusCode::PRECONDITION_FAILED, "conflict")
            }
            ErrorKind::Conflict => (StatusCode::CONFLICT, "conflict"),
            ErrorKind::Overloaded => (StatusCode::TOO_MANY_REQUESTS, "overloaded"),
            ErrorKind::Unavailable => (StatusCode::SERVICE_UNAVAILABLE, "unavailable"),
            ErrorKind::OutcomeUnknown => (StatusCode::GATEWAY_TIMEOUT, "outcome_unknown"),
            ErrorKind::Corruption => (StatusCode::INTERNAL_SERVER_ERROR, "corruption"),
            _ => (StatusCode::INTERNAL_SERVER_ERROR, "io"),
        };
        let mut body =
            json!({ "status": { "error": self.0.message() }, "kind": kind, "time": 0.0 });
        if let Some(failed) = failed {
            (body["check"], body["version"]) = (json!(failed.check), json!(failed.current));
        }
        let mut response = (status, Json(body)).into_response();
        let headers = response.headers_mut();
        if self.0.is_retryable() {
            headers.insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
        } else if status == StatusCode::UNAUTHORIZED {
            headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        // For the log, if nobody is left to read it.
        response.extensions_mut().insert(self.0);
        response
    }
}
