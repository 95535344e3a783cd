//! A store's directory: its files, and errors that name them.
//!
//! A file gets its real name only once it is whole and synced.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use bytes::Bytes;
use clewdb_protocol::{Error, Result, blocking};

use super::{File, FileName, FileSystem, Lock, SyncPoint};

const DRAFT_SUFFIX: &str = ".tmp";
const LOCK: &str = "LOCK";
/// The lock of a node that was just killed is held until its last system call has returned.
const LOCK_ATTEMPTS: u32 = 150;
const LOCK_PAUSE: Duration = Duration::from_millis(10);
/// The number of `EIO` on every Unix. It has no `ErrorKind`.
const DEVICE_ERROR: i32 = 5;

#[derive(Clone, Debug)]
pub(in crate::storage) struct Directory {
    disk: Arc<dyn FileSystem>,
    path: Arc<Path>,
}

impl Directory {
    /// The path is made absolute, so that the program may change its working directory.
    pub fn new(disk: Arc<dyn FileSystem>, path: &Path) -> Result<Self> {
        let path = std::path::absolute(path).map_err(|cause| failure("resolve", path, &cause))?;
        Ok(Self { disk, path: path.into() })
    }

    /// Another directory on the same file system.
    pub fn at(&self, path: &Path) -> Result<Self> {
        Self::new(Arc::clone(&self.disk), path)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn path_of(&self, name: FileName) -> PathBuf {
        self.path.join(name.to_string())
    }

    /// Makes the directory and any missing parents.
    pub fn create(&self) -> Result<()> {
        create_dir_all(&*self.disk, &self.path)
    }

    /// Makes the path to this directory durable, whoever made its parts.
    pub fn sync_path(&self) -> Result<()> {
        use ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem};
        for dir in self.path.ancestors().skip(1) {
            match self.disk.sync_dir(dir, SyncPoint::DirectoryName).map_err(|e| (e.kind(), e)) {
                // A directory that cannot be synced at all is not one that was made for us.
                Err((PermissionDenied | InvalidInput | ReadOnlyFilesystem, _)) => break,
                synced => synced.map_err(|(_, cause)| failure("sync", dir, &cause))?,
            }
        }
        Ok(())
    }

    /// Makes the directory if it is missing, and locks it. No thread waits for the lock.
    pub async fn create_and_lock(&self) -> Result<Lock> {
        for _ in 0..LOCK_ATTEMPTS {
            let dir = self.clone();
            match blocking::run(move || dir.create().and_then(|()| dir.try_lock())).await? {
                Some(lock) => return Ok(lock),
                None => tokio::time::sleep(LOCK_PAUSE).await,
            }
        }
        Err(self.in_use())
    }

    /// Blocks while it waits for the lock.
    pub fn lock(&self) -> Result<Lock> {
        for _ in 0..LOCK_ATTEMPTS {
            match self.try_lock()? {
                Some(lock) => return Ok(lock),
                // The holder shares this thread, and so cannot let go meanwhile.
                None if blocking::is_simulated() => break,
                None => thread::sleep(LOCK_PAUSE),
            }
        }
        Err(self.in_use())
    }

    fn try_lock(&self) -> Result<Option<Lock>> {
        let path = self.path.join(LOCK);
        match self.disk.lock(&path) {
            Err(cause) if cause.kind() == ErrorKind::WouldBlock => Ok(None),
            locked => locked.map(Some).map_err(|cause| failure("lock", &path, &cause)),
        }
    }

    fn in_use(&self) -> Error {
        Error::unavailable(format!(
            "{} is in use by another process or node, which holds its lock; stop that one, or use \
             another directory",
            self.path.display()
        ))
    }

    /// Every name but the lock's. A missing directory has none.
    fn names(&self) -> Result<Vec<String>> {
        match self.disk.list(&self.path) {
            Ok(names) => Ok(names.into_iter().filter(|name| name != LOCK).collect()),
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            Err(cause) => Err(failure("list", &self.path, &cause)),
        }
    }

    pub fn is_empty(&self) -> Result<bool> {
        Ok(self.names()?.is_empty())
    }

    /// The store's finished files, in order.
    pub fn list(&self) -> Result<Vec<FileName>> {
        let mut files: Vec<_> = self.names()?.iter().filter_map(|n| FileName::parse(n)).collect();
        files.sort_unstable();
        Ok(files)
    }

    /// A file's bytes. A missing file is corruption, for the engine asks only for those it needs.
    pub fn map(&self, name: FileName) -> Result<Bytes> {
        let path = self.path_of(name);
        self.disk.map(&path).map_err(|cause| match cause.kind() {
            ErrorKind::NotFound => Error::corruption(&path, None, "the file is missing"),
            _ => failure("read", &path, &cause),
        })
    }

    /// Up to `length` bytes of a file. A missing file is corruption, and so is a device's failure.
    pub fn read(&self, name: FileName, offset: usize, length: usize) -> Result<Vec<u8>> {
        let (path, offset) = (self.path_of(name), offset as u64);
        self.disk.read(&path, offset, length).map_err(|cause| match cause.kind() {
            ErrorKind::NotFound => Error::corruption(&path, None, "the file is missing"),
            _ if cause.raw_os_error() == Some(DEVICE_ERROR) => {
                Error::corruption(&path, Some(offset), "the device cannot read it")
            }
            _ => failure("read", &path, &cause),
        })
    }

    /// Whether the directory will be removed when this process stops.
    pub fn is_ephemeral(&self) -> bool {
        self.disk.is_ephemeral(&self.path)
    }

