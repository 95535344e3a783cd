//! Tests of the whole engine, and the rig that they share.

mod backup;
mod cleanup;
mod control;
mod crash;
mod damage;
mod decoders;
mod formats;
mod model;
mod pressure;
mod reads;
mod restarts;
mod scrub;
mod writes;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::version::{HybridTime, Stamp, UnixMillis, Version, WriterId};
use clewdb_protocol::{Durability, Error, ErrorKind, Range, Result};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::time::Instant;

use super::Keyspace::Keys;
use super::disk::Directory;
use super::*;
use crate::supervision::Tree;
use crate::testing::SimulatedDisk;

const DIR: &str = "/data/storage";

/// Long enough for a loaded machine. Only a test that fails waits for it.
fn deadline() -> Instant {
    Instant::now() + Duration::from_secs(60)
}

async fn until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = deadline();
    while !holds() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

/// A number from the environment, for long runs and for replaying a failure.
fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().expect("a number"))
}

/// Sizes at which a few dozen writes reach every path.
fn tiny(disk: &SimulatedDisk) -> Config {
    Config {
        memory_bytes: 8 << 10,
        table_bytes: 512,
        block_bytes: 96,
        level0_tables: 2,
        cleanup_interval: Duration::from_millis(20),
        ..Config::simulated(disk)
    }
}

fn version(time: u64) -> Version {
    Version::of(Stamp { time: HybridTime(time), writer: WriterId(7) })
}

fn put(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Write {
    Write::local(Keys, key.as_ref().to_vec(), value.as_ref().to_vec())
}

fn erase(key: impl AsRef<[u8]>) -> Write {
    Write::erase(Keys, key.as_ref().to_vec())
}

fn key(number: usize) -> String {
    format!("key:{number:06}")
}

/// Bytes that do not compress.
fn noise(seed: usize, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    SmallRng::seed_from_u64(seed as u64).fill(&mut bytes[..]);
    bytes
}

fn directory(disk: &SimulatedDisk, path: &str) -> Directory {
    Directory::new(Arc::new(disk.clone()), path.as_ref()).unwrap()
}

/// The store's files whose names end in `suffix`, in order.
fn files(disk: &SimulatedDisk, suffix: &str) -> Vec<PathBuf> {
    let names = disk.list(DIR.as_ref()).unwrap().into_iter().filter(|name| name.ends_with(suffix));
    names.map(|name| Path::new(DIR).join(name)).collect()
}

#[track_caller]
fn assert_names(error: &Error, kind: ErrorKind, text: impl AsRef<Path>) {
    assert_eq!(error.kind(), kind, "{error}");
    assert!(error.message().contains(text.as_ref().to_str().unwrap()), "{error}");
}

fn drain(mut cursor: Cursor) -> Result<Vec<(Bytes, Record)>> {
    let mut all = Vec::new();
    while let Some(Entry { key, record, .. }) = cursor.next()? {
        all.push((Bytes::copy_from_slice(key), record.to_record()));
    }
    Ok(all)
}

/// Expires records up to one time, and lets tombstones go below another.
#[derive(Default)]
struct Policy {
    now: AtomicU64,
    floor: AtomicU64,
}

impl Retention for Policy {
    fn expiry_time(&self) -> Option<UnixMillis> {
        Some(UnixMillis(self.now.load(SeqCst)))
    }

    fn may_purge(&self, _: Keyspace, _: &[u8], tombstone: &Header) -> bool {
        tombstone.version.time().0 < self.floor.load(SeqCst)
    }
}

/// Sizes at which nothing is flushed unasked.
fn large(disk: &SimulatedDisk) -> Config {
    Config { cleanup_interval: Duration::from_millis(20), ..Config::simulated(disk) }
}

/// A store with its own supervision tree.
struct Rig {
    tree: Tree,
    db: Storage,
    dir: PathBuf,
    config: Config,
}

impl Rig {
    async fn try_open(dir: &Path, config: Config) -> Result<Self> {
        let tree = Tree::start().await?;
        let db = Storage::open(tree.root(), dir, config.clone()).await?;
        Ok(Self { tree, db, dir: dir.into(), config })
    }

    async fn open(config: Config) -> Self {
        Self::try_open(DIR.as_ref(), config).await.unwrap()
    }

    /// Shuts down, and fails if an actor has crashed without being asked to.
    async fn close(self) -> Config {
        let crashed: Vec<_> = self.tree.status().into_iter().filter(|a| a.crashes > 0).collect();
        assert!(crashed.is_empty(), "{crashed:?}");
        self.tree.shutdown().await.unwrap();
        self.config
    }

    async fn reopen(self) -> Self {
        let dir = self.dir.clone();
        Self::try_open(&dir, self.close().await).await.unwrap()
    }

    /// Opens the store on what a crash has left of the disk.
    async fn reopen_on(self, disk: &SimulatedDisk) -> Result<Self> {
        let Self { tree, dir, config, .. } = self;
        drop(tree);
        Self::try_open(&dir, Config { file_system: Arc::new(disk.clone()), ..config }).await
    }

    async fn try_write(&self, writes: impl IntoIterator<Item = Write>) -> Result<Applied> {
        let writes = writes.into_iter().collect();
        self.db.write(writes, Condition::Always, Durability::Synced, deadline()).await
    }

    async fn write(&self, writes: impl IntoIterator<Item = Write>) {
        self.try_write(writes).await.unwrap();
    }

    async fn write_if(&self, writes: Vec<Write>, condition: Condition) -> Result<Applied> {
        self.db.write(writes, condition, Durability::Buffered, deadline()).await
    }

    async fn flush(&self) {
        self.db.flush(deadline()).await.unwrap();
    }

    async fn compact(&self) {
        self.db.compact(deadline()).await.unwrap();
    }

    fn value(&self, key: impl AsRef<[u8]>) -> Option<Bytes> {
        self.db.get(Keys, key.as_ref()).unwrap().and_then(|record| record.value)
    }

    fn scan(&self) -> Result<Vec<(Bytes, Record)>> {
        drain(self.db.snapshot().cursor(Keys, &Range::all(), false))
    }

    /// The entries in tables, old versions and tombstones included.
    fn stored_records(&self) -> u64 {
        self.db.status().levels.iter().map(|level| level.records).sum()
    }
}
