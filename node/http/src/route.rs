//! One operation of the HTTP API: its handler, who may call it, and its description.

use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::handler::Handler;
use axum::http::Method;
use axum::middleware::{Next, from_fn};
use axum::routing::{MethodFilter, MethodRouter, on};
use clewdb_protocol::admin::Role;
use clewdb_protocol::limits;
use utoipa::ToSchema;
use utoipa::openapi::{RefOr, Schema};

use super::Api;
use super::guard::{Guard, Rules};

pub(super) const JSON: &str = "application/json";
pub(super) const OCTETS: &str = "application/octet-stream";
pub(super) const TEXT: &str = "text/plain";

pub(super) struct Route {
    pub(super) method: Method,
    pub(super) path: &'static str,
    pub(super) summary: &'static str,
    pub(super) rules: Rules,
    /// Names, each with its description.
    pub(super) queries: Vec<(&'static str, &'static str)>,
    /// The statuses that only this route has, each with its description.
    pub(super) statuses: Vec<(&'static str, &'static str)>,
    /// The media type, and a description.
    pub(super) body: Option<(&'static str, &'static str)>,
    /// The JSON body's schema, then those that it refers to, by name.
    pub(super) schemas: Vec<(String, RefOr<Schema>)>,
    pub(super) returns: &'static str,
    handler: MethodRouter<Api>,
}

macro_rules! constructors {
    ($($(#[$doc:meta])* $name:ident => $role:expr, $body_limit:expr;)*) => {$(
        $(#[$doc])*
        pub(super) fn $name<T: 'static>(
            method: Method,
            path: &'static str,
            summary: &'static str,
            handler: impl Handler<T, Api>,
        ) -> Self {
            let filter = MethodFilter::try_from(method.clone()).expect("a standard method");
            let rules = Rules { role: $role, body_limit: $body_limit, conditional: false };
            let (queries, handler) = (Vec::new(), on(filter, handler));
            let (statuses, schemas) = (Vec::new(), Vec::new());
            Self { method, path, summary, rules, queries, statuses, body: None, schemas, returns: JSON, handler }
        }
    )*};
}

impl Route {
    constructors! {
        /// Needs no token, and takes no body.
        open => None, 0;
        /// Changes nothing.
        read => Some(Role::Read), limits::REQUEST_BYTES;
        write => Some(Role::Write), limits::REQUEST_BYTES;
        /// Takes no body, so that options sent in one are refused and not ignored.
        admin => Some(Role::Admin), 0;
    }

    pub(super) fn query(mut self, name: &'static str, description: &'static str) -> Self {
        self.queries.push((name, description));
        self
    }

    pub(super) fn status(mut self, status: &'static str, description: &'static str) -> Self {
        self.statuses.push((status, description));
        self
    }

    /// Says that the handler obeys `If-Match` and `If-None-Match`, which other routes refuse.
    pub(super) fn conditional(mut self) -> Self {
        self.rules.conditional = true;
        self.status("412", "The condition failed. `ETag` and `version` give the present version.")
    }

    /// Describes a body whose type has no schema of its own.
    pub(super) fn schema(mut self, name: &str, schema: serde_json::Value) -> Self {
        self.schemas.push((name.into(), serde_json::from_value(schema).expect("a JSON schema")));
        self
    }

    pub(super) fn body(self, media_type: &'static str, description: &'static str) -> Self {
        Self { body: Some((media_type, description)), ..self }
    }

    pub(super) fn json<T: ToSchema>(mut self) -> Self {
        self.schemas.push((T::name().into(), T::schema()));
        T::schemas(&mut self.schemas);
        self.body(JSON, "As in Qdrant's REST API")
    }

    pub(super) fn body_limit(mut self, bytes: usize) -> Self {
        self.rules.body_limit = bytes;
        self
    }

    /// The media type of a success, if it is not JSON.
    pub(super) fn returns(self, media_type: &'static str) -> Self {
        Self { returns: media_type, ..self }
    }

    pub(super) fn mount(self, router: Router<Api>, guard: &Arc<Guard>) -> Router<Api> {
        let (guard, rules) = (Arc::clone(guard), self.rules);
        let check = move |request: Request, next: Next| {
            let guard = Arc::clone(&guard);
            async move { guard.pass(rules, request, next).await }
        };
        router.route(self.path, self.handler.route_layer(from_fn(check)))
    }
}
