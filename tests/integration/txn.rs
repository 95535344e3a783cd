//! `POST /txn`, and the `txn` command that takes the same JSON.

use serde_json::{Value, json};

use crate::http_conditions::{Reply, ask};
use crate::processes::{Server, lone, on_one_and_on_three};

fn post(server: &Server, txn: &Value) -> Reply {
    ask(server, "POST /txn?timeout=1m", "", &txn.to_string())
}

#[track_caller]
fn entries(server: &Server, txn: Value) -> Value {
    let reply = post(server, &txn);
    assert_eq!(reply.status, 200, "{reply:?}");
    reply.json()["entries"].take()
}

#[test]
fn all_parts_happen_at_one_instant_or_none_does() {
    on_one_and_on_three(|[a, b, c]| {
        assert_eq!(post(a, &json!({})).json(), json!({"entries": []}));
        assert_eq!(entries(a, json!({"put": [{"key": "a", "value": "0"}]})), json!([]));
        let version = b.run(&["get", "a", "--json"]).json()[0]["version"].take();
        let txn = json!({
            "check": [{"key": "a", "version": version}, {"key": "b", "version": null}],
            "get": [{"key": "a"}, {"key": "c"}],
            "put": [{"key": "b", "value": "1", "ttl": "1h"}],
            "delete": [{"key": "a"}],
        });
        let mut failing = txn.clone();
        failing["check"][1] = json!({"key": "a", "exists": false});
        let refusal = post(c, &failing);
        refusal.fails(412, version.as_str().unwrap());
        assert_eq!((&refusal.json()["check"], &refusal.json()["version"]), (&json!(1), &version));

        let before = json!([
            {"key": "a", "value": "0", "version": version},
            {"key": "c", "value": null, "version": null},
        ]);
        assert_eq!(entries(c, txn.clone()), before);
        let after = entries(a, json!({"get": [{"key": "b"}, {"key": "a"}]}));
        assert!(after[0]["value"] == "1" && after[0]["expires_at_ms"].is_u64(), "{after}");
        assert_eq!(after[1], json!({"key": "a", "value": null, "version": null}));
        assert_eq!(post(b, &txn).status, 412);
    });
}

#[test]
fn bytes_and_documents_go_through_http_and_the_command_line() {
    on_one_and_on_three(|[a, b, c]| {
        a.run(&["collection", "create", "notes", "--dim", "2", "--metric", "dot", "--text", "t"])
            .succeeds();
        let create = json!({
            "check": [{"collection": "notes", "id": 7, "version": null}],
            "put": [
                {"collection": "notes", "id": 7, "payload": {"t": "gossip"}, "vector": [1.0, 0.5]},
                {"key_base64": "/w==", "value_base64": "/wA="},
            ],
        })
        .to_string();
        assert_eq!(b.run(&["txn", &create]).json(), [json!({"entries": []})]);
        assert_eq!(c.run(&["search", "notes", "gossip", "--json"]).json()[0]["id"], 7);

        let gets = json!([
            {"collection": "notes", "id": 7}, {"key_base64": "/w=="}, {"collection": "notes", "id": "7"},
        ]);
        let found = entries(c, json!({"get": gets}));
        let (note, key) = (&found[0]["version"], &found[1]["version"]);
        let expected = json!([
            {"collection": "notes", "id": 7, "payload": {"t": "gossip"}, "vectors": {"": [1.0, 0.5]}, "version": note},
            {"key_base64": "/w==", "value_base64": "/wA=", "version": key},
            {"collection": "notes", "id": "7", "payload": null, "version": null},
        ]);
        assert_eq!(found, expected);
        a.run(&["txn", &create]).fails(1, note.as_str().unwrap());

        let file = a.data.with_file_name("txn.json");
        let check = json!([{"collection": "notes", "id": 7, "version": note}]);
        std::fs::write(&file, json!({"check": check, "get": gets, "delete": gets}).to_string())
            .unwrap();
        assert_eq!(
            a.run(&["txn", "--file", file.to_str().unwrap()]).json()[0]["entries"],
            expected
        );
        assert_eq!(c.run(&["export", "notes"]).succeeds() + &c.run(&["scan"]).succeeds(), "");
        post(b, &json!({"get": [{"collection": "none", "id": 1}]})).fails(404, "none");
    });
}

