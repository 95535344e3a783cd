//! `bench` against real nodes.

use serde_json::json;

use crate::processes::{lone, ring_of_three};

#[test]
fn every_workload_checks_out_and_leaves_only_the_users_keys() {
    let (_root, [a, _b, _c]) = ring_of_three();
    a.run(&["put", "mine", "kept"]).succeeds();
    for workload in ["a", "B", "c", "e", "f", "write"] {
        let flags = ["--records", "300", "--concurrency", "4", "--duration", "200ms", "--json"];
        let report = &a.run(&[&["bench", "--workload", workload], &flags[..]].concat()).json()[0];
        let faults = ["errors", "missing", "wrong", "unsent"].map(|name| report[name].as_u64());
        assert_eq!(faults, [Some(0); 4], "{report}");
        let all = report["latencies"].as_array().unwrap().last().unwrap();
        assert!(all["count"] == report["operations"] && all["count"] != 0, "{report}");
    }
    assert_eq!(a.run(&["scan", "--json"]).json(), [json!({"key": "mine", "value": "kept"})]);
}

#[test]
fn clean_deletes_what_a_killed_run_left() {
    let (_root, node) = lone();
    for key in ["clewdb-bench/1f/00", "clewdb-benchmark"] {
        node.run(&["put", key, "v"]).succeeds();
    }
    assert_eq!(node.run(&["bench", "--clean"]).succeeds(), "deleted 1 keys\n");
    assert_eq!(node.run(&["scan", "--json"]).json()[0]["key"], "clewdb-benchmark");
    node.run(&["bench", "--rate", "0"]).fails(2, "--rate");
}
