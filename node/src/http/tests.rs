use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::admin::Role;
use clewdb_protocol::limits;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::Instant;

use crate::config::Exposition;
use crate::{Config, Node};

struct Served {
    node: Node,
    addr: SocketAddr,
    admin: String,
    dir: TempDir,
}

#[derive(Debug)]
struct Reply {
    status: u16,
    head: String,
    body: Vec<u8>,
}

impl Reply {
    fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    #[track_caller]
    fn fails(&self, status: u16, reason: &str) {
        let error = self.json()["status"]["error"].to_string();
        assert!(self.status == status && error.contains(reason), "{} {error}", self.status);
    }
}

fn config(dir: &TempDir) -> Config {
    Config::new(dir.path().join("data")).listen("127.0.0.1:0").set("http", "127.0.0.1:0")
}

async fn serve(adjust: impl FnOnce(Config) -> Config) -> Served {
    let dir = tempfile::tempdir().unwrap();
    let node = Node::start(adjust(config(&dir))).await.unwrap();
    let admin = node.admin().create_token(Role::Admin, None).await.unwrap().token;
    Served { addr: node.http_addr().unwrap(), node, admin, dir }
}

fn head(request: &str, headers: &str) -> String {
    format!("{request} HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n{headers}\r\n")
}

async fn exchange(mut stream: impl AsyncRead + AsyncWrite + Unpin, bytes: &[u8]) -> Reply {
    // A refusal may come, and the connection end, before all is written.
    _ = stream.write_all(bytes).await;
    let mut reply = Vec::new();
    _ = stream.read_to_end(&mut reply).await;
    let end = reply.windows(4).position(|four| four == b"\r\n\r\n").expect("a reply");
    let head = String::from_utf8(reply[..end].into()).unwrap();
    Reply { status: head[9..12].parse().unwrap(), head, body: reply[end + 4..].into() }
}

impl Served {
    async fn connect(&self) -> TcpStream {
        TcpStream::connect(self.addr).await.unwrap()
    }

    fn admin_head(&self, request: &str, headers: &str) -> String {
        head(request, &format!("api-key: {}\r\n{headers}", self.admin))
    }

    async fn send(&self, request: &str, body: &[u8]) -> Reply {
        let head = self.admin_head(request, &format!("content-length: {}\r\n", body.len()));
        exchange(self.connect().await, &[head.as_bytes(), body].concat()).await
    }

    async fn ask(&self, request: &str) -> Reply {
        self.send(request, b"").await
    }

    async fn ask_with(&self, request: &str, headers: &str) -> Reply {
        exchange(self.connect().await, head(request, headers).as_bytes()).await
    }
}

async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds().await {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

#[tokio::test]
async fn every_route_but_the_open_ones_refuses_a_missing_expired_revoked_or_too_low_token() {
    let served = serve(|config| config).await;
    let admin = served.node.admin();
    let issue = async |role, lifetime| admin.create_token(role, lifetime).await.unwrap();
    let expired = issue(Role::Admin, Some(Duration::from_millis(1))).await.token;
    let revoked = issue(Role::Admin, None).await;
    admin.revoke_token(&revoked.id).await.unwrap();
    let (read, write) = (issue(Role::Read, None).await.token, issue(Role::Write, None).await.token);
    let with = async |request: &str, token: &str| {
        served.ask_with(request, &format!("authorization: Bearer {token}\r\n")).await
    };
    eventually("it expires", async || with("GET /kv", &expired).await.status == 401).await;

    let (document, mut walked) = (served.ask("GET /openapi.json").await.json(), 0);
    for (path, operations) in document["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            walked += 1;
            let request = format!("{} {}", method.to_uppercase(), path.replace(['{', '}'], ""));
            let anonymous = served.ask_with(&request, "").await;
            let Some(needed) = operation["security"][0]["api-key"][0].as_str() else {
                let console = path.starts_with("/console") && !path.starts_with("/console/api");
                assert!(console || ["/", "/healthz", "/readyz"].contains(&&**path), "{request}");
                assert!(method == "get" && anonymous.status != 401, "{request}");
                continue;
            };
            // Beside GET, readers may have only these searches, and routes that just refuse.
            let searches = ["/points", "/scroll", "/count", "/query", "/query/batch", "/search"];
            let is_search = method == "post" && searches.iter().any(|end| path.ends_with(end));
            if method != "get" && !is_search && needed == "read" {
                assert_eq!(with(&request, &read).await.json()["kind"], "unsupported", "{request}");
            }
            assert!(
                method == "get" || !path.starts_with("/admin") || needed == "admin",
                "{request}"
            );

            anonymous.fails(401, "needs a token");
            with(&request, &expired).await.fails(401, "expired");
            with(&request, &revoked.token).await.fails(401, "revoked");
            for (role, token) in [(Role::Read, &read), (Role::Write, &write)] {
                let reply = with(&request, token).await;
                if role < needed.parse().unwrap() {
                    reply.fails(403, &format!("needs {needed}"));
                } else {
                    assert!(![401, 403, 405].contains(&reply.status), "{request}: {reply:?}");
                }
            }
        }
    }
    assert!(walked > 0, "the document describes no route");
}

