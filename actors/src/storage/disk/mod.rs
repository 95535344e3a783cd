//! The one seam between a node and the file system.

mod directory;
mod mounts;
mod names;
mod system;

use std::fmt::Debug;
use std::io;
use std::path::Path;

use bytes::Bytes;

pub(crate) use directory::create_dir_all;
pub(super) use directory::{Directory, Draft, SyncedDraft, failure};
pub use names::TableId;
pub(super) use names::{FileName, LogNumber};
pub(super) use system::SystemDisk;

/// The calls that the engine makes. Nothing is durable before its sync: `File::sync` for bytes, and
/// `sync_dir` for names.
pub trait FileSystem: Debug + Send + Sync {
    /// Makes an empty file, in place of any that has the name.
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>>;

    /// Opens a file to write over it, and gives its length.
    fn reuse(&self, path: &Path) -> io::Result<(Box<dyn File>, u64)>;

    /// A file's bytes, which stay readable after its removal. It must not be written meanwhile.
    fn map(&self, path: &Path) -> io::Result<Bytes>;

    /// Reads `length` bytes from `offset` on, or fewer where the file ends. A device that fails
    /// gives an error here, where under a mapping it would kill the process.
    fn read(&self, path: &Path, offset: u64, length: usize) -> io::Result<Vec<u8>>;

    /// Whether whatever is put at `path` will be removed when this process stops.
    fn is_ephemeral(&self, _path: &Path) -> bool {
        false
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;

    fn link(&self, from: &Path, to: &Path) -> io::Result<()>;

    fn remove(&self, path: &Path) -> io::Result<()>;

    fn list(&self, dir: &Path) -> io::Result<Vec<String>>;

    /// Makes one directory, whose parent exists.
    fn create_dir(&self, dir: &Path) -> io::Result<()>;

    fn sync_dir(&self, dir: &Path, why: SyncPoint) -> io::Result<()>;

    /// Fails with `WouldBlock` if the lock is held.
    fn lock(&self, path: &Path) -> io::Result<Lock>;
}

/// A file that is open for writing.
pub trait File: Send {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    fn sync(&mut self, why: SyncPoint) -> io::Result<()>;
}

/// Held until it is dropped.
pub type Lock = Box<dyn Send + Sync>;

/// Each place where the engine syncs, so that a test can fail, stall or leave out any one of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SyncPoint {
    DirectoryName,
    LogHeader,
    LogName,
    /// Before a write is acknowledged.
    LogFrames,
    /// Before the next log is started, and at shutdown.
    LogEnd,
    Table,
    TableName,
    Manifest,
    ManifestName,
    Control,
    ControlName,
    /// Before an open acts on names that the last process may not have synced.
    Recovery,
    /// Of a table in a backup or a restore.
    Copy,
    /// Of a saved vector index, and of its name.
    SavedIndex,
}
