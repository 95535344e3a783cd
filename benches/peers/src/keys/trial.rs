//! The workloads, in the order in which one engine runs them. Every answer is checked.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clewdb_bench::{Distribution, Operation, Operations, Records, Workload};
use tokio::task::JoinSet;

use super::{Engine, Key};
use crate::process::{self, MIB};
use crate::results::Better::{self, Higher, Lower};

/// How long a workload is timed.
const SPELL: Duration = Duration::from_millis(1500);
/// Drawn beforehand, and repeated if an engine gets through them.
const OPERATIONS: usize = 2_000_000;
/// Record numbers from here on are never written.
const ABSENT: u64 = 1 << 62;

static RECORDS: Records = Records { prefix: String::new(), value_bytes: 100 };

fn key(number: u64) -> Key {
    xxhash_rust::xxh3::xxh3_128(&number.to_le_bytes()).to_le_bytes()
}

fn report(row: &str, better: Better, sample: f64) -> Result<()> {
    println!("{}", serde_json::to_string(&(row, better, sample))?);
    Ok(())
}

pub(super) async fn run<E: Engine>(directory: &Path, keys: u64) -> Result<()> {
    let engine = E::open(directory).await?;
    let (mut value, mut heap, began) = (Vec::new(), 0.0_f64, Instant::now());
    for number in 0..keys {
        RECORDS.fill(number, 0, &mut value);
        engine.put(&key(number), &value).await?;
        if number % 50_000 == 0 {
            heap = heap.max(process::heap_bytes("self")?);
        }
    }
    report("Put, buffered", Higher, keys as f64 / began.elapsed().as_secs_f64())?;
    engine.compact().await?;
    report("MiB written", Lower, process::bytes_written("self")? / MIB)?;

    // The first scan and the first gets warm the caches.
    scan_all(&engine, keys).await?;
    let draw = |workload, distribution| -> Vec<_> {
        Operations::new(workload, distribution, keys, rand::random()).take(OPERATIONS).collect()
    };
    repeat(&engine, &draw(Workload::C, Distribution::Uniform)).await?;
    let present = repeat(&engine, &draw(Workload::C, Distribution::Uniform)).await?;
    report("Get, present", Higher, present)?;
    let absent: Vec<_> = (ABSENT..).take(OPERATIONS).map(Operation::Read).collect();
    report("Get, absent", Higher, repeat(&engine, &absent).await?)?;
    drop(absent);
    report("Full scan", Higher, scan_all(&engine, keys).await?)?;
    report("MiB on disk", Lower, bytes_in(directory)? as f64 / MIB)?;
    report("MiB of heap, at most", Lower, heap.max(process::heap_bytes("self")?) / MIB)?;

    report("Put, synced, 1 writer", Higher, write_synced(&engine, 1, keys).await?)?;
    report("Put, synced, 64 writers", Higher, write_synced(&engine, 64, 2 * keys).await?)?;
    for workload in [Workload::C, Workload::B, Workload::A, Workload::E] {
        let rate = repeat(&engine, &draw(workload, Distribution::Zipfian)).await?;
        report(&format!("YCSB {workload:?}"), Higher, rate)?;
    }
    Ok(())
}

/// Performs operations for a spell, and gives their rate.
async fn repeat(engine: &impl Engine, operations: &[Operation]) -> Result<f64> {
    let (mut value, mut done, began) = (Vec::new(), 0, Instant::now());
    for chunk in operations.chunks(100).cycle().take_while(|_| began.elapsed() < SPELL) {
        for &operation in chunk {
            done += 1;
            perform(engine, operation, done, &mut value).await?;
        }
    }
    Ok(done as f64 / began.elapsed().as_secs_f64())
}

async fn perform(
    engine: &impl Engine,
    operation: Operation,
    revision: u64,
    value: &mut Vec<u8>,
) -> Result<()> {
    match operation {
        Operation::Read(number) => {
            let is_right = |found: Option<&[u8]>| {
                found.map_or(number >= ABSENT, |found| RECORDS.is_value_of(number, found))
            };
            ensure!(engine.get(&key(number), is_right).await?, "record {number} is wrong");
        }
        Operation::Update(number) | Operation::Insert(number) => {
            RECORDS.fill(number, revision, value);
            engine.put(&key(number), value).await?;
        }
        Operation::Scan(number, limit) => {
            let (from, mut first_is_right) = (key(number), None);
            let mut order = Order::default();
            let visit = |key: &[u8], value: &[u8]| {
                first_is_right.get_or_insert_with(|| RECORDS.is_value_of(number, value));
                order.see(key, value);
            };
            engine.scan(&from, limit, visit).await?;
            // Only the last few keys have fewer than a hundred after them.
            let is_whole = order.sound == limit as u64 || from.starts_with(&[0xff]);
            ensure!(first_is_right == Some(true) && is_whole, "the scan from {number} is wrong");
        }
        Operation::Modify(_) => unreachable!("no workload of this suite has it"),
    }
    Ok(())
}

/// Counts the entries that have a higher key than the one before, and a value of the right size.
#[derive(Default)]
struct Order {
    last: u128,
    sound: u64,
}

impl Order {
    fn see(&mut self, key: &[u8], value: &[u8]) {
        let key = key.try_into().map_or(0, u128::from_be_bytes);
        self.sound += u64::from(key > self.last && value.len() == RECORDS.value_bytes);
        self.last = key;
    }
}

async fn scan_all(engine: &impl Engine, keys: u64) -> Result<f64> {
    let (mut order, began) = (Order::default(), Instant::now());
    engine.scan(&[0; 16], usize::MAX, |key, value| order.see(key, value)).await?;
    ensure!(order.sound == keys, "a scan found {} of {keys} records", order.sound);
    Ok(keys as f64 / began.elapsed().as_secs_f64())
}

/// Writers add records from `first` on, each waiting for one before it sends the next.
async fn write_synced<E: Engine>(engine: &E, writers: u64, first: u64) -> Result<f64> {
    let (mut running, began) = (JoinSet::new(), Instant::now());
    for writer in 0..writers {
        let engine = engine.clone();
        let write = async move {
            let mut written = Vec::new();
            let numbers = (first + writer..).step_by(writers as usize);
            for number in numbers.take_while(|_| began.elapsed() < SPELL) {
                engine.put_synced(&key(number), &RECORDS.value(number, 0)).await?;
                written.push(number);
            }
            anyhow::Ok(written)
        };
        if E::BLOCKS {
            running.spawn_blocking(|| tokio::runtime::Handle::current().block_on(write));
        } else {
            running.spawn(write);
        }
    }
    let written = running.join_all().await.into_iter().collect::<Result<Vec<_>>>()?.concat();
    let rate = written.len() as f64 / began.elapsed().as_secs_f64();
    for number in written {
        perform(engine, Operation::Read(number), 0, &mut Vec::new()).await?;
    }
    Ok(rate)
}

/// What the files take on the device, which leaves out their holes.
fn bytes_in(path: &Path) -> Result<u64> {
    if path.is_dir() {
        return path.read_dir()?.map(|entry| bytes_in(&entry?.path())).sum();
    }
    Ok(path.metadata().map_or(0, |file| 512 * file.blocks()))
}
