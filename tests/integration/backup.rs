//! `backup`, `restore`, `verify` and `salvage`, as an operator runs them.

use std::path::{Path, PathBuf};

use serde_json::json;

use crate::processes::{Outcome, Server, lone, program};

fn files_under(directory: &Path) -> Vec<PathBuf> {
    let entries = directory.read_dir().unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

fn offline(args: &[&str], data: &Path) -> Outcome {
    Outcome::of(program().args(args).arg("--data").arg(data))
}

#[test]
fn a_backup_restores_to_a_new_cluster_that_a_live_one_refuses() {
    let (root, server) = lone();
    let (rows, backup) = (root.path().join("rows.jsonl"), root.path().join("backup"));
    std::fs::write(&rows, json!({"id": 1, "vector": [1, 0], "title": "thread"}).to_string())
        .unwrap();
    server.run(&["import", "notes", rows.to_str().unwrap(), "--text", "title"]).succeeds();
    server.run(&["put", "kept", "1"]).succeeds();
    server.run(&["backup", backup.to_str().unwrap()]).succeeds();
    server.run(&["delete", "kept"]).succeeds();
    server.run(&["put", "later", "2"]).succeeds();
    let secrets = ["cluster.key", "admin.token"];
    assert!(
        !files_under(&backup).iter().any(|file| secrets.iter().any(|name| file.ends_with(name)))
    );

    let (restore, data) = (["restore", backup.to_str().unwrap()], root.path().join("restored"));
    offline(&restore, &server.data).fails(1, "empty");
    offline(&restore, &data).succeeds();
    offline(&["verify"], &data).succeeds();

    let key = server.data.join("cluster.key");
    let join = [
        "serve",
        "--stop-with-stdin",
        "--listen",
        "127.0.0.1:0",
        "--seed",
        &server.addr,
        "--cluster-key",
        key.to_str().unwrap(),
    ];
    offline(&join, &data).fails(1, "restored");
    server.run(&["get", "kept"]).fails(1, "there is no key");

    let restored = Server::start(root.path(), "restored", &[]);
    assert_eq!(restored.run(&["scan"]).succeeds(), "kept\t1\n");
    assert_eq!(
        restored.run(&["search", "notes", "thread", "--vector", "[1, 1]", "--json"]).json()[0]["id"],
        1
    );
}

#[tokio::test]
async fn verify_names_a_damaged_table_and_salvage_keeps_the_rest() {
    let (root, mut server) = lone();
    let client = server.client().await;
    let value = |n: u64| format!("{:x}", n.wrapping_mul(0x9e37_79b9_7f4a_7c15)).repeat(4);
    client.put_many((0..5000).map(|n| (format!("k{n:04}"), value(n)))).await.unwrap();
    client.admin().compact().await.unwrap();
    assert!(server.terminate().success());

    let tables =
        files_under(&server.data).into_iter().filter(|f| f.extension().is_some_and(|e| e == "sst"));
    let table = tables.max_by_key(|table| table.metadata().unwrap().len()).unwrap();
    let mut bytes = std::fs::read(&table).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    std::fs::write(&table, bytes).unwrap();

    let verdict = offline(&["verify"], &server.data);
    let name = table.file_name().unwrap().to_str().unwrap();
    assert!(verdict.code == Some(1) && verdict.stdout.contains(name), "{verdict:?}");
    assert!(offline(&["salvage"], &server.data).succeeds().contains(name));
    offline(&["verify"], &server.data).succeeds();

    let salvaged = Server::start(root.path(), "a", &[]);
    let left = salvaged.run(&["scan"]).succeeds().lines().count();
    assert!((4800..5000).contains(&left), "{left} keys are left");
}