#[tokio::test]
async fn keys_and_values_are_any_bytes() {
    let served = serve(|config| config).await;
    assert_eq!(served.send("PUT /kv/a/b+c%00%FF%2F", b"<script>\xff").await.status, 204);
    assert_eq!(served.node.get(b"a/b+c\0\xff/").await.unwrap().unwrap(), &b"<script>\xff"[..]);
    let reply = served.ask("GET /kv/a%2Fb%2Bc%00%ff/?consistency=all").await;
    assert_eq!(reply.body, b"<script>\xff");
    assert!(reply.head.contains("application/octet-stream") && reply.head.contains("nosniff"));

    let longest = format!("/kv/{}", "%FF".repeat(limits::KEY_BYTES));
    assert_eq!(served.ask(&format!("PUT {longest}?ttl=1h")).await.status, 204);
    assert_eq!(served.ask(&format!("GET {longest}")).await.status, 200, "empty is a value");
    served.ask(&format!("GET {longest}x")).await.fails(400, "16 KiB");
    let page = served.ask("GET /kv?prefix=%FF").await.json();
    assert!(
        page["entries"][0]["expires_at_ms"].is_u64()
            && page["entries"][0]["key_base64"].is_string()
    );
    assert_eq!(served.ask(&format!("DELETE {longest}")).await.status, 204);
    served.ask(&format!("GET {longest}")).await.fails(404, "no such key");

    for (query, reason) in [("tll=1s", "tll"), ("ttl=soon", "ttl is"), ("ttl=1s&ttl=2s", "twice")] {
        served.send(&format!("PUT /kv/k?{query}"), b"v").await.fails(400, reason);
    }
    assert_eq!(served.node.get("k").await, Ok(None));
    served.ask("POST /kv/k").await.fails(405, "POST");
    served.ask("GET /nowhere").await.fails(404, "no such route");
}

#[tokio::test]
async fn a_scan_pages_through_its_range_in_either_direction() {
    let served = serve(|config| config).await;
    let keys: Vec<_> = (0..30).map(|n| format!("u {n:02}")).collect();
    served.node.put_many(keys.iter().map(|key| (key, "v"))).await.unwrap();
    for reverse in [false, true] {
        let (mut seen, mut cursor) = (Vec::new(), Some(String::new()));
        while let Some(at) = cursor {
            let query =
                format!("prefix=u&from=u+03&to=u%2020&limit=7&reverse={reverse}&cursor={at}");
            let page = served.ask(&format!("GET /kv?{query}")).await.json();
            let entries = page["entries"].as_array().unwrap();
            assert_eq!(entries.len(), 7.min(17 - seen.len()));
            seen.extend(entries.iter().map(|entry| entry["key"].as_str().unwrap().to_owned()));
            cursor = page["next"].as_str().map(str::to_owned);
        }
        if reverse {
            seen.reverse();
        }
        assert_eq!(seen, keys[3..20]);
    }
    served.ask("GET /kv?limit=0").await.fails(400, "limit");
}

