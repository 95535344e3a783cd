//! Mistakes get a clear error, and change nothing.

use std::net::UdpSocket;

use crate::processes::{Outcome, Server, lone, program, ring_of_three};
use crate::released::copy;

#[test]
fn a_wrong_token_is_refused() {
    let ((_root, server), (_other_root, other)) = (lone(), lone());
    let reader = server.run(&["token", "create", "--role", "read", "--json"]).json().remove(0);
    let read_token = reader["token"].as_str().unwrap();
    for token in ["nonsense", &other.token, read_token] {
        server.run(&["put", "k", "v", "--token", token]).fails(1, "token");
    }
    server.run(&["get", "k", "--token", read_token]).fails(1, "there is no key");
    server.run(&["token", "revoke", reader["id"].as_str().unwrap()]).succeeds();
    server.run(&["scan", "--token", read_token]).fails(1, "revoked");
}

#[test]
fn a_node_with_the_wrong_cluster_key_is_refused_and_can_try_again() {
    let ((root, server), (_other_root, other)) = (lone(), lone());
    let mut serve = program();
    serve.args([
        "serve",
        "--stop-with-stdin",
        "--listen",
        "127.0.0.1:0",
        "--name",
        "b",
        "--seed",
        &server.addr,
    ]);
    serve.arg("--data").arg(root.path().join("b"));
    Outcome::of(&mut serve).fails(1, "--cluster-key");
    Outcome::of(serve.arg("--cluster-key").arg(other.data.join("cluster.key"))).fails(1, "key");

    let nodes = || {
        server.run(&["cluster", "status", "--json"]).json()[0]["nodes"].as_array().unwrap().len()
    };
    assert_eq!(nodes(), 1);
    let _peer = server.start_peer("b", &[]);
    assert_eq!(nodes(), 2);
}

#[test]
fn an_oversized_value_or_key_is_refused_by_its_limit() {
    let (root, server) = lone();
    let file = root.path().join("value");
    std::fs::write(&file, vec![0; (16 << 20) + 1]).unwrap();
    server.run(&["put", "k", "--file", file.to_str().unwrap()]).fails(1, "16 MiB");
    server.run(&["put", &"k".repeat((16 << 10) + 1), "v"]).fails(1, "16 KiB");
    assert_eq!(server.run(&["scan"]).succeeds(), "");
}

#[test]
fn a_wrong_dimension_is_refused() {
    let (root, server) = lone();
    server.run(&["collection", "create", "c", "--dim", "3"]).succeeds();
    let file = root.path().join("rows.jsonl");
    std::fs::write(&file, "{\"id\": 1, \"vector\": [1, 2]}\n").unwrap();
    server.run(&["import", "c", file.to_str().unwrap()]).fails(1, "3");
    server.run(&["search", "c", "--vector", "[1, 2]"]).fails(1, "3");
    assert_eq!(server.run(&["collection", "show", "c", "--json"]).json()[0]["documents"], 0);
}

#[test]
fn an_unreachable_node_is_named() {
    let (_root, server) = lone();
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let addr = silent.local_addr().unwrap().to_string();
    server.run(&["put", "k", "v", "--addr", &addr]).fails(1, &addr);
}

#[test]
fn a_second_process_on_one_directory_is_told_why() {
    let (_root, server) = lone();
    let mut serve = program();
    serve
        .args(["serve", "--stop-with-stdin", "--listen", "127.0.0.1:0", "--data"])
        .arg(&server.data);
    Outcome::of(&mut serve).fails(1, "in use");
    server.run(&["put", "k", "v"]).succeeds();
}

#[test]
fn an_unknown_or_impossible_setting_stops_start_up_by_name() {
    let root = tempfile::tempdir().unwrap();
    let (data, file) = (root.path().join("a"), root.path().join("clewdb.toml"));
    let serve = || {
        let mut serve = program();
        serve.args(["serve", "--stop-with-stdin", "--listen", "127.0.0.1:0", "--data"]).arg(&data);
        serve
    };
    Outcome::of(serve().args(["--write-quorum", "4"])).fails(2, "write-quorum");
    Outcome::of(serve().env("CLEWDB_PROBE_INTERVAL", "0s")).fails(2, "probe-interval");
    std::fs::write(&file, "replicaz = 3\n").unwrap();
    Outcome::of(serve().arg("--config").arg(&file)).fails(2, "replicaz");
    assert!(!data.exists());

    // A flag beats the file.
    std::fs::write(&file, "replicas = 5\n").unwrap();
    let server =
        Server::start(root.path(), "a", &["--config", file.to_str().unwrap(), "--replicas", "2"]);
    assert_eq!(server.run(&["cluster", "status", "--json"]).json()[0]["replicas"], 2);
}

#[test]
fn a_twin_and_an_older_copy_are_refused_by_name_and_the_node_goes_on() {
    let (root, [a, mut b, mut c]) = ring_of_three();
    let serve = |name: &str, flags: &[&str]| {
        let mut serve = program();
        serve.args(["serve", "--stop-with-stdin", "--listen", "127.0.0.1:0", "--http", "off"]);
        Outcome::of(serve.args(flags).arg("--data").arg(root.path().join(name)))
    };
    c.terminate();
    for name in ["twin", "clone", "older"] {
        copy(&c.data, &root.path().join(name));
    }
    c.restart();
    let found_running = "a copy of node \"c\", which was found running";
    serve("twin", &[]).fails(1, found_running);
    serve("clone", &["--advertise", &c.addr]).fails(1, found_running);

    c.run(&["put", "k", "old", "--consistency", "all"]).succeeds();
    b.terminate();
    c.run(&["put", "k", "new"]).succeeds();
    c.terminate();
    serve("twin", &[]).fails(1, found_running);
    serve("older", &[]).fails(1, "an outdated copy of node \"c\"");
    c.restart();
    assert_eq!(a.run(&["get", "k"]).succeeds().trim(), "new");
}
