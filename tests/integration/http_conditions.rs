//! `ETag`, `If-Match`, `If-None-Match` and expiry over HTTP.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::processes::{PATIENCE, Server, lone, on_one_and_on_three};

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    head: String,
    pub body: String,
}

impl Reply {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("{self:?}"))
    }

    fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    #[track_caller]
    fn etag(&self, status: u16) -> String {
        assert_eq!(self.status, status, "{self:?}");
        self.header("etag").unwrap().to_owned()
    }

    #[track_caller]
    pub fn fails(&self, status: u16, cause: &str) {
        let said = self.json()["status"]["error"].as_str().is_some_and(|it| it.contains(cause));
        assert!(self.status == status && said, "{cause:?} in {self:?}");
    }
}

/// `headers` are lines. They come before the server's own token, and so may give another.
pub fn ask(server: &Server, request: &str, headers: &str, body: &str) -> Reply {
    let mut stream = TcpStream::connect(&server.http).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let headers: String = headers.lines().flat_map(|line| [line, "\r\n"]).collect();
    let rest = format!("api-key: {}\r\ncontent-length: {}\r\n\r\n{body}", server.token, body.len());
    stream.write_all(format!("{request} HTTP/1.0\r\n{headers}{rest}").as_bytes()).unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).unwrap();
    let (head, body) = reply.split_once("\r\n\r\n").unwrap();
    Reply { status: head[9..12].parse().unwrap(), head: head.into(), body: body.into() }
}

#[test]
fn a_write_obeys_its_headers_and_a_refusal_gives_the_version() {
    on_one_and_on_three(|[a, b, c]| {
        let old = ask(a, "PUT /kv/k", "if-none-match: *", "0").etag(204);
        let mut now = ask(b, "PUT /kv/k", "", "1").etag(204);
        for (round, (headers, holds)) in [
            ("if-match: NOW", true),
            ("if-match: OLD", false),
            ("if-match: *", true),
            ("if-match: OLD, \"a,b\" ,NOW", true),
            ("if-match: OLD\nif-match: NOW", true),
            ("if-match: OLD, \"other\"", false),
            ("if-match: W/NOW", false),
            ("if-match: BARE", true),
            ("if-none-match: *", false),
            ("if-none-match: OLD", true),
            ("if-none-match: OLD, W/NOW", false),
            ("if-match: NOW\nif-none-match: OLD", true),
            ("if-match: NOW\nif-none-match: *", false),
        ]
        .into_iter()
        .enumerate()
        {
            let bare = now.trim_matches('"').to_owned();
            let filled = headers.replace("OLD", "{0}").replace("NOW", "{1}").replace("BARE", "{2}");
            let filled = filled.replace("{0}", &old).replace("{1}", &now).replace("{2}", &bare);
            let value = format!("round {round}");
            let reply = ask([a, b][round % 2], "PUT /kv/k", &filled, &value);
            let given = reply.etag(if holds { 204 } else { 412 });
            assert_eq!(given != now, holds, "{headers}");
            assert!(holds || reply.json()["version"] == bare, "{reply:?}");
            let found = ask(c, "GET /kv/k", "", "");
            now = found.etag(200);
            assert_eq!((&now, found.body == value), (&given, holds), "{headers}");
        }

        assert_eq!(ask(a, "DELETE /kv/k", &format!("if-match: {old}"), "").etag(412), now);
        assert_eq!(ask(a, "DELETE /kv/k", "if-none-match: *", "").etag(412), now);
        assert_eq!(ask(b, "DELETE /kv/k", &format!("if-match: {now}"), "").status, 204);
        for request in ["PUT /kv/k", "DELETE /kv/k"] {
            let reply = ask(c, request, "if-match: *", "");
            reply.fails(412, "absent");
            assert_eq!(
                (reply.header("etag"), reply.json().get("version")),
                (None, Some(&json!(null)))
            );
        }
    });
}

#[test]
fn a_read_obeys_its_headers() {
    on_one_and_on_three(|[a, b, _]| {
        let [old, now] = ["0", "1"].map(|value| ask(a, "PUT /kv/k", "", value).etag(204));
        for (headers, status) in [
            (format!("if-none-match: {now}"), 304),
            (format!("if-none-match: {old}, W/{now}"), 304),
            ("if-none-match: *".into(), 304),
            (format!("if-none-match: {old}"), 200),
            (format!("if-match: {now}"), 200),
            (format!("if-match: {old}"), 412),
        ] {
            let reply = ask(b, "GET /kv/k", &headers, "");
            assert_eq!((reply.etag(status), reply.body.is_empty()), (now.clone(), status == 304));
        }
        assert_eq!(ask(b, "GET /kv/none", "if-none-match: *", "").status, 404);
    });
}

#[test]
fn an_expiry_is_shown_extended_and_taken_away() {
    on_one_and_on_three(|[a, b, c]| {
        let expiry = || {
            let reply = ask(c, "GET /kv/a/b", "", "");
            assert_eq!(reply.body, "v");
            reply.header("clewdb-expires-at-ms").map(|time| time.parse::<u64>().unwrap())
        };
        ask(a, "PUT /kv/a/b?ttl=1h", "if-none-match: *", "v").etag(204);
        let first = expiry().unwrap();
        assert_eq!(ask(b, "PUT /ttl/a/b?ttl=3h", "", "").status, 204);
        assert_eq!((expiry().unwrap() - first) / 3_600_000, 2);
        assert_eq!(ask(b, "DELETE /ttl/a/b", "", "").status, 204);
        assert_eq!(expiry(), None);
        ask(b, "PUT /ttl/none?ttl=1h", "", "").fails(404, "no such key");
        ask(b, "PUT /ttl/a/b", "", "").fails(400, "ttl is required");
    });
}

#[test]
fn a_condition_that_is_malformed_or_would_be_ignored_is_refused() {
    let (_root, server) = lone();
    for tags in ["", "\"open", "*, \"a\"", "\"a\" \"b\"", "W/", "W/*", "word"] {
        for name in ["if-match", "if-none-match"] {
            ask(&server, "PUT /kv/k", &format!("{name}: {tags}"), "v").fails(400, name);
        }
    }
    for request in ["POST /txn", "PUT /collections/c", "DELETE /ttl/k"] {
        ask(&server, request, "if-match: *", "").fails(400, "If-Match");
        ask(&server, request, "if-none-match: *", "").fails(400, "If-None-Match");
    }
    assert_eq!(ask(&server, "GET /kv", "if-none-match: \"a\"", "").json()["entries"], json!([]));
}

#[test]
fn the_openapi_document_has_the_headers_and_the_transaction() {
    let (_root, server) = lone();
    let document = ask(&server, "GET /openapi.json", "", "").json();
    let get = &document["paths"]["/kv/{key}"]["get"];
    let headers = get["parameters"].as_array().unwrap().iter().filter(|it| it["in"] == "header");
    assert_eq!(Vec::from_iter(headers.map(|it| &it["name"])), ["If-Match", "If-None-Match"]);
    assert!(get["responses"]["2XX"]["headers"]["ETag"].is_object());
    assert!(get["responses"]["304"].is_object());
    assert!(document["paths"]["/txn"]["post"]["responses"]["412"].is_object());
    let put = &document["components"]["schemas"]["Txn"]["properties"]["put"]["items"];
    assert!(put["properties"]["value_base64"].is_object() && put["additionalProperties"] == false);
}
