//! Storage and search on one thread, a paused clock and a simulated disk.
//!
//! Each run has a process of its own, so that the runs differ in their addresses and hash seeds but
//! not in tokio's random numbers, which depend on how many runtimes the process has made.

use std::cell::RefCell;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use clewdb_protocol::partition::PartitionSet;
use clewdb_protocol::version::{HybridTime, Stamp, Version, WriterId};
use clewdb_protocol::{
    DocId, Document, Durability, ErrorKind, FieldKind, Metric, Quantization, Range, blocking,
};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::rig::{COLLECTION, Cloud, deadline, eventually, schema};
use crate::search::{Config, Search, record};
use crate::storage::{self, Condition, Keyspace, Record, Storage, Write};
use crate::supervision::{Fault, Tree};
use crate::testing::SimulatedDisk;

const STORE: &str = "/data/storage";
/// Set for a run's process, to the number of actors that it starts and drops beforehand.
const RUN: &str = "CLEWDB_TEST_SIMULATED_RUN";

thread_local! {
    static ENTROPY: RefCell<Option<SmallRng>> = const { RefCell::new(None) };
}

/// Stands in for the C library's function, from which `rand` and std's maps take their seeds.
#[expect(unsafe_code, reason = "replaces a function of the C library")]
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut u8, length: usize, _flags: u32) -> isize {
    unsafe extern "C" {
        fn getentropy(buffer: *mut u8, length: usize) -> i32;
    }
    let length = length.min(256);
    let Some(bytes) = ENTROPY.with_borrow_mut(|rng| Some(rng.as_mut()?.random::<[u8; 256]>()))
    else {
        // SAFETY: the caller lends at least `length` bytes.
        return if unsafe { getentropy(buffer, length) } == 0 { length as isize } else { -1 };
    };
    // SAFETY: the caller lends at least `length` bytes, and `bytes` has that many.
    unsafe { buffer.copy_from_nonoverlapping(bytes.as_ptr(), length) };
    length as isize
}

fn runtime() -> tokio::runtime::Runtime {
    blocking::simulate(|| Duration::from_millis(rand::random_range(0..3)));
    tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap()
}

async fn open(tree: &Tree, disk: &SimulatedDisk) -> Storage {
    let config = storage::Config {
        memory_bytes: 128 << 10,
        table_bytes: 16 << 10,
        level0_tables: 2,
        ..storage::Config::simulated(disk)
    };
    Storage::open(tree.root(), Path::new(STORE), config).await.unwrap()
}

fn write(id: u64, time: u64, document: Option<Document>) -> Write {
    let version = Version::of(Stamp { time: HybridTime(time), writer: WriterId(1) });
    let record = Record { version, expires_at: None, value: document.as_ref().map(record::encode) };
    Write { keyspace: Keyspace::Documents, key: record::key(COLLECTION, &DocId::from(id)), record }
}

/// Starts a node, and changes its documents while actors are killed.
async fn work(disk: &SimulatedDisk, boot: u64) -> Tree {
    let tree = Tree::start().await.unwrap();
    let storage = open(&tree, disk).await;
    let config = Config { save_interval: Duration::from_millis(40), ..Config::default() };
    let search = Search::start(tree.root(), storage.clone(), Path::new("/data/search"), config);
    let schema =
        schema(8, Metric::L2, Quantization::Sq8).text("text").index("row", FieldKind::Integer);
    let search = search.await.unwrap();
    search.sync(vec![(COLLECTION, "c".into(), Arc::new(schema))]).await.unwrap();

    let mut cloud = Cloud::new(8);
    for round in 0..12 {
        let change = |_| {
            let id = rand::random_range(0..300);
            let text = format!("word{} word{}", id % 7, rand::random::<u8>());
            let document = cloud.documents([id]).remove(0).field("text", text);
            write(id, 1 + 100 * boot + round, rand::random_bool(0.8).then_some(document))
        };
        let durability = if round % 3 == 0 { Durability::Synced } else { Durability::Buffered };
        let written = storage.write(
            (0..40).map(change).collect(),
            Condition::IfNewer,
            durability,
            deadline(),
        );
        // A write that a kill interrupts may be lost, but then it is lost in every run.
        _ = written.await;
        match round {
            3 => tree.inject("storage", Fault::Kill).unwrap(),
            6 => tree.inject("search", Fault::Panic).unwrap(),
            _ => {}
        }
        tokio::time::sleep(Duration::from_millis(rand::random_range(0..20))).await;
    }
    let local = search.collection(COLLECTION).unwrap();
    eventually("the indexes have caught up", || local.backlog() == 0).await;
    let count = local.count(None, &PartitionSet::ALL).unwrap();
    assert!(count > 100 && local.indexed_texts("") == Some(count));
    assert!(tree.status().iter().all(|actor| actor.crashes == 0), "{:?}", tree.status());
    tree
}

