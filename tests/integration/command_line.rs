//! What the commands print, and how they exit.

use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use serde_json::json;

use crate::processes::{Outcome, lone, on_one_and_on_three, program};

#[test]
fn keys_are_put_read_scanned_and_deleted() {
    let (root, mut server) = lone();
    let file = root.path().join("binary");
    std::fs::write(&file, [0xff, 0x00]).unwrap();
    server.run(&["put", "user:2", "--file", file.to_str().unwrap()]).succeeds();
    for (key, value) in [("user:1", "Ada"), ("user:10", "line\nbreak"), ("zebra", "-1")] {
        assert_eq!(server.run(&["put", key, value]).succeeds(), "");
    }
    assert!(server.terminate().success());
    server.restart();

    assert_eq!(server.run(&["get", "user:1"]).succeeds(), "Ada");
    assert_eq!(
        server.run(&["scan", "--prefix", "user:", "--reverse", "--limit", "2", "--json"]).json(),
        [
            json!({"key": "user:2", "value_base64": "/wA="}),
            json!({"key": "user:10", "value": "line\nbreak"})
        ]
    );
    let between = server.run(&["scan", "--from", "user:10", "--to", "user:2"]);
    assert_eq!(between.succeeds(), "user:10\tline\\nbreak\n");
    server.run(&["delete", "user:1"]).succeeds();
    server.run(&["get", "user:1"]).fails(1, "there is no key");
    server.run(&["put", "user:1"]).fails(2, "Usage");
}

#[test]
fn a_write_on_a_condition_that_fails_exits_1_and_says_what_the_version_is() {
    on_one_and_on_three(|[a, b, c]| {
        let get = || c.run(&["get", "k", "--json"]).json().remove(0);
        let created = a.run(&["put", "k", "1", "--if-absent", "--json"]).json().remove(0);
        let first = created["version"].as_str().unwrap();
        assert_eq!(get(), json!({"key": "k", "value": "1", "version": first}));
        b.run(&["put", "k", "2", "--if-absent"]).fails(1, first);

        b.run(&["put", "k", "2", "--if-version", first, "--ttl", "1h"]).succeeds();
        let found = get();
        let second = found["version"].as_str().unwrap();
        assert!(found["value"] == "2" && found["expires_at_ms"].is_u64(), "{found}");
        a.run(&["put", "k", "3", "--if-version", first]).fails(1, second);
        a.run(&["delete", "k", "--if-version", first]).fails(1, second);
        a.run(&["delete", "k", "--if-version", second]).succeeds();
        b.run(&["put", "k", "3", "--if-version", second]).fails(1, "is now absent");

        a.run(&["put", "k", "3", "--if-version", "7"]).fails(2, "is not a version");
        a.run(&["put", "k", "3", "--if-version", first, "--if-absent"]).fails(2, "--if-absent");
    });
}

#[test]
fn an_expiry_is_extended_and_taken_away() {
    on_one_and_on_three(|[a, b, c]| {
        let expiry = || c.run(&["get", "k", "--json"]).json()[0]["expires_at_ms"].as_u64();
        a.run(&["put", "k", "v", "--ttl", "1h"]).succeeds();
        let first = expiry().unwrap();
        b.run(&["expire", "k", "3h"]).succeeds();
        assert_eq!((expiry().unwrap() - first) / 3_600_000, 2);
        b.run(&["expire", "k", "--never"]).succeeds();
        assert_eq!((expiry(), &*a.run(&["get", "k"]).succeeds()), (None, "v"));
        b.run(&["expire", "other", "1h"]).fails(1, "there is no key");
        b.run(&["expire", "k"]).fails(2, "Usage");
    });
}

#[test]
fn documents_are_imported_searched_and_exported() {
    let (root, server) = lone();
    let rows = [
        json!({"id": 9007199254740993u64, "vector": [1.0, 0.0], "title": "Running shoes", "size": 9}),
        json!({"id": "007", "vector": [0.0, 1.0], "title": "Café", "size": 1}),
    ];
    let file = root.path().join("rows.jsonl");
    std::fs::write(&file, format!("{}\n{}\n", rows[0], rows[1])).unwrap();
    server.run(&["import", "shop", file.to_str().unwrap(), "--text", "title"]).succeeds();

    let ids = |args: &[&str]| -> Vec<_> {
        let hits = server.run(&[&["search", "shop", "--json"], args].concat()).json();
        hits.iter().map(|hit| hit["id"].clone()).collect()
    };
    assert_eq!(ids(&["runs"]), [json!(9007199254740993u64)]);
    assert_eq!(ids(&["--vector", "[0.1, 1]", "-k", "1"]), [json!("007")]);
    let small = r#"{"must": [{"key": "size", "range": {"lt": 5}}]}"#;
    assert_eq!(ids(&["runs", "--vector", "[1, 0]", "--filter", small]), [json!("007")]);
    assert_eq!(server.run(&["export", "shop"]).json(), rows);

    server.run(&["collection", "delete", "shop", "--filter", small]).succeeds();
    assert_eq!(server.run(&["export", "shop"]).json(), rows[..1]);

    assert_eq!(server.run(&["collection", "list"]).succeeds(), "shop\n");
    server.run(&["collection", "drop", "shop"]).succeeds();
    server.run(&["search", "shop", "runs"]).fails(1, "shop");
}

#[test]
fn actors_are_listed_and_killed_by_path() {
    let (_root, server) = lone();
    server.run(&["actors", "kill", "storage/memtable-writer"]).succeeds();
    server.run(&["put", "k", "v"]).succeeds();
    let actors = server.run(&["actors", "--json"]).json();
    let restarts =
        |path| actors.iter().find(|actor| actor["path"] == path).unwrap()["restarts"].clone();
    assert_eq!([restarts("storage/manifest"), restarts("storage/memtable-writer")], [0, 1]);
    server.run(&["actors", "kill", "storage/nobody"]).fails(1, "storage/nobody");
}

#[test]
fn secrets_are_private_and_the_default_token_is_found() {
    let (root, server) = lone();
    for secret in ["cluster.key", "admin.token"] {
        assert_eq!(
            server.data.join(secret).metadata().unwrap().permissions().mode() & 0o777,
            0o600
        );
    }
    std::os::unix::fs::symlink(&server.data, root.path().join("clewdb-data")).unwrap();
    let mut put = program();
    Outcome::of(put.args(["put", "k", "v", "--addr", &server.addr]).current_dir(root.path()))
        .succeeds();
}

#[tokio::test]
async fn a_closed_pipe_ends_the_program_quietly() {
    let (_root, server) = lone();
    let rows = (0..2000).map(|n| (format!("k{n}"), [b'v'; 1000]));
    server.client().await.put_many(rows).await.unwrap();
    let mut scan = server.command(&["scan"]);
    let mut scan = scan.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    scan.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
    let output = scan.wait_with_output().unwrap();
    assert_eq!((output.status.code(), &output.stderr[..]), (Some(0), &b""[..]));
}

#[test]
fn a_restriction_that_is_given_twice_is_refused() {
    for args in [
        ["search", "papers", "words", "--filter", "{}", "--filter", "{}"],
        ["collection", "delete", "papers", "--filter", "{}", "--filter", "{}"],
        ["scan", "--to", "c", "--prefix", "a", "--prefix", "b"],
    ] {
        Outcome::of(program().args(args)).fails(2, "cannot be used multiple times");
    }
}
