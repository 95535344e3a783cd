//! The OpenAPI document, made from the routes that are served.

use axum::extract::State;
use axum::http::{Method, header};
use bytes::Bytes;
use utoipa::openapi::header::HeaderBuilder;
use utoipa::openapi::path::{OperationBuilder, Parameter, ParameterBuilder, ParameterIn};
use utoipa::openapi::request_body::RequestBodyBuilder;
use utoipa::openapi::security::{ApiKey, ApiKeyValue, Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{
    ComponentsBuilder, Content, HttpMethod, Info, Object, ObjectBuilder, OpenApi, Paths, Ref,
    Required, ResponseBuilder, SecurityRequirement, Type,
};

use super::route::JSON;
use super::{Api, Route};

const CONDITIONS: [(&str, &str); 2] = [
    ("If-Match", "Only if the key has one of these versions, or with * if it exists"),
    ("If-None-Match", "Only if the key has none of these versions, or with * if it is absent"),
];

pub(super) fn routes() -> Vec<Route> {
    let serve = async |State(api): State<Api>| ([(header::CONTENT_TYPE, JSON)], api.openapi);
    vec![Route::read(Method::GET, "/openapi.json", "This document", serve)]
}

pub(super) fn document(routes: &[Route]) -> Bytes {
    let mut paths = Paths::new();
    for route in routes {
        let method = match route.method {
            Method::GET => HttpMethod::Get,
            Method::PUT => HttpMethod::Put,
            Method::POST => HttpMethod::Post,
            Method::PATCH => HttpMethod::Patch,
            Method::DELETE => HttpMethod::Delete,
            ref other => unreachable!("no route takes {other}"),
        };
        paths.add_path_operation(route.path.replace('*', ""), vec![method], operation(route));
    }
    let mut document = OpenApi::new(Info::new("ClewDB", env!("CARGO_PKG_VERSION")), paths);
    let api_key = SecurityScheme::ApiKey(ApiKey::Header(ApiKeyValue::new("api-key")));
    let components = ComponentsBuilder::new()
        .schemas_from_iter(routes.iter().flat_map(|route| route.schemas.clone()))
        .security_scheme("api-key", api_key)
        .security_scheme("bearer", SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    document.components = Some(components.build());
    document.to_json().expect("the document holds only strings").into()
}

fn operation(route: &Route) -> OperationBuilder {
    let segments = route.path.split('/').filter(|segment| !segment.is_empty());
    let words: Vec<_> = segments.clone().map(|word| word.trim_matches(['{', '*', '}'])).collect();
    let in_path = segments.zip(&words).filter(|(segment, _)| segment.starts_with('{'));
    let in_path = in_path.map(|(_, name)| parameter(name, None));
    let in_query = route.queries.iter().map(|(name, about)| parameter(name, Some(about)));
    let in_header = CONDITIONS.iter().filter(|_| route.rules.conditional).map(|(name, about)| {
        let mut header = parameter(name, Some(about));
        header.parameter_in = ParameterIn::Header;
        header
    });
    let body = route.body.map(|(media_type, about)| {
        let body = RequestBodyBuilder::new().description(Some(about));
        let schema = route.schemas.first().map(|(name, _)| Ref::from_schema_name(name));
        body.content(media_type, Content::new(schema)).build()
    });
    let status = ObjectBuilder::new().property("error", string()).required("error");
    let failure = ObjectBuilder::new().property("status", status).property("kind", string());
    let response = |about| ResponseBuilder::new().description(about);
    let mut success = response("Success").content(route.returns, Content::default());
    if route.rules.conditional && route.method != Method::DELETE {
        let etag = HeaderBuilder::new().description(Some("The key's version, in quotes"));
        success = success.header("ETag", etag.build());
    }
    let operation = OperationBuilder::new()
        .operation_id(Some(format!("{}_{}", route.method.as_str().to_lowercase(), words.join("_"))))
        .summary(Some(route.summary))
        .tags(words.first().map(|word| [*word]))
        .parameters(Some(in_path.chain(in_query).chain(in_header)))
        .request_body(body)
        .response("2XX", success)
        .response("default", response("Failure").content(JSON, Content::new(Some(failure))));
    let operation = route
        .statuses
        .iter()
        .fold(operation, |it, (status, about)| it.response(*status, response(about)));
    let needs = |role: clewdb_protocol::admin::Role| {
        ["api-key", "bearer"].map(|scheme| SecurityRequirement::new(scheme, [role.to_string()]))
    };
    operation.securities(Some(route.rules.role.into_iter().flat_map(needs)))
}

/// Only those of the path have no description.
fn parameter(name: &str, description: Option<&str>) -> Parameter {
    let required = description.is_none_or(|text| text.starts_with("Required."));
    ParameterBuilder::new()
        .name(name)
        .parameter_in(if description.is_some() { ParameterIn::Query } else { ParameterIn::Path })
        .required(if required { Required::True } else { Required::False })
        .description(description)
        .schema(Some(string()))
        .build()
}

fn string() -> Object {
    Object::with_type(Type::String)
}

#[cfg(test)]
mod tests {
    /// The node's test of tokens walks the document, and so relies on this.
    #[test]
    fn every_route_is_described() {
        let routes = crate::routes();
        let document: serde_json::Value =
            serde_json::from_slice(&super::document(&routes)).unwrap();
        let paths = document["paths"].as_object().unwrap().values();
        assert_eq!(paths.map(|path| path.as_object().unwrap().len()).sum::<usize>(), routes.len());
    }
}
