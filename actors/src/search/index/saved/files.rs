//! The directory of saved indexes, which is on the same file system as the store.

use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use clewdb_protocol::{Error, Result};

use crate::search::CollectionId;
use crate::storage::{File, FileSystem, SyncPoint, create_dir_all};

const FINISHED: &str = "hnsw";
const DRAFT: &str = "tmp";

/// One file for each collection. Every method blocks.
pub(in crate::search) struct SavedFiles {
    disk: Arc<dyn FileSystem>,
    dir: PathBuf,
}

impl SavedFiles {
    /// Makes the directory if it is missing.
    pub(in crate::search) fn open(disk: Arc<dyn FileSystem>, dir: &Path) -> Result<Self> {
        let dir = std::path::absolute(dir).map_err(|cause| Error::io("resolve", dir, &cause))?;
        create_dir_all(&*disk, &dir)?;
        let files = Self { disk, dir };
        if let (true, Some(parent)) = (files.collections()?.is_empty(), files.dir.parent()) {
            // If this fails, a power cut may take the directory, and the indexes are built again.
            _ = files.disk.sync_dir(parent, SyncPoint::SavedIndex);
        }
        Ok(files)
    }

    pub(in crate::search) fn path(&self, collection: CollectionId) -> PathBuf {
        self.dir.join(format!("{collection}.{FINISHED}"))
    }

    /// The collections that have a file, whole or half written.
    pub(in crate::search) fn collections(&self) -> Result<Vec<CollectionId>> {
        let names = self.disk.list(&self.dir).map_err(|e| Error::io("list", &self.dir, &e))?;
        let collection_of = |name: &String| match name.split_once('.')? {
            (id, FINISHED | DRAFT) => u64::from_str_radix(id, 16).ok().map(CollectionId),
            _ => None,
        };
        Ok(names.iter().filter_map(collection_of).collect())
    }

    pub(super) fn read(&self, collection: CollectionId) -> Result<Option<Bytes>> {
        let path = self.path(collection);
        match self.disk.map(&path) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
            mapped => mapped.map(Some).map_err(|cause| Error::io("read", &path, &cause)),
        }
    }

    /// Replaces a collection's file with what `write` produces. A crash leaves one or the other.
    pub(super) fn replace(
        &self,
        collection: CollectionId,
        write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<()> {
        let path = self.path(collection);
        let draft = path.with_extension(DRAFT);
        let attempt = || {
            let mut out = Appender { file: self.disk.create(&draft)?, length: 0 };
            write(&mut out)?;
            out.file.sync(SyncPoint::SavedIndex)?;
            self.disk.rename(&draft, &path)?;
            self.disk.sync_dir(&self.dir, SyncPoint::SavedIndex)
        };
        attempt().map_err(|cause| {
            // On a full disk the space matters more than the attempt.
            _ = self.disk.remove(&draft);
            Error::io("save", &path, &cause)
        })
    }

    pub(in crate::search) fn remove(&self, collection: CollectionId) -> Result<()> {
        let path = self.path(collection);
        [path.with_extension(DRAFT), path].iter().try_for_each(|path| {
            match self.disk.remove(path) {
                Err(cause) if cause.kind() != ErrorKind::NotFound => {
                    Err(Error::io("remove", path, &cause))
                }
                _ => Ok(()),
            }
        })
    }
}

struct Appender {
    file: Box<dyn File>,
    length: u64,
}

impl Write for Appender {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write_at(self.length, bytes)?;
        self.length += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
