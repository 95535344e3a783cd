//! A disk in memory that fills up, fails, stalls and loses power on request.

mod image;

use std::collections::{BTreeMap, HashSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::blocking;
use parking_lot::{Condvar, Mutex, MutexGuard};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::storage::{Config, File, FileSystem, Keyspace, Lock, SyncPoint, data_blocks};
use image::{Image, Inode, Naming, Node};

/// A test that panics during a stall must still be able to end.
const LONGEST_STALL: Duration = Duration::from_secs(60);

/// A file system for tests. Clones are the same disk, and paths on it are absolute.
#[derive(Clone)]
pub struct SimulatedDisk(Arc<(Mutex<State>, Condvar)>);

struct State {
    image: Image,
    rng: SmallRng,
    locks: HashSet<PathBuf>,
    /// Counts the calls that change something.
    calls: u64,
    failing_call: Option<u64>,
    /// This call and all later ones fail.
    dead_from: u64,
    capacity: Option<u64>,
    file_size_limit: Option<u64>,
    ignored: Option<SyncPoint>,
    failing: Option<SyncPoint>,
    stalled: Option<SyncPoint>,
}

impl State {
    fn call(&mut self) -> io::Result<()> {
        let call = self.calls;
        self.calls += 1;
        if call >= self.dead_from || Some(call) == self.failing_call {
            return Err(io::Error::other("simulated device failure"));
        }
        Ok(())
    }
}

impl SimulatedDisk {
    /// An empty disk. The seed decides what its power cuts and failed writes leave behind.
    pub fn new(seed: u64) -> Self {
        Self::holding(Image::default(), SmallRng::seed_from_u64(seed), None)
    }

    fn holding(image: Image, rng: SmallRng, ignored: Option<SyncPoint>) -> Self {
        let state = State {
            image,
            rng,
            locks: HashSet::new(),
            calls: 0,
            failing_call: None,
            dead_from: u64::MAX,
            capacity: None,
            file_size_limit: None,
            ignored,
            failing: None,
            stalled: None,
        };
        Self(Arc::new((Mutex::new(state), Condvar::new())))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.0.lock()
    }

    /// Ends this disk, and returns it as the next boot finds it: with what was synced, and a random
    /// part of the other bytes and names. Call it before dropping the node, which would tidy up.
    #[must_use]
    pub fn power_cut(&self) -> Self {
        let next = self.process_killed();
        let State { image, rng, .. } = &mut *next.state();
        image.lose_power(rng);
        next.clone()
    }

    /// Ends this disk, and returns it as the next process finds it: with nothing lost, and nothing
    /// more synced than before.
    #[must_use]
    pub fn process_killed(&self) -> Self {
        self.state().dead_from = 0;
        self.stall(None);
        self.copy()
    }

    /// Another disk that holds the same, synced or not.
    #[must_use]
    pub fn copy(&self) -> Self {
        let mut state = self.state();
        let rng = SmallRng::seed_from_u64(state.rng.random());
        Self::holding(state.image.clone(), rng, state.ignored)
    }

    /// How many creations, writes, syncs, renames and removals have been asked for.
    pub fn calls(&self) -> u64 {
        self.state().calls
    }

    /// Fails the call with this number. A write fails partway.
    pub fn fail_call(&self, call: u64) {
        self.state().failing_call = Some(call);
    }

    /// Fails the call with this number and every later one.
    pub fn die_at_call(&self, call: u64) {
        self.state().dead_from = call;
    }

    /// Refuses to hold more than `bytes`.
    pub fn set_capacity(&self, bytes: Option<u64>) {
        self.state().capacity = bytes;
    }

    /// Refuses writes that would make a file larger than `bytes`.
    pub fn limit_file_size(&self, bytes: Option<u64>) {
        self.state().file_size_limit = bytes;
    }

    pub fn used_bytes(&self) -> u64 {
        self.state().image.used_bytes()
    }

    /// Reports success for one kind of sync without doing it, as if the engine lacked that sync.
    pub fn ignore(&self, sync: Option<SyncPoint>) {
        self.state().ignored = sync;
    }

    /// Fails every sync of one kind.
    pub fn fail(&self, sync: Option<SyncPoint>) {
        self.state().failing = sync;
    }

    /// Blocks every sync of one kind, until this is called again.
    ///
    /// # Panics
    ///
    /// In a simulation, whose one thread must not block. There, a slow disk is a long delay of jobs.
    pub fn stall(&self, sync: Option<SyncPoint>) {
        assert!(sync.is_none() || !blocking::is_simulated(), "a stall would block the simulation");
        self.state().stalled = sync;
        self.0.1.notify_all();
    }

    /// Damages a file so that it holds `bytes`, as cutting or wiping it would.
    pub fn replace_contents(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        let image = &mut self.state().image;
        image.replace(image.inode(path)?, bytes);
        Ok(())
    }

    /// Damages a file. An engine that has it open sees that only in a scrub or a backup, or after its
    /// next start.
    pub fn flip_byte(&self, path: &Path, offset: usize) -> io::Result<()> {
        let image = &mut self.state().image;
        image.flip_byte(image.inode(path)?, offset);
        Ok(())
    }

    /// Flips a byte in a data block of one of the tables that `dir` has for `keyspaces`, and returns
    /// that table's path, unless there is none. `seed` picks the table and the byte.
    ///
    /// As with [`flip_byte`](Self::flip_byte), a running engine's reads do not see it.
    pub fn damage_block(&self, dir: &Path, keyspaces: &[Keyspace], seed: u64) -> Option<PathBuf> {
        let (image, mut rng) = (&mut self.state().image, SmallRng::seed_from_u64(seed));
        let table = |path: &PathBuf| {
            let inode =
                image.inode(path).ok().filter(|_| path.extension() == Some("sst".as_ref()))?;
            let (keyspace, bytes) = data_blocks(image.bytes(inode))?;
            (keyspaces.contains(&keyspace) && bytes > 0).then(|| (path.clone(), inode, bytes))
        };
        let tables: Vec<_> = image.children(dir).filter_map(table).collect();
        let (path, inode, bytes) = tables.choose(&mut rng)?.clone();
        image.flip_byte(inode, rng.random_range(0..bytes) as usize);
        Some(path)
    }

    /// Every file with its bytes, synced or not.
    pub fn contents(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        self.state().image.files().map(|(path, bytes)| (path.clone(), bytes.to_vec())).collect()
    }

    fn open(&self, state: &mut State, inode: Inode) -> Box<dyn File> {
        state.image.count_handle(inode, 1);
        Box::new(SimulatedFile { disk: self.clone(), inode })
    }

    /// Says whether the sync is to be carried out.
    fn begin_sync(&self, why: SyncPoint) -> (MutexGuard<'_, State>, io::Result<bool>) {
        let mut state = self.state();
        self.0.1.wait_while_for(&mut state, |state| state.stalled == Some(why), LONGEST_STALL);
        let outcome = match state.call() {
            Ok(()) if state.failing == Some(why) => Err(io::Error::other("simulated sync failure")),
            called => called.map(|()| state.ignored != Some(why)),
        };
        (state, outcome)
    }

    fn name(&self, naming: impl FnOnce(&Image) -> io::Result<Naming>) -> io::Result<()> {
        let mut state = self.state();
        state.call()?;
        let naming = naming(&state.image)?;
        state.image.name(naming)
    }
}

impl std::fmt::Debug for SimulatedDisk {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("SimulatedDisk")
    }
}