#[tokio::test]
async fn a_body_past_the_limit_is_refused_whether_or_not_its_length_is_declared() {
    let served = serve(|config| config).await;
    let over = limits::VALUE_BYTES + 1;
    let declared = served.admin_head("PUT /kv/k", &format!("content-length: {over}\r\n"));
    exchange(served.connect().await, declared.as_bytes()).await.fails(413, "16 MiB");
    let chunked = served.admin_head("PUT /kv/k", "transfer-encoding: chunked\r\n");
    let chunked = format!("{chunked}{over:x}\r\n{}", "v".repeat(over));
    exchange(served.connect().await, chunked.as_bytes()).await.fails(413, "16 MiB");
    assert_eq!(served.node.get("k").await, Ok(None));
}

#[tokio::test]
async fn stalled_senders_and_readers_are_dropped_and_their_memory_is_freed() {
    let node = async || {
        let served = serve(|config| config.set("in-flight-bytes", "1MiB")).await;
        assert_eq!(served.send("PUT /kv/big", &vec![0; limits::VALUE_BYTES]).await.status, 204);
        served
    };
    let crowded_out_for_a_while = async |served: &Served| {
        eventually("it is full", async || served.ask("GET /kv/big").await.status == 429).await;
        assert_eq!(served.send("PUT /kv/small", b"v").await.status, 204);
        tokio::time::sleep(clewdb_http::STALL_LIMIT / 2).await;
        eventually("there is room", async || served.ask("GET /kv/big").await.status == 200).await;
    };
    let reader = async {
        let served = node().await;
        let mut stream = served.connect().await;
        stream.write_all(served.admin_head("GET /kv/big", "").as_bytes()).await.unwrap();
        stream.read_u8().await.unwrap();
        crowded_out_for_a_while(&served).await;
    };
    let sender = async {
        let served = node().await;
        let head = served.admin_head("PUT /kv/k", "content-length: 1000000\r\n");
        let stalled = exchange(served.connect().await, head.as_bytes());
        tokio::join!(stalled, crowded_out_for_a_while(&served)).0.fails(408, "in time");
    };
    tokio::join!(reader, sender);
}

#[tokio::test]
async fn a_silent_connection_takes_no_slot_and_gives_way() {
    let served = serve(|config| config.set("http-connections", 1)).await;
    let (mut first, _second) = (served.connect().await, served.connect().await);
    assert_eq!(served.ask("GET /kv").await.status, 200);
    let closed = tokio::time::timeout(Duration::from_secs(20), first.read(&mut [0])).await;
    assert_eq!(closed.unwrap().unwrap(), 0);
}

#[tokio::test]
async fn tokens_keys_backups_and_actors_are_operated_over_http() {
    let mut served = serve(|config| config).await;
    assert_eq!(served.ask("GET /admin/status").await.json()["nodes"][0]["ring"], "active");
    let issued = served.ask("POST /admin/tokens?role=read&expires=1h").await.json();
    assert!(issued["expires_at_ms"].is_u64());
    let header = format!("api-key: {}\r\n", issued["token"].as_str().unwrap());
    assert_eq!(served.ask_with("GET /admin/storage", &header).await.status, 200);
    served.ask(&format!("DELETE /admin/tokens/{}", issued["id"].as_str().unwrap())).await;
    served.ask_with("GET /admin/storage", &header).await.fails(401, "revoked");
    let options = json!({ "expires": "1h" }).to_string();
    served.send("POST /admin/tokens?role=read", options.as_bytes()).await.fails(400, "no body");
    served.ask("POST /admin/nodes/nobody/join?activate").await.fails(404, "nobody");

    let backup = served.dir.path().join("backup");
    assert_eq!(
        served.ask(&format!("POST /admin/backup?dir={}", backup.display())).await.status,
        200
    );
    assert!(backup.is_dir());

    served.node.put("key", "value").await.unwrap();
    served.node.admin().compact().await.unwrap();
    let scrubbed = served.ask("POST /admin/scrub").await.json();
    assert!(scrubbed["bytes_read"].as_u64().unwrap() > 0, "{scrubbed}");
    assert_eq!(scrubbed["bytes_read"], scrubbed["nodes"][0]["bytes_read"]);
    assert_eq!([&scrubbed["damage_found"], &scrubbed["damage_unmended"]], [0, 0]);

    let new = served.ask("POST /admin/rotate-key").await.json();
    assert_eq!(served.ask("POST /admin/rotate-key?retire").await.status, 204);
    served.ask("POST /admin/compact").await.fails(401, "retired");
    served.admin = new["token"].as_str().unwrap().into();
    assert_eq!(served.ask("POST /admin/actors/kill?path=storage/compactor").await.status, 204);
}

