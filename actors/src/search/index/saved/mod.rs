//! The saved index: one checksummed file for each collection, replaced atomically.
//!
//! The file only saves work. It claims no position in the log: every start compares it with the
//! records, so one that is old, ahead of a power cut, damaged or missing costs time and nothing else.

mod decode;
mod encode;
mod files;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;

use clewdb_protocol::{Error, Result};

pub(in crate::search) use self::files::SavedFiles;
use super::vectors::VectorIndex;
use super::{Directory, Index, Resources, View};
use crate::search::memory::Allotment;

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

/// The saved index, or an empty one if there is none that can be used.
pub(super) fn load(index: &Index, memory: &mut Allotment) -> Loaded {
    let (Resources { files, kernels, .. }, collection) = (&*index.resources, index.collection);
    let loaded = files.read(collection).and_then(|saved| match saved {
        // The documents that are left, or their new codes, may fit.
        Some(bytes) if !memory.resize(bytes.len()) => {
            Err(Error::overloaded("the saved one does not fit in index-memory"))
        }
        Some(bytes) => decode::decode(&bytes, &files.path(collection), collection, *kernels),
        None => Ok(Loaded::empty()),
    });
    loaded.unwrap_or_else(|error| {
        tracing::warn!(%error, "rebuilding a vector index from its documents");
        index.unsaved.store(true, SeqCst);
        Loaded::empty()
    })
}

impl Index {
    /// Saves the present view if the graphs have changed. Blocks, but holds up no write or search.
    pub(super) fn save(&self) -> Result<()> {
        let _saving = self.saving.lock();
        if self.dropped.load(SeqCst) || !self.unsaved.swap(false, SeqCst) {
            return Ok(());
        }
        let (view, files) = (self.view.load_full(), &self.resources.files);
        let saved =
            files.replace(self.collection, |out| encode::encode(&view, self.collection, out));
        saved.inspect_err(|_| self.unsaved.store(true, SeqCst))
    }

    /// Spares the actor of a dropped collection its last save.
    pub(in crate::search) fn mark_dropped(&self) {
        self.dropped.store(true, SeqCst);
    }
}