impl FileSystem for SimulatedDisk {
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        let mut state = self.state();
        state.call()?;
        let inode = state.image.new_inode();
        state.image.name(Naming { remove: None, add: Some((path.into(), Node::File(inode))) })?;
        Ok(self.open(&mut state, inode))
    }

    fn reuse(&self, path: &Path) -> io::Result<(Box<dyn File>, u64)> {
        let mut state = self.state();
        let inode = state.image.inode(path)?;
        let length = state.image.bytes(inode).len() as u64;
        Ok((self.open(&mut state, inode), length))
    }

    fn map(&self, path: &Path) -> io::Result<Bytes> {
        let image = &self.state().image;
        Ok(Bytes::copy_from_slice(image.bytes(image.inode(path)?)))
    }

    fn read(&self, path: &Path, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let image = &self.state().image;
        let rest = image.bytes(image.inode(path)?).get(offset as usize..).unwrap_or_default();
        Ok(rest[..length.min(rest.len())].to_vec())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.name(|image| {
            Ok(Naming { remove: Some(from.into()), add: Some((to.into(), image.node(from)?)) })
        })
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.name(|image| Ok(Naming { remove: None, add: Some((to.into(), image.node(from)?)) }))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.name(|image| {
            image.inode(path).map(|_| Naming { remove: Some(path.into()), add: None })
        })
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        let image = &self.state().image;
        image.node(dir)?;
        let names = image.children(dir).filter_map(|path| path.file_name());
        Ok(names.map(|name| name.to_string_lossy().into()).collect())
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        self.name(|image| match image.node(dir) {
            Ok(_) => Err(ErrorKind::AlreadyExists.into()),
            Err(_) => Ok(Naming { remove: None, add: Some((dir.into(), Node::Directory)) }),
        })
    }

    fn sync_dir(&self, dir: &Path, why: SyncPoint) -> io::Result<()> {
        let (mut state, outcome) = self.begin_sync(why);
        if outcome? {
            state.image.sync_dir(dir);
        }
        Ok(())
    }

    fn lock(&self, path: &Path) -> io::Result<Lock> {
        if !self.state().locks.insert(path.into()) {
            return Err(ErrorKind::WouldBlock.into());
        }
        Ok(Box::new(SimulatedLock { disk: self.clone(), path: path.into() }))
    }
}