#[test]
fn concurrent_swaps_each_get_what_the_one_before_put() {
    on_one_and_on_three(|servers| {
        let both = json!([{"key": "a"}, {"key": "b"}]);
        let swap = |server, value: u64| {
            let put = ["a", "b"].map(|key| json!({"key": key, "value": value.to_string()}));
            let [old, seen] = [json!({"get": both, "put": put}), json!({"get": both})].map(|txn| {
                let found = entries(server, txn);
                assert_eq!(found[0]["value"], found[1]["value"]);
                found[0]["value"].as_str().map_or(0, |value| value.parse().unwrap())
            });
            [old, seen]
        };
        let mut replaced: Vec<u64> = std::thread::scope(|threads| {
            let workers = [0, 1, 2].map(|n| {
                let swaps = (1..=20).map(move |k| swap(servers[n], 20 * n as u64 + k)[0]);
                threads.spawn(|| swaps.collect::<Vec<_>>())
            });
            workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
        });
        replaced.push(swap(servers[0], 61)[0]);
        replaced.sort_unstable();
        assert_eq!(replaced, Vec::from_iter(0..=60));
    });
}

#[test]
fn what_has_no_meaning_is_refused_by_name_and_nothing_is_applied() {
    let (_root, server) = lone();
    for (part, entry, cause) in [
        ("puts", json!({"key": "a"}), "unknown field `puts`"),
        ("get", json!({"key": "a", "limit": 1}), "unknown field `limit`"),
        ("get", json!({}), "get[0]: give either `key`"),
        ("get", json!({"key": "a", "id": 1}), "give either `key`"),
        ("get", json!({"key": "a", "key_base64": "YQ=="}), "not both"),
        ("get", json!({"key_base64": "?"}), "`key_base64` is not base64"),
        ("check", json!({"key": "a"}), "give either `version`"),
        ("check", json!({"key": "a", "version": "7"}), "is not a version"),
        ("check", json!({"key": "a", "version": null, "value": "1"}), "`value` belongs only"),
        ("delete", json!({"key": "a", "version": null}), "`version` belongs only in a check"),
        ("delete", json!({"key": "marker"}), "is also put"),
        ("put", json!({"key": "a"}), "put[1]: give `value`"),
        ("put", json!({"key": "a", "value": "1", "ttl": "soon"}), "`ttl` is not a duration"),
        ("put", json!({"key": "a", "value": "1", "ttl": "0s"}), "at least 1 ms"),
        ("put", json!({"key": "a", "value": "1", "payload": {}}), "`payload` belongs only"),
        ("put", json!({"collection": "c", "id": 1, "ttl": "1h"}), "`ttl` belongs only"),
        ("put", json!({"key": "k".repeat(20_000), "value": "1"}), "16 KiB"),
    ] {
        let mut txn = json!({"put": [{"key": "marker", "value": "1"}]});
        match txn[part].as_array_mut() {
            Some(entries) => entries.push(entry),
            None => txn[part] = json!([entry]),
        }
        post(&server, &txn).fails(400, cause);
        server.run(&["txn", &txn.to_string()]).fails(1, cause);
    }
    ask(&server, "POST /txn?ttl=1h", "", "{}").fails(400, "no parameter \"ttl\"");
    let reader = server.run(&["token", "create", "--role", "read"]).succeeds();
    assert_eq!(ask(&server, "POST /txn", &format!("api-key: {reader}"), "{}").status, 403);
    assert_eq!(server.run(&["scan"]).succeeds(), "");
}
