//! The saved index: one checksummed file for each collection, replaced atomically.
//!
//! The file only saves work. It claims no position in the log: every start compares it with the
//! records, so one that is old, ahead of a power cut, damaged or missing costs time and nothing else.

mod decode;
mod encode;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;

use clewdb_protocol::{Error, Result};

use super::vectors::VectorIndex;
use super::{Directory, Index, View};
use crate::search::CollectionId;

const MAGIC: &[u8; 8] = b"CLEWHNSW";
const FORMAT: u32 = 1;

const FLOATS: u8 = 0;
const SCALAR: u8 = 1;
const PRODUCT: u8 = 2;

/// An index that has yet to be compared with the records.
pub(super) struct Loaded {
    pub(super) documents: View,
    pub(super) directory: Directory,
    pub(super) vectors: BTreeMap<String, VectorIndex>,
}

impl Loaded {
    fn empty() -> Self {
        Self { documents: View::unswept(), directory: Directory::new(), vectors: BTreeMap::new() }
    }
}

pub(in crate::search) fn file_of(dir: &Path, collection: CollectionId) -> PathBuf {
    dir.join(format!("{collection}.hnsw"))
}

/// The collection of a saved index, whole or half written.
pub(in crate::search) fn collection_of_file(path: &Path) -> Option<CollectionId> {
    let (id, extension) = path.file_name()?.to_str()?.split_once('.')?;
    let id = u64::from_str_radix(id, 16).ok().filter(|_| matches!(extension, "hnsw" | "tmp"))?;
    Some(CollectionId(id))
}

/// The saved index, or an empty one if there is none that can be used.
pub(super) fn load(index: &Index) -> Loaded {
    let path = file_of(&index.resources.dir, index.collection);
    let loaded = match map(&path) {
        Ok(bytes) => decode::decode(&bytes, &path, index.collection, index.resources.kernels),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(Loaded::empty()),
        Err(cause) => Err(Error::io("read", &path, &cause)),
    };
    loaded.unwrap_or_else(|error| {
        tracing::warn!(%error, "rebuilding a vector index from its documents");
        index.unsaved.store(true, SeqCst);
        Loaded::empty()
    })
}

#[expect(unsafe_code, reason = "reads a file of gigabytes without a second copy in memory")]
fn map(path: &Path) -> io::Result<memmap2::Mmap> {
    // SAFETY: the file is replaced by renaming and never written in place, and the data directory
    // is locked against other nodes.
    unsafe { memmap2::Mmap::map(&File::open(path)?) }
}

impl Index {
    /// Saves the present view if the graphs have changed. Blocks, but holds up no write or search.
    pub(super) fn save(&self) -> Result<()> {
        let _saving = self.saving.lock();
        if self.dropped.load(SeqCst) || !self.unsaved.swap(false, SeqCst) {
            return Ok(());
        }
        let dir = &self.resources.dir;
        let path = file_of(dir, self.collection);
        let temporary = path.with_extension("tmp");
        let write = || {
            let mut file = File::create(&temporary)?;
            encode::encode(&self.view.load_full(), self.collection, &mut file)?;
            file.sync_all()?;
            fs::rename(&temporary, &path)?;
            File::open(dir)?.sync_all()
        };
        write().map_err(|cause| {
            self.unsaved.store(true, SeqCst);
            // On a full disk the space matters more than the attempt.
            _ = fs::remove_file(&temporary);
            Error::io("save", &path, &cause)
        })
    }

    /// Spares the actor of a dropped collection its last save.
    pub(in crate::search) fn mark_dropped(&self) {
        self.dropped.store(true, SeqCst);
    }
}