    /// Starts the file that will be called `name`.
    pub fn draft(&self, name: FileName) -> Result<Draft> {
        let path = self.path.join(format!("{name}{DRAFT_SUFFIX}"));
        let file = self.disk.create(&path).map_err(|cause| failure("create", &path, &cause))?;
        Ok(self.drafted(name, path, file, 0))
    }

    /// Starts the file that will be called `name` in the space of one that is no longer needed.
    pub fn draft_over(&self, name: FileName, old: FileName) -> Result<Draft> {
        let path = self.path_of(old);
        let (file, room) =
            self.disk.reuse(&path).map_err(|cause| failure("open", &path, &cause))?;
        Ok(self.drafted(name, path, file, room))
    }

    fn drafted(&self, name: FileName, path: PathBuf, file: Box<dyn File>, room: u64) -> Draft {
        let unfinished = Unfinished { disk: Arc::clone(&self.disk), path, kept: false };
        Draft { unfinished, target: self.path_of(name), file, written: 0, room }
    }

    pub fn sync(&self, why: SyncPoint) -> Result<()> {
        self.disk.sync_dir(&self.path, why).map_err(|cause| failure("sync", &self.path, &cause))
    }

    /// Writes a whole file, whose name the caller must still sync.
    pub fn put(&self, name: FileName, bytes: &[u8]) -> Result<()> {
        let mut draft = self.draft(name)?;
        draft.append(bytes)?;
        draft.sync(SyncPoint::Copy)?.publish().map(drop)
    }

    /// Puts a file that holds `bytes` into `other` too, and says whether a hard link did it.
    pub fn link_or_copy(&self, name: FileName, bytes: &[u8], other: &Self) -> Result<bool> {
        match self.disk.link(&self.path_of(name), &other.path_of(name)) {
            Ok(()) => Ok(true),
            Err(_) => other.put(name, bytes).map(|()| false),
        }
    }

    /// Gives a file's bytes a second name in this directory, which the caller must still sync.
    pub fn duplicate(&self, name: FileName, copy: FileName) -> Result<()> {
        let linked = self.disk.link(&self.path_of(name), &self.path_of(copy));
        linked.or_else(|_| self.put(copy, &self.map(name)?))
    }

    /// Removes a file that nothing refers to. If that fails, the next open removes it.
    pub fn discard(&self, name: FileName) {
        discard(&*self.disk, &self.path_of(name));
    }

    /// Removes the drafts that a crash left behind.
    pub fn discard_drafts(&self) -> Result<()> {
        for name in self.names()? {
            if name.strip_suffix(DRAFT_SUFFIX).and_then(FileName::parse).is_some() {
                discard(&*self.disk, &self.path.join(name));
            }
        }
        Ok(())
    }
}

/// Makes the directory at the absolute `path`, and any missing parents.
pub(crate) fn create_dir_all(disk: &dyn FileSystem, path: &Path) -> Result<()> {
    let is_missing = |dir: &&Path| disk.list(dir).is_err_and(|e| e.kind() == ErrorKind::NotFound);
    let missing: Vec<_> = path.ancestors().take_while(is_missing).collect();
    missing.into_iter().rev().try_for_each(|dir| match disk.create_dir(dir) {
        Err(cause) if cause.kind() != ErrorKind::AlreadyExists => {
            Err(failure("create", dir, &cause))
        }
        _ => Ok(()),
    })
}

fn discard(disk: &dyn FileSystem, path: &Path) {
    if let Err(cause) = disk.remove(path)
        && cause.kind() != ErrorKind::NotFound
    {
        tracing::debug!(?path, %cause, "cannot remove an obsolete file");
    }
}

/// A failed call, with the remedy if the disk is full.
pub(in crate::storage) fn failure(action: &str, path: &Path, cause: &io::Error) -> Error {
    let error = Error::io(action, path, cause);
    match cause.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Error::new(
            error.kind(),
            format!("{error}; the disk is full: free some space, then try again"),
        ),
        _ => error,
    }
}

/// A file that is written front to back, and removed unless it is published.
pub(in crate::storage) struct Draft {
    unfinished: Unfinished,
    target: PathBuf,
    file: Box<dyn File>,
    pub written: u64,
    /// The length of the file that is being written over.
    pub room: u64,
}

impl Draft {
    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        let written = self.file.write_at(self.written, bytes);
        written.map_err(|cause| failure("write", &self.unfinished.path, &cause))?;
        self.written += bytes.len() as u64;
        Ok(())
    }

    pub fn sync(mut self, why: SyncPoint) -> Result<SyncedDraft> {
        self.file.sync(why).map_err(|cause| failure("sync", &self.unfinished.path, &cause))?;
        Ok(SyncedDraft(self))
    }
}

pub(in crate::storage) struct SyncedDraft(Draft);

impl SyncedDraft {
    /// Gives the file its name, which the caller must still sync.
    pub fn publish(self) -> Result<Box<dyn File>> {
        let Draft { mut unfinished, target, file, .. } = self.0;
        let Unfinished { disk, path, kept } = &mut unfinished;
        disk.rename(path, &target).map_err(|cause| failure("rename", path, &cause))?;
        *kept = true;
        Ok(file)
    }
}

struct Unfinished {
    disk: Arc<dyn FileSystem>,
    path: PathBuf,
    kept: bool,
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        if !self.kept {
            discard(&*self.disk, &self.path);
        }
    }
}