/// Prints a line for each file that is left after three boots, each ended by a power cut.
fn run(earlier_actors: usize) {
    ENTROPY.set(Some(SmallRng::seed_from_u64(1)));
    let threads = || std::fs::read_dir("/proc/self/task").unwrap().count();
    let (mut disk, threads_before) = (SimulatedDisk::new(1), threads());
    for boot in 0..3 {
        let runtime = runtime();
        let tree = runtime.block_on(async {
            for _ in 0..earlier_actors {
                drop(Tree::start().await);
            }
            tokio::time::sleep(Duration::from_millis(1)).await;
            work(&disk, boot).await
        });
        assert_eq!(threads(), threads_before);
        disk = disk.power_cut();
        drop((runtime, tree));
        for (path, bytes) in disk.contents() {
            println!("\nfile {path:?} {} {:08x}", bytes.len(), crc32fast::hash(&bytes));
        }
    }
}

#[test]
fn two_simulated_runs_leave_the_same_bytes_on_disk() {
    if let Ok(earlier_actors) = std::env::var(RUN) {
        let run = move || run(earlier_actors.parse().unwrap());
        return std::thread::spawn(run).join().unwrap();
    }
    let name = std::thread::current().name().unwrap().to_owned();
    let [first, second] = ["0", "5"].map(|earlier_actors| {
        let mut command = Command::new(std::env::current_exe().unwrap());
        let output = command
            .args([&name, "--exact", "--nocapture"])
            .env(RUN, earlier_actors)
            .output()
            .unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let lines = String::from_utf8(output.stdout).unwrap();
        Vec::from_iter(lines.lines().filter(|line| line.starts_with("file ")).map(str::to_owned))
    });
    for kind in [".sst", ".log", ".hnsw"] {
        assert!(first.iter().any(|file| file.contains(kind)), "{first:?}");
    }
    assert_eq!(first, second);
}

#[test]
fn a_simulated_node_can_be_copied_and_damaged_and_is_freed_with_its_runtime() {
    let (disk, first) = (SimulatedDisk::new(2), runtime());
    let (tree, storage) = first.block_on(async {
        work(&disk, 0).await.kill();
        // The killed node's jobs still hold the lock, and need this thread to let go of it.
        let tree = Tree::start().await.unwrap();
        let storage = open(&tree, &disk).await;
        (tree, storage)
    });
    let (copy, file_system) = (disk.copy(), Arc::downgrade(storage.file_system()));
    drop((first, tree, storage));
    assert!(file_system.upgrade().is_none());

    assert_eq!(copy.damage_block(Path::new(STORE), &[Keyspace::Hints], 3), None);
    let damaged = copy.damage_block(Path::new(STORE), &[Keyspace::Documents], 3).unwrap();
    let scan = async |disk| {
        let tree = Tree::start().await.unwrap();
        let storage = open(&tree, disk).await;
        let mut cursor = storage.snapshot().cursor(Keyspace::Documents, &Range::all(), false);
        while cursor.next()?.is_some() {}
        Ok::<_, clewdb_protocol::Error>(())
    };
    assert_eq!(runtime().block_on(scan(&disk)), Ok(()));
    let error = runtime().block_on(scan(&copy)).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Corruption);
    assert!(error.message().contains(damaged.to_str().unwrap()), "{error}");
    assert!(error.message().contains("a block fails its checksum"), "{error}");
}
