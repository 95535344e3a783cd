//! Damaged logs and tables, and full disks, under real processes.

use std::fs::{self, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use clewdb::{Client, Consistency, ErrorKind, Range};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rustix::process::{Resource, Rlimit, prlimit};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::processes::{Outcome, PATIENCE, Server, lone, program};

const KEYS: u8 = 0;
const HINTS: u8 = 3;
const META: u8 = 4;
/// With these, only mending brings a replica what it lacks.
const NO_HEALING: [&str; 4] = ["--hints", "false", "--repair", "false"];
/// Starts a program that cannot write a byte to any file, until its limit is lifted.
const FULL_DISK: [&str; 4] = ["sh", "-c", r#"trap "" XFSZ; ulimit -S -f 0; exec "$@""#, "sh"];

fn ring(flags: &[&str]) -> (TempDir, [Server; 3]) {
    let root = tempfile::tempdir().unwrap();
    let a = Server::start(root.path(), "a", flags);
    let [b, c] = ["b", "c"].map(|name| a.start_peer(name, flags));
    for name in ["b", "c"] {
        a.run(&["cluster", "join", name, "--activate"]).succeeds();
    }
    (root, [a, b, c])
}

async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds().await {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

fn key(number: usize) -> String {
    format!("key:{number:04}")
}

/// Bytes that do not compress.
fn value(number: usize, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    SmallRng::seed_from_u64(number as u64).fill_bytes(&mut bytes);
    bytes
}

/// Writes `count` keys to every replica, and has `server` put them in one table.
async fn load(server: &Server, count: usize, length: usize) -> Client {
    let client = server.client().await;
    let entries = (0..count).map(|number| (key(number), value(number, length)));
    client.with_consistency(Consistency::All).put_many(entries).await.unwrap();
    client.admin().compact().await.unwrap();
    client
}

fn files(server: &Server, extension: &str) -> Vec<PathBuf> {
    let all = server.data.join("storage").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = all.filter(|it| it.extension() == Some(extension.as_ref())).collect();
    files.sort();
    files
}

/// A table names its keyspace before its last checksum and its signature.
fn tables(server: &Server, keyspace: u8) -> Vec<PathBuf> {
    let is_of = |table: &PathBuf| fs::read(table).is_ok_and(|it| it[it.len() - 21] == keyspace);
    files(server, "sst").into_iter().filter(is_of).collect()
}

fn find(file: &[u8], bytes: &[u8]) -> Option<usize> {
    file.windows(bytes.len()).position(|window| window == bytes)
}

/// Changes one byte in place, so that a running node has the damage too.
fn flip(path: &Path, offset: usize) {
    let (file, mut byte) = (OpenOptions::new().read(true).write(true).open(path).unwrap(), [0]);
    file.read_exact_at(&mut byte, offset as u64).unwrap();
    file.write_all_at(&[!byte[0]], offset as u64).unwrap();
}

/// Damages the block that holds the value of a key, and returns the table's name.
fn damage_key(server: &Server, number: usize) -> String {
    let place = |table: PathBuf| Some((find(&fs::read(&table).ok()?, &value(number, 16))?, table));
    let (offset, table) = tables(server, KEYS).into_iter().find_map(place).unwrap();
    flip(&table, offset);
    table.file_name().unwrap().to_str().unwrap().into()
}

fn offline(args: &[&str], data: &Path) -> Outcome {
    Outcome::of(program().args(args).arg("--data").arg(data))
}

async fn status_of(client: &Client, name: &str) -> clewdb::admin::NodeStatus {
    let nodes = client.admin().status().await.unwrap().nodes;
    nodes.into_iter().find(|node| node.name == name).unwrap()
}

#[tokio::test]
async fn a_log_that_is_cut_zeroed_or_removed_after_a_clean_stop_is_corruption() {
    let (_root, mut server) = lone();
    let client = server.client().await;
    for number in 0..200 {
        client.put(key(number), value(number, 100)).await.unwrap();
    }
    assert!(server.terminate().success());
    let log = files(&server, "log").pop().unwrap();
    let (name, whole) = (log.file_name().unwrap().to_str().unwrap(), fs::read(&log).unwrap());
    let half = &whole[..find(&whole, key(100).as_bytes()).unwrap()];

    let zeroed = [half, &vec![0; whole.len() - half.len()]].concat();
    for contents in [Some(half), Some(&zeroed), None] {
        contents.map_or_else(|| fs::remove_file(&log), |bytes| fs::write(&log, bytes)).unwrap();
        let verdict = offline(&["verify"], &server.data);
        assert!(verdict.code == Some(1) && verdict.stdout.contains(name), "{verdict:?}");
        let serve = ["serve", "--stop-with-stdin", "--listen", "127.0.0.1:0"];
        offline(&serve, &server.data).fails(1, "clewdb salvage");
    }
    fs::write(&log, half).unwrap();
    offline(&["salvage"], &server.data).succeeds();
    server.restart();
    assert_eq!(server.run(&["scan"]).succeeds().matches("key:0").count(), 100);
}

#[tokio::test]
async fn a_replica_whose_log_was_cut_abstains_mends_and_votes_again() {
    let (_root, [mut a, mut b, mut c]) = ring(&NO_HEALING);
    let client = a.client().await;
    let id = status_of(&client, "c").await.id;
    b.kill();
    for number in 0..200 {
        client.put(key(number), value(number, 100)).await.unwrap();
    }
    assert!(c.terminate().success() && a.terminate().success());
    let log = files(&c, "log").pop().unwrap();
    let whole = fs::read(&log).unwrap();
    fs::write(&log, &whole[..find(&whole, key(100).as_bytes()).unwrap()]).unwrap();

    // Only `a` has the lost writes now, so the other two must not answer for them.
    b.restart();
    c.restart();
    let through_c = c.client().await;
    let refusal = through_c.with_consistency(Consistency::Quorum).get(key(150)).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Unavailable, "{refusal}");
    assert_eq!(files(&c, "damaged").len(), 1);
    c.kill();
    c.restart();
    let through_c = c.client().await;
    assert!(status_of(&through_c, "c").await.replica.damaged_partitions > 0);
    assert!(through_c.admin().backup(c.data.join("backup")).await.is_err());

    a.restart();
    let is_whole = async || status_of(&through_c, "c").await.replica.damaged_partitions == 0;
    until("c was mended", is_whole).await;
    assert_eq!((status_of(&through_c, "c").await.id, files(&c, "damaged")), (id, vec![]));
    a.kill();
    until("b and c made a quorum", async || through_c.get(key(0)).await.is_ok()).await;
    for number in 0..200 {
        assert_eq!(through_c.get(key(number)).await.unwrap().unwrap(), value(number, 100));
    }
}

#[tokio::test]
async fn a_young_replica_that_is_killed_and_loses_its_whole_log_is_still_itself() {
    let (_root, [a, _b, mut c]) = ring(&NO_HEALING);
    let client = a.client().await;
    client.with_consistency(Consistency::All).put("key", "value").await.unwrap();
    let id = status_of(&client, "c").await.id;
    c.kill();
    files(&c, "log").iter().for_each(|log| fs::remove_file(log).unwrap());
    c.restart();
    let through_c = c.client().await;
    let is_whole = async || status_of(&through_c, "c").await.replica.damaged_partitions == 0;
    until("c was mended", is_whole).await;
    assert_eq!(status_of(&through_c, "c").await.id, id);
    let own = through_c.with_consistency(Consistency::One).get("key").await;
    assert_eq!(own.unwrap().unwrap(), "value");
}

#[tokio::test]
async fn the_scrubber_finds_and_mends_damage_that_nothing_reads() {
    let (_root, [_a, _b, mut c]) =
        ring(&[&NO_HEALING[..], &["--scrub-interval", "200ms"]].concat());
    let client = load(&c, 2000, 100).await;
    damage_key(&c, 1000);
    let is_mended = async || {
        let status = client.admin().storage().await.unwrap();
        let abstains = status_of(&client, "c").await.replica.damaged_partitions > 0;
        status.damaged_files_found == 1 && status.damage.is_empty() && !abstains
    };
    until("the damage was found and mended", is_mended).await;
    let replica = status_of(&client, "c").await.replica;
    assert!(replica.last_scrub_ms.is_some() && replica.scrubbed_bytes > 0);
    assert!((1..100).contains(&replica.records_repaired), "{replica:?}");
    assert!(c.terminate().success());
    offline(&["verify"], &c.data).succeeds();
}

#[tokio::test]
async fn cluster_scrub_reports_what_any_node_has_mended_and_names_one_that_is_down() {
    let (_root, [a, mut b, c]) = ring(&NO_HEALING);
    let client = load(&c, 2000, 100).await;
    until("the level rose", async || client.admin().status().await.unwrap().feature_level > 1)
        .await;
    let table = damage_key(&c, 1000);
    let report = &a.run(&["cluster", "scrub", "--json"]).json()[0];
    assert_eq!((&report["damage_found"], &report["damage_unmended"]), (&json!(1), &json!(0)));
    assert!(report["nodes"][2]["mended"][0]["file"].as_str().unwrap().ends_with(&table));
    let read = client.with_consistency(Consistency::All).get(key(1000)).await;
    assert_eq!(read.unwrap().unwrap(), value(1000, 100));
    assert_eq!(client.admin().scrub().await.unwrap().damage_found, 0);

    b.kill();
    a.run(&["cluster", "scrub"]).fails(1, "node \"b\"");
}

#[tokio::test]
async fn a_scrub_of_a_lone_node_is_paced_and_fails_on_damage_that_it_cannot_mend() {
    let root = tempfile::tempdir().unwrap();
    let server = Server::start(root.path(), "a", &["--scrub-rate", "256KiB"]);
    let client = load(&server, 2000, 100).await;
    let began = Instant::now();
    let bytes = client.admin().scrub().await.unwrap().bytes_read;
    assert_eq!(bytes, client.admin().storage().await.unwrap().table_bytes);
    assert!(began.elapsed().as_secs_f64() >= bytes as f64 / f64::from(256 << 10));

    // This byte is in the index, which no read checks while the table is open.
    let table = &tables(&server, KEYS)[0];
    flip(table, table.metadata().unwrap().len() as usize - 100);
    let outcome = server.run(&["cluster", "scrub", "--json"]);
    let report: Value = serde_json::from_str(&outcome.stdout).unwrap();
    assert!(outcome.code == Some(1) && outcome.stderr.contains("salvage"), "{outcome:?}");
    assert_eq!(report["damage_unmended"], 1);
    assert_eq!(client.get(key(0)).await.unwrap_err().kind(), ErrorKind::Corruption);
}

#[tokio::test]
async fn a_backup_of_unread_damage_fails_leaves_no_backup_and_has_the_damage_mended() {
    let (root, [_a, _b, c]) = ring(&NO_HEALING);
    let (client, backup) = (load(&c, 2000, 100).await, root.path().join("backup"));
    let table = damage_key(&c, 1000);
    c.run(&["backup", backup.to_str().unwrap()]).fails(1, &table);
    offline(&["verify"], &backup).fails(1, "holds no ClewDB store");

    until("a backup was made", async || client.admin().backup(&backup).await.is_ok()).await;
    offline(&["verify"], &backup).succeeds();
}

#[test]
fn a_backup_into_a_private_temporary_directory_is_refused() {
    let unshare = ["unshare", "--map-root-user", "--mount"];
    if !Command::new("unshare")
        .args(&unshare[1..])
        .arg("true")
        .status()
        .is_ok_and(|it| it.success())
    {
        return eprintln!("skipped: this system gives its users no mount namespaces");
    }
    let (root, mut server) = lone();
    let private = root.path().join("systemd-private-9f-clewdb.service-Ab/tmp");
    let tmp = root.path().join("var-tmp");
    [&private, &tmp].iter().for_each(|dir| fs::create_dir_all(dir).unwrap());
    server.kill();
    let mount = ["sh", "-c", r#"mount --bind "$0" "$1" && shift && exec "$@""#];
    let places = [private.to_str().unwrap(), tmp.to_str().unwrap()];
    server.restart_under(&[&unshare[..], &mount, &places].concat());

    server.run(&["backup", tmp.join("x").to_str().unwrap()]).fails(1, "PrivateTmp");
    server.run(&["backup", root.path().join("x").to_str().unwrap()]).succeeds();
}

/// Restarts `server` on a full disk. `meanwhile` runs while it is down.
async fn assert_serves_reads_on_a_full_disk(server: &mut Server, meanwhile: impl FnOnce()) {
    let rows = server.data.with_extension("jsonl");
    fs::write(&rows, json!({"id": 1, "vector": [1, 0], "title": "thread"}).to_string()).unwrap();
    let import = ["import", "notes", rows.to_str().unwrap(), "--text", "title"];
    server.run(&[&import[..], &["--consistency", "all"]].concat()).succeeds();
    server.run(&["put", "key", "value", "--consistency", "all"]).succeeds();
    assert!(server.terminate().success());
    meanwhile();
    server.restart_under(&FULL_DISK);

    let client = server.client().await;
    assert_eq!(client.get("key").await.unwrap().unwrap(), "value");
    assert!(client.collection("notes").get(1).await.unwrap().is_some());
    for query in [&["thread"][..], &["--vector", "[1, 1]"]] {
        let hits = server.run(&[&["search", "notes", "--json"], query].concat()).json();
        assert_eq!(hits[0]["id"], 1);
    }
    let everywhere = client.with_consistency(Consistency::All);
    assert!(everywhere.put("key", "refused").await.is_err());
    assert!(!client.admin().storage().await.unwrap().failures.is_empty());

    let maximum = rustix::process::getrlimit(Resource::Fsize).maximum;
    prlimit(Some(server.pid()), Resource::Fsize, Rlimit { current: maximum, maximum }).unwrap();
    until("a write was taken", async || everywhere.put("key", "taken").await.is_ok()).await;
    assert_eq!(everywhere.get("key").await.unwrap().unwrap(), "taken");
}

#[tokio::test]
async fn a_lone_node_starts_on_a_full_disk_serves_reads_and_takes_writes_once_there_is_room() {
    let (_root, mut server) = lone();
    // A new name has to be saved in the map, as a new address would.
    server.name = "renamed".into();
    assert_serves_reads_on_a_full_disk(&mut server, || {}).await;
}

#[tokio::test]
async fn a_replica_starts_on_a_full_disk_although_it_cannot_save_the_latest_map() {
    let (_root, [a, _b, mut c]) = ring(&[]);
    let create = || _ = a.run(&["collection", "create", "later", "--dim", "2"]).succeeds();
    assert_serves_reads_on_a_full_disk(&mut c, create).await;
}

async fn assert_damage_clears(root: &Path, server: &mut Server, keyspace: u8) {
    server.run(&["storage", "compact"]).succeeds();
    assert!(server.terminate().success());
    flip(&tables(server, keyspace)[0], 10);
    server.restart();
    let client = server.client().await;
    until("compaction worked", async || client.admin().compact().await.is_ok()).await;
    client.admin().backup(root.join("backup")).await.unwrap();
    let status = client.admin().storage().await.unwrap();
    assert_eq!((status.damaged_files_found, status.damage), (1, vec![]));
}

#[tokio::test]
async fn a_bad_block_of_hints_is_dropped_and_holds_up_neither_compaction_nor_backups() {
    let (root, [mut a, mut b, _c]) = ring(&[]);
    b.kill();
    let client = a.client().await;
    client.put_many((0..500).map(|number| (key(number), value(number, 100)))).await.unwrap();
    let has_hints = async || status_of(&client, "a").await.replica.pending_hints == 500;
    until("the hints were stored", has_hints).await;
    assert_damage_clears(root.path(), &mut a, HINTS).await;
}

#[tokio::test]
async fn a_bad_block_of_the_nodes_own_state_is_rebuilt() {
    let (root, mut server) = lone();
    server.run(&["collection", "create", "notes", "--dim", "2"]).succeeds();
    let id = status_of(&server.client().await, "a").await.id;
    assert_damage_clears(root.path(), &mut server, META).await;
    assert_eq!(status_of(&server.client().await, "a").await.id, id);
    assert!(server.run(&["collection", "list"]).succeeds().contains("notes"));
}

#[tokio::test]
async fn writes_go_on_however_many_tables_of_level_0_are_damaged() {
    let root = tempfile::tempdir().unwrap();
    let server = Server::start(root.path(), "a", &["--memory", "64KiB"]);
    let client = server.client().await;
    // Each value fills a memtable, so the next write has it flushed.
    for number in 0..40 {
        client.put(key(number), value(number, 20_000)).await.unwrap();
        let Some(flushed) = number.checked_sub(1) else { continue };
        let is_flushed = async || client.admin().storage().await.unwrap().frozen_memtables == 0;
        until("the memtable was flushed", is_flushed).await;
        damage_key(&server, flushed);
        assert_eq!(client.get(key(flushed)).await.unwrap_err().kind(), ErrorKind::Corruption);
    }
}

#[tokio::test]
async fn one_bad_block_costs_a_replica_its_vote_only_for_the_keys_that_it_covers() {
    // At this rate the replacement of one value takes minutes, which holds the mending up.
    let (_root, [_a, _b, c]) = ring(&[&NO_HEALING[..], &["--transfer-rate", "1KiB"]].concat());
    c.run(&["collection", "create", "notes", "--dim", "2"]).succeeds();
    let client = load(&c, 12, 256 << 10).await;
    let everywhere = client.with_consistency(Consistency::All);
    damage_key(&c, 6);
    assert!(everywhere.get(key(6)).await.is_err());
    let abstains = async || status_of(&client, "c").await.replica.damaged_partitions > 0;
    until("c abstained", abstains).await;

    for number in [0, 4, 7, 11] {
        assert_eq!(everywhere.get(key(number)).await.unwrap().unwrap(), value(number, 256 << 10));
        everywhere.put(key(number), "new").await.unwrap();
    }
    let scanned = everywhere.scan(Range::all().after(key(6))).into_vec().await;
    assert_eq!(scanned.unwrap().len(), 5);
    assert_eq!(everywhere.scan(Range::all()).limit(3).into_vec().await.unwrap().len(), 3);
    assert_eq!(everywhere.collection("notes").count().await.unwrap(), 0);

    assert!(everywhere.get(key(6)).await.is_err() && everywhere.put(key(6), "x").await.is_err());
    assert!(everywhere.scan(Range::all()).into_vec().await.is_err());
    assert_eq!(client.scan(Range::all()).into_vec().await.unwrap().len(), 12);
    assert!(abstains().await);
}

#[tokio::test]
async fn a_table_that_loses_its_index_under_a_running_node_is_fetched_whole() {
    let (_root, [a, _b, _c]) = ring(&NO_HEALING);
    let client = load(&a, 200, 1000).await;
    let table = tables(&a, KEYS).remove(0);
    let half = fs::metadata(&table).unwrap().len() / 2;
    let file = OpenOptions::new().write(true).open(&table).unwrap();
    file.write_all_at(&vec![0; half as usize], half).unwrap();
    _ = client.admin().compact().await;
    _ = client.scan(Range::all()).into_vec().await;
    let is_whole = async || status_of(&client, "a").await.replica.damaged_partitions == 0;
    until("the table was replaced", async || !table.exists() && is_whole().await).await;
    let own_copy = client.with_consistency(Consistency::One);
    for number in 0..200 {
        assert_eq!(own_copy.get(key(number)).await.unwrap().unwrap(), value(number, 1000));
    }
}

#[tokio::test]
async fn a_replica_without_its_log_abstains_also_while_another_owner_is_removed_by_force() {
    let (_root, [a, mut b, mut c]) = ring(&[&NO_HEALING[..], &["--replicas", "2"]].concat());
    let client = a.client().await;
    for number in 0..200 {
        client.put(key(number), value(number, 100)).await.unwrap();
    }
    b.kill();
    assert!(c.terminate().success());
    fs::write(files(&c, "log").pop().unwrap(), "").unwrap();
    c.restart();
    let (through_c, keys) = (c.client().await, Vec::from_iter((0..200).map(key)));
    let (own_copy, mut denied) = (through_c.with_consistency(Consistency::One), Vec::new());
    let reading = async {
        for key in keys.iter().cycle() {
            let answer = own_copy.with_timeout(Duration::from_millis(20)).get(key).await;
            denied.extend((answer == Ok(None)).then_some(key));
        }
    };
    let admin = client.admin();
    tokio::select! {
        removed = admin.force_remove("b", |_| ()) => removed.unwrap(),
        () = reading => {}
    }
    let is_whole = async || status_of(&through_c, "c").await.replica.damaged_partitions == 0;
    until("c was mended", is_whole).await;
    assert!(client.get_many(&keys).await.unwrap().iter().flatten().count() > 100);
    // Only the keys that `b` and `c` had between them are lost.
    assert!(client.get_many(denied).await.unwrap().iter().all(Option::is_none));
}

#[tokio::test]
async fn salvage_of_a_damaged_control_file_leaves_a_member_itself() {
    let (_root, [a, _b, mut c]) = ring(&[]);
    let client = a.client().await;
    let id = status_of(&client, "c").await.id;
    assert!(c.terminate().success());
    flip(&c.data.join("storage/CONTROL"), 30);
    offline(&["salvage"], &c.data).succeeds();
    offline(&["verify"], &c.data).succeeds();
    c.restart();
    assert_eq!(status_of(&c.client().await, "c").await.id, id);
}