struct SimulatedLock {
    disk: SimulatedDisk,
    path: PathBuf,
}

impl Drop for SimulatedLock {
    fn drop(&mut self) {
        self.disk.state().locks.remove(&self.path);
    }
}

struct SimulatedFile {
    disk: SimulatedDisk,
    inode: Inode,
}

impl File for SimulatedFile {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let state = &mut *self.disk.state();
        if state.file_size_limit.is_some_and(|limit| offset + bytes.len() as u64 > limit) {
            return Err(ErrorKind::FileTooLarge.into());
        }
        let dead = state.calls > state.dead_from;
        let fits = state.capacity.map_or(u64::MAX, |capacity| {
            let end = state.image.bytes(self.inode).len() as u64;
            (end + capacity.saturating_sub(state.image.used_bytes())).saturating_sub(offset)
        });
        let (length, outcome) = match state.call() {
            Err(cause) if dead => return Err(cause),
            Err(cause) => (state.rng.random_range(0..=bytes.len()), Err(cause)),
            Ok(()) if fits < bytes.len() as u64 => {
                (fits as usize, Err(ErrorKind::StorageFull.into()))
            }
            Ok(()) => (bytes.len(), Ok(())),
        };
        state.image.write(self.inode, offset as usize, &bytes[..length]);
        outcome
    }

    fn sync(&mut self, why: SyncPoint) -> io::Result<()> {
        let (mut state, outcome) = self.disk.begin_sync(why);
        let State { image, rng, calls, dead_from, .. } = &mut *state;
        match outcome {
            Ok(true) => image.sync(self.inode),
            Err(_) if *calls <= *dead_from => image.fail_sync(self.inode, rng),
            _ => {}
        }
        outcome.map(drop)
    }
}

impl Drop for SimulatedFile {
    fn drop(&mut self) {
        self.disk.state().image.count_handle(self.inode, -1);
    }
}

impl Config {
    /// The defaults, on a simulated disk and with a small memory budget.
    pub fn simulated(disk: &SimulatedDisk) -> Self {
        Self { memory_bytes: 4 << 20, file_system: Arc::new(disk.clone()), ..Self::default() }
    }
}
