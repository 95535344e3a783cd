//! Requests for every route over HTTP that takes a body or may have a large reply.

use clewdb::limits::{DIMENSIONS, EF, HITS, PATCH_STEPS, QUERIES, QUERY_TEXT_BYTES, REQUEST_ITEMS};
use clewdb::limits::{SCHEMA_BYTES, STAGES, VALUE_BYTES};

use super::shapes::{POINTS, Shapes};
use crate::rig::list;

pub const KINDS: usize = 26;

/// A request's line and its body. `points` is only read, and `heavy` and `many` are written.
pub fn request(kind: usize, shapes: &mut Shapes) -> (String, String) {
    let (name, id) = (shapes.one_of(&["points", "heavy"]), shapes.below(6));
    let on = |method: &str, name: &str, path: &str| {
        format!("{method} /collections/{name}{path}?timeout=5")
    };
    match kind {
        0 => (
            format!("PUT /kv/large{id}"),
            shapes.one_of(&["x", "\u{1}"]).repeat(shapes.size(VALUE_BYTES)),
        ),
        1 => (format!("GET /kv/large{id}"), String::new()),
        2 => (format!("GET /kv?from=large{id}&limit=4096"), String::new()),
        3 => {
            let payload = shapes.payload(VALUE_BYTES);
            let point = format!(r#"{{"id":{id},"vector":[1,{id}],"payload":{payload}}}"#);
            let copies = if payload.len() <= VALUE_BYTES { shapes.one_of(&[1, 1, 4]) } else { 1 };
            (on("PUT", "heavy", "/points"), format!(r#"{{"points":{}}}"#, list(&point, copies)))
        }
        4 => {
            let long = "i".repeat(shapes.one_of(&[0, 1000]));
            let points =
                shapes.many(REQUEST_ITEMS, |n| format!(r#"{{"id":"{long}{n}","vector":[{n},1]}}"#));
            (on("PUT", "many", "/points"), format!(r#"{{"points":{points}}}"#))
        }
        5 => {
            let (count, vector) =
                (shapes.size(REQUEST_ITEMS), list("1", shapes.one_of(&[2, 2, DIMENSIONS])));
            let count = count.min(4 * VALUE_BYTES / vector.len());
            let (ids, vectors) = (list("7", count), list(&vector, count));
            (
                on("PUT", "many", "/points"),
                format!(r#"{{"batch":{{"ids":{ids},"vectors":{vectors}}}}}"#),
            )
        }
        6 => {
            let (key, payload) = (shapes.path(), shapes.payload(VALUE_BYTES));
            let body = format!(r#"{{"points":[{id}],"key":"{key}","payload":{payload}}}"#);
            (on("POST", "heavy", "/points/payload"), body)
        }
        7 => {
            let (filter, payload) = (shapes.filter(1 << 10), shapes.payload(VALUE_BYTES));
            let method = shapes.one_of(&["PUT", "POST"]);
            (
                on(method, "heavy", "/points/payload"),
                format!(r#"{{"filter":{filter},"payload":{payload}}}"#),
            )
        }
        8 => {
            let path = shapes.path();
            let keys = shapes.many(PATCH_STEPS, |n| format!(r#""{path}.k{n}""#));
            (
                on("POST", "heavy", "/points/payload/delete"),
                format!(r#"{{"points":[{id}],"keys":{keys}}}"#),
            )
        }
        9 => {
            let path = shapes.one_of(&["/points/delete", "/points/payload/clear"]);
            (
                on("POST", "many", path),
                format!(r#"{{"points":{}}}"#, shapes.many(REQUEST_ITEMS, |n| n.to_string())),
            )
        }
        10 => (
            on("POST", "many", "/points/delete"),
            format!(r#"{{"filter":{}}}"#, shapes.filter(VALUE_BYTES)),
        ),
        11 => {
            let points = shapes.many(REQUEST_ITEMS, |n| format!(r#"{{"id":{n},"vector":[1,2]}}"#));
            (on("PUT", "many", "/points/vectors"), format!(r#"{{"points":{points}}}"#))
        }
        12 => {
            let names = list("\"\"", shapes.size(REQUEST_ITEMS));
            (
                on("POST", "many", "/points/vectors/delete"),
                format!(r#"{{"points":[7],"vector":{names}}}"#),
            )
        }
        13 => {
            let operations =
                shapes.many(REQUEST_ITEMS, |n| format!(r#"{{"delete":{{"points":[{n}]}}}}"#));
            (on("POST", "many", "/points/batch"), format!(r#"{{"operations":{operations}}}"#))
        }
        14 => {
            let (ids, shown) = (shapes.many(REQUEST_ITEMS, |n| n.to_string()), shown(shapes));
            (on("POST", name, "/points"), format!(r#"{{"ids":{ids},{shown}}}"#))
        }
        15 => (on("GET", "heavy", &format!("/points/{id}")), String::new()),
        16 => {
            let (limit, filter, shown) =
                (shapes.size(HITS), shapes.filter(VALUE_BYTES), shown(shapes));
            let order = shapes.one_of(&["", r#""order_by":"n","#, r#""order_by":"z[].a","#]);
            (
                on("POST", name, "/points/scroll"),
                format!(r#"{{"limit":{limit},{order}"filter":{filter},{shown}}}"#),
            )
        }
        17 => (
            on("POST", name, "/points/count"),
            format!(r#"{{"filter":{}}}"#, shapes.filter(VALUE_BYTES)),
        ),
        18 => {
            let (stage, shown) = (stage(shapes, VALUE_BYTES), shown(shapes));
            (on("POST", name, "/points/query"), format!("{{{stage},{shown}}}"))
        }
        19 => {
            let below =
                list(&format!("{{{}}}", stage(shapes, 1 << 10)), shapes.size(STAGES).max(1));
            let (filter, limit) = (shapes.filter(VALUE_BYTES / STAGES), shapes.size(HITS).max(1));
            let query = shapes.one_of(&[r#"{"fusion":"rrf"}"#, "[1,2]"]);
            let body = format!(
                r#"{{"prefetch":{below},"query":{query},"filter":{filter},"limit":{limit}}}"#
            );
            (on("POST", name, "/points/query"), body)
        }
        20 => {
            let search = format!(
                r#"{{{},"with_payload":{}}}"#,
                stage(shapes, 1 << 10),
                shapes.below(2) == 0
            );
            let searches = list(&search, shapes.size(QUERIES).min(4 * VALUE_BYTES / search.len()));
            (on("POST", name, "/points/query/batch"), format!(r#"{{"searches":{searches}}}"#))
        }
        21 => {
            let size = shapes.one_of(&[2, DIMENSIONS]);
            let vectors = shapes.many(SCHEMA_BYTES / 96, |n| {
                format!(r#""v{n}":{{"size":{size},"distance":"Dot"}}"#)
            });
            let (vectors, metadata) =
                (&vectors[1..vectors.len() - 1], shapes.payload(SCHEMA_BYTES / 2));
            (
                on("PUT", &format!("made{id}"), ""),
                format!(r#"{{"vectors":{{{vectors}}},"metadata":{metadata}}}"#),
            )
        }
        22 => match shapes.below(4) {
            0 => (
                on("PATCH", "many", ""),
                format!(r#"{{"metadata":{}}}"#, shapes.payload(VALUE_BYTES)),
            ),
            1 => (on("DELETE", &format!("made{id}"), ""), String::new()),
            2 => (on("GET", name, ""), String::new()),
            _ => (
                shapes.one_of(&["GET /collections", "GET /aliases", "GET /admin/status"]).into(),
                String::new(),
            ),
        },
        23 => match shapes.below(2) {
            0 => {
                let alias = |n| {
                    format!(
                        r#"{{"create_alias":{{"collection_name":"many","alias_name":"a{}"}}}}"#,
                        n % 50
                    )
                };
                (
                    "POST /collections/aliases".into(),
                    format!(r#"{{"actions":{}}}"#, shapes.many(REQUEST_ITEMS, alias)),
                )
            }
            _ => {
                let (path, kind) = (shapes.path(), shapes.one_of(&["integer", "keyword", "text"]));
                (
                    on("PUT", "heavy", "/index"),
                    format!(r#"{{"field_name":"{path}","field_schema":"{kind}"}}"#),
                )
            }
        },
        24 => {
            let (large, point) =
                (format!(r#"{{"key":"large{id}"}}"#), format!(r#""collection":"heavy","id":{id}"#));
            let parts = match shapes.below(4) {
                0 => format!(r#""get":{}"#, list(&large, shapes.size(1 << 10))),
                1 => {
                    let put = |n| format!(r#"{{"key":"txn{n}","value":""}}"#);
                    format!(r#""put":{}"#, shapes.many(REQUEST_ITEMS, put))
                }
                2 => {
                    let get = |n| format!(r#"{{"key":"txn{n}"}}"#);
                    format!(r#""get":{}"#, shapes.many(REQUEST_ITEMS, get))
                }
                _ => {
                    let payload = shapes.payload(VALUE_BYTES);
                    format!(r#""get":[{{{point}}}],"put":[{{{point},"payload":{payload}}}]"#)
                }
            };
            ("POST /txn?timeout=5s".into(), format!("{{{parts}}}"))
        }
        _ => {
            let filter = serde_json::Value::from(shapes.filter(256 << 10));
            let form = format!(
                r#""collection":"{name}","text":"w1 tree","text_index":"","vector_name":"""#
            );
            (
                "POST /console/api/search".into(),
                format!(r#"{{{form},"limit":100,"filter":{filter}}}"#),
            )
        }
    }
}

/// The fields of a query or a prefetch.
fn stage(shapes: &mut Shapes, filter_bytes: usize) -> String {
    let limit = shapes.size(HITS).max(1);
    let query = match shapes.below(6) {
        0 => {
            let words =
                Vec::from_iter((0..shapes.size(QUERY_TEXT_BYTES) / 7).map(|n| format!("w{n}")));
            format!(r#"{{"text":"tree {}"}}"#, words.join(" "))
        }
        1 => format!(r#"{{"nearest":[1,2],"mmr":{{"candidates_limit":{}}}}}"#, shapes.size(HITS)),
        2 => shapes.one_of(&[r#"{"order_by":"n"}"#, r#"{"order_by":"z[].a"}"#]).into(),
        _ => format!(r#"[{},1],"params":{{"hnsw_ef":{}}}"#, shapes.below(POINTS), shapes.size(EF)),
    };
    let filter = if shapes.below(2) == 0 { shapes.filter(filter_bytes) } else { "null".into() };
    format!(r#""query":{query},"limit":{limit},"filter":{filter}"#)
}

fn shown(shapes: &mut Shapes) -> String {
    let path = shapes.path();
    let payload = match shapes.below(4) {
        0 => shapes.many(REQUEST_ITEMS, |n| format!(r#""k{n}.{path}""#)),
        1 => format!(r#"{{"exclude":["{path}"]}}"#),
        _ => "true".into(),
    };
    format!(r#""with_payload":{payload},"with_vector":true"#)
}