#[tokio::test]
async fn the_port_outlives_a_kill_and_is_freed_by_shutdown() {
    let served = serve(|config| config).await;
    let admin = served.node.admin();
    admin.kill_actor("edge/http-server").await.unwrap();
    eventually("it restarts", async || {
        let actors = admin.actors().await.unwrap();
        actors.iter().any(|actor| actor.path == "edge/http-server" && actor.restarts == 1)
    })
    .await;
    eventually("it is ready", async || served.ask_with("GET /readyz", "").await.status == 200)
        .await;
    let _idle = served.connect().await;
    served.node.shutdown().await.unwrap();
    tokio::net::TcpListener::bind(served.addr).await.unwrap();
    Node::start(config(&served.dir)).await.unwrap();
}

#[cfg(feature = "cli")]
#[tokio::test]
async fn a_scrape_has_the_recorders_metrics_and_each_actors() {
    let recorded = Exposition(Arc::new(|| "recorded 1\n".into()));
    let served = serve(|config| config.served(recorded)).await;
    let text = String::from_utf8(served.ask("GET /metrics").await.body).unwrap();
    assert!(text.starts_with("recorded 1\n"));
    assert!(text.contains("\nclewdb_actor_up{actor=\"edge/http-server\"} 1\n"), "{text}");
}

#[tokio::test]
async fn a_certificate_turns_on_tls_and_can_be_reloaded() {
    use base64::Engine;
    let issue = || rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let (issued, renewed, files) = (issue(), issue(), tempfile::tempdir().unwrap());
    let pem = |label: &str, der: &[u8]| {
        let (file, text) =
            (files.path().join(label), base64::engine::general_purpose::STANDARD.encode(der));
        std::fs::write(&file, format!("-----BEGIN {label}-----\n{text}\n-----END {label}-----\n"))
            .unwrap();
        file.display().to_string()
    };
    let cert = pem("CERTIFICATE", issued.cert.der());
    let key = pem("PRIVATE KEY", issued.signing_key.serialized_der());
    let swapped = Node::start(config(&files).set("http-cert", &key).set("http-key", &cert)).await;
    assert!(swapped.unwrap_err().message().contains("holds no certificate"));

    let served = serve(|config| config.set("http-cert", cert).set("http-key", key)).await;
    let shows = async |cert: &rcgen::Certificate| {
        let mut roots = rustls::RootCertStore::empty();
        roots.add(cert.der().clone()).unwrap();
        let provider = clewdb_protocol::trust::provider();
        let client = rustls::ClientConfig::builder_with_provider(provider);
        let client =
            client.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
        let connector = tokio_rustls::TlsConnector::from(Arc::new(client.with_no_client_auth()));
        let stream = connector.connect("localhost".try_into().unwrap(), served.connect().await);
        let reply = exchange(stream.await.unwrap(), head("GET /", "").as_bytes()).await;
        assert_eq!(reply.json()["title"], "ClewDB");
    };
    shows(&issued.cert).await;
    pem("CERTIFICATE", renewed.cert.der());
    assert!(served.node.reload_certificate().await.unwrap_err().message().contains("does not fit"));
    shows(&issued.cert).await;
    pem("PRIVATE KEY", renewed.signing_key.serialized_der());
    served.node.reload_certificate().await.unwrap();
    shows(&renewed.cert).await;

    let plain = serve(|config| config).await;
    assert!(plain.node.reload_certificate().await.unwrap_err().message().contains("http-cert"));
}
